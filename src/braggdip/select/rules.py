"""Every objection to a scan's candidate grain, in the words that its user reads.

A grain must pass the measure of `evidence`, and four rules that ask what the measure cannot.

1. It is of the phase. A similar phase fits as well, but with a strain that no crystal bears.
2. It is as complete as the settings ask. The measure passes a cell whose weak dips are all absent.
3. It is new. Parts of one crystal in several places each have evidence of their own (`known`).
4. It has no rival. The measure shows that its dips are real, and not that they are one crystal's.
"""

import math
from dataclasses import dataclass, replace

from braggdip._helpers.arrays import Array
from braggdip.model.dips import FWHM_PER_SIGMA
from braggdip.model.grain import Grain, Verdict
from braggdip.model.lattice import MAX_STRAIN
from braggdip.reduction.reduced import Reduction
from braggdip.refine.fit import Fit
from braggdip.schemas import Settings
from braggdip.select.evidence import evidence_for, threshold_for

REPEATED = "It is the same crystal as a grain that was kept, or a part of a bent one."
NOT_BORNE_OUT = "Its sinusoids are clear enough to be indexed, and do not give its orientation."
OVERRULED = "The sinusoids in its region give another orientation, which fits better."
BORROWED = "Its spectra are those of other grains on the same rays, which were then fitted first."
OUTPAIRED = "Each of its two spectra pairs better with another."
_MOSTLY_NEIGHBOURS = 2  # the factor by which they widen its error, for the reason to name them
_PLACE_PIXELS = 2  # closer apertures hold much the same counts


@dataclass(frozen=True)
class Criteria:
    significance: float
    completeness: float

    @classmethod
    def of(cls, reduction: Reduction, settings: Settings) -> "Criteria":
        """Count the trials as every orientation that the dips tell apart, in every place."""
        instrument, flux = reduction.instrument, reduction.flux.sum(axis=0)
        width = FWHM_PER_SIGMA * instrument.axis.relative(reduction.baselines.dip_width, flux)
        places = max(math.sqrt(math.prod(instrument.pixels.shape)) / _PLACE_PIXELS, 1) ** 3
        threshold = threshold_for(places * 8 * math.pi**2 / width**3)
        return cls(settings.min_significance or threshold, settings.min_completeness)


def judge(fitted: Fit, criteria: Criteria, neighbours: Array | None = None) -> Verdict:
    """Measure the evidence for a grain, and apply the first two rules."""
    significance, by_reflections, alone = (one.item() for one in evidence_for(fitted, neighbours))
    verdict = with_rules(significance, fitted.grain, fitted.located.completeness, criteria)
    if significance >= criteria.significance:
        return verdict
    if by_reflections >= criteria.significance:
        why = "It does not show along every direction of the beam"
    elif abs(alone) > _MOSTLY_NEIGHBOURS * abs(by_reflections) or alone >= criteria.significance:
        why = "Its dips lie on those of other grains, which may account for them"
    else:
        why = "Beyond its best reflections, its dips may be chance"
    return replace(verdict, objection=f"{why}, so it falls short of {criteria.significance:.1f}σ.")


def with_rules(
    significance: float, grain: Grain, completeness: float, criteria: Criteria
) -> Verdict:
    """Apply the first two rules to a grain whose significance is known."""
    objection = ""
    if grain.largest_strain > MAX_STRAIN:
        objection = f"It needs a strain of {grain.largest_strain:.1%}, as another phase would."
    elif completeness < criteria.completeness:
        objection = f"Only {completeness:.0%} of the dips that should be clear are seen."
    return Verdict(significance, completeness, objection)


def with_pairing(verdict: Verdict, odds: float, least: float) -> Verdict:
    """At two angles, object unless the `pairing_odds` are over `least`."""
    doubt = f"Its two spectra may be of two grains. The odds against that are {odds:.2g} to 1."
    return replace(verdict, pairing=odds, objection=verdict.objection or doubt * (odds <= least))
