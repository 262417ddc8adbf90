"""Fit the shape that a crystal's dips have in common, and the pulse that blurs them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.algebra import inverse
from braggdip._helpers.arrays import Array, spread_indices
from braggdip._helpers.compiled import kernel
from braggdip._helpers.threads import map_if_idle
from braggdip.fitting.dips.comparison import Coverage, fit_coverage
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.wavelengths import REFERENCE_WAVELENGTH
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain
from braggdip.model.render import render
from braggdip.reduction.pattern import FlattenedPattern

_SHAPE_SPECTRA, _NUDGE = 10, 0.02
_TAIL_ERROR = 0.012  # relative, as measured on simulated scans
# The logarithms of thickness, mosaic, ceiling, resolution and tail; the cell's dilation and a shift
# of the wavelengths, in dip widths; the pulse's two exponents; its stored share, in fifths; and the
# logarithm of that share's decay length.
_BOUNDS = np.c_[
    np.log([[1e-4, 1e-5, 0.1, 2e-5, 2e-5], [1e3, 0.1, 1, 0.05, 0.05]]),
    np.outer([-1, 1], [3, 3, 2, 2]),
    [0, 4.5],
    np.log([1e-3, 0.05]),
]
_CRYSTAL, _WITH_PULSE, _WITH_COURSE = 2, 6, 11  # how many of those are free
_NUDGES = _NUDGE * np.eye(_WITH_COURSE)
_DILATION, _SHIFT, _EXPONENTS, _STORED, _STORAGE = 5, 6, slice(7, 9), 9, 10
# A course along λ must gain this χ², and this share of what the dips leave unexplained.
_COURSE_GAIN, _COURSE_SHARE = 50, 0.02


@dataclass(frozen=True)
class ShapeFit:
    shape: DipShape
    pulse: Pulse
    dilation: float  # a factor on the model's wavelengths
    shift: float  # Å, to be added to the pattern's


def fit_shape(
    flattened: FlattenedPattern, model: Grain, weight: Array, pulse_too: bool
) -> ShapeFit:
    """The thickness and mosaic spread that fit best, and if asked the pulse and the ceiling too.

    A longer tail moves every dip's deepest point just as a smaller cell does. So the cell's size
    is fitted along with the pulse.
    """
    problem = _Problem(flattened, model, weight, _SHAPE_SPECTRA * (2 if pulse_too else 1))
    return problem.solve(_WITH_PULSE if pulse_too else _CRYSTAL)


def fit_pulse_course(flattened: FlattenedPattern, model: Grain, weight: Array) -> ShapeFit | None:
    """The pulse with its course along λ and its stored part, if those fit clearly better."""
    problem = _Problem(flattened, model, weight, 2 * _SHAPE_SPECTRA)
    return problem.solve(_WITH_COURSE) if problem.course_would_help() else None


class _Problem:
    def __init__(
        self, flattened: FlattenedPattern, model: Grain, weight: Array, spectra: int
    ) -> None:
        self.flattened = replace(flattened, weight=weight).subset(
            spread_indices(len(weight), spectra)
        )
        self.model, shape, pulse = model, model.shape, flattened.sampling.pulse
        self.blur = shape.blur(pulse)
        sizes = shape.thickness, shape.mosaic, shape.ceiling, pulse.resolution, pulse.tail
        storage = pulse.storage if pulse.stored else 3 * self.blur
        course = pulse.resolution_exponent, pulse.tail_exponent, 5 * pulse.stored, math.log(storage)
        self.start = np.array([*np.log(sizes), 0, 0, *course]).clip(*_BOUNDS)

    def solve(self, free: int) -> ShapeFit:
        """scipy's least_squares would cost more to import than this takes for a whole scan."""
        best, depth = self.start, self._drawn(self.start, free)
        for _ in range(25 if free == _WITH_COURSE else 10):
            here, normal, gradient = self._linearised(best, depth, free)
            step, cost = _step(best, normal, gradient, _BOUNDS), self._cost(best, here)
            for shrink in (1, 0.4, 0.15):
                trial = (best + shrink * step).clip(*_BOUNDS)
                depth = self._drawn(trial, free)
                if self._cost(trial, fit_coverage(self.flattened, depth, here.assumed)) < cost:
                    break
            else:
                break
            best = trial
            if np.abs(step).max() < (0.25 if free == _CRYSTAL else 0.05):
                break
        fit = self._unpacked(best, free)
        if free == _CRYSTAL:
            return fit
        variance = np.linalg.inv(normal)[_DILATION, _DILATION] * self.blur**2
        # The profile is approximate in its tail.
        error = math.hypot(math.sqrt(variance), _TAIL_ERROR * fit.pulse.tail)
        return replace(fit, pulse=replace(fit.pulse, centroid_error=error))

    def course_would_help(self) -> bool:
        """By one linear step, beyond what the other values can gain."""
        depth = self._drawn(self.start, _WITH_COURSE)
        here, normal, gradient = self._linearised(self.start, depth, _WITH_COURSE)
        with_course, without = (
            gradient[:free] @ np.linalg.solve(normal[:free, :free], gradient[:free])
            for free in (_WITH_COURSE, _SHIFT + 1)
        )
        return bool(with_course - without > max(_COURSE_GAIN, _COURSE_SHARE * here.misfit))

    def _unpacked(self, values: Array, free: int) -> ShapeFit:
        sizes, pulse = np.exp(values[:_DILATION]).tolist(), self.flattened.sampling.pulse
        if free > _CRYSTAL:
            pulse = replace(pulse, resolution=sizes[3], tail=sizes[4])
        if free == _WITH_COURSE:
            stored, storage = float(values[_STORED] / 5), math.exp(values[_STORAGE])
            first, second = values[_EXPONENTS].tolist()
            pulse = Pulse(sizes[3], sizes[4], first, second, stored, storage)
        dilation, shift = (values[_DILATION : _SHIFT + 1] * self.blur).tolist()
        return ShapeFit(DipShape(*sizes[:3]), pulse, 1 + dilation, shift * REFERENCE_WAVELENGTH)

    def _drawn(self, values: Array, free: int) -> Array:
        trial, model = self._unpacked(values, free), self.model
        sampling = self.flattened.with_pulse(trial.pulse).sampling
        if trial.shift:
            sampling = replace(sampling, axis=sampling.axis.corrected(trial.shift, 0))
        return render(
            replace(model, ub=model.ub / trial.dilation, shape=trial.shape), sampling
        ).depth

    def _cost(self, values: Array, coverage: Coverage) -> float:
        """The pull toward the start only holds what the data leave undetermined."""
        return coverage.misfit + math.dist(values, self.start) ** 2

    def _linearised(self, values: Array, depth: Array, free: int) -> tuple[Coverage, Array, Array]:
        """The fit at those values, and the normal matrix and gradient of half its cost."""
        here = fit_coverage(self.flattened, depth)

        def residual_at(nudged: Array) -> Array:
            return fit_coverage(self.flattened, self._drawn(nudged, free), here.assumed).residual

        nudged = np.array(map_if_idle(residual_at, list(values + _NUDGES[:free])))
        weight = self.flattened.weight
        return here, *_normal_equations(nudged, here.residual, weight, values - self.start)


