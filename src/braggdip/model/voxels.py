"""Apertures that follow a place in the sample, and the voxels that lie behind a set of images."""

import math

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.compiled import kernel
from braggdip._helpers.threads import with_idle_threads
from braggdip.instrument.instrument import Instrument
from braggdip.model.projector import forward_project, local_matrices, place_of, with_border
from braggdip.model.quantiles import BLOCK, low_quantiles
from braggdip.model.sight import PARTS, sight_of, voxels_in_ball
from braggdip.reduction.reduced import Patches

_LARGE_BODY_PIXELS = 14  # a radius from which a coarse outline first is the quicker way
_WORTH_SHARING, _WORTH_BLURRING_APART = 2000, 20_000  # points, and pixels


def aperture(instrument: Instrument, centre: Array, radius: float) -> Patches:
    """Make a disc that follows a point of the sample through the rotation."""
    point, pixels = np.array([centre], float), instrument.pixels
    return Patches(
        *_discs(instrument.projection_matrices, point, radius / pixels.pitch, *pixels.shape)
    )


def blurred(images: Array, pixels: float) -> Array:
    """Blur images by a Gaussian of that standard deviation."""
    smooth, blur = np.empty_like(images), (0, pixels, pixels)
    with_idle_threads(
        lambda part: ndimage.gaussian_filter(images[part], blur, output=smooth[part]),
        len(images),
        least=1 + _WORTH_BLURRING_APART // images[0].size,
    )
    return smooth


def widened(images: Array) -> Array:
    """Give the greatest of each pixel and its eight neighbours."""
    for _ in range(2):  # four times as fast as scipy's filter on such small images
        greatest = images.copy()
        np.maximum(greatest[:, 1:], images[:, :-1], out=greatest[:, 1:])
        np.maximum(greatest[:, :-1], images[:, 1:], out=greatest[:, :-1])
        images = greatest.mT
    return np.ascontiguousarray(images)


def always_behind(instrument: Instrument, images: Patches, points: Array, floor: float) -> Array:
    """Back-project images onto points [n, 3], with a low quantile in place of the sum.

    It is 0 out of sight, and wherever it would be under `floor`, which saves most of the work.
    """
    sight = sight_of(instrument)
    padded, quantiles = with_border(images.values[sight.views]), np.zeros(len(points), np.float32)

    matrices, corners = (
        instrument.projection_matrices[sight.views].astype("f4"),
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


def back_projected(
    instrument: Instrument, images: Patches, ball: tuple[Array, float], step: float, floor: float
) -> tuple[Array, Array]:
    """Give the voxels of a ball that are `always_behind` the images, and that quantile."""
    parts = []
    for cells in sight_of(instrument).voxels(*ball, step):
        behind = always_behind(instrument, images, cells * step, floor)
        parts.append((cells[behind > 0], behind[behind > 0]))
    places, values = zip(*parts, strict=True)
    return np.concatenate(places), np.concatenate(values)


def body_in_ball(
    instrument: Instrument, images: Patches, centre: Array, radius: float, floor: float
) -> tuple[Array, Array]:
    """Back-project pixel by pixel around the deepest projection. Most of a large ball is empty."""
    pitch = instrument.pixels.pitch
    if radius < _LARGE_BODY_PIXELS * pitch:
        points = voxels_in_ball(centre, radius, pitch)
    else:
        # Widened, so that a coarse voxel counts if any of its parts would.
        wider = Patches(images.corners, widened(images.values))
        coarse, behind = back_projected(instrument, wider, (centre, radius), 3 * pitch, floor)
        points = (3 * coarse[behind >= behind.max(initial=0) / 3, None] + PARTS).reshape(-1, 3)
    return points, always_behind(instrument, images, points * pitch, floor)


def footprint_of(instrument: Instrument, like: Patches, hull: Array) -> tuple[Patches, Array]:
    """Give a hull's footprint in the windows of `like`, and where its projection may fall.

    The weights go as the number of its voxels along each ray, up to half of the most.
    """
    matrices = local_matrices(instrument, like.corners)
    points = hull * instrument.pixels.pitch
    paths = forward_project(matrices, points, like.values.shape[1:], np.ones(len(hull)))
    weights = np.minimum(ratio(2 * paths, paths.max(axis=(1, 2), keepdims=True)), 1)
    return Patches(like.corners, weights), widened(paths > 0.05)


@kernel
def _discs(
    matrices: Array, point: Array, radius: float, rows: int, columns: int
) -> tuple[Array, Array]:
    """Give the fields of `Patches` around the images of a point [1, 3], for a radius in pixels."""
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
