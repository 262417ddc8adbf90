"""Carry a search on when more angles have come: known crystals first, then what they leave.

Known grains are taken out of the new exposures where their shapes say, and refined on all angles. A
share of them is traced anew, the oldest first. What is left is searched at each angle while much is
unexplained, and otherwise whenever the angles have grown by a quarter.
"""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.progress import silent
from braggdip._helpers.threads import copy_into
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.overview import Overview
from braggdip.fitting.proposal import Proposal
from braggdip.instrument.instrument import Instrument
from braggdip.model import voxels
from braggdip.model.body import NO_BODY, exchange
from braggdip.model.grain import Grain
from braggdip.model.projection import Projection
from braggdip.model.templates import Templates
from braggdip.reduction.imprints import Drawing
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.schemas import Settings
from braggdip.search import tuning
from braggdip.search.apertures import regions_of, search_everywhere
from braggdip.search.peeling import Peeler


class ContinuingSearch(Peeler):
    """A search with room for `capacity` spectra, which keeps its crystals out as the scan grows."""

    def __init__(
        self, overview: Overview, phases: Sequence[Reflections], settings: Settings, capacity: int
    ) -> None:
        self._room = np.empty((capacity, *overview.reduction.signal.shape[1:]), np.int16)
        super().__init__(overview, phases, settings)
        self._traced_on: list[int] = []  # spectra, for each crystal that has been revisited
        self._due: set[int] = set()
        self._searched_on = len(self.whole.signal)

    def first_regions(self, overview: Overview) -> Proposal:
        search_everywhere(self, overview, silent)
        return self._regions(overview, share=1)

    def more_regions(self, overview: Overview) -> Proposal:
        """Go on with the overview of a reduction that begins with the spectra known so far."""
        known, count = len(self.whole.signal), len(overview.reduction.signal)
        overview = overview.on(_corrected(overview.instrument, self.instrument))
        self.keep([_can_continue(one) for one in self.peeled])
        self._grow(overview, known)
        is_stale = count >= tuning.SEARCH_GROWTH * self._searched_on
        if is_stale or not overview.explained(self.power_left()) > tuning.NOTHING_LEFT:
            search_everywhere(self, overview, silent)
            self._searched_on = count
        return self._regions(overview, share=tuning.RETRACING * (count - known) / count)

    def learn(self, judged: Proposal, clearest: Collection[int]) -> bool:
        """Keep the grains of the `clearest` regions. False if those are another search's."""
        grains = [region.grain for region in judged.regions]
        if judged.power_left is not self.power_left().values or len(grains) != len(self.peeled):
            return False
        kept = [n in clearest and bool(len(one.body.hull)) for n, one in enumerate(grains)]
        if judged.instrument.same_geometry(self.instrument):
            for n in np.flatnonzero(kept).tolist():
                self.peeled[n] = replace(self.peeled[n], ub=grains[n].ub)
        self.keep(kept)
        return bool(self.peeled)

    def _working_copy(self, signal: Array) -> Array:
        return copy_into(self._room[: len(signal)], signal, self.settings.threads)

    def _regions(self, overview: Overview, share: float) -> Proposal:
        """Fit and trace the new crystals again, with a share of those done longest ago."""
        ages = self._traced_on
        oldest = sorted(range(len(ages)), key=ages.__getitem__)[: math.ceil(share * len(ages))]
        self._due = {*oldest, *range(len(ages), len(self.peeled))}
        self._traced_on = [
            len(self.rest.signal) if n in self._due else ages[n] for n in range(len(self.peeled))
        ]
        self.revisit(silent)
        return regions_of(self, overview)

    def _refit(self, index: int) -> Grain:
        return super()._refit(index) if index in self._due else self.peeled[index]

    def _is_uneven(self, index: int) -> bool:
        return index in self._due and super()._is_uneven(index)

    def keep(self, kept: Sequence[bool]) -> None:
        super().keep(kept)
        self._traced_on = list(itertools.compress(self._traced_on, kept))

    def _grow(self, overview: Overview, known: int) -> None:
        whole = self.whole = replace(overview.reduction, baselines=self.whole.baselines)
        self._room[known : len(whole.signal)] = whole.signal[known:]
        self.rest = replace(whole, signal=self._room[: len(whole.signal)])
        self._power_left = [], overview.power
        if len(whole.signal) == known:  # the beam was off
            return
        new = np.arange(len(whole.signal)) >= known
        fresh = replace(
            self.rest,
            instrument=whole.instrument.reduced(new, whole.instrument.binning),
            signal=self.rest.signal[known:],
            levels=whole.levels[known:],
            flux=whole.flux[known:],
            incident_image=whole.incident_image[known:],
        )
        views = self._at_once(lambda one: _NewViews(one, fresh), self.peeled)
        for _ in range(2):  # the second time with the others out of the way
            for one in views:
                one.take_out()
        self.peeled = [one.joined(self.rest) for one in views]


