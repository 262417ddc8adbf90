"""Give a result's grains the numbers that they have in an earlier one."""

from dataclasses import replace

import numpy as np

from braggdip._helpers.text import listed
from braggdip.results.comparison import USUAL_TURN_DEG, matches_of
from braggdip.results.model import Result
from braggdip.results.numbering import numbers_of


def renumbered(result: Result, earlier: Result) -> Result:
    """In the order of those. A new grain gets a number that the series has never used."""
    before, numbers = numbers_of(earlier), np.full(len(result.grains), -1)
    known = [(grain, grain.ub_matrix) for grain in earlier.grains]
    matches = matches_of(known, result.grains, USUAL_TURN_DEG)
    # A few matches may be chance, so they cannot also show that the sample has moved.
    may_have_moved = 2 * len(matches) >= min(len(before), len(numbers))
    for old, (row, _) in matches.items():
        then, now = earlier.grains[old], result.grains[row]
        if (
            may_have_moved
            or np.linalg.norm(now.position - then.position) < np.cbrt(then.volume) / 2
        ):
            numbers[row] = before[old]
    first = max(earlier.quality.numbers_used, int(before.max(initial=-1)) + 1)
    new = first + np.arange(np.count_nonzero(numbers < 0))
    numbers[numbers < 0] = new
    order = np.argsort(numbers)
    moved = np.r_[np.argsort(order), -1].astype(np.int32)  # each row's new one, and last that of −1
    gone = np.setdiff1d(before, numbers)
    news = [
        f"{what}: grain{'s' * (len(some) > 1)} {listed(some)}."
        for what, some in (("Not found again", gone), ("New since the earlier result", new))
        if len(some) and len(before)
    ]
    return replace(
        result,
        warnings=(*result.warnings, *news),
        grains=tuple(replace(result.grains[row], number=int(numbers[row])) for row in order),
        grain_map=replace(result.grain_map, grain=moved[result.grain_map.grain]),
        neighbours=replace(result.neighbours, grains=np.sort(moved[result.neighbours.grains])),
        regions=replace(result.regions, grain=moved[result.regions.grain].astype(int)),
        quality=replace(result.quality, numbers_used=first + len(new)),
    )
