"""Whether a grain is one of those that are known, or is made of their spectra."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import binary_erosion

from braggdip._helpers.arrays import Array, mask_of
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
    """Grains to compare with, by where each beam points in them, which is all that dips show."""

    def __init__(self, grains: Sequence[Grain], sampling: Sampling) -> None:
        self.grains, self._beams = tuple(grains), sampling.beams[sampling.spaced]
        orientations = np.reshape([one.orientation for one in grains], (-1, 3, 3))
        self._directions = np.moveaxis(self._beams @ orientations, 0, -1)  # [beam, 3, grain]
        self._blur = sampling.pulse.blur
        self._spreads = np.array([one.whole_spread for one in grains])
        self._reaches = np.array([one.reach for one in grains])

    def first_like(self, grain: Grain) -> int | None:
        """Give the row of the first grain whose dips cannot be told from that one's."""
        return next(self._alike(grain, self._angles_to(grain)), None)

    def hold(self, grain: Grain) -> bool:
        """Say whether a grain is a known one, or a part of a bent one that its field missed."""
        angles, hull = self._angles_to(grain), grain.body.hull
        for row in self._of_phase(grain, angles < _PART_REACHES * self._reaches):
            own, others = (
                {*map(tuple, one.tolist())} for one in (hull, self.grains[row].body.hull)
            )
            if len(own - others) <= _PART_OUTSIDE * len(own):
                return True
            # A hull loses its thin tips, which turn up outside it with the field's orientations.
            if angles[row] < self._reaches[row] and not binary_erosion(mask_of(hull)[0]).any():
                return True
        return next(self._alike(grain, angles), None) is not None

    def own_spectra(self, grain: Grain) -> int:
        """Count the beams along which no other grain on its rays has the same dips."""
        own = 0
        for beam, angles in zip(self._beams, np.arccos(self._cosines_to(grain)), strict=True):
            alike = (self.grains[row] for row in self._of_phase(grain, angles < CLOSEST))
            own += not any(one is not grain and _in_line(one, grain, beam) for one in alike)
        return own

    def _angles_to(self, grain: Grain) -> Array:
        return np.arccos(self._cosines_to(grain).min(axis=0))

    def _cosines_to(self, grain: Grain) -> Array:
        """Give the cosines [beam, row] between a beam's directions in a grain and in each known."""
        rotations = grain.orientation @ symmetry_of(grain.phase).rotations
        images = (self._beams @ rotations).swapaxes(0, 1)
        return np.abs(images @ self._directions).max(axis=1).clip(max=1)

    def _alike(self, grain: Grain, angles: Array) -> Iterator[int]:
        widths = FWHM_PER_SIGMA * np.hypot(self._spreads.clip(grain.whole_spread), self._blur)
        return self._of_phase(grain, angles < np.maximum(_WIDTHS * widths, CLOSEST))

    def _of_phase(self, grain: Grain, chosen: Array) -> Iterator[int]:
        rows = np.flatnonzero(chosen).tolist()
        return (row for row in rows if self.grains[row].phase == grain.phase)


def _in_line(one: Grain, other: Grain, beam: Array) -> bool:
    """Say whether a ray may cross two grains, as it may if either has no place."""
    if not (len(one.body.hull) and len(other.body.hull)):
        return True
    apart = np.linalg.norm(np.cross(one.body.centre - other.body.centre, beam))
    return bool(apart < one.body.radius + other.body.radius)
