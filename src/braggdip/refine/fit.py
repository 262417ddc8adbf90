"""Fit a grain to measured spectra, with a choice of what is free.

The lattice follows the centres of the dips, each located by itself, so that a dip which the model
draws badly cannot drag it. All else follows their whole profiles.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array, spread_indices
from braggdip.instrument.pulse import Pulse
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.refine.centres import fit_to_dips
from braggdip.refine.comparison import Overlay, compare
from braggdip.refine.locate import DipMeasurement, locate
from braggdip.refine.profiles import Descent, Free, ProfileProblem
from braggdip.schemas import Settings

_SPECTRA = 10  # show the shape of a grain's dips as well as all do; twice as many show the pulse
_ROUNDS = 10  # at most; a fit takes two or three unless it starts from a guess
_TAIL_ERROR = 0.012  # of the pulse's tail, by which its centroid is off on simulated scans
# A dependence on λ must gain this χ², and this share of what the dips leave unexplained.
_DEPENDENCE_GAIN, _DEPENDENCE_SHARE = 50, 0.02
PULSE_GRAINS = 3  # the pulse is the same for all grains, so the first few measure it


@dataclass(eq=False)
class Fit:
    pattern: FlattenedPattern  # with the pulse, the beams and the wavelengths that were fitted
    grain: Grain
    descent: Descent | None = None
    _seen: tuple[Overlay, DipMeasurement] | None = None

    @property
    def overlay(self) -> Overlay:
        """The dips laid over the pattern, as they were before the lattice's last, small, change."""
        return self._look()[0]

    @property
    def located(self) -> DipMeasurement:
        return self._look()[1]

    def _look(self) -> tuple[Overlay, DipMeasurement]:
        if self._seen is None:
            self._seen = (overlay := compare(self.pattern, self.grain)), locate(overlay)
        return self._seen


def fit(pattern: FlattenedPattern, grain: Grain, free: Free, rounds: int | None = None) -> Fit:
    """Fit what is `free`, from a grain whose dips lie within about a width of the measured ones.

    Args:
        rounds: For the lattice alone, by default one. Otherwise the most for the profiles.
    """
    best = Fit(pattern, grain)
    if free == Free.LATTICE:
        for _ in range(rounds or 1):
            best = _lattice_step(pattern, best.grain)
        return best
    if not free & Free.LATTICE:
        return _profile_steps(best, pattern.weight, free, rounds or _ROUNDS)
    best = _lattice_step(pattern, grain)
    if not grain.phase.sites:
        best = _lattice_step(pattern, _with_measured_strengths(best))
    best = _profile_steps(best, best.overlay.weight, free & ~Free.LATTICE, rounds or _ROUNDS)
    return _lattice_step(best.pattern, best.grain)


def pulse_of(index: int, settings: Settings) -> Free:
    """Set the pulse free in the fit of a scan's grain of that number, if it is among the first."""
    is_held = settings.pulse and "pulse" in settings.fixed
    return Free.PULSE if index < PULSE_GRAINS and not is_held else Free(0)


def needs_wavelength_dependence(pattern: FlattenedPattern, grain: Grain) -> bool:
    """Say whether a pulse that changes with the wavelength fits clearly better than a shift."""
    free = Free.SHAPE | Free.PULSE | Free.WAVELENGTH_DEPENDENCE
    problem = ProfileProblem(_some_spectra(pattern, free), grain, free)
    gain, misfit = problem.gain_from(vars(pattern.sampling.pulse).keys() - {"resolution", "tail"})
    return gain > max(_DEPENDENCE_GAIN, _DEPENDENCE_SHARE * misfit)


def first_guesses(pattern: FlattenedPattern) -> tuple[DipShape, Pulse]:
    """Guess a shape and a pulse, by sharing the dips' typical width between the two."""
    width = pattern.sampling.axis.relative(pattern.width, pattern.weight.sum(axis=0) + 1e-30)
    return DipShape(1.0, 0.45 * width), Pulse(0.45 * width, 0.3 * width)


def _lattice_step(pattern: FlattenedPattern, grain: Grain) -> Fit:
    step = Fit(pattern, grain)
    step.grain = fit_to_dips(grain, step.located.dips, pattern.sampling)
    return step


def _profile_steps(start: Fit, weight: Array, free: Free, rounds: int) -> Fit:
    pattern = _some_spectra(replace(start.pattern, weight=weight), free)
    problem = ProfileProblem(pattern, start.grain, free)
    values, descent = problem.solve(rounds)
    grain, sampling = problem.changed(values, start.pattern.sampling)
    if Free.PULSE in free and "scale" in descent.names:
        error = math.hypot(descent.error_of("scale")[0], _TAIL_ERROR * sampling.pulse.tail)
        sampling = sampling.with_pulse(replace(sampling.pulse, centroid_error=error))
    return Fit(replace(start.pattern, sampling=sampling), grain, descent)


def _some_spectra(pattern: FlattenedPattern, free: Free) -> FlattenedPattern:
    most = _SPECTRA * (2 if Free.PULSE in free else 1)
    spectra = spread_indices(len(pattern.signal), most)
    return pattern if pattern.sampling.are_apart else pattern.subset(spectra)


def _with_measured_strengths(fitted: Fit) -> Grain:
    """Take each family's strength from its own dips, as a phase without atoms must."""
    reflections, located = fitted.grain.reflections, fitted.located
    _, family = np.unique(np.round(np.log(reflections.spacing), 6), return_inverse=True)
    of_dip, weight = family[fitted.overlay.dips.reflection], located.clarity**2
    total = np.bincount(of_dip, weight, family.max() + 1)
    depth = (np.bincount(of_dip, weight * located.amplitude, len(total)) + 4) / (total + 4)
    # Saturation makes depth answer slowly to strength, so the step is taken a little further.
    power = reflections.power * depth.clip(0.02, 3)[family] ** 1.5
    return replace(fitted.grain, reflections=replace(reflections, power=power))
