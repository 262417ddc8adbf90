"""Whether the best fit to a spectrum is more than chance.

It must pass the measure of evidence, as any grain must. But one spectrum cannot show which dips are
a powder's or another phase's, and those give every direction some. So the best direction is no more
significant than its lead over its rivals.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip.crystal.phase import Phase
from braggdip.crystal.symmetry import in_sector
from braggdip.fitting.spectra.contrast import Contrast
from braggdip.fitting.spectra.finalists import SAME_WIDTHS, is_among, other_settings
from braggdip.fitting.spectra.profile_fit import ProfileFit, Sighting
from braggdip.io.spectrum import Spectrum
from braggdip.model.dips import FWHM_PER_SIGMA
from braggdip.model.lattice import invert
from braggdip.refine.fit import Fit
from braggdip.refine.profiles import WIDEST_MOSAIC
from braggdip.select.evidence import evidence_for, threshold_for

SIGNIFICANT = threshold_for(2e6)  # directions, times the scales and widths that each may take
DECISIVE = 2.0  # lead over another account of the same dips, in the same deviations
_LEAST_COMPLETENESS = 0.6  # more than the third that a twin shares, with room for blends
_PERFECT = 0.999  # no model is better than this correlation, however clean the spectrum
_DARKEST = 0.05  # by which a spectrum is divided
_RANDOM_BEAMS = unit(np.random.default_rng(0).normal(size=(200, 3)))


@dataclass(frozen=True, eq=False)
class IndexedProfile:
    """A spectrum, indexed by its whole profile. Directions are in the crystal frame."""

    phase: Phase
    direction: Array  #: [3] of the beam; any Laue equivalent fits as well
    error_deg: float  #: root mean square angle from the truth
    mosaic_deg: float  #: full width at half maximum, with the beam's divergence
    scale: float  #: of the wavelengths, over those that the cell predicts
    scale_error: float
    correlation: float  #: of the fitted with the measured profile, both over their baselines
    rival_direction: Array  #: [3] the best other direction
    rival_correlation: float
    ambiguous: bool  #: the rival is another setting of the lattice, and fits as well
    significance: float  #: standard deviations ahead of chance
    completeness: float  #: dips seen over dips clearly expected
    dip_count: int  #: fitted dips that stand clear of the noise, a blend counted as one
    fitted: Array  #: [bin] the fitted spectrum; NaN outside the band that was used
    wavelengths: Array  #: [dip] Å, descending: those that could be located one by one
    hkl: Array  #: [dip, 3]
    residuals: Array  #: [dip] observed minus calculated, Å
    _models: tuple[Sighting, ...] = field(repr=False)  # its own, then its rivals'


@dataclass(frozen=True, eq=False)
class Contest:
    """The directions of one phase that fit a spectrum best."""

    spectrum: Spectrum
    contrast: Contrast
    fits: list[ProfileFit]  # the best first

    @cached_property
    def best(self) -> IndexedProfile:
        return self.profile_of(self.fits[0])

    @property
    def explained(self) -> float:
        """The share of the signal, beside the noise, that the best fit accounts for."""
        return self.fits[0].correlation ** 2 / max(self.contrast.signal_share, 1e-9)

    @property
    def passed(self) -> Array:
        """What the best fit's dips let through, over their baseline, in the spectrum's own bins."""
        centres, fitted = self.contrast.axis.centres, self.fits[0].fitted
        return np.interp(self.spectrum.axis.centres, centres, 1 - fitted, 1, 1).clip(_DARKEST)

    def lead(self, one: ProfileFit, other: ProfileFit) -> float:
        """Give one fit's lead, in standard deviations of the correlations of random directions."""
        # Fisher's transform makes a correlation's scatter the same at any level.
        ours, theirs = np.arctanh(np.clip([one.correlation, other.correlation], 0, _PERFECT))
        return float(ours - theirs) / self._deviation

    @cached_property
    def _deviation(self) -> float:
        drawn = self.fits[0].model.drawn(self.contrast, _RANDOM_BEAMS)
        return float(self.contrast.correlation(drawn).std()) + 1e-9

    def profile_of(self, best: ProfileFit) -> IndexedProfile:
        spectrum, contrast = self.spectrum, self.contrast
        rivals, phase = [one for one in self.fits if one is not best], best.model.grain.phase
        model = best.model._replace(beam=in_sector(best.model.beam, phase))
        settings, near = other_settings(model.beam, phase), SAME_WIDTHS * contrast.width
        strangers = [one for one in rivals if not is_among(one.model.beam, settings, phase, near)]
        # The first of them may be a second crystal in the beam, so the next stands for chance.
        chance, rival = (strangers[:2] or [best])[-1], (rivals or [best])[0]
        seen = Fit(contrast.pattern(model.beam, model.pulse), model.grain)
        wavelengths, hkl, residuals = _single_dips(seen)
        used = contrast.weight > 0
        fitted = (contrast.baseline * (1 - best.fitted))[used]
        return IndexedProfile(
            phase=phase,
            direction=model.beam,
            error_deg=float(np.degrees(best.direction_error)),
            mosaic_deg=float(np.degrees(model.grain.shape.mosaic) * FWHM_PER_SIGMA),
            scale=model.grain.dilation,
            scale_error=best.scale_error,
            correlation=best.correlation,
            rival_direction=in_sector(rival.model.beam, phase),
            rival_correlation=rival.correlation,
            ambiguous=rival not in strangers and self.lead(best, rival) < DECISIVE,
            significance=min(evidence_for(seen).significance.item(), self.lead(best, chance)),
            completeness=seen.located.completeness,
            dip_count=best.count_dips(contrast),
            fitted=np.interp(
                spectrum.axis.centres, contrast.axis.centres[used], fitted, np.nan, np.nan
            ),
            wavelengths=wavelengths,
            hkl=hkl,
            residuals=residuals,
            _models=tuple(fit.model for fit in dict.fromkeys([best, rival, *strangers[:2]])),
        )


def fault_of(found: IndexedProfile) -> str | None:
    """Say why a direction cannot be stated, if it cannot."""
    best = f"the best direction in {found.phase.name}"
    if not found.significance >= SIGNIFICANT:
        return (
            f"{best} correlates with the profile at {found.correlation:.2f} "
            f"and the next at {found.rival_correlation:.2f}, as they may by chance"
        )
    if found.mosaic_deg > 0.99 * np.degrees(WIDEST_MOSAIC) * FWHM_PER_SIGMA:
        return f"{best} needs a spread of over {found.mosaic_deg:.1f}°, as a texture would"
    if found.completeness < _LEAST_COMPLETENESS:
        return f"only {found.completeness:.0%} of the dips that {best} predicts are seen"
    return None


def own_model(profile: IndexedProfile) -> Sighting:
    return profile._models[0]


def _single_dips(seen: Fit) -> tuple[Array, Array, Array]:
    """Give the wavelengths, hkl and residuals of the dips, each located beside its neighbours."""
    grain, located = seen.grain, seen.located
    dips = located.dips.select(np.argsort(-located.dips.wavelength))
    calculated = np.abs(invert(grain.g[dips.reflection]) @ seen.pattern.sampling.beams[0])
    hkl = grain.reflections.hkl[dips.reflection] * dips.sign[:, None]
    return dips.wavelength, hkl, dips.wavelength - calculated
