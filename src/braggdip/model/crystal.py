"""A crystal as the dips see it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from braggdip._helpers.algebra import rotation_near
from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip.crystal.orientation import orientation_of
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import Reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.instrument.sampling import Sampling
from braggdip.model.dips import FWHM_PER_SIGMA, DipModel, DipShape

_CLOSEST_GRAINS_DEG = 0.2


@dataclass(frozen=True, eq=False)
class Crystal:
    reflections: Reflections
    ub: Array
    shape: DipShape

    @property
    def phase(self) -> Phase:
        return self.reflections.phase

    @property
    def model(self) -> DipModel:
        return DipModel(self.reflections.hkl @ self.ub.T, self.reflections.power, self.shape)

    @cached_property
    def orientation(self) -> Array:
        return orientation_of(self.ub, self.phase)

    @property
    def largest_strain(self) -> float:
        turned = self.ub @ self.phase.basis.T
        return float(np.abs(np.linalg.eigvalsh(turned @ turned.T) ** -0.5 - 1).max())

    @cached_property
    def dilation(self) -> float:
        """The size of its cell over the phase's."""
        return float(np.cbrt(np.linalg.det(self.phase.reciprocal_basis) / np.linalg.det(self.ub)))

    def hkl_of(self, reflection: Array, sign: Array) -> Array:
        """Signed indices [n, 3] for rows of the model."""
        return self.reflections.hkl[reflection] * sign[:, None]


class Crystals:
    """Several, among which a new one is looked up."""

    def __init__(self) -> None:
        self._orientations, self._mosaics = np.zeros((0, 3, 3)), np.zeros(0)
        self._rows: dict[Phase, Array] = {}

    def plus(self, more: Sequence[Crystal]) -> "Crystals":
        both, known = Crystals(), len(self._mosaics)
        added = np.reshape([crystal.orientation for crystal in more], (-1, 3, 3))
        both._orientations = np.concatenate([self._orientations, added])
        both._mosaics = np.append(self._mosaics, [crystal.shape.mosaic for crystal in more])
        both._rows = dict(self._rows)
        for phase in {crystal.phase for crystal in more}:
            rows = [known + n for n, crystal in enumerate(more) if crystal.phase == phase]
            both._rows[phase] = np.append(self._rows.get(phase, rows[:0]), rows).astype(int)
        return both

    def first_like(self, crystal: Crystal, sampling: Sampling, within: float = 0.0) -> int | None:
        """The first whose dips cannot be told from that one's, or that lies `within` radians.

        Dips show only where each beam points in the crystal, so that is what is compared.
        """
        if (rows := self._rows.get(crystal.phase)) is None:
            return None
        phase = crystal.phase
        first = _first_like(
            np.ascontiguousarray(crystal.ub @ phase.basis.T), float(crystal.shape.mosaic),
            np.ascontiguousarray(symmetry_of(phase).rotations), self._orientations, self._mosaics,
            rows, max(within, math.radians(_CLOSEST_GRAINS_DEG)), sampling.pulse.blur,
            sampling.beams[sampling.spaced],
        )  # fmt: skip
        return first if first >= 0 else None


@kernel
def _first_like(
    turned: Array,
    mosaic: float,
    rotations: Array,
    orientations: Array,
    mosaics: Array,
    rows: Array,
    closest: float,
    blur: float,
    beams: Array,
) -> int:
    """The first of the rows that lies within the dips' width of a crystal, or −1.

    Args:
        turned, mosaic, rotations: The crystal's strained orientation, spread and symmetry.
        orientations, mosaics, rows: Those of the known crystals, and which to compare.
        closest: The angle within which even narrow dips count as alike.
        blur: The pulse's.
        beams: [n, 3] in the sample frame.
    """
    orientation, own = rotation_near(turned), np.zeros((len(beams), len(rotations), 3))
    for a in range(len(beams)):
        for j in range(3):
            along = 0.0
            for i in range(3):
                along += beams[a, i] * orientation[i, j]
            for n in range(len(rotations)):
                for i in range(3):
                    own[a, n, i] += rotations[n, i, j] * along
    for row in rows:
        # A bent crystal's dips are wide, and its outlying parts lie as far from its mean.
        width = FWHM_PER_SIGMA * math.hypot(max(mosaic, mosaics[row]), blur)
        other, least = orientations[row], math.cos(max(closest, 1.5 * width))
        for a in range(len(beams)):
            x = y = z = cosine = 0.0
            for i in range(3):
                k = beams[a, i]
                x, y, z = x + k * other[i, 0], y + k * other[i, 1], z + k * other[i, 2]
            for n in range(len(rotations)):
                cosine = max(cosine, abs(own[a, n, 0] * x + own[a, n, 1] * y + own[a, n, 2] * z))
            if cosine <= least:
                break
        else:
            return int(row)
    return -1
