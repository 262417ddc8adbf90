"""From one region's pattern to its grain: dips, sinusoids, orientation, refinement, verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.reflections import Reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.fitting.acceptance import judge, significance
from braggdip.fitting.dips.centres import fit_to_dips
from braggdip.fitting.dips.locate import DipMeasurement
from braggdip.fitting.dips.profiles import Free
from braggdip.fitting.fit import Fit, first_guesses, fit
from braggdip.fitting.indexing.ambiguity import NEARLY_FLAT, best_readings, rivals_of
from braggdip.fitting.indexing.identify import polish
from braggdip.fitting.indexing.sinusoids import index_sinusoids
from braggdip.fitting.sinusoids.fit import FittedSinusoids, fit_all
from braggdip.fitting.sinusoids.unguided import trace_unguided
from braggdip.fitting.sinusoids.whitening import WhitenedPattern, whiten
from braggdip.fitting.spectra.outcome import Match
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.sampling import Sampling
from braggdip.model.grain import NO_GRAIN, Grain
from braggdip.reduction.pattern import FlattenedPattern, Pattern
from braggdip.schemas import Settings

_LINEAR = 1e-3  # a change of UB this small needs no second step
# Where the beams lie in one plane, a vector near it has its third component from a square root.
# That fixes a lattice only so well.
_ROUGHLY = 0.07


@dataclass(frozen=True, eq=False)
class Region:
    """A place in the sample, and its measured pattern."""

    name: str
    pattern: Pattern
    grain: Grain = NO_GRAIN  # as it is proposed, until `index_region` has judged it
    centre: Array | None = None  # in the sample frame, for a region that was placed there
    match: Match | None = None  # of its profile, in a scan with one beam direction

    def on(self, instrument: Instrument) -> FlattenedPattern:
        """Its pattern, as a trial instrument would read it."""
        return self.pattern.on(instrument).flattened()


@dataclass(frozen=True, eq=False, kw_only=True)
class TracedRegion(Region):
    """With its dips, and the sinusoids that were fitted to them."""

    located: DipMeasurement
    sinusoids: FittedSinusoids
    disputed: bool = False  # whether those gave another answer than the proposal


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
    region: TracedRegion, phases: Sequence[Reflections], settings: Settings
) -> TracedRegion:
    """Index the sinusoids, refine that orientation on the dips, and judge it.

    A short scan's few sinusoids may overrule the proposal, but need not bear it out.
    """
    flattened, proposal = region.pattern.flattened(), region.grain
    sampling, whitened = flattened.sampling, whiten(flattened)

    def judged(traced: TracedRegion, start: Grain) -> TracedRegion:
        grain = fit_to_dips(start, traced.located.dips, sampling)
        if not start.is_near(grain.ub, _LINEAR):
            grain = fit_to_dips(grain, traced.located.dips, sampling)
        if not (verdict := judge(whitened, grain, traced.located, settings)).accepted:
            return rejected
        # The dips are labelled in one setting, so if another fits better, neither is sure.
        others = [one.ub for one in best_readings(flattened, grain) if not grain.is_near(one.ub)]
        rivals = rivals_of(grain, others, sampling)
        return replace(traced, grain=replace(grain, verdict=verdict, alternatives=rivals))

    rejected = replace(region, grain=NO_GRAIN, disputed=bool(proposal))
    indexed = _indexed(region, flattened, phases)
    relabelled = _in_setting_of(proposal, indexed, sampling)
    if relabelled and not sampling.is_short:
        return judged(region, relabelled)
    if indexed and not relabelled and (rival := _rival(flattened, whitened, indexed, settings)):
        other = judged(trace_region(replace(region, grain=rival)), rival)
        # A near miss borrows some dips of the real crystal, so a rival must beat the proposal.
        if other.grain and not (
            proposal and other.grain.verdict.significance < significance(whitened, proposal)
        ):
            return replace(other, disputed=True)
    return judged(region, proposal) if proposal and sampling.is_short else rejected


def _indexed(
    region: TracedRegion, flattened: FlattenedPattern, phases: Sequence[Reflections]
) -> Grain:
    """The lattice that indexes the most sinusoids; in a tie, that of the proposal's phase."""
    proposal, options = region.grain, []
    for one in phases:
        ub, count = index_sinusoids(region.sinusoids, flattened.sampling, one, proposal.dilation)
        if ub is not None:
            grain = Grain(one, ub, first_guesses(flattened)[0])
            options.append((count, proposal.phase == one.phase, grain))
    return max(options, key=lambda option: option[:2])[2] if options else NO_GRAIN


def _rival(
    flattened: FlattenedPattern, whitened: WhitenedPattern, indexed: Grain, settings: Settings
) -> Grain:
    """For a lattice along whose curves no dips have been sought yet."""
    grain = polish(whitened, indexed)
    # Without atoms any supercell fits, once its absent reflections are measured as weak.
    if not grain.phase.sites:
        plain = fit(flattened, grain, Free.LATTICE)
        if not judge(whitened, plain.grain, plain.located, settings).accepted:
            return NO_GRAIN
    grain = best_readings(flattened, fit(flattened, grain, Free.GRAIN).grain)[0]
    return fit(flattened, grain, Free.GRAIN).grain


def _in_setting_of(proposal: Grain, indexed: Grain, sampling: Sampling) -> Grain:
    """If the two are one lattice, the indexed one with the hkl by which the dips are labelled."""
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
