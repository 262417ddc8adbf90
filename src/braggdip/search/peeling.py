"""Matching pursuit: take crystals out of the signal one by one, so that fainter ones show."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.progress import Progress
from braggdip._helpers.spilling import release, room_for
from braggdip._helpers.threads import Item, Outcome, copy_into, map_in_threads
from braggdip.alignment.tuning import REFERENCE_GRAINS
from braggdip.crystal.reflections import Reflections
from braggdip.deformation.detection import looks_strained, tested_for_bend
from braggdip.deformation.procedure import with_field
from braggdip.deformation.straightening import straightened
from braggdip.fitting.overview import Overview
from braggdip.fitting.region import Region
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.pulse import Pulse
from braggdip.model.body import exchange
from braggdip.model.grain import Grain, Verdict
from braggdip.model.templates import Templates, imprint_of
from braggdip.reduction.pattern import Pattern
from braggdip.reduction.power import dip_power
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.refine.bodies import Seed, plain_aperture, with_body
from braggdip.refine.fit import PULSE_GRAINS, Fit, fit, pulse_of
from braggdip.refine.profiles import Free
from braggdip.refine.rebuilding import with_occupancy
from braggdip.schemas import Settings
from braggdip.search import tuning
from braggdip.search.examining import Examiner, Journal, parted
from braggdip.select.ambiguity import best_readings
from braggdip.select.journal import Rejection
from braggdip.select.known import KnownGrains
from braggdip.select.pairing import SURE, pairing_odds
from braggdip.select.rules import REPEATED, Criteria, judge, with_pairing


class Peeler:
    """A working copy of the signal, less the crystals found so far."""

    def __init__(
        self, overview: Overview, phases: Sequence[Reflections], settings: Settings
    ) -> None:
        self.phases, self.settings = phases, settings
        self.whole = overview.reduction
        self.rest = replace(self.whole, signal=self._working_copy(self.whole.signal))
        self.criteria = Criteria.of(self.whole, settings)
        self.peeled: list[Grain] = []
        self.journal: Journal = []
        self.barred: list[Grain] = []  # which the search is not to find, for now
        self.recognised = 0  # of those, from an earlier scan, which had the patience to find them
        self._outdated: WeakSet[Templates] = WeakSet()  # drawn on an earlier instrument
        self._straightened: WeakKeyDictionary[Templates, Pattern] = WeakKeyDictionary()
        self._expected_dilation = overview.dilation
        self._power_left: tuple[list[Grain], Patches] = [], overview.power

    @property
    def instrument(self) -> Instrument:
        return self.rest.instrument

    @property
    def batch_size(self) -> int:
        """The seeds to examine at once. It follows the grains, so the threads change no number."""
        return min(1 + len(self.peeled) // tuning.GRAINS_PER_SEED, tuning.LARGEST_BATCH)

    def power_left(self) -> Patches:
        """Give images of the dip signal that is still unexplained."""
        if self._power_left[0] != self.peeled:
            self._power_left = list(self.peeled), dip_power(self.rest, self.settings.threads)
        return self._power_left[1]

    def peel(self, seeds: Sequence[Seed]) -> list[Grain | None]:
        """Give for each seed the new crystal that showed there and was taken out, if any.

        The seeds are examined at the same time, and only then is the signal changed.
        """
        examiner, work = self.examiner(), [(seed, Journal()) for seed in seeds]
        examined = self._at_once(lambda one: examiner.examine(*one), work)
        self.journal += [rejection for _, journal in work for rejection in journal]
        for seed, found in zip(seeds, examined, strict=True):
            if isinstance(found, int):
                self._extend(found, seed)
        return self.adopt([found if isinstance(found, Grain) else None for found in examined])

    def revisit(self, progress: Progress, first: int = 0) -> None:
        """Fit each crystal from the `first` on again, without the others."""
        self._power_left = (
            [],
            self._power_left[1],
        )  # or it keeps each crystal's old projection alive
        done = first
        for batch in self._revisiting_order(first):
            progress("Refining", done / len(self.peeled))
            self._refit_perfect(batch)
            for index, is_uneven in zip(batch, self._at_once(self._is_uneven, batch), strict=True):
                if is_uneven:
                    self._refit_uneven(index)
            self._settle(batch)
            done += len(batch)

    def patterns(self) -> list[Pattern]:
        """Give each crystal's pattern without the others' dips. Revisit them all first."""
        for index, grain in enumerate(self.peeled):
            if grain.field and grain.body.templates not in self._straightened:  # since it grew
                self._refit_uneven(index)
        count, bins = len(self.peeled), self.rest.flux.shape[1]
        spectra = (len(self.rest.views_of(one.body.footprint)) for one in self.peeled)
        room = room_for((count, 2, max(spectra, default=0), bins), self._spare_bytes)

        def stored(index: int) -> Pattern:
            if (grain := self.peeled[index]).field:
                return self._straightened[grain.body.templates]
            pattern = self._with_dips_of(grain).pattern(grain.body.footprint)
            signal, weight = room[index, :, : len(pattern.signal)]
            signal[:], weight[:] = pattern.signal, pattern.weight
            return replace(pattern, signal=signal, weight=weight)

        patterns: list[Pattern] = []
        for first in range(0, count, tuning.LARGEST_BATCH):
            batch = range(count)[first : first + tuning.LARGEST_BATCH]
            patterns += self._at_once(stored, batch)
            self._settle(batch)
            release(room)
        return patterns

    def references(self) -> list[Region]:
        """Give the first crystals with their patterns, as reference grains for the alignment."""
        first = enumerate(self.peeled[:REFERENCE_GRAINS])
        return [
            self._reference(one) for n, one in first if n < tuning.FIELD_REFERENCES or not one.field
        ]

    def _reference(self, grain: Grain) -> Region:
        if not grain.field:
            return Region(
                "reference", self._with_dips_of(grain).pattern(grain.body.footprint), grain
            )
        self._exchange([grain], [])
        region = Region("reference", *straightened(grain, self.rest))
        self._exchange([], [grain])
        return region

    def move_to(self, instrument: Instrument, growth: float) -> None:
        """Take an instrument that only reads the dips differently, so that cells grow by `growth`.

        Perfect crystals are drawn anew, or what they leave would mar their neighbours' last fits.
        """
        self.whole, self.rest = (
            replace(one, instrument=instrument) for one in (self.whole, self.rest)
        )
        self._outdated = WeakSet(one.body.templates for one in self.peeled)
        self.peeled = [replace(one, ub=one.ub / growth) for one in self.peeled]
        for batch in self._revisiting_order(0):
            self._refit_perfect(batch)
            self._settle(batch)

    def rebuilt(self) -> list[Grain]:
        """Give the crystals with their occupancies, which they keep for the map."""
        self.peeled = self._at_once(lambda one: with_occupancy(one, self.instrument), self.peeled)
        return self.peeled

    def adopt(self, candidates: Sequence[Grain | None]) -> list[Grain | None]:
        """Take out those that are new, and give each as it then is."""
        first, adopted, waiting = len(self.peeled), list[Grain | None](), list[Grain]()
        earlier = self._known(self.peeled)
        for candidate in candidates:
            later = self._known(self.peeled[first:])
            if not candidate or earlier.hold(candidate) or later.hold(candidate):
                if candidate and not _hit_twice(candidate, later):
                    self.journal.append(Rejection.of(candidate, REPEATED))
                adopted.append(None)
                continue
            self.peeled.append(candidate)
            if candidate.body.looks_bent:
                self._exchange([], waiting)
                waiting.clear()
                self._fit_field(len(self.peeled) - 1, is_last=False)
                same = earlier.first_like(self.peeled[-1]) if self.peeled[-1].field else None
                if same is not None and len(self.peeled[same].body.hull):
                    self.journal.append(Rejection.of(candidate, REPEATED))
                    self._join(same, self.peeled.pop())
                    adopted.append(None)
                    continue
            waiting.append(self.peeled[-1])
            adopted.append(self.peeled[-1])
        self._exchange([], waiting)
        self._settle(range(first, len(self.peeled)))
        return adopted

    def with_any_field(self, index: int) -> Grain:
        """Fit any field to a grain that will not be revisited."""
        if self._is_uneven(index):
            self._refit_uneven(index)
        return self.peeled[index]

    def keep(self, kept: Sequence[bool]) -> None:
        """Keep those grains, and put the others back, where the search may find them again."""
        self._exchange([one for one, stays in zip(self.peeled, kept, strict=True) if not stays], [])
        self.peeled = list(itertools.compress(self.peeled, kept))

    def confirm_again(self, grain: Grain) -> bool:
        """Take out one that was not kept, if the counts that are left there still bear it out."""
        left = self.rest.pattern(grain.body.footprint).flattened()
        found = self.examiner().confirm(grain, left, Seed.of(grain.body))
        return not found.verdict.objection and any(self.adopt([found]))

    def take_back(self, grain: Grain, index: int) -> None:
        """Take out again, just as it was, a grain that was not kept."""
        self.peeled.insert(index, grain)
        self._exchange([], [grain])

    def forget_drawings(self) -> None:
        """Free the templates' memory at the end of the search, since the grains outlive it."""
        for grain in self.peeled:
            grain.body.templates.kept = None
            grain.body.templates.give_up_room()

    def examiner(self) -> Examiner:
        known, dilation = self._known(self.peeled), self._expected_dilation
        return Examiner(
            self.whole,
            self.rest,
            known,
            self.phases,
            dilation,
            self.settings,
            self.criteria,
            self.barred,
        )

    def _known(self, grains: Sequence[Grain]) -> KnownGrains:
        return KnownGrains(grains, self.instrument.sampling)

    @property
    def _spare_bytes(self) -> float:
        """The memory for the crystals' templates. Their patterns get as much again."""
        return tuning.SPARE_SHARE * self.rest.spare_bytes(self.settings.memory_gb)

    def _working_copy(self, signal: Array) -> Array:
        return copy_into(np.empty_like(signal), signal, self.settings.threads)

    def _with_dips_of(self, perfect: Grain) -> Reduction:
        body = perfect.body
        return replace(
            self.rest, restored=imprint_of(body.projection, body.templates.whole(self.rest))
        )

    def _exchange(self, put_back: Sequence[Grain], take_out: Sequence[Grain]) -> None:
        exchange(self.rest, [one.body for one in put_back], [one.body for one in take_out])
        for grain in take_out:
            if grain not in self.peeled[: tuning.FIELD_REFERENCES]:  # which soon come back
                grain.body.templates.give_up_room()

    def _refit_perfect(self, batch: Sequence[int]) -> None:
        refitted = zip(batch, self._at_once(self._refit, batch), strict=True)
        changed = {n: new for n, new in refitted if new is not self.peeled[n]}
        self._exchange([self.peeled[n] for n in changed], list(changed.values()))
        for index, new in changed.items():
            self.peeled[index].body.templates.kept = None
            self.peeled[index] = new

    def _settle(self, changed: Sequence[int]) -> None:
        """Drop templates that do not fit in memory, and follow any change of the pulse."""
        for index in changed:
            templates = self.peeled[index].body.templates
            if 2 * self.rest.flux[0].nbytes * len(templates.views) * index > self._spare_bytes:
                templates.kept = None
        if changed and changed[0] < PULSE_GRAINS:
            self._update_pulse()

    def _revisiting_order(self, first: int) -> list[list[int]]:
        count = len(self.peeled)
        alone = [[index] for index in range(first, min(count, PULSE_GRAINS))]
        # Those found one after another may be twins, which must not be fitted together.
        turns = -(-(count - first - len(alone)) // self.batch_size)
        return alone + [list(range(first + len(alone) + n, count, turns)) for n in range(turns)]

    def _refit(self, index: int) -> Grain:
        if (old := self.peeled[index]).field:
            return old
        seen = self._with_dips_of(old)
        flattened = seen.pattern(old.body.footprint).flattened()
        crystal = best_readings(flattened, old)[0]
        fitted = fit(flattened, crystal, Free.GRAIN | pulse_of(index, self.settings))
        traced = with_body(seen, fitted, Seed.of(old.body))
        odds = pairing_odds(fitted, traced.body, seen, is_first=len(self.peeled) == 1)
        own, neighbours = parted(self.whole, seen, plain_aperture(traced.body, self.instrument))
        plain = Fit(own.with_pulse(fitted.pattern.sampling.pulse), fitted.grain)
        verdict = with_pairing(judge(plain, self.criteria, neighbours), odds, SURE)
        # Here its Python runs beside other threads' kernels, and not beside more of the same.
        rebuilt = with_occupancy(traced, self.instrument)
        return replace(tested_for_bend(rebuilt, seen), verdict=verdict)

    def _refit_uneven(self, index: int) -> None:
        self._exchange([self.peeled[index]], [])
        self._fit_field(index, is_last=True)
        if self.peeled[index].field:  # whose pattern needs its dips in the signal, as they are now
            pattern, self.peeled[index] = straightened(self.peeled[index], self.rest)
            self._straightened[self.peeled[index].body.templates] = pattern
        self._exchange([], [self.peeled[index]])

    def _extend(self, index: int, seed: Seed) -> None:
        """Trace a known crystal again, in a ball that also holds a seed at which it showed."""
        old = self.peeled[index]
        apart = float(np.linalg.norm(seed.centre - old.body.centre))
        if apart > old.body.radius and len(old.body.hull) and not old.field:
            there = replace(old, body=replace(old.body, centre=seed.centre), verdict=Verdict())
            self.journal.append(Rejection.of(there, REPEATED))
            self._exchange([old], [])
            own = self.rest.pattern(old.body.footprint).flattened()
            fitted = fit(own, old, Free.LATTICE)
            wider = Seed.of(old.body)._replace(radius=apart + 2 * seed.radius)
            self.peeled[index] = with_body(self.rest, fitted, wider)
            self._exchange([], [self.peeled[index]])
            self._settle([index])

    def _join(self, index: int, part: Grain) -> None:
        """Fit a known grain's field again, with a part that it was traced without."""
        old = self.peeled[index]
        self._exchange([old], [])
        apart = float(np.linalg.norm(part.body.centre - old.body.centre))
        radius = max(old.body.radius, apart + part.body.radius / 2)
        body = replace(old.body, radius=radius, looks_bent=True)
        shape = replace(old.shape, mosaic=max(old.whole_spread, part.whole_spread))
        self.peeled[index] = replace(old, field=None, shape=shape, body=body)
        self._fit_field(index, is_last=False)
        if not self.peeled[index].field:
            self.peeled[index] = old
        self._exchange([], [self.peeled[index]])

    def _is_uneven(self, index: int) -> bool:
        grain = self.peeled[index]
        return bool(grain.field) or grain.body.looks_bent or looks_strained(grain, self.rest)

    def _fit_field(self, index: int, is_last: bool) -> None:
        """Fit a field to a crystal whose dips are in the signal."""
        pulse = pulse_of(index, self.settings)
        grain = self.peeled[index]
        (old := grain.body.templates).give_up_room()
        if old in self._outdated:
            sampling = self.instrument.sampling_through(self.rest.places_of(grain.body.footprint))
            body = replace(grain.body, traced_with=Templates(grain, sampling, old.weight))
            grain = replace(grain, body=body)
        room = self._spare_bytes / (1 + min(index, tuning.FIELD_REFERENCES))
        self.peeled[index] = with_field(grain, self.rest, pulse, is_last, room)

    def _at_once(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        return map_in_threads(function, items, self.settings.threads)

    def _update_pulse(self) -> None:
        """Give the instrument the median of the pulses that the first crystals were drawn with."""
        first = (one.body.templates for one in self.peeled[:PULSE_GRAINS])
        fitted = (
            self.instrument.pulse if one in self._outdated else one.sampling.pulse for one in first
        )
        pulse = Pulse(*np.median(list(map(astuple, fitted)), axis=0).tolist())
        if pulse != self.instrument.pulse:
            self.rest = replace(self.rest, instrument=replace(self.instrument, pulse=pulse))


def _hit_twice(candidate: Grain, batch: KnownGrains) -> bool:
    """Say whether another seed of its batch found the same crystal in the same place."""
    if (row := batch.first_like(candidate)) is None:
        return False
    body = batch.grains[row].body
    return bool(np.linalg.norm(candidate.body.centre - body.centre) <= body.radius)
