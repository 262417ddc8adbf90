"""Part grains whose rebuilt bodies run into each other, as sheets of twins do.

Sheets that no beam runs along blur into two bodies in one place. Only their edges tell them apart,
with the knowledge that each place holds one grain.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.threads import map_in_threads
from braggdip.instrument.instrument import Instrument
from braggdip.model.grain import Grain
from braggdip.model.occupancy import Occupancy, Space
from braggdip.refine.rebuilding import CEILING, Projections

_OVERFILLED = 1.2  # the bodies' sum, over half of a grain. Noise and blur give less
_SMALL = 0.5  # of `Moments.trust`, beyond which a grain has no room for sheets
_ROUNDS, _GREED = 12, 1.5  # in each, a place goes to the grains by this power of their densities


def parted(
    grains: Sequence[Grain],
    parts: dict[int, Occupancy],
    instrument: Instrument,
    threads: int | None,
) -> dict[int, Occupancy]:
    """The `parts` of `on_one_scale`, with those that overfill their place rebuilt together."""
    parts = dict(parts)
    for phase in {grains[n].phase for n in parts if grains[n].phase.sites}:
        own = {n: part for n, part in parts.items() if grains[n].phase == phase}
        space = Space(list(own.values()))
        total = space.sum([part.values for part in own.values()])
        mixed = {
            row: Projections(instrument, grains[n], part.moments)
            for row, (n, part) in enumerate(own.items())
            if part.moments.trust < _SMALL
            and _median_by_mass(total[space.boxes[row]], part.values) > _OVERFILLED
        }
        if len(mixed) > 1:
            values = _together(space, list(own.values()), mixed, threads)
            parts |= {n: replace(own[n], values=its) for n, its in zip(own, values, strict=True)}
    return parts


def _median_by_mass(values: Array, masses: Array) -> float:
    return float(np.quantile(values.ravel(), 0.5, weights=masses.ravel(), method="inverted_cdf"))


def _together(
    space: Space, parts: Sequence[Occupancy], mixed: dict[int, Projections], threads: int | None
) -> list[Array]:
    """All the parts' values. Those that are `mixed` follow their paths and each other in turn."""
    by_mass = [ratio(part.values * part.mass, part.values.sum()[None]) for part in parts]
    total = space.sum(by_mass)
    density = _median_by_mass(total, total)  # a blurred grain has no plateau of its own to go by
    values = [by_mass[n] / density if n in mixed else part.values for n, part in enumerate(parts)]
    for _ in range(_ROUNDS):
        claims = [its**_GREED for its in values]
        shares = ratio(space.sum(values).clip(max=1), space.sum(claims))

        def corrected(n: int, claims: list[Array] = claims, shares: Array = shares) -> Array:
            its = (claims[n] * shares[space.boxes[n]])[mixed[n].allowed].astype(np.float32)
            mixed[n].correct(its, parts[n].mass / density, CEILING)
            return mixed[n].on_grid(its)

        for n, its in zip(mixed, map_in_threads(corrected, mixed, threads), strict=True):
            values[n] = its
    return values
