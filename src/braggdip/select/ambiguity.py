"""Choose between orientations whose dips fall in the same, or nearly the same, places."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.beams import orientations_along
from braggdip.crystal.orientation import misorientation
from braggdip.crystal.symmetry import symmetry_of
from braggdip.instrument.goniometer import STEP_ERROR_DEG
from braggdip.instrument.sampling import NEARLY_FLAT, Sampling
from braggdip.model.grain import Grain
from braggdip.model.lattice import USUAL_STRAIN
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.refine.comparison import compare
from braggdip.refine.fit import fit
from braggdip.refine.profiles import Free

_EXACTLY_FLAT = 1e-6  # but for rounding
_SAME_WIDTHS = 0.25  # two refinements of one orientation end closer than this
_TIED_CHI_SQUARED, _DECISIVE_CHI_SQUARED = 1.0, 25.0  # one standard deviation, and five
# The data must also lie this far toward one model, from halfway between the two. A grain that is
# twinned in itself, or a poor structure model, fails that however good the counts are.
_DECISIVE_SHARE = 0.3


def best_readings(flattened: FlattenedPattern, crystal: Grain) -> list[Grain]:
    """Give the orientation and setting that fit best, then those that the dips cannot rule out."""
    sampling, rotations = flattened.sampling, [np.eye(3)]
    if others := _other_readings(crystal, sampling):
        # All are refined, or the others would win by that alone.
        own, *others = (fit(flattened, one, Free.LATTICE, 2).grain for one in (crystal, *others))
        crystal, *tied = _leading(flattened, [own, *_new(others, [own], sampling)])
        rotations += [one.ub @ np.linalg.inv(crystal.ub) for one in tied]
    twins = [replace(crystal, ub=crystal.ub @ law) for law in symmetry_of(crystal.phase).twin_laws]
    settings = _leading(flattened, [crystal, *twins])
    return [replace(one, ub=rotation @ one.ub) for one in settings for rotation in rotations]


def rivals_of(crystal: Grain, ubs: Sequence[Array], sampling: Sampling) -> tuple[Array, ...]:
    """Give those UB matrices that are new, with the rotations that the beams leave open."""
    kept = [crystal]
    if sampling.is_short:  # whose dips cannot rule out what the stage's own error would explain
        rotations = _rotations_within(crystal, sampling.beams, np.radians(2 * STEP_ERROR_DEG))
        ubs = [*ubs, *(rotations @ crystal.ub)]
    if sampling.is_ambiguous:  # the first rival, even if the crystal's symmetry has that rotation
        kept.append(replace(crystal, ub=sampling.half_turn @ crystal.ub))
        ubs = [*ubs, *(sampling.half_turn @ ub for ub in ubs)]
    kept += _new([replace(crystal, ub=ub) for ub in ubs], kept, sampling)
    return tuple(one.ub for one in kept[1:])


def _other_readings(crystal: Grain, sampling: Sampling) -> list[Grain]:
    """Rotate a crystal so that every beam lies nearly along an equivalent of its direction.

    A half turn does that for beams in one plane. For a few beams, right angles between them allow
    further rotations, and so may chance.
    """
    rotations = [sampling.half_turn] if _EXACTLY_FLAT < sampling.flatness < NEARLY_FLAT else []
    if sampling.is_short:
        rotations += list(_rotations_within(crystal, sampling.beams[sampling.spaced], NEARLY_FLAT))
    turned = [replace(crystal, ub=rotation @ crystal.ub) for rotation in rotations]
    return _new(turned, [crystal], sampling)


def _rotations_within(crystal: Grain, beams: Array, tolerance: float) -> Array:
    """Find rotations [n, 3, 3] that keep each beam so near an equivalent, the nearest first."""
    found, misses = orientations_along(beams @ crystal.orientation, beams, crystal.phase, tolerance)
    return np.asarray(found[np.argsort(misses)] @ crystal.orientation.T)


def _new(crystals: Sequence[Grain], known: list[Grain], sampling: Sampling) -> list[Grain]:
    """Keep the crystals that repeat neither a known one nor an earlier one."""
    kept: list[Grain] = []
    for one in crystals:
        others = np.array([other.orientation for other in known + kept])
        apart = np.radians(misorientation(one.orientation, others, one.phase).min())
        if apart > _SAME_WIDTHS * one.shape.blur(sampling.pulse):
            kept.append(one)
    return kept


def _leading(flattened: FlattenedPattern, options: list[Grain]) -> list[Grain]:
    """Give the option that fits best, and then those that the dips cannot rule out beside it."""
    if len(options) == 1:
        return options
    comparisons = [compare(flattened, option) for option in options]
    weight = max((comparison.weight for comparison in comparisons), key=np.sum)
    costs = [
        (weight * comparison.residual**2).sum(dtype=float)
        + ((option.unstraining / USUAL_STRAIN) ** 2).sum()
        for option, comparison in zip(options, comparisons, strict=True)
    ]
    costs[0] -= _TIED_CHI_SQUARED
    order = np.argsort(costs, kind="stable")

    def is_tied(best: int, other: int) -> bool:
        apart = (weight * (comparisons[best].residual - comparisons[other].residual) ** 2).sum()
        return bool(
            costs[other] - costs[best] < max(_DECISIVE_CHI_SQUARED, _DECISIVE_SHARE * apart)
        )

    return [options[n] for n in order if is_tied(order[0], n)]
