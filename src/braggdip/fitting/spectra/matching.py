"""The beam's direction in the crystals on one ray, from the whole profile of its spectrum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import list_reflections
from braggdip.fitting.spectra.contrast import Contrast
from braggdip.fitting.spectra.fibre import fibre_beside
from braggdip.fitting.spectra.finalists import SAME_WIDTHS, best_fits, is_among, other_settings
from braggdip.fitting.spectra.judging import (
    DECISIVE,
    Contest,
    IndexedProfile,
    fault_of,
    own_model,
)
from braggdip.fitting.spectra.outcome import (
    WHOLLY_EXPLAINED,
    Match,
    as_texture,
    is_likely,
    no_crystal,
    one_crystal,
    two_crystals,
    two_doubtful,
    unexplained_in,
)
from braggdip.fitting.spectra.picking import pick_dips
from braggdip.fitting.spectra.profile_fit import fit_profile
from braggdip.fitting.spectra.voting import index_spectrum
from braggdip.io.spectrum import Spectrum

_PARTLY_EXPLAINED = 0.25  # which even the clearer of two equal crystals, or a fibre's grain, passes
# Two crystals are fitted in turn while that gains this lead over chance, in standard deviations.
_GAIN, _FEWEST_TURNS, _MOST_TURNS = 0.7, 3, 6


def index_profile(
    wavelengths: ArrayLike, transmission: ArrayLike, phase: Phase, errors: ArrayLike | None = None
) -> IndexedProfile | None:
    """Find the beam's direction in a crystal from the whole profile of its spectrum.

    Args:
        wavelengths: [n] centres of the bins in Å, which may be uneven and in any order.
        transmission: [n] or counts, if the source is smooth. NaN values are skipped.
        phase: The crystal's phase. Its cell may be off by up to 1%.
        errors: [n] standard deviations. Default: from the scatter.

    Returns:
        None unless one direction fits far better than chance. Of two crystals, the clearer.

    Example:
        >>> edges = result.patterns.wavelength_edges
        >>> wavelengths = (edges[1:] + edges[:-1]) / 2
        >>> spectrum = result.patterns.transmission[result.grains[0].region, 0]
        >>> found = braggdip.index_profile(wavelengths, spectrum, result.phases[0])
        >>> found.direction.shape, found.error_deg < 0.1
        ((3,), True)
    """
    spectrum = Spectrum.from_points(wavelengths, transmission, errors)
    crystal = match_spectrum(spectrum, [phase]).crystal
    if crystal is None:
        return None
    as_given = np.interp(np.asarray(wavelengths, float), spectrum.axis.centres, crystal.fitted)
    return replace(crystal, fitted=as_given)


def match_spectrum(
    spectrum: Spectrum,
    phases: Sequence[Phase],
    known: Sequence[IndexedProfile] = (),
    seeks_two: bool = True,
) -> Match:
    """Give the best crystals of any phase. One that is `known` from nearby spares the search."""
    if not phases:
        return Match("No crystal: no phase was given.")
    if not (contrasts := _contrasts(spectrum, phases)):
        return Match("No crystal: the spectrum shows nothing above its noise.")
    if (again := _seen_again(spectrum, contrasts, known)) and fault_of(again.best) is None:
        return one_crystal(again)
    if (first := _search(spectrum, contrasts)) is None:
        return Match(
            f"No crystal: the phase has too few reflections in this band.{unexplained_in(spectrum)}"
        )
    is_real = fault_of(first.best) is None or _voted_for(first)
    if not is_real and first.explained < _PARTLY_EXPLAINED:
        return no_crystal(first)
    fibre = fibre_beside(first)
    if fibre and (texture := as_texture(first, fibre, is_real)):
        return texture

    pair = _pair(first, phases) if seeks_two else []
    if pair and not any(fault_of(one.best) for one in pair):
        return two_crystals(pair)
    likely = [one.best for one in pair if one.best.significance > DECISIVE]
    if is_real:
        others = [one for one in likely if not _is_same(one, first)]
        return one_crystal(first, fibre, others[:1])
    return two_doubtful(likely) if len(likely) == 2 else no_crystal(first)


def _contrasts(spectrum: Spectrum, phases: Sequence[Phase]) -> dict[Phase, Contrast]:
    return {phase: found for phase in phases if (found := Contrast.of(spectrum, phase))}


def _search(
    spectrum: Spectrum, contrasts: dict[Phase, Contrast], beside: Contest | None = None
) -> Contest | None:
    """Give the contest of the most significant phase, without the crystal that won `beside` it."""
    contests = []
    for phase, contrast in contrasts.items():
        shortest, longest = contrast.axis.band
        # Rounded outward, so that like spectra share one list.
        listed = list_reflections(phase, max(shortest * 19 // 1, 1) / 20, float(np.ceil(longest)))
        if len(listed) >= 3:
            contests.append(Contest(spectrum, contrast, best_fits(contrast, listed)))
    # No model takes a crystal out wholly, and it fits its own trace best.
    contests = [one for one in contests if not (beside and _is_same(one.best, beside))]
    return max(
        contests, key=lambda one: (fault_of(one.best) is None, one.best.significance), default=None
    )


def _pair(first: Contest, phases: Sequence[Phase]) -> list[Contest]:
    """Seek two crystals in turn, each with the other's dips divided out."""
    found = [first]
    for turn in range(1, _MOST_TURNS + 1):
        rest = first.spectrum.divided_by(found[-1].passed)
        sought = phases if turn == 1 else [found[-2].best.phase]
        if (again := _search(rest, _contrasts(rest, sought), found[-1])) is None:
            return []
        if turn == 1 and first.explained > WHOLLY_EXPLAINED and again.best.significance < DECISIVE:
            return []
        found.append(again)
        is_stuck = turn > 1 and again.best.significance < found[-3].best.significance + _GAIN
        is_clear = turn >= _FEWEST_TURNS and not any(fault_of(one.best) for one in found[-2:])
        if is_clear or (is_stuck and (turn >= _FEWEST_TURNS or not is_likely(found[-2]))):
            break
    return sorted(found[-2:], key=lambda one: -one.best.significance)


