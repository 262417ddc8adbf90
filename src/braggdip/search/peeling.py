"""Take crystals out of the signal one by one, so that fainter ones come to light."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.progress import Progress
from braggdip._helpers.spilling import release, room_for
from braggdip._helpers.threads import Item, Outcome, copy_into, map_in_threads
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.dips.profiles import Free
from braggdip.fitting.fit import fit
from braggdip.fitting.indexing.ambiguity import best_readings
from braggdip.fitting.region import Region
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.pulse import Pulse
from braggdip.model.grain import Grain
from braggdip.model.templates import Templates, exchange, imprint_of
from braggdip.reduction.pattern import Pattern
from braggdip.reduction.power import dip_power
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.schemas import Settings
from braggdip.search import tuning
from braggdip.search.bodies import Seed, with_body
from braggdip.search.deformation.detection import looks_strained, tested_for_bend
from braggdip.search.deformation.procedure import with_field
from braggdip.search.deformation.straightening import straightened
from braggdip.search.examining import Examiner, is_stray, pulse_of, shows_in_a_disc
from braggdip.search.known import KnownGrains
from braggdip.search.overview import Overview
from braggdip.search.pairing import SURE, pairing_odds
from braggdip.search.rebuilding import with_occupancy


class Peeler:
    """Owns a working copy of the signal, less the crystals found so far."""

    def __init__(
        self, overview: Overview, phases: Sequence[Reflections], settings: Settings
    ) -> None:
        self.phases, self.settings = phases, settings
        self.whole = overview.reduction
        self.rest = replace(self.whole, signal=self._working_copy(self.whole.signal))
        self.peeled: list[Grain] = []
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
        """By the grains found, not by the threads, so that those change no number."""
        return min(1 + len(self.peeled) // tuning.GRAINS_PER_SEED, tuning.LARGEST_BATCH)

    def power_left(self) -> Patches:
        """Images of the dip signal that is still unexplained."""
        if self._power_left[0] != self.peeled:
            self._power_left = list(self.peeled), dip_power(self.rest, self.settings.threads)
        return self._power_left[1]

    def peel(self, seeds: Sequence[Seed]) -> list[Grain | None]:
        """For each seed, the new crystal that showed there and was taken out, if any.

        The seeds are examined at the same time, and only then is the signal changed.
        """
        examined = self._at_once(self.examiner().examine, seeds)
        for seed, found in zip(seeds, examined, strict=True):
            if isinstance(found, int):
                self._extend(found, seed)
        return self.adopt([found if isinstance(found, Grain) else None for found in examined])

    def revisit(self, progress: Progress, first: int = 0) -> None:
        """Fit each crystal from the `first` on again, without the others."""
        self._power_left = [], self._power_left[1]  # or it keeps each crystal's old shadow alive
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
        """Each crystal's without the others' dips, so they are clearest once all are revisited."""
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

    def witnesses(self) -> list[Region]:
        """The first crystals with their patterns, each without the others' dips."""
        first = enumerate(self.peeled[: tuning.WITNESSES])
        return [
            self._witness(one) for n, one in first if n < tuning.FIELD_WITNESSES or not one.field
        ]

    def _witness(self, grain: Grain) -> Region:
        if not grain.field:
            return Region("witness", self._with_dips_of(grain).pattern(grain.body.footprint), grain)
        self._exchange([grain], [])
        region = Region("witness", *straightened(grain, self.rest))
        self._exchange([], [grain])
        return region

    def move_to(self, instrument: Instrument, growth: float) -> None:
        """One that only reads the dips differently, so that all cells seem larger by `growth`.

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
        """The crystals with their occupancies, which they keep for the map."""
        self.peeled = self._at_once(lambda one: with_occupancy(one, self.instrument), self.peeled)
        return self.peeled

    def adopt(self, candidates: Sequence[Grain | None]) -> list[Grain | None]:
        """Take out those that are new, and give each as it then is."""
        first, adopted, waiting = len(self.peeled), list[Grain | None](), list[Grain]()
        earlier = self._known(self.peeled)
        for candidate in candidates:
            later = self._known(self.peeled[first:])
            if not candidate or earlier.hold(candidate) or later.hold(candidate):
                adopted.append(None)
                continue
            self.peeled.append(candidate)
            if candidate.body.looks_bent:
                self._exchange([], waiting)
                waiting.clear()
                self._fit_field(len(self.peeled) - 1, is_last=False)
                same = earlier.first_like(self.peeled[-1]) if self.peeled[-1].field else None
                if same is not None and len(self.peeled[same].body.hull):
                    self._join(same, self.peeled.pop())
                    adopted.append(None)
                    continue
            waiting.append(self.peeled[-1])
            adopted.append(self.peeled[-1])
        self._exchange([], waiting)
        self._settle(range(first, len(self.peeled)))
        return adopted

    def with_any_field(self, index: int) -> Grain:
        """One that will not be revisited."""
        if self._is_uneven(index):
            self._refit_uneven(index)
        return self.peeled[index]

    def keep(self, kept: Sequence[bool]) -> None:
        """The others go back into the signal, where the search may find them again."""
        self._exchange([one for one, stays in zip(self.peeled, kept, strict=True) if not stays], [])
        self.peeled = list(itertools.compress(self.peeled, kept))

    def take_back(self, grain: Grain, index: int) -> None:
        """One that was not kept, just as it was."""
        self.peeled.insert(index, grain)
        self._exchange([], [grain])

    def forget_drawings(self) -> None:
        """For the end of the search, since the grains outlive it."""
        for grain in self.peeled:
            grain.body.templates.kept = None
            grain.body.templates.give_up_room()

    def examiner(self) -> Examiner:
        known, dilation = self._known(self.peeled), self._expected_dilation
        return Examiner(self.whole, self.rest, known, self.phases, dilation, self.settings)

    def _known(self, grains: Sequence[Grain]) -> KnownGrains:
        return KnownGrains(grains, self.instrument.sampling)

    @property
    def _spare_bytes(self) -> float:
        """For the crystals' templates, and as much again for their patterns."""
        return tuning.SPARE_SHARE * self.rest.spare_bytes(self.settings.memory_gb)

    def _working_copy(self, signal: Array) -> Array:
        return copy_into(np.empty_like(signal), signal, self.settings.threads)

    def _with_dips_of(self, perfect: Grain) -> Reduction:
        body = perfect.body
        return replace(self.rest, restored=imprint_of(body.shadow, body.templates.whole(self.rest)))

    def _exchange(self, put_back: Sequence[Grain], take_out: Sequence[Grain]) -> None:
        exchange(self.rest, [one.body for one in put_back], [one.body for one in take_out])
        for grain in take_out:
            if grain not in self.peeled[: tuning.FIELD_WITNESSES]:  # which soon come back
                grain.body.templates.give_up_room()

    def _refit_perfect(self, batch: Sequence[int]) -> None:
        refitted = zip(batch, self._at_once(self._refit, batch), strict=True)
        changed = {n: new for n, new in refitted if new is not self.peeled[n]}
        self._exchange([self.peeled[n] for n in changed], list(changed.values()))
        for index, new in changed.items():
            self.peeled[index].body.templates.kept = None
            self.peeled[index] = new

    def _settle(self, changed: Sequence[int]) -> None:
        """Templates that do not fit in memory are drawn again when they are needed."""
        for index in changed:
            templates = self.peeled[index].body.templates
            if 2 * self.rest.flux[0].nbytes * len(templates.views) * index > self._spare_bytes:
                templates.kept = None
        if changed and changed[0] < tuning.PULSE_GRAINS:
            self._update_pulse()

    def _revisiting_order(self, first: int) -> list[list[int]]:
        count = len(self.peeled)
        alone = [[index] for index in range(first, min(count, tuning.PULSE_GRAINS))]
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
        is_real = odds > SURE and shows_in_a_disc(traced, seen, self.settings)
        is_real = is_real and not is_stray(traced.body, old.verdict, self.peeled)
        verdict = replace(old.verdict, accepted=is_real, pairing=odds)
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
        """A known crystal shows outside its body: trace it again in a ball that holds both."""
        old = self.peeled[index]
        apart = float(np.linalg.norm(seed.centre - old.body.centre))
        if apart > old.body.radius and len(old.body.hull) and not old.field:
            self._exchange([old], [])
            own = self.rest.pattern(old.body.footprint).flattened()
            fitted = fit(own, old, Free.LATTICE)
            wider = Seed.of(old.body)._replace(radius=apart + 2 * seed.radius)
            self.peeled[index] = with_body(self.rest, fitted, wider)
            self._exchange([], [self.peeled[index]])
            self._settle([index])

    def _join(self, index: int, part: Grain) -> None:
        """A field shows that a crystal is a part of a known one, which was traced without it."""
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
        """For a crystal whose dips are in the signal."""
        pulse = pulse_of(index, self.settings)
        grain = self.peeled[index]
        (old := grain.body.templates).give_up_room()
        if old in self._outdated:
            sampling = self.instrument.sampling_through(self.rest.places_of(grain.body.footprint))
            body = replace(grain.body, traced_with=Templates(grain, sampling, old.weight))
            grain = replace(grain, body=body)
        room = self._spare_bytes / (1 + min(index, tuning.FIELD_WITNESSES))
        self.peeled[index] = with_field(grain, self.rest, pulse, is_last, room)

    def _at_once(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        return map_in_threads(function, items, self.settings.threads)

    def _update_pulse(self) -> None:
        """The instrument's is the median of those that the first crystals were drawn with."""
        first = (one.body.templates for one in self.peeled[: tuning.PULSE_GRAINS])
        fitted = (
            self.instrument.pulse if one in self._outdated else one.sampling.pulse for one in first
        )
        pulse = Pulse(*np.median(list(map(astuple, fitted)), axis=0).tolist())
        if pulse != self.instrument.pulse:
            self.rest = replace(self.rest, instrument=replace(self.instrument, pulse=pulse))
