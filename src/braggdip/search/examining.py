"""What a seed shows: a new crystal, a known one, or nothing."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from braggdip._helpers.arrays import Array, spread_indices
from braggdip.crystal.reflections import Reflections
from braggdip.deformation.detection import tested_for_bend
from braggdip.model.body import Body
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain, Verdict, median_dilation
from braggdip.propose.identify import likely_crystals, polish
from braggdip.propose.score import WORTH_FITTING, score
from braggdip.propose.whitening import whiten
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.refine.bodies import Seed, plain_aperture, with_body
from braggdip.refine.fit import PULSE_GRAINS, Fit, first_guesses, fit, pulse_of
from braggdip.refine.profiles import Free
from braggdip.schemas import Settings
from braggdip.search import tuning
from braggdip.select.ambiguity import best_readings
from braggdip.select.journal import Rejection
from braggdip.select.known import KnownGrains
from braggdip.select.pairing import LIKELY, pairing_odds
from braggdip.select.rules import Criteria, judge, with_pairing

Journal = list[Rejection]


@dataclass(frozen=True, eq=False)
class Examiner:
    """The search at one moment. It changes nothing, so that threads can share it."""

    whole: Reduction
    rest: Reduction  # less the known crystals
    known: KnownGrains
    phases: Sequence[Reflections]
    expected_dilation: float | None
    settings: Settings
    criteria: Criteria
    barred: Sequence[Grain]

    def examine(self, seed: Seed, journal: Journal) -> Grain | int | None:
        """Give a new crystal, the number of a known one, or nothing. Any that fall are noted."""
        if seed.expected:
            if recognised := self._recognised(seed.expected, seed, journal):
                return recognised
            seed = seed._replace(expected=None)
        if (
            not self._is_early
            and len(self.rest.views_of(seed.footprint)) > 1.5 * tuning.FEW_SPECTRA
        ):
            few = self._flattened(seed.footprint, tuning.FEW_SPECTRA)
            if (found := self.examine_in(few, seed, journal, tuning.CLEAR_SCORE)) is not None:
                return found
        return self.examine_in(self._flattened(seed.footprint), seed, journal)

    def examine_in(
        self,
        flattened: FlattenedPattern,
        seed: Seed,
        journal: Journal,
        least: float = WORTH_FITTING,
    ) -> Grain | int | None:
        """Examine a seed by the clearest crystal of that pattern, if it scores at `least` so."""
        shape = self._usual_shape or first_guesses(flattened)[0]
        sampling, tried = self.rest.instrument.sampling, list(self.barred)
        likely = likely_crystals(whiten(flattened), self.phases, shape, self._dilation)
        # Only at two angles can a false crystal lead a real one, unless it is barred.
        for crystal, sigmas in likely[: None if len(sampling.spaced) == 2 or tried else 1]:
            if not sigmas >= least or (
                tried and KnownGrains(tried, sampling).first_like(crystal) is not None
            ):
                continue
            if (known := self.known.first_like(crystal)) is not None:
                return known
            if not (found := self.confirm(crystal, flattened, seed)).verdict.objection:
                return found
            journal.append(Rejection.of(found))
            tried.append(crystal)
        return None

    def confirm(self, crystal: Grain, flattened: FlattenedPattern, seed: Seed) -> Grain:
        """Trace a candidate's body, and give it the verdict of the counts there."""
        pulse = pulse_of(len(self.known.grains), self.settings)
        rough = fit(flattened, crystal, Free.GRAIN | pulse if self._is_early else Free.LATTICE)
        usual = min((one.body.radius for one in self.known.grains[-5:]), default=0)
        radius = max(seed.radius + 3 * self.rest.instrument.pixels.pitch, usual)
        traced = with_body(self.rest, rough, seed._replace(radius=radius))

        is_sample = len(flattened.signal) < len(self.rest.views_of(seed.footprint))
        aperture = plain_aperture(traced.body, self.rest.instrument)
        own, neighbours = self._parted(aperture, len(flattened.signal) * is_sample)
        own = own.with_pulse(rough.pattern.sampling.pulse)
        crystal = best_readings(own, rough.grain)[0]
        if not self._is_early and rough.grain.is_near(crystal.ub) and crystal.phase.sites:
            quick = fit(own, traced, Free.LATTICE)
            verdict = self._if_clear(quick, neighbours)
            if verdict and not (verdict := self._paired(verdict, quick, traced.body)).objection:
                return replace(tested_for_bend(quick.grain, self.rest), verdict=verdict)

        fitted = fit(own, crystal, Free.GRAIN | pulse)
        if (verdict := judge(fitted, self.criteria, neighbours)).objection:
            return replace(fitted.grain, body=traced.body, verdict=verdict)
        traced = with_body(self.rest, fitted, Seed.of(traced.body))
        traced = replace(traced, verdict=self._paired(verdict, fitted, traced.body))
        return traced if traced.verdict.objection else tested_for_bend(traced, self.rest)

    def _recognised(self, expected: Grain, seed: Seed, journal: Journal) -> Grain | None:
        """Find an earlier scan's crystal again, if its dips are about where they were."""
        is_quick = not (self._is_early or expected.body.looks_bent) and expected.phase.sites
        flattened, neighbours = self._parted(seed.footprint, tuning.FEW_SPECTRA if is_quick else 0)
        whitened, usual = whiten(flattened), self._usual_shape or first_guesses(flattened)[0]
        shape = usual if expected.body.looks_bent else replace(usual, mosaic=expected.shape.mosaic)
        crystal = polish(whitened, Grain(expected.reflections, expected.ub, shape))
        if score(whitened, crystal) < WORTH_FITTING or self.known.first_like(crystal) is not None:
            return None
        if is_quick:
            fitted = fit(flattened, crystal, Free.LATTICE, 2)
            if verdict := self._if_clear(fitted, neighbours):
                placed = replace(with_body(self.rest, fitted, seed), verdict=verdict)
                return tested_for_bend(placed, self.rest)
        found = self.confirm(crystal, flattened, seed._replace(expected=None))
        if not found.verdict.objection:
            return found
        journal.append(Rejection.of(found))
        return None

    @property
    def _is_early(self) -> bool:
        return len(self.known.grains) < PULSE_GRAINS

    @cached_property
    def _dilation(self) -> float | None:
        first = self.known.grains[: tuning.RECENT_GRAINS]
        return median_dilation(first) if first else self.expected_dilation

    @cached_property
    def _usual_shape(self) -> DipShape | None:
        recent = [vars(one.shape).values() for one in self.known.grains[-tuning.RECENT_GRAINS :]]
        return DipShape(*map(statistics.median, zip(*recent, strict=True))) if recent else None

    def _if_clear(self, fitted: Fit, neighbours: Array) -> Verdict | None:
        """Give the verdict if it is so clear that the crystal can be taken out as it is."""
        verdict = judge(fitted, self.criteria, neighbours)
        return None if verdict.objection or verdict.significance < tuning.CLEAR else verdict

    def _paired(self, verdict: Verdict, fitted: Fit, body: Body) -> Verdict:
        odds = pairing_odds(fitted, body, self.rest, is_first=not self.known.grains)
        return with_pairing(verdict, odds, LIKELY)

    def _flattened(self, footprint: Patches, spectra: int = 0) -> FlattenedPattern:
        return self.rest.pattern(footprint, self._views(footprint, spectra)).flattened()

    def _parted(self, footprint: Patches, spectra: int) -> tuple[FlattenedPattern, Array]:
        return parted(self.whole, self.rest, footprint, self._views(footprint, spectra))

    def _views(self, footprint: Patches, spectra: int) -> Array:
        """Choose so many of the spectra that see a footprint; with 0, all."""
        views = self.rest.views_of(footprint)
        return views[spread_indices(len(views), spectra or len(views))]


def parted(
    whole: Reduction, rest: Reduction, footprint: Patches, views: Array | None = None
) -> tuple[FlattenedPattern, Array]:
    """Give the pattern that is left under a footprint, and the dips that were taken from it."""
    left = rest.pattern(footprint, views)
    taken = whole.pattern(footprint, left.sampling.views).signal - left.signal
    return left.flattened(), left.baselines.fine.divided(taken, left.weight)
