"""Narrow all beam directions down to the few that fit a spectrum best."""

from functools import partial

import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip._helpers.threads import map_if_idle
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import Reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.fitting.spectra.contrast import Contrast
from braggdip.fitting.spectra.profile_fit import ProfileFit, Sighting, fit_profile
from braggdip.instrument.pulse import Pulse
from braggdip.model.dips import DipShape, optical_thickness
from braggdip.model.grain import Grain
from braggdip.propose.direction_grid import DirectionScorer, distinct

_CANDIDATES, _FINALISTS = 240, 7  # those that are drawn, and those that are worth a fit
FIRST_ROUNDS, _LAST_ROUNDS = 6, 20  # enough to rank a rival, and to settle the leader
SAME_WIDTHS = 4  # beams closer than this many dip widths are one solution


def best_fits(contrast: Contrast, reflections: Reflections) -> list[ProfileFit]:
    """Give the best direction, then its rivals, each fitted with the same freedom."""
    roughly = partial(fit_profile, contrast, rounds=FIRST_ROUNDS)
    fits = map_if_idle(roughly, _starts(contrast, reflections))
    leader = max(fits, key=lambda fit: fit.correlation).model
    # The other settings of the lattice put their dips in the same places, at other depths.
    for beam in other_settings(leader.beam, reflections.phase):
        fits.append(fit_profile(contrast, leader._replace(beam=beam), _LAST_ROUNDS))
    fits.append(fit_profile(contrast, leader, _LAST_ROUNDS))
    fits.sort(key=lambda fit: -fit.correlation)
    beams = np.array([fit.model.beam for fit in fits])
    return [fits[n] for n in _apart(contrast, reflections.phase, beams, len(fits))]


def other_settings(beam: Array, phase: Phase) -> Array:
    """Give the beam [n, 3] as each other setting of the lattice would index it."""
    return unit(phase.reciprocal_basis @ symmetry_of(phase).twin_laws @ phase.basis.T @ beam)


def is_among(beam: Array, others: Array, phase: Phase, radians: float) -> bool:
    """Say whether a beam lies this close to an equivalent of one of the others [n, 3]."""
    return bool((np.abs(symmetry_of(phase).rotations @ beam @ others.T) > np.cos(radians)).any())


def _apart(contrast: Contrast, phase: Phase, beams: Array, most: int) -> list[int]:
    return distinct(beams, symmetry_of(phase).rotations, SAME_WIDTHS * contrast.width, most)


def _starts(contrast: Contrast, reflections: Reflections) -> list[Sighting]:
    """Rank the grid's favourites again by their drawn profiles, in which dips can blend."""
    scorer = DirectionScorer(
        contrast.axis, contrast.values[None], contrast.weight, contrast.width, reflections
    )
    beams, scales = scorer.likely_directions(_CANDIDATES)
    (shape, pulse), correlations = _first_shape(contrast, reflections), np.empty(len(beams))
    basis = reflections.phase.reciprocal_basis
    grains = {scale: Grain(reflections, basis / scale, shape) for scale in np.unique(scales)}
    for scale, grain in grains.items():
        drawn = contrast.drawn(grain, beams[scales == scale], pulse)
        correlations[scales == scale] = contrast.correlation(drawn)
    order = np.argsort(-correlations, kind="stable")
    order = order[_apart(contrast, reflections.phase, beams[order], _FINALISTS)]
    return [Sighting(grains[scales[n]], beams[n], pulse) for n in order]


def _first_shape(contrast: Contrast, reflections: Reflections) -> tuple[DipShape, Pulse]:
    """Share the dips' width between mosaic and pulse, and half saturate the stronger dips."""
    cutoffs, mosaic = 2 * reflections.spacing, 0.5 * contrast.width
    middle = min(
        np.exp(np.average(np.log(contrast.axis.centres), weights=contrast.weight)), cutoffs.max()
    )
    peaks = optical_thickness(reflections.power, cutoffs, middle, 0.7 * cutoffs * mosaic)
    thickness = 1 / float(np.quantile(peaks[cutoffs >= middle], 0.75))
    return DipShape(thickness, mosaic, ceiling=0.8), Pulse(mosaic, 0.7 * mosaic)
