"""Where to look next: the places whose rays hold the most unexplained dips at every angle."""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.instrument.instrument import Instrument
from braggdip.model import voxels
from braggdip.model.sight import sight_of, voxels_in_ball
from braggdip.reduction.reduced import Patches

_WIDEST_APERTURE = 1 / 6  # of the detector: a wider one is no better than the whole sample
_FINEST_APERTURE_PIXELS = 0.9  # a finer one has no more resolution, only more noise
_FAINTEST_SEED = 0.1  # of the brightest place: fainter ones come up once that is taken out


def aperture_radii(instrument: Instrument) -> list[float]:
    """List radii from a sixth of the detector down to a pixel, since the grain size is unknown."""
    if not instrument.is_image:
        return []
    radii, pixels = [], float(np.sqrt(np.prod(instrument.pixels.shape))) * _WIDEST_APERTURE
    while pixels > 1.4 * _FINEST_APERTURE_PIXELS:
        radii.append(pixels)
        pixels /= 2
    return [radius * instrument.pixels.pitch for radius in (*radii, _FINEST_APERTURE_PIXELS)]


def rank_places(instrument: Instrument, power: Patches, radius: float) -> Array:
    """Rank points [n, 3] about one radius apart by their back-projected dip power."""
    smooth = voxels.blurred(power.values, 0.5 * radius / instrument.pixels.pitch)
    step, sight = max(radius, instrument.pixels.pitch), sight_of(instrument)
    floor = _FAINTEST_SEED * max(sight.usual(smooth.max(axis=(1, 2))), 1e-12)
    images = Patches(power.corners, smooth)
    cells, promise = voxels.back_projected(instrument, images, sight.ball, step, floor)
    return cells[np.argsort(-promise, kind="stable")] * step


class SearchedVoxels:
    """The voxels that need no further look."""

    def __init__(self, instrument: Instrument) -> None:
        self.pitch = instrument.pixels.pitch
        first, last = (np.rint(one / self.pitch).astype(int) for one in sight_of(instrument).box)
        self.corner, self.taken = first - 2, np.zeros(last - first + 5, bool)

    def take(self, indices: Array) -> None:
        self.taken[self._cells(indices)] = True

    def take_ball(self, centre: Array, radius: float) -> None:
        self.take(voxels_in_ball(centre, radius, self.pitch))

    def next_free(self, points: Array, most: int, apart: float) -> list[int]:
        """Give the rows of the first points that are free and lie apart from each other."""
        free = np.flatnonzero(~self.taken[self._cells(np.round(points / self.pitch).astype(int))])
        rows: list[int] = []
        while len(free) and len(rows) < most:
            rows.append(int(free[0]))
            offsets = points[free] - points[free[0]]
            free = free[np.vecdot(offsets, offsets) > apart**2]
        return rows

    def _cells(self, indices: Array) -> tuple[Array, ...]:
        return tuple((indices - self.corner).clip(0, np.subtract(self.taken.shape, 1)).T)
