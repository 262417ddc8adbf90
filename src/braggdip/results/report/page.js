// What is chosen, and the controls that change it.

const rows = [...document.querySelectorAll("#grains tbody tr")];
const slices = [...document.querySelectorAll("#slices figure")];
const poleFigures = [...document.querySelectorAll("#poles canvas")];
const state = { grain: 0, colouring: data.colourings[0]?.[1], cells: [] };

function chooseOnClick(canvas, grainAt, followInMap) {
  canvas.onclick = (event) => grainAt(event) >= 0 && choose(grainAt(event), followInMap);
}

function showSlice(figure) {
  const [canvas, slider, place] = ["canvas", "input", "output"].map((tag) => figure.querySelector(tag));
  const normal = figure.dataset.normal;
  place.value = (data.map.origin[AXES.indexOf(normal)] + slider.value * data.map.voxel).toFixed(2);
  chooseOnClick(canvas, drawSlice(canvas, normal, +slider.value, state), false);
}

function showRadiographs() {
  if (!data.radiographs) return;
  byId("view-angle").value = data.radiographs.angles[byId("view").value];
  drawRadiographs(state.images, +byId("view").value, state.cells, state.colouring, state.grain);
}

function showSpectrum() {
  byId("spectrum-angle").value = data.spectra.angles[byId("angle").value];
  drawSpectrum(state.spectra, +byId("angle").value);
}

function showMaps() {
  slices.forEach(showSlice);
  poleFigures.forEach((canvas, n) => chooseOnClick(canvas, drawPoles(canvas, data.poles[n], state.colouring, state.grain), true));
  showRadiographs();
}

function showNumbers({ numbers, neighbours }) {
  const cells = (texts) => texts.map((text) => element("td", {}, text));
  for (const [id, table] of Object.entries(numbers)) {
    byId(id).replaceChildren(...table.map((texts) => element("tr", {}, ...cells(texts))));
  }
  const buttons = neighbours.map(([other, angle]) => element("button", { onclick: () => choose(other, true) }, `${data.grains[other].number}: ${angle}`));
  byId("neighbours").replaceChildren(...(buttons.length ? buttons : ["None in the map."]));
}

function markRow(grain) {
  for (const row of rows) {
    row.ariaSelected = +row.dataset.grain === grain;
    if (+row.dataset.grain !== grain) continue;
    // Only the table scrolls, so that the picture stays under the pointer.
    const box = row.closest(".scroll");
    const top = row.offsetTop - 2 * row.offsetHeight;
    box.scrollTop = Math.min(Math.max(box.scrollTop, top + 4 * row.offsetHeight - box.clientHeight), top);
  }
}

async function choose(grain, followInMap) {
  state.grain = grain;
  markRow(grain);
  for (const figure of followInMap ? slices : []) {
    const axis = AXES.indexOf(figure.dataset.normal);
    const place = data.grains[grain].position[axis];
    if (place !== null) figure.querySelector("input").value = Math.round((place - data.map.origin[axis]) / data.map.voxel);
  }
  showMaps();
  if (!data.spectra) return;
  const spectra = await openSpectra(grain);
  if (state.grain !== grain) return;
  state.spectra = spectra;
  const placeOf = drawPattern(spectra);
  byId("pattern").onclick = (event) => {
    const misses = data.spectra.angles.map((angle) => Math.abs(angle - placeOf(event)[0]));
    byId("angle").value = misses.indexOf(Math.min(...misses));
    showSpectrum();
  };
  showSpectrum();
  drawResiduals(spectra);
  if (rows.length) showNumbers(data.grains[grain]);
  byId("chosen").textContent = rows.length ? `Grain ${data.grains[grain].number}` : "The pattern";
}

async function colourBy(index) {
  const colouring = data.colourings[index][1];
  if (colouring.field) colouring.levels ??= new Uint8Array(await unpack(colouring.field));
  state.colouring = colouring;
  for (const row of rows) row.style.setProperty("--colour", colouring.colours[row.dataset.grain]);
  byId("key").replaceChildren(...colourKey(colouring));
}

function sortBy(heading) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.children) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const text = (row) => row.cells[heading.cellIndex].textContent;
  const compare = (a, b) => parseFloat(text(a)) - parseFloat(text(b)) || text(a).localeCompare(text(b));
  rows[0].parentNode.append(...rows.sort((a, b) => sign * compare(a, b)));
}

async function start() {
  if (data.map) {
    state.labels = new Uint16Array(await unpack(data.map.labels));
    state.unclaimed = new Uint8Array(await unpack(data.map.unclaimed));
    state.cells = cellsOfGrains(state.labels);
  }
  if (data.radiographs) state.images = new Uint8Array(await unpack(data.radiographs.images));
  if (rows.length) await colourBy(0);
  await choose(0, true);
  for (const row of rows) {
    row.onclick = () => choose(+row.dataset.grain, true);
    row.onkeydown = (event) => event.key === "Enter" && row.click();
  }
  for (const heading of document.querySelectorAll("#grains th")) heading.onclick = () => sortBy(heading);
  for (const figure of slices) figure.oninput = () => showSlice(figure);
  byId("view")?.addEventListener("input", showRadiographs);
  byId("angle")?.addEventListener("input", showSpectrum);
  byId("colouring")?.addEventListener("change", (event) => colourBy(event.target.selectedIndex).then(showMaps));
  document.body.ariaBusy = false;
}

start();
