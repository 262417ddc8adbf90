"""From one region's pattern to its grain: dips, sinusoids, orientation, refinement, verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.reflections import Reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.fitting.indexing.sinusoids import index_sinusoids
from braggdip.fitting.sinusoids.fit import FittedSinusoids, fit_all
from braggdip.fitting.sinusoids.unguided import trace_unguided
from braggdip.fitting.spectra.outcome import Match
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.sampling import ENOUGH_DIRECTIONS, NEARLY_FLAT, Sampling
from braggdip.model.grain import NO_GRAIN, Grain
from braggdip.propose.identify import polish
from braggdip.propose.whitening import whiten
from braggdip.reduction.pattern import FlattenedPattern, Pattern
from braggdip.refine.centres import fit_to_dips
from braggdip.refine.fit import Fit, first_guesses, fit
from braggdip.refine.locate import DipMeasurement
from braggdip.refine.profiles import Free
from braggdip.select.ambiguity import best_readings, rivals_of
from braggdip.select.journal import Rejection
from braggdip.select.rules import NOT_BORNE_OUT, OVERRULED, Criteria, judge, with_rules

_LINEAR = 1e-3  # a change of UB this small needs no second step
# Where the beams lie in one plane, a vector near it has its third component from a square root.
# That fixes a lattice only so well.
_ROUGHLY = 0.07
_ENOUGH_SINUSOIDS = 6  # to index: three fix a lattice, and as many again confirm it


@dataclass(frozen=True, eq=False)
class Region:
    """A place in the sample, and its measured pattern."""

    name: str
    pattern: Pattern
    grain: Grain = NO_GRAIN  # as it is proposed, until `index_region` has judged it
    centre: Array | None = None  # in the sample frame, for a region that was placed there
    match: Match | None = None  # of its profile, in a scan with one beam direction

    def on(self, instrument: Instrument) -> FlattenedPattern:
        """Give the region's pattern as a trial instrument would read it."""
        return self.pattern.on(instrument).flattened()


@dataclass(frozen=True, eq=False, kw_only=True)
class TracedRegion(Region):
    """A region with its dips, and the sinusoids that were fitted to them."""

    located: DipMeasurement
    sinusoids: FittedSinusoids
    disputed: bool = False  # whether those gave another answer than the proposal
    is_borne_out: bool = False  # whether they gave its grain by themselves
    rejected: tuple[Rejection, ...] = ()


def trace_region(region: Region) -> TracedRegion:
    """Locate the dips near its grain's curves, or else near those that the pattern shows by itself.

    Each sinusoid is then fitted to its own dips alone, with all components of d free.
    """
    flattened = region.pattern.flattened()
    grain, flattened = (region.grain, flattened) if region.grain else trace_unguided(flattened)
    located = Fit(flattened, grain).located
    sinusoids = fit_all(located.dips, flattened.sampling.beams)
    given = region.name, region.pattern, region.grain, region.centre, region.match
    return TracedRegion(*given, located=located, sinusoids=sinusoids)


def index_region(
    region: TracedRegion, phases: Sequence[Reflections], criteria: Criteria
) -> TracedRegion:
    """Index the sinusoids, refine that orientation on the dips, and give the verdict.

    Where the sinusoids are too few or too faint to be indexed, the proposal is judged without them.
    """
    flattened, proposal = region.pattern.flattened(), region.grain
    indexed = _indexed(region, flattened, phases)
    if relabelled := _in_setting_of(proposal, indexed, flattened.sampling):
        start = proposal if flattened.sampling.is_short else relabelled
        return _judged(replace(region, is_borne_out=True), start, flattened, criteria)
    clear = np.count_nonzero(region.sinusoids.dip_count >= ENOUGH_DIRECTIONS)
    if not proposal:
        own = region
    elif flattened.sampling.is_short or clear < _ENOUGH_SINUSOIDS:
        own = _judged(region, proposal, flattened, criteria)
    else:
        own = _without_grain(region, Rejection.of(proposal, NOT_BORNE_OUT))
    if not (indexed and (rival := _rival(flattened, indexed, criteria))):
        return own
    traced = replace(trace_region(replace(region, grain=rival)), is_borne_out=True)
    other = _judged(traced, rival, flattened, criteria)
    # A near miss borrows some dips of the real crystal, so a rival must beat the proposal.
    if not other.grain or (
        proposal
        and other.grain.verdict.significance
        < judge(Fit(flattened, proposal), criteria).significance
    ):
        return own
    overruled = (Rejection.of(proposal, OVERRULED),) if proposal else ()
    return replace(other, disputed=True, rejected=overruled)


