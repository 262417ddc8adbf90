"""What a seed shows: a new crystal, a known one, or nothing."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import spread_indices
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.acceptance import judge, significance
from braggdip.fitting.dips.profiles import Free
from braggdip.fitting.fit import Fit, first_guesses, fit
from braggdip.fitting.indexing.ambiguity import best_readings
from braggdip.fitting.indexing.identify import likely_crystals, polish
from braggdip.fitting.sinusoids.whitening import WhitenedPattern, whiten
from braggdip.model.body import Body
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain, Verdict, median_dilation
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.schemas import Settings
from braggdip.search import tuning, voxels
from braggdip.search.bodies import Seed, is_scattered, with_body
from braggdip.search.deformation.detection import tested_for_bend
from braggdip.search.known import KnownGrains
from braggdip.search.pairing import LIKELY, pairing_odds


def pulse_of(index: int, settings: Settings) -> Free:
    """Free for the first few crystals, which measure it."""
    is_held = settings.pulse and "pulse" in settings.fixed
    return Free.PULSE if index < tuning.PULSE_GRAINS and not is_held else Free(0)


def shows_in_a_disc(traced: Grain, seen: Reduction, settings: Settings) -> bool:
    """Whether a short scan's crystal is significant in pixels that its own dips did not pick.

    In a few views even noise has shadows that meet, and under those it shows the dips asked for.
    """
    body, instrument = traced.body, seen.instrument
    views = seen.views_of(body.footprint)
    if not (instrument.sampling.at(views).is_short and len(body.hull)):
        return True
    radius = np.sqrt(body.footprint.values[views].sum(axis=(1, 2)).mean() / np.pi)
    centre, pitch = body.hull.mean(axis=0), instrument.pixels.pitch
    disc = seen.pattern(voxels.aperture(instrument, centre * pitch, float(radius) * pitch))
    whitened = whiten(disc.flattened().with_pulse(traced.body.templates.sampling.pulse))
    return significance(whitened, traced) >= settings.min_significance


def is_stray(body: Body, verdict: Verdict, found: Sequence[Grain]) -> bool:
    """Whether a faint crystal has no place, though the geometry gives one to most of those `found`.

    It was then judged in pixels that are not its own, and so perhaps by another's dips.
    """
    if len(body.hull) or verdict.significance > tuning.CLEAR:
        return False
    return 2 * sum(len(one.body.hull) > 0 for one in found) > len(found)


@dataclass(frozen=True, eq=False)
class Examiner:
    """The search at one moment. It changes nothing, so that threads can share it."""

    whole: Reduction
    rest: Reduction  # less the known crystals
    known: KnownGrains
    phases: Sequence[Reflections]
    expected_dilation: float | None
    settings: Settings

    def examine(self, seed: Seed) -> Grain | int | None:
        """A new crystal, the number of a known one, or nothing."""
        if seed.expected:
            if recognised := self._recognised(seed.expected, seed):
                return recognised
            seed = seed._replace(expected=None)
        if (
            not self._is_early
            and len(self.rest.views_of(seed.footprint)) > 1.5 * tuning.FEW_SPECTRA
        ):
            few = self._flattened(seed.footprint, tuning.FEW_SPECTRA)
            if (found := self.examine_in(few, seed, tuning.CLEAR / 2)) is not None:
                return found
        return self.examine_in(self._flattened(seed.footprint), seed)

    def examine_in(
        self, flattened: FlattenedPattern, seed: Seed, least_sigmas: float = 0
    ) -> Grain | int | None:
        """The same, by the clearest crystal of that pattern."""
        shape = self._usual_shape or first_guesses(flattened)[0]
        worth_tracing = max(least_sigmas, tuning.WORTH_TRACING * self.settings.min_significance)
        sampling, tried = self.rest.instrument.sampling, list[Grain]()
        likely = likely_crystals(whiten(flattened), self.phases, shape, self._dilation)
        # Only at two angles can a false crystal lead a real one.
        for crystal, sigmas in likely[: None if len(sampling.spaced) == 2 else 1]:
            if not sigmas >= worth_tracing or (
                tried and KnownGrains(tried, sampling).first_like(crystal) is not None
            ):
                continue
            if (known := self.known.first_like(crystal)) is not None:
                return known
            if found := self.confirm(crystal, flattened, seed):
                return found
            tried.append(crystal)
        return None

    def confirm(self, crystal: Grain, flattened: FlattenedPattern, seed: Seed) -> Grain | None:
        """Trace a candidate's body, and see whether its own pattern bears it out."""
        pulse = pulse_of(len(self.known.grains), self.settings)
        rough = fit(flattened, crystal, Free.GRAIN | pulse if self._is_early else Free.LATTICE)
        usual = min((one.body.radius for one in self.known.grains[-5:]), default=0)
        radius = max(seed.radius + 3 * self.rest.instrument.pixels.pitch, usual)
        traced = with_body(self.rest, rough, seed._replace(radius=radius))

        # Among many pixels, some show any dips. Only those that lie together can vouch for them.
        if (
            is_scattered(traced.body.hull)
            and significance(whiten(rough.pattern), rough.grain) < self.settings.min_significance
        ):
            return None

        is_sample = len(flattened.signal) < len(self.rest.views_of(seed.footprint))
        own = self._flattened(traced.body.footprint, len(flattened.signal) * is_sample)
        own = own.with_pulse(rough.pattern.sampling.pulse)
        crystal, whitened = best_readings(own, rough.grain)[0], whiten(own)
        may_be_quick = (
            not self._is_early and rough.grain.is_near(crystal.ub) and crystal.phase.sites
        )
        found = self._if_clear(traced, own, whitened) if may_be_quick else None
        found = found or self._if_real(fit(own, crystal, Free.GRAIN | pulse), traced.body, whitened)
        return found and tested_for_bend(found, self.rest)

    def _recognised(self, expected: Grain, seed: Seed) -> Grain | None:
        """If its dips are about where they were, and pass the test that any crystal must."""
        is_quick = not (self._is_early or expected.body.looks_bent) and expected.phase.sites
        flattened = self._flattened(seed.footprint, tuning.FEW_SPECTRA if is_quick else 0)
        whitened, usual = whiten(flattened), self._usual_shape or first_guesses(flattened)[0]
        shape = usual if expected.body.looks_bent else replace(usual, mosaic=expected.shape.mosaic)
        crystal = polish(whitened, Grain(expected.reflections, expected.ub, shape))
        worth_tracing = tuning.WORTH_TRACING * self.settings.min_significance
        if (
            significance(whitened, crystal) < worth_tracing
            or self.known.first_like(crystal) is not None
        ):
            return None
        if is_quick:
            fitted = fit(flattened, crystal, Free.LATTICE, 2)
            if verdict := self._clear_verdict(fitted, whitened):
                placed = replace(with_body(self.rest, fitted, seed), verdict=verdict)
                return tested_for_bend(placed, self.rest)
        return self.confirm(crystal, flattened, seed._replace(expected=None))

    @property
    def _is_early(self) -> bool:
        return len(self.known.grains) < tuning.PULSE_GRAINS

    @cached_property
    def _dilation(self) -> float | None:
        first = self.known.grains[: tuning.RECENT_GRAINS]
        return median_dilation(first) if first else self.expected_dilation

    @cached_property
    def _usual_shape(self) -> DipShape | None:
        recent = [vars(one.shape).values() for one in self.known.grains[-tuning.RECENT_GRAINS :]]
        return DipShape(*map(statistics.median, zip(*recent, strict=True))) if recent else None

    def _if_clear(
        self, traced: Grain, own: FlattenedPattern, whitened: WhitenedPattern
    ) -> Grain | None:
        """A clear crystal is good enough to take out as it is, since every one is revisited."""
        fitted = fit(own, traced, Free.LATTICE)
        verdict = self._clear_verdict(fitted, whitened)
        if verdict and (odds := pairing_odds(fitted, traced.body, self.rest, False)) > LIKELY:
            return replace(fitted.grain, verdict=replace(verdict, pairing=odds))
        return None

    def _clear_verdict(self, fitted: Fit, whitened: WhitenedPattern) -> Verdict | None:
        verdict = judge(whitened, fitted.grain, fitted.located, self.settings)
        deep = fitted.overlay.coverage.mean > 1 / tuning.ECHO_RATIO
        is_clear = verdict.accepted and verdict.significance > tuning.CLEAR and deep
        return verdict if is_clear else None

    def _if_real(self, fitted: Fit, body: Body, whitened: WhitenedPattern) -> Grain | None:
        if not (verdict := judge(whitened, fitted.grain, fitted.located, self.settings)).accepted:
            return None
        if self.known.grains and self._is_echo(fitted, body.footprint):
            return None
        traced = with_body(self.rest, fitted, Seed.of(body))
        odds = pairing_odds(fitted, traced.body, self.rest, is_first=not self.known.grains)
        return replace(traced, verdict=replace(verdict, pairing=odds)) if odds > LIKELY else None

    def _is_echo(self, fitted: Fit, footprint: Patches) -> bool:
        after = fitted.pattern
        before = self.whole.pattern(footprint, after.sampling.views).flattened()
        template = fitted.overlay.dips.depth * after.weight
        return bool(
            np.vdot(template, before.signal) > tuning.ECHO_RATIO * np.vdot(template, after.signal)
        )

    def _flattened(self, footprint: Patches, spectra: int = 0) -> FlattenedPattern:
        """In so many of the spectra that see it; with 0, in all."""
        views = self.rest.views_of(footprint)
        views = views[spread_indices(len(views), spectra or len(views))]
        return self.rest.pattern(footprint, views).flattened()