@kernel
def _normal_equations(
    nudged: Array, residual: Array, weight: Array, moved: Array
) -> tuple[Array, Array]:
    """From residuals [value, spectrum, bin] with each value nudged, and its move from the start."""
    free, here, weights = len(nudged), residual.ravel(), weight.ravel()
    normal, gradient = np.empty((free, free)), np.empty(free)
    for i in range(free):
        for j in range(i + 1):
            one, other, shared, pull = nudged[i].ravel(), nudged[j].ravel(), 0.0, 0.0
            for n in range(len(here)):
                change = weights[n] * (one[n] - here[n])
                shared, pull = shared + change * (other[n] - here[n]), pull + change * here[n]
            normal[i, j] = normal[j, i] = shared / _NUDGE**2 + (i == j)
            gradient[i] = pull / _NUDGE + moved[i]
    return normal, gradient


@kernel
def _step(values: Array, normal: Array, gradient: Array, bounds: Array) -> Array:
    """Newton's, shortened so that no value changes by more than one."""
    held, pull, step = normal.copy(), gradient.copy(), np.zeros(len(values))
    for i in range(len(pull)):
        # A value that presses against a bound, as the ceiling often does, stays there.
        if values[i] <= bounds[0, i] if pull[i] > 0 else values[i] >= bounds[1, i]:
            pull[i] = 0
            for j in range(len(pull)):
                held[i, j] = held[j, i] = i == j
    response, longest = inverse(held), 1.0
    for i in range(len(pull)):
        for j in range(len(pull)):
            step[i] -= response[i, j] * pull[j]
        longest = max(longest, abs(step[i]))
    for i in range(len(pull)):
        step[i] /= longest
    return step


def first_guess_of_shape(flattened: FlattenedPattern) -> DipShape:
    """With `first_guess_of_pulse`, it shares the dips' typical width between mosaic and pulse."""
    return DipShape(1.0, 0.45 * _relative_width(flattened))


def first_guess_of_pulse(flattened: FlattenedPattern) -> Pulse:
    return Pulse(0.45 * _relative_width(flattened), 0.3 * _relative_width(flattened))


def _relative_width(flattened: FlattenedPattern) -> float:
    return flattened.sampling.axis.relative(flattened.width, flattened.weight.sum(axis=0) + 1e-30)
