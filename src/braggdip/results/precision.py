"""Round numbers to the digits that their noise justifies, which lets them be compressed."""

import numpy as np

from braggdip._helpers.arrays import Array, median, spread_indices

_SPECTRA_TO_JUDGE, _LEAST_SCATTER = 4, 1e-4  # thousands of bins; and a floor for exact data


def within_error(values: Array, errors: Array, share: float) -> Array:
    """To multiples of a power of two that is at most that share of each value's error."""
    steps = np.ldexp(np.full_like(values, share / 2), np.frexp(errors)[1])
    return np.rint(values / steps) * steps


def scatter_over_errors(values: Array, errors: Array) -> float:
    """Of [spectrum, bin], at most 1. Values that are no counts have far less noise than counts."""
    rows = spread_indices(len(values), _SPECTRA_TO_JUDGE)
    steps = np.abs(np.diff(values[rows])) / errors[rows, 1:]
    scatter = 1.05 * median(steps[np.isfinite(steps)])
    return min(scatter, 1.0) if scatter > _LEAST_SCATTER else _LEAST_SCATTER


def to_bits(values: Array, bits: int) -> Array:
    """With so many significant binary digits, by Veltkamp's split."""
    with np.errstate(invalid="ignore", over="ignore"):
        scaled = values * (2.0 ** (np.finfo(values.dtype).nmant + 1 - bits) + 1)
        return np.where(np.isfinite(scaled), scaled - (scaled - values), values)
