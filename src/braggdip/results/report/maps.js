// Slices of the grain map, and pole figures. Each drawing gives the grain at a click, or −1.

const AXES = "xyz";
const PLANES = { x: [2, 1], y: [0, 2], z: [0, 1] }; // the axes across and up, by the normal
const WHITE = [255, 255, 255];

function drawSlice(canvas, normal, index, { labels, unclaimed, colouring, grain: chosen }) {
  const { shape, origin, voxel } = data.map;
  const strides = [1, shape[0], shape[0] * shape[1]];
  const [across, up] = PLANES[normal];
  const [columns, rows] = [shape[across], shape[up]];
  const cell = (i, j) => index * strides[AXES.indexOf(normal)] + i * strides[across] + j * strides[up];
  const labelAt = (i, j) => labels[cell(i, j)];
  const [colours, scale] = [colouring.colours.map(rgb), colouring.scale?.map(rgb)];
  const image = picture(columns, rows, (i, j) => {
    if (!labelAt(i, j)) return unclaimed[cell(i, j)] ? rgb(data.map.unclaimedColour) : WHITE;
    return scale?.[colouring.levels?.[cell(i, j)]] ?? colours[labelAt(i, j) - 1];
  });
  const side = (axis, n) => origin[axis] + (n - 0.5) * voxel;
  const spans = [across, up].map((axis) => [side(axis, 0), side(axis, shape[axis])]);
  const placeOf = plot(canvas, ...spans, `${AXES[across]} (mm)`, `${AXES[up]} (mm)`, (pen, x, y) => {
    const [cellX, cellY] = [(i) => x(side(across, i)), (j) => y(side(up, j))];
    pen.drawImage(image, cellX(0), cellY(rows), cellX(columns) - cellX(0), cellY(0) - cellY(rows));
    pen.strokeStyle = "#0006";
    pen.stroke(borders(columns, rows, labelAt, cellX, cellY));
    markChosen(pen, borders(columns, rows, (i, j) => labelAt(i, j) === chosen + 1, cellX, cellY));
  }, true);
  return (event) => {
    const [i, j] = placeOf(event).map((mm, n) => Math.floor((mm - spans[n][0]) / voxel));
    return i >= 0 && j >= 0 && i < columns && j < rows ? labelAt(i, j) - 1 : -1;
  };
}

function drawPoles(canvas, figure, colouring, chosen) {
  const pen = canvas.getContext("2d", { willReadFrequently: true });
  const [middle, radius] = [canvas.width / 2, 0.44 * canvas.width];
  const size = Math.min(Math.max(45 / Math.sqrt(figure.grains.length), 3), 10);
  const poles = figure.grains.flatMap((grain, n) =>
    figure.points[n].map(([across, up]) => ({ grain, x: middle + radius * across, y: middle - radius * up })));
  const disc = (x, y, r) => {
    const path = new Path2D();
    path.arc(x, y, r, 0, 2 * Math.PI);
    return path;
  };
  // Thousands of poles are slow to draw, and change only with the colouring.
  if (figure.colouring !== colouring) {
    pen.clearRect(0, 0, canvas.width, canvas.height);
    Object.assign(pen, { font: "24px system-ui, sans-serif", fillStyle: "#000", strokeStyle: "#444", lineWidth: 1.5 });
    pen.stroke(disc(middle, middle, radius));
    pen.fillText("z", middle + radius + 10, middle + 7);
    pen.fillText("x", middle - 6, middle - radius - 10);
    for (const { grain, x, y } of poles) {
      Object.assign(pen, { fillStyle: colouring.colours[grain], strokeStyle: colouring.colours[grain], lineWidth: size / 2.5 });
      pen[data.grains[grain].ambiguous ? "stroke" : "fill"](disc(x, y, size));
    }
    Object.assign(figure, { colouring, drawn: pen.getImageData(0, 0, canvas.width, canvas.height) });
  }
  pen.putImageData(figure.drawn, 0, 0);
  for (const { x, y } of poles.filter((pole) => pole.grain === chosen)) {
    pen.fillStyle = colouring.colours[chosen];
    pen.fill(disc(x, y, 13));
    markChosen(pen, disc(x, y, 13));
  }
  return (event) => {
    const [x, y] = pointOf(event);
    const distance = (pole) => Math.hypot(pole.x - x, pole.y - y);
    const nearest = poles.reduce((best, pole) => (distance(pole) < distance(best) ? pole : best));
    return distance(nearest) < 25 ? nearest.grain : -1;
  };
}

function colourKey({ picture, names, scale, lowest, highest, unit }) {
  const swatch = (className, background) => element("span", { className, style: `background: ${background}` });
  if (picture) return [element("img", { src: picture, alt: "The colours of crystal directions" })];
  if (names) return names.flatMap(([name, colour]) => [swatch("swatch", colour), `${name} `]);
  return scale ? [`${lowest} `.replace("-", "−"), swatch("bar", `linear-gradient(to right, ${scale})`), ` ${highest} ${unit}`] : [];
}
