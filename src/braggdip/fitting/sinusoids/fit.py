"""Fit d to the dips of a sinusoid, with all of its components free."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.arrays import Array
from braggdip.instrument.sampling import visible_directions
from braggdip.model.lattice import invert
from braggdip.refine.locate import LocatedDips
from braggdip.refine.robust import OUTLIER_SIGMAS


@dataclass(frozen=True, eq=False)
class Sinusoid:
    """One curve λ = k̂·d, in the sample frame.

    With the beams in one plane, `d` lacks its component along the normal, and `g` is NaN.
    """

    d: Array  #: [3] Å
    covariance: Array  #: [3, 3] of d, Å²
    g: Array  #: [3] 1/Å
    residual: float  #: root mean square, Å


@dataclass(frozen=True, eq=False)
class FittedSinusoids:
    """The sinusoids of one region, one row each."""

    reflection: Array  # row of the model that guided the dips
    sign: Array
    d: Array
    covariance: Array
    g: Array
    residual: Array
    dip_count: Array
    of_dip: Array  # [dip] the row of each dip's sinusoid, or −1

    def __len__(self) -> int:
        return len(self.d)


def fit_sinusoid(
    beams: ArrayLike, wavelengths: ArrayLike, errors: ArrayLike | None = None
) -> Sinusoid:
    """Fit one sinusoid by weighted least squares.

    Args:
        beams: [n, 3] unit beam directions in the sample frame.
        wavelengths: [n] dip centres in Å.
        errors: [n] their standard deviations. Without them the scatter of the points is used,
            which takes more than three.

    Example:
        >>> beams = result.spectra.beam
        >>> braggdip.fit_sinusoid(beams, beams @ [0.3, 4.0, 0.5]).d.round(3)
        array([0.3, 4. , 0.5])
    """
    k = np.asarray(beams, float)
    measured = np.broadcast_to(wavelengths, len(k)).astype(float)
    sigmas = np.ones(len(k)) if errors is None else np.broadcast_to(errors, len(k)).astype(float)
    visible = visible_directions(k)
    within, curve_of = k @ visible.T, np.zeros(len(k), int)
    (d,), (covariance,), _ = _least_squares(within, measured, sigmas, curve_of, 1)
    d, covariance = d @ visible, visible.T @ covariance @ visible
    residual = measured - k @ d
    if errors is None:
        spare = len(k) - len(visible)
        covariance *= residual @ residual / spare if spare else np.nan
    g = invert(d) if len(visible) == 3 else np.full(3, np.nan)
    return Sinusoid(d, covariance, g, float(np.sqrt(np.mean(residual**2))))


def fit_all(dips: LocatedDips, beams: Array) -> FittedSinusoids:
    """Fit a sinusoid to every curve with dips enough, at once and with outliers played down."""
    visible = visible_directions(beams)
    rank, k = len(visible), (beams @ visible.T)[dips.spectrum]
    count = np.bincount(curve := dips.curve.astype(int))
    # An arc that is too short leaves d undetermined however exact its dips are.
    normals, kept = _sums(curve, k[:, :, None] * k[:, None]), count >= 3
    kept[kept] = np.linalg.eigvalsh(normals[kept])[:, 0] > 1e-7 * count[kept]
    curves, of_dip = np.flatnonzero(kept), np.where(kept, np.cumsum(kept) - 1, -1)[curve]
    dips, k, curve = dips.select(used := of_dip >= 0), k[used], of_dip[used]
    d, covariance, misses = _least_squares(k, dips.wavelength, dips.error, curve, 3)
    squares = _sums(curve, np.c_[misses, misses / dips.error] ** 2).T
    d, count = d @ visible, count[kept]
    scatter = np.maximum(squares[1] / np.maximum(count - rank, 1), 1)
    return FittedSinusoids(
        reflection=curves // 2,
        sign=curves % 2 * 2 - 1,
        d=d,
        covariance=visible.T @ covariance @ visible * scatter[:, None, None],
        g=invert(d) if rank == 3 else np.full_like(d, np.nan),
        residual=np.sqrt(squares[0] / count),
        dip_count=count,
        of_dip=of_dip,
    )


def _least_squares(
    k: Array, wavelengths: Array, errors: Array, curve: Array, rounds: int
) -> tuple[Array, Array, Array]:
    """Give each curve's d and covariance, and each dip's miss. Later rounds play outliers down.

    The beams `k` [dip, rank], and so d, are within the directions that they can see.
    """
    misses = np.zeros(len(k))
    for _ in range(rounds):
        weighted = k / (errors**2 + (misses / OUTLIER_SIGMAS) ** 2)[:, None]
        covariance = np.linalg.inv(_sums(curve, weighted[:, :, None] * k[:, None]))
        d = np.vecdot(covariance, _sums(curve, weighted * wavelengths[:, None])[:, None])
        misses = wavelengths - np.vecdot(k, d[curve])
    return d, covariance, misses


def _sums(curve: Array, values: Array) -> Array:
    """Sum values [dip, ...] by curve."""
    size = math.prod(values.shape[1:])
    cells = curve[:, None] * size + np.arange(size)
    return np.bincount(cells.ravel(), values.ravel()).reshape(-1, *values.shape[1:])
