"""How the source blurs a sharp wavelength."""

import math
from dataclasses import dataclass

from braggdip._helpers.arrays import Array
from braggdip.instrument.wavelengths import REFERENCE_WAVELENGTH


@dataclass(frozen=True)
class Pulse:
    """A Gaussian with an exponential tail, whose centroid lies at the nominal wavelength.

    Both are given over λ at the reference wavelength, and follow a power of λ from there. A
    coupled moderator also stores a share of the neutrons, which come later still.
    """

    resolution: float = 1e-3  # the Gaussian's σ
    tail: float = 1e-3  # the decay length
    resolution_exponent: float = 0.0
    tail_exponent: float = 0.0
    stored: float = 0.0  # that share
    storage: float = 0.01  # its decay length, which follows the power of the tail
    centroid_error: float = 0.0  # relative; shared by all dips, because the shape is not exact

    @property
    def blur(self) -> float:
        """The standard deviation of its prompt part, over the wavelength."""
        return math.hypot(self.resolution, self.tail)

    def peak_lead(self, blur: float) -> float:
        """How far a dip that a further Gaussian blurs peaks before its centroid, all over λ."""
        sigma = math.hypot(self.resolution, blur)
        return self.tail**2 / (self.tail + 2.2 * sigma)  # the exact mode, to 5% of the tail

    def storage_at(self, wavelengths: Array) -> Array:
        """The stored share's decay length, in Å."""
        dependence = (wavelengths / REFERENCE_WAVELENGTH) ** self.tail_exponent
        return self.storage * wavelengths * dependence
