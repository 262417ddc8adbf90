"""At two angles, undo false pairs: each spectrum belongs to one grain.

A false pair holds the first spectrum of one grain and the second of another. Their true partners
are then left over in the same slices of the sample.
"""

import math

import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip.instrument.instrument import Instrument
from braggdip.model.grain import Grain
from braggdip.model.sight import sight_of
from braggdip.reduction.reduced import Patches
from braggdip.refine.bodies import Seed
from braggdip.search.peeling import Peeler
from braggdip.select.journal import Rejection
from braggdip.select.known import KnownGrains
from braggdip.select.rules import OUTPAIRED

_LEFT_OVER = 0.15  # of a crystal's dip power: less in its slices is no partner of its size


def try_other_partners(peeler: Peeler) -> bool:
    """Let crystals give way to likelier pairs of their spectra, and say whether any did."""
    instrument, changed = peeler.instrument, False
    for grain in [one for one in peeler.peeled if len(one.body.hull) and not one.field]:
        left = peeler.power_left().values
        rest = (left * _slices_of(grain, instrument)).clip(0)
        place = peeler.peeled.index(grain)
        peeler.keep([one is not grain for one in peeler.peeled])
        own = (peeler.power_left().values - left).clip(0)
        rivals = []
        for side in (0, 1):
            is_own = instrument.sampling.nearest_spaced == side
            if rest[~is_own].sum() > _LEFT_OVER * own[is_own].sum():
                rivals += _rival(peeler, grain, np.where(is_own[:, None, None], own, rest))
        if rivals and math.prod(one.verdict.pairing for one in rivals) > grain.verdict.pairing:
            peeler.journal.append(Rejection.of(grain, OUTPAIRED))
            changed |= any(peeler.adopt(rivals))
        else:
            peeler.take_back(grain, place)
    return changed


def _rival(peeler: Peeler, grain: Grain, power: Array) -> list[Grain]:
    """Find another crystal under those images, if one shows."""
    weights = power / (power.max(axis=(1, 2), keepdims=True) + 1e-30)
    footprint = Patches(peeler.power_left().corners, weights.astype(np.float32))
    found = peeler.examiner().examine(Seed(footprint, *sight_of(peeler.instrument).ball), [])
    known = KnownGrains([grain], peeler.instrument.sampling)
    return [found] if isinstance(found, Grain) and known.first_like(found) is None else []


def _slices_of(grain: Grain, instrument: Instrument) -> Array:
    """Mask the pixels [spectrum, row, column] of a grain's slices that hold both beams."""
    sampling, matrices = instrument.sampling, instrument.projection_matrices
    normal = unit(np.cross(*sampling.beams[sampling.spaced]))
    heights = grain.body.hull @ normal
    cells = np.moveaxis(np.indices(instrument.pixels.shape), 0, -1) - matrices[:, None, None, :, 3]
    own = np.einsum("ayxc,ac->ayx", cells, unit(matrices[:, :, :3] @ normal))
    return np.asarray((own > heights.min() - 1) & (own < heights.max() + 1))
