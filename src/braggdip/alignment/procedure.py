"""Align the instrument on the crystals that a search found, and search again on the result."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.alignment import tuning
from braggdip.alignment.first_grain import Ranges, short_trials, trials
from braggdip.alignment.geometry import Geometry, refine_geometry
from braggdip.alignment.mounting import MountingFit, fit_mounting, track_of_reference
from braggdip.alignment.slips import (
    Slipped,
    any_vanishes,
    large_slip,
    small_slip,
    with_shifts,
)
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.overview import Overview
from braggdip.fitting.proposal import Proposal
from braggdip.fitting.region import Region
from braggdip.instrument.instrument import Instrument
from braggdip.model.grain import median_dilation
from braggdip.model.lattice import MAX_STRAIN
from braggdip.propose.identify import likely_crystals
from braggdip.propose.score import WORTH_FITTING
from braggdip.propose.whitening import may_hold_sinusoids, whiten
from braggdip.reduction.pattern import Pattern
from braggdip.refine.bodies import projection_centres
from braggdip.refine.comparison import with_real_weight
from braggdip.refine.fit import first_guesses, fit, needs_wavelength_dependence, pulse_of
from braggdip.refine.profiles import Free
from braggdip.schemas import Settings
from braggdip.select.ambiguity import best_readings
from braggdip.select.rules import Criteria, judge

Search = Callable[[Overview], Proposal]


@dataclass(frozen=True, eq=False)
class Survey:
    """What was measured of an instrument. The one that was used goes with the regions."""

    recorded: Instrument
    geometry: Geometry | None = None
    mounting: MountingFit | None = None

    def is_mirror_open(self, used: Instrument) -> bool:
        """Say whether the image was read as mirrored, though no setting says that it is."""
        return used.mounting.is_mirrored != self.recorded.mounting.is_mirrored


def align(
    overview: Overview,
    proposed: Proposal,
    phases: Sequence[Reflections],
    search: Search,
    settings: Settings,
) -> tuple[Proposal, Survey]:
    recorded = overview.instrument
    best = proposed, Survey(recorded)
    # A short scan needs more crystals to tell an error of its poses from their strains.
    count = (
        tuning.REFERENCES_WHEN_MISALIGNED if recorded.sampling.is_short else tuning.REFERENCE_GRAINS
    )
    if references := proposed.with_grains[:count]:
        best = _converge(overview, proposed, proposed.instrument, references, search, settings)
    if slipped := _slip_in_probes(overview, phases, best[0], settings):
        mended = _converge(overview, proposed, *slipped, search, settings, must_search=True)
        # Two crystals in place of each explain as much.
        enough = np.fmin(best[0].explained, tuning.WELL_EXPLAINED)
        if len(mended[0].instrument.slips) and not mended[0].explained < enough:
            return mended
    # A few crystals may show even on a wrong instrument, but they explain little.
    if references and not best[0].explained < tuning.WELL_EXPLAINED:
        return best
    first = find_first_grain(overview, phases, usual_ranges(recorded, settings), settings)
    if first is None or (references and not _differ(first, (best[0].instrument, first[1]))):
        return best
    other = _converge(overview, proposed, first[0], [first[1]], search, settings, must_search=True)
    is_better = len(other[0].with_grains) > len(best[0].with_grains)
    return other if is_better else best


def rereading(
    recorded: Instrument, searched: Instrument, references: list[Region], settings: Settings
) -> tuple[Instrument, float] | None:
    """Find a pulse and a time offset worth a change within a search, and the cells' growth.

    Other corrections move the bodies, and so need a new search.
    """
    geometry = _geometry_and_pulse(recorded, searched, references, settings)
    better = geometry.instrument
    if not np.array_equal(better.poses, searched.poses) or (
        better.pulse == searched.pulse and better.same_geometry(searched)
    ):
        return None
    if not _differ((better, geometry.references[0]), (searched, references[0])):
        return None
    return better, _growth(references, geometry)


def _growth(references: Sequence[Region], geometry: Geometry) -> float:
    before, after = (
        median_dilation(one.grain for one in some) for some in (references, geometry.references)
    )
    return after / before


def usual_ranges(recorded: Instrument, settings: Settings) -> Ranges:
    """Give how far off an instrument may be and still be corrected unasked."""
    tilt, reach = recorded.tilt_deg, tuning.TILT_RANGE_DEG * ("tilt" not in settings.fixed)
    steepest = tuning.STEEPEST_TILT_DEG
    tilts = max(tilt - reach, -steepest), min(tilt + reach, steepest)
    if reach and not recorded.tilt_recorded:
        tilts = 0, steepest
    shift = tuning.SHIFT_RANGE * recorded.axis.band[0] * ("time_offset" not in settings.fixed)
    return Ranges(tilts, (-shift, shift), (1 - MAX_STRAIN, 1 + MAX_STRAIN))


def find_first_grain(
    overview: Overview, phases: Sequence[Reflections], ranges: Ranges, settings: Settings
) -> tuple[Instrument, Region] | None:
    """Find an instrument within the ranges on which a crystal is accepted, and that crystal."""
    recorded = overview.instrument
    if not phases or np.isnan(recorded.tilt_deg):
        return None
    for probe in _probes(overview):
        proposed = (
            one(probe.flattened(), recorded, phases, ranges) for one in (short_trials, trials)
        )
        for trial in itertools.chain.from_iterable(proposed):
            if trial.score < WORTH_FITTING:
                continue
            instrument, reference = trial.refined(probe, recorded, settings.fixed)
            free = Free.GRAIN | pulse_of(0, settings)
            fitted = fit(reference.on(instrument), reference.grain, free)
            if not judge(fitted, Criteria.of(overview.reduction, settings)).objection:
                pulse = fitted.pattern.sampling.pulse
                return replace(instrument, pulse=pulse), replace(reference, grain=fitted.grain)
    return None


def _slip_in_probes(
    overview: Overview, phases: Sequence[Reflections], proposed: Proposal, settings: Settings
) -> Slipped | None:
    """Seek a large slip in the plain patterns, since it leaves no crystal, or two for each."""
    if not phases or "poses" in settings.fixed or overview.instrument.sampling.is_short:
        return None
    if proposed.with_grains and not any_vanishes(proposed.instrument, proposed.with_grains):
        return None
    for probe in _probes(overview):
        flattened = probe.flattened()
        found = likely_crystals(whiten(flattened), phases, first_guesses(flattened)[0])[:1]
        clear = [
            Region("probe", probe, one) for one, sigmas in found if sigmas > tuning.SIGNIFICANT
        ]
        if slipped := large_slip(overview.instrument, clear):
            return slipped
    return None


def _probes(overview: Overview) -> Iterator[Pattern]:
    probes = itertools.islice(overview.probes(per_aperture=1), tuning.FIRST_GRAIN_PROBES)
    return filter(may_hold_sinusoids, probes)


def _converge(
    overview: Overview,
    proposed: Proposal,
    instrument: Instrument,
    references: list[Region],
    search: Search,
    settings: Settings,
    must_search: bool = False,
) -> tuple[Proposal, Survey]:
    """Measure and search in turn, until the search ran on an instrument that needs little more."""
    searches = 0
    while True:
        may_slip = "poses" not in settings.fixed and searches < tuning.MOST_SEARCHES
        geometry = _with_slips(overview.instrument, instrument, references, settings, may_slip)
        instrument, searched = geometry.instrument, proposed.instrument
        must_search |= not np.array_equal(instrument.slips, searched.slips)
        tracks, mounting = _mounting(
            overview, geometry, None if must_search else proposed, settings
        )
        if mounting:
            instrument = replace(instrument, mounting=mounting.used)
        if "poses" not in settings.fixed:
            instrument = with_shifts(instrument, tracks, may_add=may_slip and not must_search)
            must_search |= not np.array_equal(instrument.slips, searched.slips)
        now = instrument, geometry.references[0]
        settled = not (must_search or _differ(now, (searched, references[0])))
        if settled or searches == tuning.MOST_SEARCHES:
            # Bodies and projections stay where the last search put them.
            instrument = replace(geometry.instrument, mounting=searched.mounting)
            moved = _moved_to(proposed, instrument, _growth(references, geometry))
            return moved, Survey(overview.instrument, geometry, mounting)
        dilation = median_dilation(one.grain for one in geometry.references)
        again = search(replace(overview.on(instrument), dilation=dilation))
        searches, must_search = searches + 1, False
        if not again.with_grains:
            return proposed, Survey(overview.instrument)
        proposed, instrument = again, again.instrument
        references = proposed.with_grains[: tuning.REFERENCES_WHEN_MISALIGNED]


def _with_slips(
    recorded: Instrument,
    instrument: Instrument,
    references: list[Region],
    settings: Settings,
    may_slip: bool,
) -> Geometry:
    """Give the geometry, with each further slip that the dips show."""
    while True:
        may_slip = may_slip and len(instrument.slips) < tuning.MOST_SLIPS
        if not (slipped := may_slip and large_slip(instrument, references)):
            geometry = _geometry_and_pulse(recorded, instrument, references, settings)
            if not (slipped := may_slip and small_slip(geometry)):
                return geometry
        may_slip = len(slipped[0].slips) > len(instrument.slips)
        instrument, references = slipped


def _geometry_and_pulse(
    recorded: Instrument, instrument: Instrument, references: list[Region], settings: Settings
) -> Geometry:
    geometry = refine_geometry(recorded, instrument, references, settings.fixed)
    if "pulse" in settings.fixed:
        return geometry
    instrument, clearest = geometry.instrument, geometry.references[0]
    pattern, grain = with_real_weight(clearest.on(instrument), clearest.grain), clearest.grain
    if not needs_wavelength_dependence(pattern, grain):
        return geometry
    # Another pulse has its centroid elsewhere, so all is measured again under it.
    fitted = fit(
        pattern, grain, Free.SHAPE | Free.PULSE | Free.WAVELENGTH_DEPENDENCE, tuning.PULSE_ROUNDS
    )
    sampling, growth = fitted.pattern.sampling, fitted.grain.dilation / grain.dilation
    is_free = "time_offset" not in settings.fixed
    shift = (sampling.axis.band[0] - instrument.axis.band[0]) * is_free
    instrument = replace(instrument, pulse=sampling.pulse, shift=instrument.shift + shift)
    references = []
    for one in geometry.references:
        dilated = replace(one.grain, ub=one.grain.ub / growth)
        references.append(replace(one, grain=fit(one.on(instrument), dilated, Free.GRAIN).grain))
    return refine_geometry(recorded, instrument, references, settings.fixed)


def _mounting(
    overview: Overview, geometry: Geometry, searched: Proposal | None, settings: Settings
) -> tuple[list[Array], MountingFit | None]:
    """Give the clearest crystals' tracks, and the detector's mounting that all tracks give."""
    instrument = geometry.instrument
    if not instrument.is_image:
        return [], None
    recorded, fixed = overview.instrument.mounting, settings.fixed
    reduction = replace(overview.reduction, instrument=instrument)
    clearest = geometry.references[: tuning.TRACKED_CRYSTALS]
    tracks = [track_of_reference(reduction, reference) for reference in clearest]
    rough = fit_mounting(instrument, recorded, tracks, fixed)
    if searched is None or rough is None or not rough.allows(searched.instrument):
        return tracks, rough
    # The search's own projections are free of other crystals, but whole only if it looked in place.
    projections = [one.grain.body.projection for one in searched.with_grains[: tuning.MOST_BODIES]]
    tracks = [
        projection_centres(one.amount, one.corners, instrument.pixels.shape) for one in projections
    ]
    mounting = fit_mounting(instrument, recorded, tracks, fixed) or rough
    return tracks[: tuning.TRACKED_CRYSTALS], mounting


def _differ(ours: tuple[Instrument, Region], theirs: tuple[Instrument, Region]) -> bool:
    """Say whether searches on two instruments would see other dips or other bodies.

    Each comes with the same region, whose grain should be the one that fits on it.
    """
    one, other = ours[0], theirs[0]
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * one.extent
    here, there = (each.pixels.origin + corners @ each.pixels.steps.T for each in (one, other))
    if np.linalg.norm(here - there, axis=1).max() > tuning.SETTLED_PIXELS * one.pixels.pitch:
        return True
    shifted = np.abs(one.poses - other.poses)[:, :2, 3].max()
    if len(one.slips) and shifted > tuning.SETTLED_PIXELS / 2 * one.pixels.pitch:
        return True
    after, before = (
        fit(region.on(each), region.grain, Free.LATTICE, 2) for each, region in (ours, theirs)
    )
    weight = after.overlay.weight
    gain = np.vdot(weight, before.overlay.residual**2 - after.overlay.residual**2)
    return bool(abs(gain) > tuning.SETTLED_MISFIT * np.vdot(weight, after.pattern.signal**2))


def _moved_to(proposed: Proposal, instrument: Instrument, growth: float) -> Proposal:
    """Move the regions to a slightly corrected instrument, with their grains following it.

    Under another pulse all cells seem larger by `growth`, which may be more than a dip's width.
    """
    before = proposed.instrument
    if instrument.pulse == before.pulse and instrument.same_geometry(before):
        return proposed
    moved = proposed.on(instrument)
    return replace(
        moved, regions=[_refined(one, growth) if one.grain else one for one in moved.regions]
    )


def _refined(region: Region, growth: float) -> Region:
    flattened = region.pattern.flattened()
    grain = fit(flattened, replace(region.grain, ub=region.grain.ub / growth), Free.LATTICE).grain
    # Refined poses may favour the other reading, but a field holds only for its own.
    return replace(region, grain=grain if grain.field else best_readings(flattened, grain)[0])
