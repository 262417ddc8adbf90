"""From one region's pattern to its grain: dips, sinusoids, orientation, refinement, verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.reflections import Reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.fitting.acceptance import judge, significance
from braggdip.fitting.dips.centres import LatticeFit, fit_to_dips
from braggdip.fitting.dips.comparison import compare
from braggdip.fitting.dips.locate import DipMeasurement, LocatedDips, locate
from braggdip.fitting.dips.profiles import Free
from braggdip.fitting.fit import Fit, first_guesses, fit
from braggdip.fitting.indexing.ambiguity import NEARLY_FLAT, choose_setting, rivals_of
from braggdip.fitting.indexing.identify import polish
from braggdip.fitting.indexing.sinusoids import index_sinusoids
from braggdip.fitting.sinusoids.fit import FittedSinusoids, fit_all
from braggdip.fitting.sinusoids.unguided import trace_unguided
from braggdip.fitting.sinusoids.whitening import WhitenedPattern, whiten
from braggdip.instrument.sampling import Sampling
from braggdip.model.grain import Grain, Verdict
from braggdip.model.lattice import invert
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.schemas import Settings

_SAME_LATTICE = 0.03  # of the elements of one UB over the other
_LINEAR = 1e-3  # a change of UB this small needs no second step
_ON_CURVE = 0.005  # root mean square miss of a sinusoid, over its own length


@dataclass(frozen=True, eq=False)
class TracedDips:
    """A pattern's dips, and the sinusoids that were fitted to them."""

    measurement: DipMeasurement
    sinusoids: FittedSinusoids


@dataclass(frozen=True, eq=False)
class IndexedGrain:
    """A crystal that passed the tests."""

    crystal: Grain
    fit: LatticeFit
    dips: LocatedDips  # those that it was refined on
    verdict: Verdict
    alternative_ubs: tuple[Array, ...]  # that fit as well
    is_guide: bool  # whether it is the crystal that guided the dips
    g_of_sinusoid: Array  # [sinusoid, 3] its reflection that each is, in 1/Å; zeros for none


def trace_dips(flattened: FlattenedPattern, guide: Grain | None) -> TracedDips:
    """Locate the dips near a guide's curves, or else near those that the pattern shows by itself.

    Each sinusoid is then fitted to its own dips alone, with all components of d free.
    """
    model, flattened = (guide, flattened) if guide else trace_unguided(flattened)
    measurement = locate(compare(flattened, model))
    return TracedDips(measurement, fit_all(measurement.dips, flattened.sampling.beams))


def index_region(
    flattened: FlattenedPattern,
    traced: TracedDips,
    phases: Sequence[Reflections],
    guide: Grain | None,
    settings: Settings,
) -> IndexedGrain | None:
    """Index the sinusoids, refine that orientation on the dips, and test it.

    A short scan's few sinusoids may overrule its guide, but need not bear it out.
    """
    sampling, whitened = flattened.sampling, whiten(flattened)
    dilation = guide.dilation if guide else 1.0
    indexings = [
        (*index_sinusoids(traced.sinusoids, sampling, one, dilation), one) for one in phases
    ]
    ub, _, reflections = max(
        indexings,
        key=lambda one: (one[1], bool(guide and guide.phase == one[2].phase)),
        default=(None, 0, None),
    )
    if ub is not None and reflections is not None:
        relabelled = _in_setting_of(guide, reflections, ub, sampling) if guide else None
        if relabelled and not sampling.is_short:
            return _tested(flattened, whitened, traced, relabelled, None, settings)
        rival = None if relabelled else _rival(flattened, whitened, reflections, ub, settings)
        grain = rival and _tested(flattened, whitened, traced, rival.grain, rival.located, settings)
        # A near miss borrows some dips of the real crystal, so a rival must beat the search's.
        if grain and not (guide and grain.verdict.significance < significance(whitened, guide)):
            return grain
    if guide and sampling.is_short:
        return _tested(flattened, whitened, traced, guide, None, settings)
    return None


def _rival(
    flattened: FlattenedPattern,
    whitened: WhitenedPattern,
    reflections: Reflections,
    ub: Array,
    settings: Settings,
) -> Fit | None:
    """For a lattice along whose curves no dips have been sought yet."""
    crystal = polish(whitened, Grain(reflections, ub, first_guesses(flattened)[0]))
    # Without atoms any supercell fits, once its absent reflections are measured as weak.
    if not crystal.phase.sites:
        plain = fit(flattened, crystal, Free.LATTICE)
        if not judge(whitened, plain.grain, plain.located, settings).accepted:
            return None
    crystal = choose_setting(flattened, fit(flattened, crystal, Free.GRAIN).grain).crystal
    return fit(flattened, crystal, Free.GRAIN)


def _tested(
    flattened: FlattenedPattern,
    whitened: WhitenedPattern,
    traced: TracedDips,
    crystal: Grain,
    own_dips: DipMeasurement | None,
    settings: Settings,
) -> IndexedGrain | None:
    """Without dips of its own, the crystal is the guide and has the traced ones."""
    sampling, curves = flattened.sampling, traced.sinusoids
    measurement = own_dips or traced.measurement
    lattice = fit_to_dips(crystal, measurement.dips, sampling)
    if _apart(lattice.ub, crystal.ub) > _LINEAR:
        lattice = fit_to_dips(replace(crystal, ub=lattice.ub), measurement.dips, sampling)
    crystal = replace(crystal, ub=lattice.ub)
    verdict = judge(whitened, crystal, measurement, settings)
    if not verdict.accepted:
        return None
    choice = choose_setting(flattened, crystal)
    alternatives = choice.alternatives
    if choice.crystal is not crystal:  # the dips are indexed in one setting, so neither is sure
        alternatives = rivals_of(crystal, (choice.crystal.ub, *alternatives), sampling)
    g = (
        _nearest_reflections(curves, crystal, sampling)
        if own_dips
        else crystal.g_of(curves.reflection, curves.sign)
    )
    return IndexedGrain(crystal, lattice, measurement.dips, verdict, alternatives, not own_dips, g)


def _in_setting_of(
    guide: Grain, reflections: Reflections, ub: Array, sampling: Sampling
) -> Grain | None:
    """If the lattice is the guide's, the crystal with the hkl by which the dips are labelled."""
    if reflections.phase != guide.phase:
        return None
    symmetry = symmetry_of(guide.phase)
    settings = np.r_[[np.eye(3)], symmetry.twin_laws][:, None] @ symmetry.laue
    options = ub @ settings.reshape(-1, 3, 3)
    if sampling.flatness < NEARLY_FLAT:
        options = np.r_[options, sampling.half_turn @ options]
    apart = _apart(options, guide.ub)
    return replace(guide, ub=options[apart.argmin()]) if apart.min() < _SAME_LATTICE else None


def _apart(ubs: Array, other: Array) -> Array:
    return np.abs(ubs @ np.linalg.inv(other) - np.eye(3)).max(axis=(-2, -1))


def _nearest_reflections(curves: FittedSinusoids, crystal: Grain, sampling: Sampling) -> Array:
    g = np.r_[crystal.g, -crystal.g]
    misses = np.sqrt((((curves.d[:, None] - invert(g)) @ sampling.beams.T) ** 2).mean(axis=-1))
    on_curve = misses.min(axis=1) < _ON_CURVE * np.linalg.norm(curves.d, axis=1)
    return g[misses.argmin(axis=1)] * on_curve[:, None]