def _judged(
    region: TracedRegion, start: Grain, flattened: FlattenedPattern, criteria: Criteria
) -> TracedRegion:
    sampling, located, searched = flattened.sampling, region.located, start.verdict.significance
    grain = fit_to_dips(start, located.dips, sampling)
    if not start.is_near(grain.ub, _LINEAR):
        grain = fit_to_dips(grain, located.dips, sampling)
    # The search knew the neighbours, so its measure stands. A bent grain's was without its field.
    if region.is_borne_out and math.isfinite(searched) and not grain.field:
        verdict = with_rules(searched, grain, located.completeness, criteria)
    else:
        verdict = judge(Fit(flattened, grain), criteria)
        if searched < verdict.significance and not grain.field:
            verdict = replace(verdict, significance=searched)
    grain = replace(grain, verdict=verdict)
    if verdict.objection:
        return _without_grain(region, Rejection.of(grain))
    # The dips are labelled in one setting, so if another fits better, neither is sure.
    others = [one.ub for one in best_readings(flattened, grain) if not grain.is_near(one.ub)]
    return replace(region, grain=replace(grain, alternatives=rivals_of(grain, others, sampling)))


def _without_grain(region: TracedRegion, why: Rejection) -> TracedRegion:
    return replace(region, grain=NO_GRAIN, disputed=True, rejected=(why,))


def _indexed(
    region: TracedRegion, flattened: FlattenedPattern, phases: Sequence[Reflections]
) -> Grain:
    """Give the lattice that indexes the most sinusoids; in a tie, that of the proposal's phase."""
    proposal, options = region.grain, []
    for one in phases:
        ub, count = index_sinusoids(region.sinusoids, flattened.sampling, one, proposal.dilation)
        if ub is not None:
            grain = Grain(one, ub, first_guesses(flattened)[0])
            options.append((count, proposal.phase == one.phase, grain))
    return max(options, key=lambda option: option[:2])[2] if options else NO_GRAIN


def _rival(flattened: FlattenedPattern, indexed: Grain, criteria: Criteria) -> Grain:
    """Fit a lattice along whose curves no dips have been sought yet."""
    grain = polish(whiten(flattened), indexed)
    # Without atoms any supercell fits, once its absent reflections are measured as weak.
    if not grain.phase.sites and judge(fit(flattened, grain, Free.LATTICE), criteria).objection:
        return NO_GRAIN
    grain = best_readings(flattened, fit(flattened, grain, Free.GRAIN).grain)[0]
    return fit(flattened, grain, Free.GRAIN).grain


def _in_setting_of(proposal: Grain, indexed: Grain, sampling: Sampling) -> Grain:
    """Give the indexed lattice in the proposal's setting, if the two are one."""
    if not proposal or indexed.phase != proposal.phase:
        return NO_GRAIN
    symmetry = symmetry_of(proposal.phase)
    settings = np.r_[[np.eye(3)], symmetry.twin_laws][:, None] @ symmetry.laue
    options = indexed.ub @ settings.reshape(-1, 3, 3)
    if is_flat := sampling.flatness < NEARLY_FLAT:
        options = np.r_[options, sampling.half_turn @ options]
    nearest = options[np.linalg.norm(options - proposal.ub, axis=(1, 2)).argmin()]
    if proposal.is_near(nearest):
        return replace(proposal, ub=nearest)
    return proposal if is_flat and proposal.is_near(nearest, _ROUGHLY) else NO_GRAIN
