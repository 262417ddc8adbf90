"""Find a first crystal when the tilt, the time offset and the flight path may all be off.

About any axis a dip traces λ = A + R cos(φ − φ₀), so sinusoids can be traced without the tilt. For
a tilt χ, those of one spacing have (A, R) on an ellipse of half-axes 2d sin χ and 2d cos χ. The
instrument that puts the most sinusoids on the phase's ellipses is tried first.

A short scan has no sinusoids to trace, but each of its spectra shows the time offset by itself, and
the angles between their beams show the tilt.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array
from braggdip._helpers.threads import map_if_idle
from braggdip.alignment import tuning
from braggdip.alignment.geometry import refine_geometry
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.region import Region
from braggdip.instrument.goniometer import rotation_axis
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.sampling import NEARLY_FLAT
from braggdip.model.grain import Grain
from braggdip.model.lattice import ELASTIC_STRAIN
from braggdip.propose.curves import peaks_along, score_curves
from braggdip.propose.identify import clearest_lengths, identify, likely_crystals
from braggdip.propose.profiles import ProfileProposer
from braggdip.propose.sinusoids import detect_freely
from braggdip.propose.whitening import WhitenedPattern, whiten
from braggdip.reduction.pattern import FlattenedPattern, Pattern
from braggdip.refine.fit import first_guesses
from braggdip.refine.robust import FOREIGN_SHARE

_TRACING_TILT = 45.0  # any inclined axis lets A and R be free
# Three sinusoids fix the tilt, the shift and the scale, and five peaks more than fix a sinusoid.
_CURVES, _FEWEST_CURVES, _FEWEST_PEAKS = 30, 3, 5
_TILT_STEP = 0.25  # degrees, which `identify` can make up for, as it can for a strain in the scale
_TRIALS, _SHIFTS = 4, 24  # each costs a search for a crystal, or for sinusoids
_GLANCE, _LOOKS = 0.2, 2  # the effort at every shift, and how many then get all of it
_PROFILE_SHIFTS = 5  # a change of the scale makes up for what lies between them


@dataclass(frozen=True)
class Ranges:
    """The ranges to search, each from its lowest value to its highest."""

    tilt_deg: tuple[float, float]
    shift: tuple[float, float]  # Å
    scale: tuple[float, float]  # of the wavelengths, over those of the cell


@dataclass(frozen=True, eq=False)
class Trial:
    instrument: Instrument
    crystal: Grain
    score: float

    def refined(
        self, probe: Pattern, recorded: Instrument, fixed: Collection[str]
    ) -> tuple[Instrument, Region]:
        """Refine a trial off its grid, where a step of the shift passes for 0.2% of the scale."""
        held = {*fixed, "poses", "pulse"}  # one rough crystal cannot measure those
        reference = Region("probe", replace(probe, places=None), self.crystal)
        geometry = refine_geometry(recorded, self.instrument, [reference], held)
        return geometry.instrument, geometry.references[0]


@dataclass(frozen=True, eq=False)
class _Curves:
    """Sinusoids as they would be fitted after a shift δ of the wavelengths."""

    d: Array  # [curve, 2, 3] at the tracing tilt: d[:, 0] + δ d[:, 1]
    covariance: Array  # [curve, 3, 3]
    misfit: Array  # [curve, 2, 2] χ² = (1, δ) misfit (1, δ), which two arcs of one curve raise


def trials(
    probe: FlattenedPattern, instrument: Instrument, phases: Sequence[Reflections], ranges: Ranges
) -> Iterator[Trial]:
    """Give the clearest crystal on each of the likeliest instruments."""
    if len(probe.signal) < _FEWEST_PEAKS or (curves := _trace(probe, instrument, ranges)) is None:
        return
    dip_width = _width_in_angstrom(probe)
    grid = (
        _steps(ranges.tilt_deg, _TILT_STEP),
        _steps(ranges.shift, dip_width),
        np.exp(_steps(tuple(np.log(ranges.scale)), ELASTIC_STRAIN)),
    )
    lengths = np.concatenate([clearest_lengths(one) for one in phases])
    support = _support(curves, _axis_in_sample(instrument), lengths, *grid)
    # The two signs of the tilt fit alike, so the one nearer to the record leads.
    support -= 1e-3 * np.abs(grid[0] - instrument.tilt_deg)[:, None, None]
    for _ in range(_TRIALS):
        best = np.unravel_index(support.argmax(), support.shape)
        if support[best] <= 0:
            return
        tilt, shift, scale = (float(steps[n]) for steps, n in zip(grid, best, strict=True))
        near_tilt = np.abs(np.abs(grid[0]) - abs(tilt)) < 2.5 * _TILT_STEP
        support[np.ix_(near_tilt, np.abs(grid[1] - shift) < 1.5 * dip_width)] = -np.inf
        trial = replace(instrument.tilted_to(tilt), shift=shift)
        whitened = whiten(replace(probe, sampling=trial.sampling))
        # Across the beam every ellipse is flat, and says nothing of the scale.
        scales = grid[2].tolist() if trial.sampling.flatness < NEARLY_FLAT else [scale]
        found = (identify(whitened, phases, first_guesses(probe)[0], one) for one in scales)
        crystal, sigmas = max(found, key=lambda one: one[1])
        if crystal:
            yield Trial(trial, crystal, sigmas)


def short_trials(
    probe: FlattenedPattern, instrument: Instrument, phases: Sequence[Reflections], ranges: Ranges
) -> Iterator[Trial]:
    """Make trials from whole profiles. At two angles some tilt fits any two crystals."""
    if not probe.sampling.is_short:
        return
    shifted = [
        replace(instrument, shift=shift)
        for shift in np.unique(np.linspace(*ranges.shift, _PROFILE_SHIFTS)).tolist()
    ]
    shape = first_guesses(probe)[0]
    patterns = [whiten(replace(probe, sampling=one.sampling)) for one in shifted]
    proposers = (
        (ProfileProposer(pattern, reflections, shape, None), one)
        for reflections in phases
        for pattern, one in zip(patterns, shifted, strict=True)
    )
    proposer, trial = max(proposers, key=lambda one: one[0].promise)
    options = [trial]
    if len(probe.sampling.spaced) > 2:
        tilted = [
            trial.tilted_to(tilt) for tilt in _steps(ranges.tilt_deg, _TILT_STEP / 2).tolist()
        ]
        support = proposer.support(np.array([one.sampling.beams for one in tilted]))
        # The two signs of the tilt fit alike, so the one nearer to the record leads.
        support -= [1e-4 * abs(one.tilt_deg - instrument.tilt_deg) for one in tilted]
        peaks = np.flatnonzero(support == ndimage.maximum_filter1d(support, 5))
        options += [tilted[n] for n in peaks[np.argsort(-support[peaks])[:_TRIALS]]]
    found = [
        Trial(option, *best)
        for option in options
        for best in likely_crystals(
            whiten(replace(probe, sampling=option.sampling)), phases, shape
        )[:1]
    ]
    yield from sorted(found, key=lambda one: -one.score)


def _steps(limits: tuple[float, ...], step: float) -> Array:
    return np.linspace(limits[0], limits[1], 2 * int(np.ceil(np.ptp(limits) / step / 2)) + 1)


def _width_in_angstrom(probe: FlattenedPattern) -> float:
    return probe.width * probe.sampling.axis.usual_width


def _axis_in_sample(instrument: Instrument) -> Array:
    return np.asarray(rotation_axis(instrument.stage)) @ instrument.stage[0, :3, :3]


def _trace(probe: FlattenedPattern, instrument: Instrument, ranges: Ranges) -> _Curves | None:
    """Trace sinusoids at a few shifts of the wavelengths, since a shift parts their two arcs."""
    inclined = instrument.tilted_to(_TRACING_TILT)
    shifts = _steps(
        ranges.shift, max(2 * _width_in_angstrom(probe), np.ptp(ranges.shift) / _SHIFTS)
    ).tolist()

    def traced(shift: float, effort: float) -> tuple[float, float, WhitenedPattern, Array]:
        moved = whiten(replace(probe, sampling=replace(inclined, shift=shift).sampling))
        d = detect_freely(moved, _CURVES, tuning.SIGNIFICANT, effort)
        scores = score_curves(moved, d)
        return float(scores @ scores), shift, moved, d

    glances = map_if_idle(lambda shift: traced(shift, _GLANCE)[:2], shifts)
    likeliest = sorted(glances, reverse=True)[:_LOOKS]
    looks = map_if_idle(lambda one: traced(one[1], 1.0), likeliest)
    _, shift, whitened, d = max(looks, key=lambda one: one[0])
    fits = list(filter(None, (_fit_peaks(whitened, one, shift) for one in d)))
    return _Curves(*map(np.array, zip(*fits, strict=True))) if len(fits) >= _FEWEST_CURVES else None


def _fit_peaks(
    whitened: WhitenedPattern, d: Array, shift: float
) -> tuple[Array, Array, Array] | None:
    spectrum, curve, peaks, errors = peaks_along(whitened, d[None])
    if len(peaks) < _FEWEST_PEAKS:
        return None
    beams = whitened.sampling.beams[spectrum] * (2 * curve - 1)[:, None]
    root_weight = 1 / np.hypot(errors, (peaks - beams @ d) / 2)[:, None]
    design, targets = beams * root_weight, np.c_[peaks - shift, np.ones(len(peaks))] * root_weight
    covariance = np.linalg.inv(design.T @ design + np.eye(3))
    solution = np.linalg.lstsq(design, targets)[0]
    left = targets - design @ solution
    return solution.T, covariance, left.T @ left


def _support(
    curves: _Curves, axis: Array, lengths: Array, tilts: Array, shifts: Array, scales: Array
) -> Array:
    """Sum the log odds [tilt, shift, scale] of each sinusoid's A given its R, against any A."""
    sine, cosine = np.sin(np.radians(_TRACING_TILT)), np.cos(np.radians(_TRACING_TILT))
    terms = np.c_[np.ones(len(shifts)), shifts]
    d = np.einsum("st,cti->sci", terms, curves.d)
    along = d @ axis
    across = d - along[..., None] * axis
    radial = across[0] / np.linalg.norm(across[0], axis=-1, keepdims=True)
    level, swing = np.abs(along) * sine, np.linalg.norm(across, axis=-1) * cosine
    level_error = np.sqrt(curves.covariance @ axis @ axis) * sine
    swing_error = np.sqrt(np.einsum("ci,cij,cj->c", radial, curves.covariance, radial)) * cosine
    # The grid's own steps blur the ellipses.
    blur = lengths.max() * np.hypot(np.radians(_TILT_STEP), ELASTIC_STRAIN) / 4
    level_error, swing_error = np.hypot(level_error, blur), np.hypot(swing_error, blur)
    misfit = np.einsum("st,ctu,su->sc", terms, curves.misfit, terms)
    arcs_meet = np.exp(-0.5 * (misfit - misfit.min(axis=0)) / 4)

    support = np.empty((len(tilts), len(shifts), len(scales)))
    sizes = (scales[:, None] * lengths).astype(np.float32)[:, :, None, None]
    for n, tilt in enumerate(np.radians(np.abs(tilts)).tolist()):
        high, low = (
            np.float32(np.sin(tilt))
            * np.sqrt((sizes**2 - (one / np.cos(tilt)).astype(np.float32) ** 2).clip(0))
            for one in (swing - swing_error, swing + swing_error)
        )
        allowed = sizes * np.cos(tilt) > swing - 2 * swing_error
        variance = (level_error**2).astype(np.float32) + (high - low) ** 2 / 4
        peaks = np.exp(-0.5 * (level.astype(np.float32) - (high + low) / 2) ** 2 / variance)
        density = (allowed * peaks / np.sqrt(2 * np.pi * variance)).sum(axis=1)
        odds = density / allowed.sum(axis=1).clip(1) * lengths.max() * arcs_meet
        support[n] = np.log(FOREIGN_SHARE + (1 - FOREIGN_SHARE) * odds).sum(axis=-1).T
    return support
