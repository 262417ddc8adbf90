"""Predict where a set of reflections dips, how deeply and with what shape.

A mosaic crystal's optical thickness x is Gaussian in wavelength, and it transmits 1 / (1 + x),
so strong dips saturate and widen. The pulse blurs that with a Gaussian and an exponential tail.
Each dip is drawn as an exponentially modified Gaussian with the same area, centroid and variance.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from braggdip.arrays import Array
from braggdip.compiled import kernel
from braggdip.geometry.sampling import Sampling

FWHM_PER_SIGMA = 2.354820
_BEFORE, _AFTER, _STEPS_PER_SIGMA = 3.2, 6.0, 40  # extent and step of the tabulated profile
_MAX_SKEW, _SKEW_STEPS = 0.96, 24  # the tail's share of the standard deviation
_DEEPEST = 0.97


@dataclass(frozen=True)
class DipShape:
    thickness: float  # effective path through the crystal, mm
    mosaic: float  # standard deviation, radians
    resolution: float  # the pulse's Gaussian σ over λ
    tail: float  # the pulse's decay length over λ


@dataclass(frozen=True, eq=False)
class DipModel:
    """Reflections, one of each Friedel pair, and the shape of their dips."""

    g: Array  # [reflection, 3] sample frame, 1/Å
    power: Array  # [reflection] |F|²/V², 1/Å⁴
    shape: DipShape

    @classmethod
    def empty(cls) -> "DipModel":
        return cls(np.zeros((0, 3)), np.zeros(0), DipShape(1.0, 1e-3, 1e-3, 1e-3))


@dataclass(frozen=True, eq=False)
class Profiles:
    """Predicted dips. Dip n covers `depth[offsets[n]:offsets[n + 1]]`, from bin `first[n]` on."""

    spectrum: Array
    reflection: Array
    sign: Array  # +1 where g dips, −1 where −g does
    centre: Array  # Å, the centroid
    width: Array  # Å, the standard deviation
    area: Array  # Å
    first: Array
    offsets: Array
    depth: Array
    slope: Array  # change of the depth per Å that the centre moves


def invert(vectors: Array) -> Array:
    """d = −2g/|g|² from g, and equally g from d."""
    return -2 * vectors / (vectors**2).sum(axis=-1, keepdims=True)


def predict(model: DipModel, sampling: Sampling) -> Profiles:
    shape, axis, d = model.shape, sampling.axis, invert(model.g)
    signed = sampling.beams @ d.T
    shortest, longest = axis.band
    spectrum, reflection = np.nonzero((np.abs(signed) > shortest) & (np.abs(signed) < longest))
    signed = signed[spectrum, reflection]
    centre, cutoff = np.abs(signed), np.linalg.norm(d, axis=1)[reflection]

    # Toward backscattering the mosaic's first-order effect vanishes, and its second remains.
    cosine = np.sqrt(np.maximum(1 - (centre / cutoff) ** 2, 0) + shape.mosaic**2)
    mosaic_width = cutoff * cosine * shape.mosaic
    kinematic_area = shape.thickness * 1e7 * model.power[reflection] * (cutoff * centre) ** 2 / 2
    area, variance = _saturate(kinematic_area / (mosaic_width * np.sqrt(2 * np.pi)))
    area *= mosaic_width
    pulse_variance = (shape.resolution**2 + shape.tail**2) * centre**2
    width = np.sqrt(variance * mosaic_width**2 + pulse_variance)
    skew = np.minimum(shape.tail * centre / width, _MAX_SKEW - 1e-6)

    first = np.maximum(np.searchsorted(axis.edges, centre - _BEFORE * width) - 1, 0)
    last = np.searchsorted(axis.edges, centre + (_BEFORE + (_AFTER - _BEFORE) * skew) * width)
    offsets = np.r_[0, np.cumsum(np.minimum(last, len(axis)) - first)]
    depth, slope = np.empty((2, offsets[-1]), np.float32)
    _draw(axis.edges, _pulse_table(), centre, width, skew, area, first, offsets, depth, slope)
    sign = np.sign(signed).astype(int)
    return Profiles(spectrum, reflection, sign, centre, width, area, first, offsets, depth, slope)


def render(dips: Profiles, sampling: Sampling) -> tuple[Array, Array]:
    """The depth [spectrum, bin] of all dips together, and the sum of their slopes."""
    depth, slope = np.zeros((2, len(sampling.beams), len(sampling.axis)), np.float32)
    _combine(dips.spectrum, dips.first, dips.offsets, dips.depth, dips.slope, depth, slope)
    return depth, slope


@cache
def _saturation_table() -> tuple[Array, Array, Array]:
    log_peak, u = np.linspace(-12, 20, 257), np.linspace(-9, 9, 181)
    optical = np.exp(log_peak[:, None] - u**2 / 2)
    removed = optical / (1 + optical)
    area = removed.sum(axis=1)
    return log_peak, area * (u[1] - u[0]) * (1 + np.exp(-log_peak)), removed @ u**2 / area


def _saturate(peak: Array) -> tuple[Array, Array]:
    """Area and variance of a dip of this peak optical thickness, in units of the mosaic width."""
    log_peaks, widths, variances = _saturation_table()
    log_peak = np.log(peak + 1e-30)
    area = np.interp(log_peak, log_peaks, widths) * peak / (1 + peak)
    return area, np.interp(log_peak, log_peaks, variances)


@cache
def _pulse_table() -> Array:
    """[skew, position, (integral, density)] of profiles with mean 0 and variance 1."""
    tail = np.linspace(0, _MAX_SKEW, _SKEW_STEPS + 1).clip(1e-3)[:, None]
    sigma = np.sqrt(1 - tail**2)
    u = np.arange(-_BEFORE, _AFTER, 1 / _STEPS_PER_SIGMA) + tail
    delayed = np.exp(
        0.5 * (sigma / tail) ** 2 - u / tail + special.log_ndtr(u / sigma - sigma / tail)
    )
    return np.stack([special.ndtr(u / sigma) - delayed, delayed / tail], axis=-1)


@kernel
def _draw(
    edges: Array,
    table: Array,
    centre: Array,
    width: Array,
    skew: Array,
    area: Array,
    first: Array,
    offsets: Array,
    depth: Array,
    slope: Array,
) -> None:
    """Average each profile over its bins, so that a dip narrower than a bin keeps its area."""
    last_position = table.shape[1] - 1.001
    for n in range(len(centre)):
        row = skew[n] * (_SKEW_STEPS / _MAX_SKEW)
        lower, upper, mix = table[int(row)], table[int(row) + 1], row - int(row)
        integral_before, density_before = 0.0, 0.0
        for step in range(offsets[n + 1] - offsets[n] + 1):
            edge = first[n] + step
            position = ((edges[edge] - centre[n]) / width[n] + _BEFORE) * _STEPS_PER_SIGMA
            position = min(max(position, 0.0), last_position)
            i, along = int(position), position - int(position)
            w00, w01 = (1 - mix) * (1 - along), (1 - mix) * along
            w10, w11 = mix * (1 - along), mix * along
            integral = w00 * lower[i, 0] + w01 * lower[i + 1, 0]
            integral += w10 * upper[i, 0] + w11 * upper[i + 1, 0]
            density = w00 * lower[i, 1] + w01 * lower[i + 1, 1]
            density += w10 * upper[i, 1] + w11 * upper[i + 1, 1]
            if step:
                scale = area[n] / (edges[edge] - edges[edge - 1])
                at = offsets[n] + step - 1
                depth[at] = min(scale * (integral - integral_before), _DEEPEST)
                slope[at] = scale * (density_before - density) / width[n]
            integral_before, density_before = integral, density


@kernel
def _combine(
    spectrum: Array,
    first: Array,
    offsets: Array,
    depths: Array,
    slopes: Array,
    depth: Array,
    slope: Array,
) -> None:
    for n in range(len(spectrum)):
        for step in range(offsets[n + 1] - offsets[n]):
            a, b, at = spectrum[n], first[n] + step, offsets[n] + step
            depth[a, b] += depths[at] * (1 - depth[a, b])
            slope[a, b] += slopes[at]
