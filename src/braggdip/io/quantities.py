"""What spectra are stored over, and as, in place of wavelength and transmission."""

import re

import numpy as np

from braggdip._helpers.arrays import Array

ENERGY = re.compile(r"(^|_)energy($|_)")
SPACING = re.compile(r"^d$|^d_?(spac|hkl)")
ATTENUATION = re.compile(
    r"attenuat|absorpt|absorbance|extinction|optical_?(density|depth)|^od$|^mu_?[tdx]$"
)
_ALWAYS_LOGARITHM = re.compile(r"absorbance|optical|^od$|^mu")
_ANGSTROM_AT_ONE_MEV = 9.044567  # h / √(2 m E)
SPACING_AS_HALF = "was read as d = λ / 2, the spacing whose edge lies at each wavelength."


def wavelengths_of_energies(mev: Array) -> Array:
    """Å, and NaN where the energy is not positive."""
    return _ANGSTROM_AT_ONE_MEV / np.sqrt(np.where(mev > 0, mev, np.nan))


def is_logarithm(name: str, attenuation: Array) -> bool:
    """Whether it is −ln T. The word also stands for 1 − T, which only noise takes above 1."""
    known = attenuation[np.isfinite(attenuation)]
    return bool(_ALWAYS_LOGARITHM.search(name) or (known > 1).sum() > 0.05 * known.size)


def transmission_of_logarithm(attenuation: Array) -> Array:
    return np.exp(-attenuation.astype(float).clip(-50))  # which keeps it finite
