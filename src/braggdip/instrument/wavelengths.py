"""The wavelength axis of a scan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array

MICROSECONDS_PER_METRE_ANGSTROM = 252.778413  # neutron mass over Planck's constant
REFERENCE_WAVELENGTH = 2.5  # Å, from which the pulse and the bend of the axis are counted
_LOOKUP_STEPS_PER_BIN = 8  # so that a look-up errs by a small part of a bin


def edges_from_centres(centres: Array) -> Array:
    inner = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - inner[0], inner, 2 * centres[-1] - inner[-1]]


@dataclass(frozen=True)
class TimeOfFlight:
    """How times became wavelengths."""

    path_m: float
    offset_us: float  # added to every recorded time

    @property
    def us_per_angstrom(self) -> float:
        return MICROSECONDS_PER_METRE_ANGSTROM * self.path_m


@dataclass(frozen=True, eq=False)
class WavelengthAxis:
    """Bins of any width, by their ascending edges in Å."""

    edges: Array

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def band(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    @cached_property
    def centres(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def usual_width(self) -> float:
        return float(np.median(self.widths))

    @cached_property
    def lookup(self) -> tuple[Array, float]:
        """A table and a scale for hot loops: λ lies in bin `table[int(λ * scale)]`, or −1."""
        steps = _LOOKUP_STEPS_PER_BIN * len(self)
        scale = steps / (self.edges[-1] - self.edges[0])
        wavelengths = (np.arange(int(self.edges[-1] * scale) + 2) + 0.5) / scale
        table = np.searchsorted(self.edges, wavelengths) - 1
        return np.where(table < len(self), table, -1).astype(np.int32), float(scale)

    def relative(self, bins: float, weight: Array) -> float:
        """A width of so many bins over the wavelength, where the `weight` [bin] lies."""
        return float(bins * (weight @ self.widths) / (weight @ self.centres))

    def merged(self, count: int) -> "WavelengthAxis":
        """With so many bins as one. The last may hold fewer."""
        return WavelengthAxis(np.r_[self.edges[:-1:count], self.edges[-1]]) if count > 1 else self

    def corrected(self, shift: float, bend: float) -> "WavelengthAxis":
        """With λ + shift + bend (λ − reference)² for each λ."""
        if not shift and not bend:
            return self
        return WavelengthAxis(self.edges + shift + bend * (self.edges - REFERENCE_WAVELENGTH) ** 2)

    def bin_of(self, wavelengths: Array) -> Array:
        """The bin of each positive wavelength, or −1 outside the band."""
        table, scale = self.lookup
        return table[np.minimum(wavelengths * scale, len(table) - 1).astype(np.intp)]