def _is_same(found: IndexedProfile, other: Contest) -> bool:
    crystal = other.best
    near = max(SAME_WIDTHS * other.contrast.width, np.radians(crystal.mosaic_deg))
    beams = np.r_[[crystal.direction], other_settings(crystal.direction, crystal.phase)]
    return found.phase == crystal.phase and is_among(found.direction, beams, found.phase, near)


def _voted_for(contest: Contest) -> bool:
    """Say whether the dips' places alone prove the direction. Without atoms, depths are guesses."""
    found, spectrum = contest.best, contest.spectrum
    if found.phase.sites:
        return False
    voted = index_spectrum(pick_dips(spectrum.axis.centres, spectrum.transmission), found.phase)
    if voted is None:
        return False
    beams = np.r_[[voted.direction], other_settings(voted.direction, found.phase)]
    return is_among(found.direction, beams, found.phase, contest.contrast.width)


def _seen_again(
    spectrum: Spectrum, contrasts: dict[Phase, Contrast], known: Sequence[IndexedProfile]
) -> Contest | None:
    """Give the known crystal that explains this spectrum wholly, if any, fitted to it afresh."""

    def likeness(one: IndexedProfile) -> float:
        contrast = contrasts[one.phase]
        return float(contrast.correlation(own_model(one).drawn(contrast))[0])

    nearest = max((one for one in known if one.phase in contrasts), key=likeness, default=None)
    if nearest is None or nearest.ambiguous:
        return None
    contrast, (own, *rivals) = contrasts[nearest.phase], nearest._models
    fit = fit_profile(contrast, own, rounds=8)
    if fit.correlation**2 < WHOLLY_EXPLAINED * contrast.signal_share:
        return None
    others = (fit_profile(contrast, rival, rounds=1) for rival in rivals)
    return Contest(spectrum, contrast, [fit, *sorted(others, key=lambda one: -one.correlation)])
