"""Lay a model's dips over a pattern, and fit their common shape."""

import math
from dataclasses import astuple, dataclass, replace

import numpy as np

from braggdip.arrays import Array, ratio, spread_indices
from braggdip.dips.profile import DipModel, DipShape, Profiles, predict, render
from braggdip.geometry.sampling import Sampling
from braggdip.reduction.filters import (
    background_reach,
    matched_filter,
    running_mean,
    smooth_spectrum,
)
from braggdip.reduction.reduced import Pattern

_COVERAGE_SPREAD = 0.3  # expected from angle to angle, relative
_SHAPE_SPECTRA, _NUDGE = 10, 0.02
_TAIL_ERROR = 0.012  # relative, as measured on simulated scans
# Of the logarithms of a `DipShape`, and of the cell's dilation in units of the dips' width.
_BOUNDS = np.c_[np.log([[1e-4, 1e-5, 2e-5, 2e-5], [1e3, 0.1, 0.05, 0.05]]), [-3, 3]]


@dataclass(frozen=True, eq=False)
class Detail:
    """A pattern divided by its own running mean, which leaves only what is as narrow as a dip."""

    sampling: Sampling
    signal: Array  # [spectrum, bin]
    weight: Array  # [spectrum, bin]
    width: float  # of a typical dip, in bins

    @classmethod
    def of(cls, pattern: Pattern, width: float) -> "Detail":
        background = running_mean(pattern.signal, pattern.weight, background_reach(width))
        signal = (pattern.signal - background) / np.maximum(1 - background, 0.05)
        return cls(pattern.sampling, signal, pattern.weight, width)

    @property
    def reach(self) -> int:
        return background_reach(self.width)

    def subset(self, spectra: Array) -> "Detail":
        sampling = self.sampling.subset(tuple(spectra.tolist()))
        return Detail(sampling, self.signal[spectra], self.weight[spectra], self.width)

    def excess_variance(self, significance: Array) -> Array:
        """Per bin, the real variance of a filtered signal over that which counting explains.

        Other grains' dips, and any noise that is not Poisson's, are measured here.
        """
        lit = (self.weight > 0).sum(axis=0)
        squares = significance**2
        excess = smooth_spectrum(ratio(squares.sum(axis=0), lit), lit, 2 * self.reach)
        trimmed = np.minimum(squares, 16 * excess).sum(axis=0)
        excess = smooth_spectrum(ratio(trimmed, lit), lit, 2 * self.reach)
        return np.maximum(excess, 1e-6 * excess.max() + 1e-12)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A pattern's detail is modelled as `scale` × (`depth` − its running mean)."""

    dips: Profiles
    depth: Array  # [spectrum, bin]
    slope: Array  # [spectrum, bin]
    coverage: Array  # [spectrum] share of the region that the crystal fills
    mean_coverage: float
    scale: Array  # [spectrum, bin]
    residual: Array  # [spectrum, bin]
    weight: Array  # [spectrum, bin], allowing for the real scatter of the residual


def compare(detail: Detail, model: DipModel) -> Comparison:
    dips = predict(model, detail.sampling)
    depth, slope = render(dips, detail.sampling)
    coverage, mean, scale, residual = _fit_coverage(detail, depth)
    excess = detail.excess_variance(matched_filter(residual, detail.weight, detail.width))
    return Comparison(dips, depth, slope, coverage, mean, scale, residual, detail.weight / excess)


def _fit_coverage(detail: Detail, depth: Array) -> tuple[Array, float, Array, Array]:
    background = running_mean(depth, detail.weight, detail.reach)
    shape, mean = depth - background, 0.5
    for _ in range(2):
        gain = 1 / np.maximum(1 - np.float32(mean) * background, np.float32(0.05))
        template = shape * gain
        weighted = template * detail.weight
        overlap, norm = np.vecdot(weighted, detail.signal), np.vecdot(weighted, template)
        mean = float(np.clip(overlap.sum() / (norm.sum() + 1e-30), 1e-4, 1.2))
    prior = 1 / (_COVERAGE_SPREAD * mean) ** 2
    coverage = ((overlap + prior * mean) / (norm + prior)).clip(0.1 * mean, 1.5)[:, None]
    return coverage[:, 0], mean, coverage * gain, detail.signal - coverage * template


def fit_shape(
    detail: Detail, model: DipModel, weight: Array, pulse_too: bool
) -> tuple[DipShape, float]:
    """The thickness and mosaic spread that fit best, and if asked the pulse's shape as well.

    A longer tail moves every dip's deepest point just as a smaller cell does. So the cell's size
    is fitted along with the pulse, and returned as a factor on the wavelengths.
    """
    spectra = spread_indices(len(weight), _SHAPE_SPECTRA * (2 if pulse_too else 1))
    detail = replace(detail, weight=weight).subset(spectra)
    root_weight, free = np.sqrt(detail.weight), 5 if pulse_too else 2
    start = np.r_[np.log(astuple(model.shape)[:4]), 0].clip(*_BOUNDS)

    def unpacked(values: Array) -> tuple[DipShape, float]:
        return DipShape(*np.exp(values[:4]).tolist()), float(1 + values[4] * model.shape.blur)

    def misfit(values: Array) -> Array:
        shape, dilation = unpacked(values)
        dips = predict(DipModel(model.g / dilation, model.power, shape), detail.sampling)
        residual = _fit_coverage(detail, render(dips, detail.sampling)[0])[-1] * root_weight
        # The pull toward the start only holds what the data leave undetermined.
        return np.r_[residual.ravel(), values - start]

    # scipy's least_squares would cost more to import than this takes for a whole scan.
    best, residual = start, misfit(start)
    for _ in range(10):
        jacobian = np.array([misfit(best + _NUDGE * unit) - residual for unit in np.eye(5)[:free]])
        step = np.zeros(5)
        step[:free] = -_NUDGE * np.linalg.lstsq(jacobian @ jacobian.T, jacobian @ residual)[0]
        step /= max(1, np.abs(step).max())
        for shrink in (1, 0.4, 0.15):
            trial = (best + shrink * step).clip(*_BOUNDS)
            trial_residual = misfit(trial)
            if trial_residual @ trial_residual < residual @ residual:
                break
        else:
            break
        best, residual = trial, trial_residual
        if np.abs(step).max() < (0.05 if pulse_too else 0.25):
            break
    shape, dilation = unpacked(best)
    error = model.shape.centroid_error
    if pulse_too:
        variance = np.linalg.inv(jacobian @ jacobian.T / _NUDGE**2)[4, 4] * model.shape.blur**2
        # The profile is approximate in its tail, and ignores the mosaic's second-order shift.
        error = math.hypot(math.sqrt(variance), _TAIL_ERROR * shape.tail, shape.mosaic**2)
    return replace(shape, centroid_error=error), dilation


def first_guess_of_shape(detail: Detail) -> DipShape:
    """A shape that shares the typical width of the dips between the mosaic and the pulse."""
    axis, weight = detail.sampling.axis, detail.weight.sum(axis=0) + 1e-30
    relative = detail.width * np.average(axis.widths, weights=weight)
    relative /= np.average(axis.centres, weights=weight)
    return DipShape(1.0, float(0.45 * relative), float(0.45 * relative), float(0.3 * relative))
