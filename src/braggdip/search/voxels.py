"""Move between points of the sample and their images on the detector."""

import math

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip._helpers.threads import with_idle_threads
from braggdip.instrument.instrument import Instrument
from braggdip.reduction.reduced import Patches
from braggdip.search import tuning
from braggdip.search.quantiles import BLOCK, low_quantiles
from braggdip.search.sight import PARTS, place_of, sight_of, voxels_in_ball

_WORTH_SHARING, _WORTH_BLURRING_APART = 2000, 20_000  # points, and pixels


def aperture(instrument: Instrument, centre: Array, radius: float) -> Patches:
    """A disc that follows a point of the sample through the rotation."""
    point, pixels = np.array([centre], float), instrument.pixels
    return Patches(*_discs(instrument.projections, point, radius / pixels.pitch, *pixels.shape))


def blurred(images: Array, pixels: float) -> Array:
    """By a Gaussian of that standard deviation."""
    smooth, blur = np.empty_like(images), (0, pixels, pixels)
    with_idle_threads(
        lambda part: ndimage.gaussian_filter(images[part], blur, output=smooth[part]),
        len(images),
        least=1 + _WORTH_BLURRING_APART // images[0].size,
    )
    return smooth


def widened(images: Array) -> Array:
    """The greatest of each pixel and its eight neighbours."""
    for _ in range(2):  # four times as fast as scipy's filter on such small images
        greatest = images.copy()
        np.maximum(greatest[:, 1:], images[:, :-1], out=greatest[:, 1:])
        np.maximum(greatest[:, :-1], images[:, 1:], out=greatest[:, :-1])
        images = greatest.mT
    return np.ascontiguousarray(images)


def local_projections(instrument: Instrument, corners: Array) -> Array:
    """Matrices [spectrum, 2, 4] from a sample point to a place within each patch."""
    matrices = instrument.projections.copy()
    matrices[:, :, 3] -= corners
    return matrices


