"""The candidates that were examined and not kept, each with its reason."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.instrument.sampling import Sampling
from braggdip.model.grain import Grain
from braggdip.select.known import KnownGrains
from braggdip.select.rules import REPEATED


@dataclass(frozen=True, eq=False)
class Rejection:
    grain: Grain  # without its body and its field, which are large
    position: Array  # NaN if it has no place

    @classmethod
    def of(cls, grain: Grain, objection: str = "") -> "Rejection":
        """Note a grain with the objection of its verdict, unless another is given."""
        verdict = replace(grain.verdict, objection=objection or grain.verdict.objection)
        position = grain.body.centre if len(grain.body.hull) else np.full(3, np.nan)
        return cls(Grain(grain.reflections, grain.ub, grain.shape, verdict=verdict), position)


def journal_of(
    rejections: Sequence[Rejection], kept: Sequence[Grain], sampling: Sampling
) -> list[Rejection]:
    """Keep each crystal's most significant rejection, unless it was kept after all."""
    ranked = sorted(rejections, key=_rank)
    known = KnownGrains(kept, sampling)
    ranked = [
        one
        for one in ranked
        if one.grain.verdict.objection == REPEATED or known.first_like(one.grain) is None
    ]
    tried = KnownGrains([one.grain for one in ranked], sampling)
    return [one for n, one in enumerate(ranked) if tried.first_like(one.grain) == n]


def _rank(rejection: Rejection) -> float:
    significance = rejection.grain.verdict.significance
    return math.inf if math.isnan(significance) else -significance
