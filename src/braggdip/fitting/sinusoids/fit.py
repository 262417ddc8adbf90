"""Fit d to the dips of a sinusoid, with all of its components free."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.algebra import inverse
from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip.fitting.dips.locate import LocatedDips
from braggdip.instrument.sampling import visible_directions
from braggdip.model.lattice import invert

_OUTLIER_SIGMAS = 2.5


@dataclass(frozen=True, eq=False)
class Sinusoid:
    """One curve λ = k̂·d, in the sample frame.

    With the beams in one plane, `d` lacks its component along the normal, and `g` is NaN.
    """

    d: Array  # [3] Å
    covariance: Array  # [3, 3] of d, Å²
    g: Array  # [3] 1/Å
    residual: float  # root mean square, Å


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
    """
    k = np.asarray(beams, float)
    measured = np.broadcast_to(wavelengths, len(k)).astype(float)
    sigmas = np.ones(len(k)) if errors is None else np.broadcast_to(errors, len(k)).astype(float)
    visible = visible_directions(k)
    within, curve_of = k @ visible.T, np.zeros(len(k), int)
    (d,), (covariance,), _ = _least_squares(within, measured, sigmas, curve_of, 1, 1)
    d, covariance = d @ visible, visible.T @ covariance @ visible
    residual = measured - k @ d
    if errors is None:
        spare = len(k) - len(visible)
        covariance *= residual @ residual / spare if spare else np.nan
    g = invert(d) if len(visible) == 3 else np.full(3, np.nan)
    return Sinusoid(d, covariance, g, float(np.sqrt(np.mean(residual**2))))


def fit_all(dips: LocatedDips, beams: Array) -> FittedSinusoids:
    """`fit_sinusoid` for every curve with dips enough, at once and with outliers played down."""
    visible = visible_directions(beams)
    rank, k = len(visible), (beams @ visible.T)[dips.spectrum]
    count = np.bincount(curve := dips.curve.astype(int))
    # An arc that is too short leaves d undetermined however exact its dips are.
    normals = _normal_equations(k, dips.wavelength, np.ones(len(k)), curve, len(count))
    kept = count >= max(rank, 3)
    kept[kept] = np.linalg.eigvalsh(normals[kept, :rank])[:, 0] > 1e-7 * count[kept]
    curves, of_dip = np.flatnonzero(kept), np.where(kept, np.cumsum(kept) - 1, -1)[curve]
    d, covariance, squares = _least_squares(k, dips.wavelength, dips.error, of_dip, len(curves), 3)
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


@kernel
def _least_squares(
    k: Array, wavelengths: Array, errors: Array, curve_of: Array, curves: int, rounds: int
) -> tuple[Array, Array, Array]:
    """Each curve's d and covariance, and [2, curve] its squared residuals in Å and in errors.

    Args:
        k: [dip, rank] the beams, within the directions that they can see. So is d.
        wavelengths, errors: [dip] Å.
        curve_of: [dip] or −1.
        curves: How many there are.
        rounds: Those after the first play outliers down.
    """
    rank, weight, misses = k.shape[1], np.empty(len(k)), np.zeros(len(k))
    d, covariance = np.empty((curves, rank)), np.empty((curves, rank, rank))
    for _ in range(rounds):
        for n in range(len(k)):
            weight[n] = 1 / (errors[n] ** 2 + (misses[n] / _OUTLIER_SIGMAS) ** 2)
        normals = _normal_equations(k, wavelengths, weight, curve_of, curves)
        for curve in range(curves):
            response = inverse(normals[curve])
            for i in range(rank):
                d[curve, i] = 0
                for j in range(rank):
                    covariance[curve, i, j] = response[i, j]
                    d[curve, i] += response[i, j] * normals[curve, rank, j]
        for n, curve in enumerate(curve_of):
            misses[n] = wavelengths[n]
            for i in range(rank if curve >= 0 else 0):
                misses[n] -= k[n, i] * d[curve, i]
    squares = np.zeros((2, curves))
    for n, curve in enumerate(curve_of):
        if curve >= 0:
            squares[0, curve] += misses[n] ** 2
            squares[1, curve] += (misses[n] / errors[n]) ** 2
    return d, covariance, squares


@kernel
def _normal_equations(
    k: Array, wavelengths: Array, weight: Array, curve_of: Array, curves: int
) -> Array:
    """[curve, rank + 1, rank], whose last row is the right-hand side."""
    rank = k.shape[1]
    sums = np.zeros((curves, rank + 1, rank))
    for n, curve in enumerate(curve_of):
        for j in range(rank if curve >= 0 else 0):
            sums[curve, rank, j] += weight[n] * k[n, j] * wavelengths[n]
            for i in range(rank):
                sums[curve, i, j] += weight[n] * k[n, j] * k[n, i]
    return sums