class _NewViews:
    """A known crystal at the new angles, where its hull says that its projection must fall."""

    def __init__(self, grain: Grain, fresh: Reduction) -> None:
        self._grain, self._fresh, old = grain, fresh, grain.body.templates
        window = voxels.aperture(fresh.instrument, grain.body.centre, grain.body.radius)
        footprint, self._support = voxels.footprint_of(fresh.instrument, window, grain.body.hull)
        sampling = fresh.instrument.sampling_through(fresh.places_of(footprint))
        templates = Templates(old.crystal, sampling.with_pulse(old.sampling.pulse), old.weight)
        self._body = replace(NO_BODY, footprint=footprint, traced_with=templates)

    def take_out(self) -> None:
        body, window = self._body, Patches(self._body.footprint.corners, self._support.astype("f4"))
        exchange(self._fresh, [body] if len(body.projection.amount) else [], [])
        projection = body.templates.measure(self._fresh, window).within(self._support)
        self._body = replace(body, projection=projection)
        exchange(self._fresh, [], [self._body])

    def joined(self, rest: Reduction) -> Grain:
        old, new, detector = self._grain.body, self._body, rest.instrument.pixels.shape
        projections = (old.projection, new.projection)
        footprint = _joined([old.footprint, new.footprint], detector)
        amount, skew = (
            _joined([Patches(one.corners, getattr(one, name)) for one in projections], detector)
            for name in ("amount", "skew")
        )
        likeness = np.r_[old.projection.likeness, new.projection.likeness]
        projection = Projection(amount.corners, amount.values, skew.values, likeness)
        # The very beams that each part was drawn with, so that it can be put back exactly.
        beams = np.r_[old.templates.sampling.beams, new.templates.sampling.beams]
        sampling = replace(
            rest.instrument.sampling, beams=beams, pulse=old.templates.sampling.pulse
        )
        templates = Templates(old.templates.crystal, sampling, old.templates.weight)
        more = new.templates.views
        templates.views = np.r_[old.templates.views, more + len(old.projection.amount)]
        if (before := old.templates.kept) and len(more):
            after = new.templates.whole(self._fresh)
            spectra = np.r_[before.first, after.first], np.r_[before.second, after.second]
            templates.kept = Drawing.by_view(*spectra, templates.views)
        body = replace(old, projection=projection, footprint=footprint, traced_with=templates)
        return replace(self._grain, body=body)


def _can_continue(traced: Grain) -> bool:
    """Say whether a grain can be carried on. A bent or placeless one needs all angles at once."""
    return traced.field is None and len(traced.body.hull) > 0


def _corrected(recorded: Instrument, searched: Instrument) -> Instrument:
    """Carry the corrections of an instrument with fewer exposures over to one with all."""
    known = len(searched.poses)
    more, beam_tilts, mounts = len(recorded.poses) - known, searched.beam_tilts, searched.mounts
    if not np.allclose(recorded.stage[:known], searched.stage, rtol=0, atol=1e-12):
        recorded = recorded.tilted_to(searched.tilt_deg)
    if beam_tilts is not None:
        beam_tilts = np.pad(beam_tilts, ((0, more), (0, 0)))
    if mounts is not None:
        mounts = np.pad(mounts, ((0, more), (0, 0), (0, 0)), "edge")
    longer = replace(
        searched, angles_deg=recorded.angles_deg, poses=recorded.stage, sweeps=recorded.sweeps,
        beam_tilts=beam_tilts, mounts=None,
    ).with_mounts(mounts)  # fmt: skip
    return replace(longer, angle_error_deg=recorded.angle_error_deg)


def _joined(parts: Sequence[Patches], detector: tuple[int, int]) -> Patches:
    """Join patches one after the other, in windows that are large enough for all."""
    shape = np.max([part.values.shape[1:] for part in parts], axis=0)
    own = np.concatenate([part.corners for part in parts])
    corners = np.minimum(own, detector - shape)
    values = np.zeros((len(own), *shape), np.float32)
    images = (image for part in parts for image in part.values)
    for window, image, (row, column) in zip(values, images, own - corners, strict=True):
        window[row : row + image.shape[0], column : column + image.shape[1]] = image
    return Patches(corners, values)
