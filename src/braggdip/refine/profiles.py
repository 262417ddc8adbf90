"""Damped least squares on whole profiles, for whatever shapes the dips or moves them all."""

import math
from collections.abc import Collection
from dataclasses import replace
from enum import Flag, auto
from typing import Any, NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip._helpers.threads import map_if_idle
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import REFERENCE_WAVELENGTH
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain
from braggdip.model.render import render
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.refine.comparison import fit_coverage


class Free(Flag):
    """What a fit may change."""

    LATTICE = auto()  # all nine components of UB
    DIRECTION = auto()  # what one spectrum shows of them: the beam in the crystal, and the scale
    SHAPE = auto()  # the thickness and the mosaic spread
    PULSE = auto()  # its resolution and tail, and the ceiling, which all grains share too
    WAVELENGTH_DEPENDENCE = (
        auto()
    )  # the pulse's change along λ and its stored part, with a shift of λ
    DEBYE_WALLER = auto()  # of the atoms
    GRAIN = LATTICE | SHAPE


LARGEST_SCALE_ERROR = 0.01  # of one spectrum's wavelengths against the cell
WIDEST_MOSAIC = np.radians(1.0)  # a standard deviation: beyond it one spectrum shows a texture
# Each value's flag and range. Its unit is a change that matters: a dip's width, or a factor of e.
_VALUES = {
    "rotation_1": (Free.DIRECTION, -np.inf, np.inf),
    "rotation_2": (Free.DIRECTION, -np.inf, np.inf),
    "thickness": (Free.SHAPE, *np.log([1e-4, 1e5])),
    "mosaic": (Free.SHAPE, *np.log([1e-5, 0.1])),
    # A longer tail moves every dip's deepest point just as a smaller cell does.
    "scale": (Free.DIRECTION | Free.PULSE, -3, 3),
    "ceiling": (Free.PULSE, *np.log([0.1, 1])),
    "resolution": (Free.PULSE, *np.log([2e-5, 0.05])),
    "tail": (Free.PULSE, *np.log([2e-5, 0.05])),
    "shift": (Free.WAVELENGTH_DEPENDENCE, -3, 3),
    "resolution_exponent": (Free.WAVELENGTH_DEPENDENCE, -2, 2),
    "tail_exponent": (Free.WAVELENGTH_DEPENDENCE, -2, 2),
    "stored": (Free.WAVELENGTH_DEPENDENCE, 0, 4.5),  # in fifths
    "storage": (Free.WAVELENGTH_DEPENDENCE, *np.log([1e-3, 0.05])),
    "debye_waller": (Free.DEBYE_WALLER, -3, 8),  # in 0.01 Å²
}
# In those units: a prior that holds only what the data leave open, and the step for derivatives.
LOOSE, _NUDGE = 2.0, 0.03
_SETTLED_SHAPE, _SETTLED = 0.25, 0.05  # the last step. A grain's own shape moves none of its dips
_LEAST_GAIN = 1e-3  # of the misfit, below which a fit only creeps along a valley
_TRIES = 4  # of a step, each more damped


class Descent(NamedTuple):
    """Where a fit ended, with one row for each problem. The arrays are in the values' units."""

    names: list[str]  # of the free values
    width: float  # their unit for turns and for the scale
    jacobian: Array  # [problem, value, point] of the weighted residuals
    residual: Array  # [problem, point]
    covariance: Array  # [problem, value, value]

    def error_of(self, *names: str, variances: Array | None = None) -> Array:
        """Give the root [problem] of the summed variances of the named values."""
        variances = np.linalg.diagonal(self.covariance) if variances is None else variances
        return self.width * np.sqrt(variances[..., list(map(self.names.index, names))].sum(axis=-1))


