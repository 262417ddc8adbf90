"""Whether a grain is one of those that are known."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import binary_erosion

from braggdip._helpers.arrays import Array
from braggdip.crystal.symmetry import symmetry_of
from braggdip.instrument.sampling import Sampling
from braggdip.model.dips import FWHM_PER_SIGMA
from braggdip.model.grain import Grain

# Grains are one within this angle, or within so many of their dips' full widths.
CLOSEST, _WIDTHS = np.radians(0.2), 1.5
# A grain is a part of a bent one within so many of its field's reaches, unless more than this share
# of its hull lies outside. Hulls are blurred: 60 to 75% of a simulated neighbour's does.
_PART_REACHES, _PART_OUTSIDE = 2.5, 0.5


class KnownGrains:
    """Dips show only where each beam points in a crystal, so that is what is compared."""

    def __init__(self, grains: Sequence[Grain], sampling: Sampling) -> None:
        self.grains, self._beams = tuple(grains), sampling.beams[sampling.spaced]
        orientations = np.reshape([one.orientation for one in grains], (-1, 3, 3))
        self._directions = np.moveaxis(self._beams @ orientations, 0, -1)  # [beam, 3, grain]
        self._blur = sampling.pulse.blur
        self._spreads = np.array([one.whole_spread for one in grains])
        self._reaches = np.array([one.reach for one in grains])

    def first_like(self, grain: Grain) -> int | None:
        """The first whose dips cannot be told from that one's."""
        widths = FWHM_PER_SIGMA * np.hypot(self._spreads.clip(grain.whole_spread), self._blur)
        return next(self._within(grain, np.maximum(_WIDTHS * widths, CLOSEST)), None)

    def hold(self, grain: Grain) -> bool:
        """Whether it is one of them, or a part of a bent one that its field blurred or lacks."""
        # A hull loses its thin tips, which then turn up outside it with the field's orientations.
        bent = (self.grains[row].field for row in self._within(grain, self._reaches))
        if any(bent) and _is_thin(grain.body.hull):
            return True
        for row in self._within(grain, _PART_REACHES * self._reaches):
            own, others = (
                {*map(tuple, one.body.hull.tolist())} for one in (grain, self.grains[row])
            )
            if self.grains[row].field and len(own - others) <= _PART_OUTSIDE * len(own):
                return True
        return self.first_like(grain) is not None

    def _within(self, grain: Grain, angles: Array) -> Iterator[int]:
        turns = grain.orientation @ symmetry_of(grain.phase).rotations
        images = (self._beams @ turns).swapaxes(0, 1)
        cosines = np.abs(images @ self._directions).max(axis=1).min(axis=0)
        rows = np.flatnonzero(cosines > np.cos(angles)).tolist()
        return (row for row in rows if self.grains[row].phase == grain.phase)


def _is_thin(hull: Array) -> bool:
    """Whether each of its voxels [n, 3] lies at its surface."""
    if not len(hull):
        return True
    filled = np.zeros(np.ptp(hull, axis=0) + 1, bool)
    filled[tuple((hull - hull.min(axis=0)).T)] = True
    return not binary_erosion(filled).any()
