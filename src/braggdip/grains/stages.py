"""The stages that read each region's pattern: its dips, its sinusoids and its grain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip.arrays import Array
from braggdip.dips.comparison import compare
from braggdip.dips.locate import Located, locate
from braggdip.dips.profile import DipModel
from braggdip.indexing.ambiguity import choose_setting
from braggdip.indexing.crystal import Crystal
from braggdip.indexing.refine import LatticeFit, fit_to_dips
from braggdip.indexing.significance import is_real, significance
from braggdip.regions.region import Region, Survey
from braggdip.schemas import Settings
from braggdip.sinusoids.evidence import weigh_evidence
from braggdip.sinusoids.fit import Sinusoids, fit_all
from braggdip.sinusoids.unguided import unguided_model
from braggdip.threads import map_in_threads


@dataclass(frozen=True, eq=False)
class Indexed:
    """A crystal that passed the tests."""

    region: int
    crystal: Crystal
    fit: LatticeFit
    alternative_ub: Array | None
    significance: float
    completeness: float
    dip_count: int


@dataclass(frozen=True, eq=False)
class Census:
    grains: tuple[Indexed, ...]
    grain_of_region: Array  # row in `grains`, or −1


def locate_dips(survey: Survey, settings: Settings) -> list[Located]:
    """Each region's dips, along its crystal's curves or else along those that its pattern shows."""

    def dips_of(region: Region) -> Located:
        detail = region.detail()
        model = region.crystal.model if region.crystal else unguided_model(detail)
        return locate(compare(detail, model or DipModel.empty()))

    return map_in_threads(dips_of, survey.regions, settings.threads)


def fit_sinusoids(survey: Survey, located: Sequence[Located]) -> list[Sinusoids]:
    return [
        fit_all(found.dips, region.pattern.sampling.beams)
        for region, found in zip(survey.regions, located, strict=True)
    ]


def index_grains(survey: Survey, located: Sequence[Located], settings: Settings) -> Census:
    """Refine each region's crystal on all its dips, test it, and keep each grain once."""

    def judge(n: int) -> Indexed | None:
        region, dips, completeness = survey.regions[n], located[n].dips, located[n].completeness
        if region.crystal is None:
            return None
        detail = region.detail()
        fit = fit_to_dips(region.crystal, dips, detail.sampling.beams)
        crystal = replace(region.crystal, ub=fit.ub)
        sigmas = significance(weigh_evidence(detail), crystal)
        if not is_real(crystal, sigmas, completeness, settings):
            return None
        choice = choose_setting(detail, crystal)
        # The dips are indexed in the search's setting. If another now leads, neither is sure.
        alternative = choice.alternative if choice.crystal is crystal else choice.crystal.ub
        return Indexed(n, crystal, fit, alternative, sigmas, completeness, len(dips))

    judged = map_in_threads(judge, range(len(survey.regions)), settings.threads)
    grains: list[Indexed] = []
    orientations = np.empty((len(judged), 3, 3))
    grain_of_region = np.full(len(judged), -1)
    for one in sorted(filter(None, judged), key=lambda one: -one.significance):
        sampling = survey.regions[one.region].pattern.sampling
        same = one.crystal.same_as(orientations[: len(grains)], sampling)
        same &= np.array([other.crystal.phase == one.crystal.phase for other in grains], bool)
        grain_of_region[one.region] = same.argmax() if same.any() else len(grains)
        if not same.any():
            orientations[len(grains)] = one.crystal.orientation
            grains.append(one)
    # In the order of their regions, which for the user's own is the order that they gave.
    order = np.argsort([grain.region for grain in grains])
    renumbered = np.r_[np.argsort(order), -1][grain_of_region]
    return Census(tuple(grains[n] for n in order), renumbered)
