"""The reflections of a phase that can dip within a wavelength band."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.phase import Phase

# Further reflections are weak and too crowded to resolve: they only lower the baseline.
MAX_FRIEDEL_PAIRS = 2500
_ABSENT = 1e-6  # of the strongest
_LEAST_STRONGEST = 1e-24  # 1/Å⁴: far above rounding, for a band in which all are absent

MOST_PAIRS = 400  # of the clearest, that a search tries: the rest are too faint or too crowded


@dataclass(frozen=True, eq=False)
class Reflections:
    """One of each Friedel pair, those that leave the clearest sinusoids first.

    At any angle exactly one of g and −g faces the beam, so a pair dips at λ = |k̂·d|.
    """

    phase: Phase
    hkl: Array  # [n, 3]
    power: Array  # [n] |F|²/V², 1/Å⁴
    spacing: Array  # [n] Å

    def __len__(self) -> int:
        return len(self.hkl)


def hkl_codes(hkl: Array) -> Array:
    """One distinct integer for each triple of indices [..., 3]."""
    return hkl @ np.array([2**24, 2**12, 1])


def friedel_pairs(phase: Phase, min_spacing: float) -> Array:
    """Indices [n, 3] of one of each pair of lattice planes at least `min_spacing` apart."""
    limits = (np.array(phase.cell[:3]) / min_spacing).astype(int)
    grid = np.meshgrid(*(np.arange(-limit, limit + 1) for limit in limits), indexing="ij")
    hkl = np.stack(grid, axis=-1).reshape(-1, 3)
    hkl = hkl[len(hkl) // 2 + 1 :]
    return hkl[np.linalg.norm(hkl @ phase.reciprocal_basis.T, axis=1) <= 1 / min_spacing]


@lru_cache(maxsize=64)
def list_reflections(phase: Phase, shortest: float, longest: float) -> Reflections:
    """The reflections that dip between two wavelengths, in Å."""
    crowded_spacing = (2 * np.pi / 3 * phase.primitive_volume / MAX_FRIEDEL_PAIRS) ** (1 / 3)
    hkl = friedel_pairs(phase, max(shortest / 2, crowded_spacing))
    power = phase.scattering_power(hkl)
    present = power > _ABSENT * power.max(initial=_LEAST_STRONGEST)
    hkl, power = hkl[present], power[present]
    spacing = 1 / np.linalg.norm(hkl @ phase.reciprocal_basis.T, axis=1)
    # A dip's area goes as |F|²d²λ², here averaged over all directions of the beam.
    visibility = power * spacing * (np.minimum(2 * spacing, longest) ** 3 - shortest**3)
    order = np.argsort(-visibility, kind="stable")
    return Reflections(phase, hkl[order], power[order], spacing[order])
