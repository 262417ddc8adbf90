"""The projector from voxels to detector pixels, and its adjoint, the back-projection.

Each voxel is a point, which is shared bilinearly among the four pixels around its image.
"""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.instrument.instrument import Instrument


def local_matrices(instrument: Instrument, corners: Array) -> Array:
    """Give the matrices [spectrum, 2, 4] from a sample point to a place within each patch."""
    matrices = instrument.projection_matrices.copy()
    matrices[:, :, 3] -= corners
    return matrices


def forward_project(
    matrices: Array, points: Array, shape: tuple[int, ...], density: Array
) -> Array:
    """Give the images [view, row, column] of the sum of a `density` [point] along each ray."""
    padded = np.zeros((len(matrices), *np.add(shape, 2)), np.float32)
    _forward(matrices, np.ascontiguousarray(points), density.astype(float, copy=False), padded)
    return padded[:, 1:-1, 1:-1]


def sart_pass(
    matrices: Array, images: Array, points: Array, density: Array, ceiling: float, order: Array
) -> None:
    """Change `density` [point] in place so that it projects more like `images`, view by view.

    This is one pass of the simultaneous algebraic reconstruction technique (Andersen and Kak,
    Ultrasonic Imaging 6, 81, 1984): x ← x + ω Aᵀ[(b − Ax) / (A1 + 1)], held within 0 and `ceiling`.
    """
    _sart_pass(with_border(images), matrices, np.ascontiguousarray(points), density, ceiling, order)


def with_border(images: Array) -> Array:
    """Pad images with one empty pixel on each side."""
    padded = np.zeros(np.add(images.shape, (0, 2, 2)), np.float32)
    padded[:, 1:-1, 1:-1] = images
    return padded


@part_of_kernel
def place_of(matrices: Array, a: int, points: Array, n: int) -> tuple[float, float]:
    """Give the row and the column at which view `a` sees point `n`."""
    x, y, z = points[n, 0], points[n, 1], points[n, 2]
    return (
        matrices[a, 0, 0] * x + matrices[a, 0, 1] * y + matrices[a, 0, 2] * z + matrices[a, 0, 3],
        matrices[a, 1, 0] * x + matrices[a, 1, 1] * y + matrices[a, 1, 2] * z + matrices[a, 1, 3],
    )


@part_of_kernel
def _cell(row: float, column: float, rows: int, columns: int) -> tuple[int, float, float]:
    """Give the flat index before a place in a bordered image, and how far beyond it that lies.

    A place beyond the border is moved onto it, where there is nothing.
    """
    row = min(row + 1, rows - 1.000001) if row > -1 else 0.0  # which NaN is not
    column = min(column + 1, columns - 1.000001) if column > -1 else 0.0
    return int(row) * columns + int(column), row - int(row), column - int(column)


@part_of_kernel
def _sample(flat: Array, at: int, columns: int, down: float, right: float) -> float:
    """Interpolate bilinearly from a `_cell` on."""
    i, j, one = np.uint64(at), np.uint64(at + columns), np.uint64(1)
    upper = flat[i] + right * (flat[i + one] - flat[i])
    return upper + down * (flat[j] + right * (flat[j + one] - flat[j]) - upper)


@part_of_kernel
def _spread(flat: Array, at: int, columns: int, down: float, right: float, amount: float) -> None:
    """Share an amount among four pixels, as the adjoint of `_sample`."""
    i, j, one = np.uint64(at), np.uint64(at + columns), np.uint64(1)
    upper, lower = amount * (1 - down), amount * down
    flat[i] += upper * (1 - right)
    flat[i + one] += upper * right
    flat[j] += lower * (1 - right)
    flat[j + one] += lower * right


@kernel
def _forward(matrices: Array, points: Array, density: Array, padded: Array) -> None:
    flat, (views, rows, columns) = padded.ravel(), padded.shape
    for a in range(views):
        for n in range(len(points)):
            row, column = place_of(matrices, a, points, n)
            at, down, right = _cell(row, column, rows, columns)
            _spread(flat, a * rows * columns + at, columns, down, right, density[n])


@kernel
def _sart_pass(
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