class ProfileProblem:
    """One problem or, if the pattern's sampling has `sizes`, one for each of its spectra."""

    def __init__(self, pattern: FlattenedPattern, grain: Grain, free: Free) -> None:
        sampling, shape, pulse = pattern.sampling, grain.shape, pattern.sampling.pulse
        self.pattern, self.grain, self._width = pattern, grain, shape.blur(pulse)
        self._count = 1 if sampling.sizes is None else len(sampling.beams)
        self._root_weight = np.sqrt(pattern.weight, dtype=float).reshape(self._count, -1)
        self._points = np.count_nonzero(self._root_weight, axis=1).clip(1)
        ranges = {name: limits for name, (flag, *limits) in _VALUES.items() if flag & free}
        if sampling.crossings:  # a field's rays fix no scale
            ranges.pop("scale", None)
        if Free.DIRECTION in free:
            self._across = self._width * np.linalg.svd(sampling.beams[:, None])[2][:, 1:]
            ranges["mosaic"] = [ranges["mosaic"][0], math.log(WIDEST_MOSAIC)]
            scales = np.array([1 - LARGEST_SCALE_ERROR, 1 + LARGEST_SCALE_ERROR]) / grain.dilation
            ranges["scale"] = list((scales - 1) / self._width)
        sizes = {
            "thickness": shape.thickness, "mosaic": shape.mosaic, "ceiling": shape.ceiling,
            "resolution": pulse.resolution, "tail": max(pulse.tail, 1e-30),
            "storage": pulse.storage if pulse.stored else 3 * self._width,
        }  # fmt: skip
        first = {name: math.log(size) for name, size in sizes.items()} | {
            "resolution_exponent": pulse.resolution_exponent, "tail_exponent": pulse.tail_exponent,
            "stored": 5 * pulse.stored, "debye_waller": 100 * shape.debye_waller,
        }  # fmt: skip
        self.names, self._bounds = list(ranges), np.transpose(list(ranges.values()))
        start = np.clip([first.get(name, 0) for name in ranges], *self._bounds)
        self._start = np.tile(start, (self._count, 1))
        self._settled = _SETTLED_SHAPE if free == Free.SHAPE else _SETTLED

    def solve(self, rounds: int) -> tuple[Array, Descent]:
        """Minimise by Levenberg–Marquardt. scipy's takes longer to import than all fits to run."""
        values, (lowest, highest), eye = self._start.copy(), self._bounds, np.eye(len(self.names))
        (residual, assumed), damping = self._residual(values), np.full(self._count, 1e-3)
        for _ in range(rounds):
            jacobian = self._jacobian(values, residual, assumed)
            misfit, products = np.vecdot(residual, residual), jacobian @ jacobian.mT
            prior = misfit / self._points / LOOSE**2 + 1e-30
            gradient = prior[:, None] * (self._start - values) - np.vecdot(
                jacobian, residual[:, None]
            )
            # A value that presses against a bound, as the ceiling often does, stays there.
            moves = np.where(gradient < 0, values > lowest, values < highest)
            normal = products * (moves[:, None] & moves[..., None]) + prior[:, None, None] * eye
            for _ in range(_TRIES):
                damped = normal * (1 + damping[:, None, None] * eye)
                step = np.linalg.solve(damped, (gradient * moves)[..., None])[..., 0]
                longest = np.abs(step).max(axis=1)
                trial = (values + step / longest.clip(1)[:, None]).clip(lowest, highest)
                if is_settled := (longest < self._settled).all():
                    values = trial
                    break
                tried, its = self._residual(trial)
                away = ((trial - self._start) ** 2 - (values - self._start) ** 2).sum(axis=1)
                gain = misfit - np.vecdot(tried, tried) - prior * away
                damping = np.where(gain > 0, damping / 4, np.maximum(10 * damping, 0.02))
                if (better := gain > 0).any():
                    values[better], residual[better], assumed = trial[better], tried[better], its
                    break
            if is_settled or (gain < _LEAST_GAIN * misfit).all():
                break
        scatter = np.maximum(np.vecdot(residual, residual) / self._points, 1)
        covariance = np.linalg.inv(products / scatter[:, None, None] + eye / LOOSE**2)
        return values, Descent(self.names, self._width, jacobian, residual, covariance)

    def gain_from(self, names: Collection[str]) -> tuple[float, float]:
        """Give the χ² that a linear step gains by those values beyond the others, and the χ²."""
        (residual,), assumed = self._residual(self._start)
        (jacobian,) = self._jacobian(self._start, residual[None], assumed)

        def gain(rows: Array) -> float:
            gradient = rows @ residual
            return float(
                gradient @ np.linalg.solve(rows @ rows.T + np.eye(len(rows)) / LOOSE**2, gradient)
            )

        others = [name not in names for name in self.names]
        return gain(jacobian) - gain(jacobian[others]), float(residual @ residual)

    def changed(self, values: Array, sampling: Sampling) -> tuple[Grain, Sampling]:
        """Give the grain, and a sampling like the pattern's, at values [problem, value]."""
        now, grain = dict(zip(self.names, values[0].tolist(), strict=True)), self.grain
        shape, pulse, changes = vars(grain.shape).copy(), sampling.pulse, dict[str, Any]()
        if "rotation_1" in now:
            changes["beams"] = unit(sampling.beams + (values[:, None, :2] @ self._across)[:, 0])
        if "ceiling" in now:
            shape["ceiling"] = math.exp(now["ceiling"])
            pulse = replace(
                pulse, resolution=math.exp(now["resolution"]), tail=math.exp(now["tail"])
            )
        if "shift" in now:
            dependence = now["resolution_exponent"], now["tail_exponent"], now["stored"] / 5
            pulse = Pulse(pulse.resolution, pulse.tail, *dependence, math.exp(now["storage"]))
            changes["axis"] = sampling.axis.corrected(
                now["shift"] * self._width * REFERENCE_WAVELENGTH, 0
            )
        if "debye_waller" in now:
            shape["debye_waller"] = now["debye_waller"] / 100
        if sampling.sizes is not None:
            moved = (values - self._start)[:, 2:5] * [1, 1, self._width]
            changes["sizes"] = sampling.sizes * np.exp(moved)
        else:
            shape |= {name: math.exp(now[name]) for name in ("thickness", "mosaic")}
            ub = grain.ub / (1 + self._width * now.get("scale", 0))
            grain = replace(grain, ub=ub, shape=DipShape(**shape))
        return grain, (replace(sampling, **changes) if changes else sampling).with_pulse(pulse)

    def _residual(self, values: Array, assumed: float = 0.0) -> tuple[Array, float]:
        """Give the weighted residual [problem, point], and the coverage that drew the baselines."""
        depth = render(*self.changed(values, self.pattern.sampling)).depth
        coverage = fit_coverage(self.pattern, depth, assumed)
        return coverage.residual.reshape(self._count, -1) * self._root_weight, coverage.assumed

    def _jacobian(self, values: Array, residual: Array, assumed: float) -> Array:
        """Take the Jacobian by differences, which allow for the baselines and the coverage too."""
        nudged = [values + step for step in _NUDGE * np.eye(len(self.names))]
        changes = map_if_idle(lambda one: self._residual(one, assumed)[0] - residual, nudged)
        return np.stack(changes, axis=1) / _NUDGE