def always_behind(instrument: Instrument, images: Patches, points: Array, floor: float) -> Array:
    """For points [n, 3], a low quantile over the angles of the images at their projections.

    It is 0 out of sight, and wherever it would be under `floor`, which saves most of the work.
    """
    sight = sight_of(instrument)
    padded, quantiles = _padded(images.values[sight.views]), np.zeros(len(points), np.float32)

    matrices, corners = (
        instrument.projections[sight.views].astype("f4"),
        images.corners[sight.views],
    )

    def fill(blocks: slice) -> None:
        part = slice(blocks.start * BLOCK, blocks.stop * BLOCK)
        low_quantiles(
            padded, sight.starts, sight.needed, matrices, corners, *instrument.pixels.shape,
            points[part], float(floor), quantiles[part],
        )  # fmt: skip

    # By whole blocks, since a point's place in its block could change its last bit.
    with_idle_threads(fill, -(-len(points) // BLOCK), least=_WORTH_SHARING // BLOCK)
    return quantiles


def shaded(
    instrument: Instrument, images: Patches, ball: tuple[Array, float], step: float, floor: float
) -> tuple[Array, Array]:
    """The voxels of a ball that are `always_behind` the images, and that quantile."""
    parts = []
    for cells in sight_of(instrument).voxels(*ball, step):
        behind = always_behind(instrument, images, cells * step, floor)
        parts.append((cells[behind > 0], behind[behind > 0]))
    places, values = zip(*parts, strict=True)
    return np.concatenate(places), np.concatenate(values)


def body_in_ball(
    instrument: Instrument, images: Patches, centre: Array, radius: float, floor: float
) -> tuple[Array, Array]:
    """`shaded`, pixel by pixel, around the deepest shadow. Most of a large ball is empty."""
    pitch = instrument.pixels.pitch
    if radius < tuning.LARGE_BODY_PIXELS * pitch:
        points = voxels_in_ball(centre, radius, pitch)
    else:
        # Widened, so that a coarse voxel counts if any of its parts would.
        wider = Patches(images.corners, widened(images.values))
        coarse, behind = shaded(instrument, wider, (centre, radius), 3 * pitch, floor)
        points = (3 * coarse[behind >= behind.max(initial=0) / 3, None] + PARTS).reshape(-1, 3)
    return points, always_behind(instrument, images, points * pitch, floor)


def cast_shadow(instrument: Instrument, like: Patches, hull: Array) -> tuple[Patches, Array]:
    """In the windows of `like`, a body's footprint, and where its shadow may fall.

    The weights go as the number of its voxels along each ray, up to half of the most.
    """
    matrices = local_projections(instrument, like.corners)
    points = hull * instrument.pixels.pitch
    paths = cast(matrices, points, like.values.shape[1:], np.ones(len(hull)))
    weights = np.minimum(ratio(2 * paths, paths.max(axis=(1, 2), keepdims=True)), 1)
    return Patches(like.corners, weights), widened(paths > 0.05)


def cast(matrices: Array, points: Array, shape: tuple[int, ...], density: Array) -> Array:
    """Images [view, row, column] of the sum of a `density` [point] along each ray."""
    padded = np.zeros((len(matrices), *np.add(shape, 2)), np.float32)
    _cast(matrices, np.ascontiguousarray(points), density.astype(float, copy=False), padded)
    return padded[:, 1:-1, 1:-1]


def reconstruct(
    matrices: Array, images: Array, points: Array, density: Array, ceiling: float, order: Array
) -> None:
    """One pass of algebraic reconstruction: change `density` [point] to project like `images`."""
    _algebraic_pass(
        _padded(images), matrices, np.ascontiguousarray(points), density, ceiling, order
    )


def _padded(images: Array) -> Array:
    """With a border of one pixel."""
    padded = np.zeros(np.add(images.shape, (0, 2, 2)), np.float32)
    padded[:, 1:-1, 1:-1] = images
    return padded


@part_of_kernel
def _cell(row: float, column: float, rows: int, columns: int) -> tuple[int, float, float]:
    """In an image with a border of one pixel, the flat index before a place, and how far it is.

    A place beyond the border is moved onto it, where there is nothing.
    """
    row = min(row + 1, rows - 1.000001) if row > -1 else 0.0  # which NaN is not
    column = min(column + 1, columns - 1.000001) if column > -1 else 0.0
    return int(row) * columns + int(column), row - int(row), column - int(column)


@part_of_kernel
def _sample(flat: Array, at: int, columns: int, down: float, right: float) -> float:
    """Bilinear interpolation from a `_cell` on."""
    i, j, one = np.uint64(at), np.uint64(at + columns), np.uint64(1)
    upper = flat[i] + right * (flat[i + one] - flat[i])
    return upper + down * (flat[j] + right * (flat[j + one] - flat[j]) - upper)


@part_of_kernel
def _spread(flat: Array, at: int, columns: int, down: float, right: float, amount: float) -> None:
    """The transpose of `_sample`."""
    i, j, one = np.uint64(at), np.uint64(at + columns), np.uint64(1)
    upper, lower = amount * (1 - down), amount * down
    flat[i] += upper * (1 - right)
    flat[i + one] += upper * right
    flat[j] += lower * (1 - right)
    flat[j + one] += lower * right


@kernel
def _cast(matrices: Array, points: Array, density: Array, padded: Array) -> None:
    flat, (views, rows, columns) = padded.ravel(), padded.shape
    for a in range(views):
        for n in range(len(points)):
            row, column = place_of(matrices, a, points, n)
            at, down, right = _cell(row, column, rows, columns)
            _spread(flat, a * rows * columns + at, columns, down, right, density[n])


@kernel
def _algebraic_pass(
    padded: Array, matrices: Array, points: Array, density: Array, ceiling: float, order: Array
) -> None:
    _, rows, columns = padded.shape
    projected, length = np.empty(rows * columns, np.float32), np.empty(rows * columns, np.float32)
    cells, places = np.empty(len(points), np.int64), np.empty((len(points), 2))
    relaxation = min(0.7, 15 / len(order))
    for a in order:
        for at in range(len(length)):
            projected[at], length[at] = 0, 0
        for n in range(len(points)):
            row, column = place_of(matrices, a, points, n)
            cells[n], places[n, 0], places[n, 1] = _cell(row, column, rows, columns)
        for n in range(len(points)):
            at, down, right = cells[n], places[n, 0], places[n, 1]
            _spread(projected, at, columns, down, right, np.float64(density[n]))
            _spread(length, at, columns, down, right, 1.0)
        for i in range(rows):
            for j in range(columns):
                at, inside = i * columns + j, 0 < i < rows - 1 and 0 < j < columns - 1
                missing = padded[a, i, j] - projected[at] if inside else 0
                projected[at] = relaxation * missing / (length[at] + 1)
        for n in range(len(points)):
            step = _sample(projected, cells[n], columns, places[n, 0], places[n, 1])
            density[n] = min(max(density[n] + step, 0), ceiling)


@kernel
def _discs(
    matrices: Array, point: Array, radius: float, rows: int, columns: int
) -> tuple[Array, Array]:
    """The fields of `Patches` around the images of a point [1, 3]. The radius is in pixels."""
    size = int(2 * radius) + 2
    corners = np.empty((len(matrices), 2), np.int64)
    weights = np.empty((len(matrices), min(size, rows), min(size, columns)), np.float32)
    for a in range(len(matrices)):
        row, column = place_of(matrices, a, point, 0)
        top = min(max(round(row - (size - 1) / 2), 0), rows - weights.shape[1])
        left = min(max(round(column - (size - 1) / 2), 0), columns - weights.shape[2])
        corners[a, 0], corners[a, 1] = top, left
        for y in range(weights.shape[1]):
            for x in range(weights.shape[2]):
                distance = math.sqrt((top + y - row) ** 2 + (left + x - column) ** 2)
                weights[a, y, x] = min(max(radius + 0.5 - distance, 0.0), 1.0)
    return corners, weights
