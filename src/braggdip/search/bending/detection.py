"""Whether a crystal's dips lie at other wavelengths in one part of its shadow than in another."""

import numpy as np

from braggdip._helpers.algebra import median_in_place
from braggdip._helpers.arrays import Array, ratio, spread_indices
from braggdip._helpers.compiled import kernel
from braggdip.model.render import change_of, d_of, render
from braggdip.reduction.reduced import Patches
from braggdip.search import tuning
from braggdip.search.bodies import Body
from braggdip.search.shadows import Templates, apply_filters

_RIDGE = 0.02  # a few dips may leave one lean undetermined


def is_bent(templates: Templates, body: Body, weight: Array) -> bool:
    """Two halves of the reflections each measure every pixel's lean, and only a real one agrees.

    Noise and other grains' dips move the halves independently.
    """
    instrument = templates.instrument
    if len(body.hull) < tuning.SMALLEST_BENT_VOXELS or instrument.sampling.rank < 2:
        return False
    views = spread_indices(len(weight), tuning.BEND_TEST_VIEWS)
    amount = body.shadow.amount[views].clip(0)
    window = Patches(body.shadow.corners[views], amount)
    one, other = (
        apply_filters(templates.reduction, window, along_x, along_y, views)
        for along_x, along_y in _lean_filters(templates, views, weight[views])
    )
    least = tuning.LEAST_BEND_WIDTHS * templates.model.shape.blur(templates.sampling.pulse)
    # Behind a guide the rays fan out less than the pinhole says, and about an upright axis the
    # crystal may be in the reading that sees them upside down. Neither may feign a bend.
    fan = instrument.pixels.steps / instrument.fan_distance
    for its in [0 * fan, fan, fan * [[1], [-1]]][: 1 + 2 * instrument.has_fan]:
        variance, error = _shared_variance(one, other, amount, its)
        if not variance > max(least**2, tuning.BEND_SIGMAS * error):
            return False
    return True


def _lean_filters(templates: Templates, views: Array, weight: Array) -> Array:
    """Filters [half, 2, view, bin] that each see the beam's lean along x or y, and nothing else."""
    dips = render(templates.model, templates.sampling.subset(tuple(views.tolist())))
    across = templates.instrument.poses[views[dips.spectrum], :2, :3]
    levers = np.einsum("nij,nj->in", across, d_of(templates.model, dips))
    halves = np.arange(len(dips.centre)) % 2 == np.arange(2)[:, None, None]
    moves = np.ascontiguousarray(np.concatenate(halves * levers))
    slopes = change_of(dips, moves).reshape(2, 2, *weight.shape)
    taps, own = (
        slopes - templates.reduction.baselines.fine.smooth(slopes, weight),
        templates.drawn[0][views],
    )
    taps *= weight
    taps -= ratio(np.vecdot(taps, own), np.vecdot(own, own))[..., None] * own
    normal = taps.swapaxes(1, 2) @ slopes.swapaxes(1, 2).mT
    normal += (_RIDGE * np.linalg.trace(normal)[..., None, None] + 1e-9) * np.eye(2)
    return np.ascontiguousarray((np.linalg.inv(normal) @ taps.swapaxes(1, 2)).swapaxes(1, 2))


@kernel
def _shared_variance(one: Array, other: Array, amount: Array, fan: Array) -> tuple[float, float]:
    """The covariance of two measures of the lean, and its error from one that can only be chance.

    Args:
        one, other: [2, view, row, column] leans, multiplied by the shadow's `amount`.
        amount: [view, row, column].
        fan: [2, 2] the lean that the rays gain with each row and column.
    """
    variances, chance = np.zeros(len(amount)), np.zeros(len(amount))
    for a in range(len(amount)):
        norm = px = py = qx = qy = alike = crossed = 0.0
        for y in range(amount.shape[1]):
            for x in range(amount.shape[2]):
                share = amount[a, y, x]
                fan_x, fan_y = fan[0, 0] * y + fan[0, 1] * x, fan[1, 0] * y + fan[1, 1] * x
                ux, uy = one[0, a, y, x] - share * fan_x, one[1, a, y, x] - share * fan_y
                vx, vy = other[0, a, y, x] - share * fan_x, other[1, a, y, x] - share * fan_y
                px, py, qx, qy = px + share * ux, py + share * uy, qx + share * vx, qy + share * vy
                alike, crossed = alike + ux * vx + uy * vy, crossed + ux * vy - uy * vx
                norm += share * share
        if norm > 0:  # about the mean lean
            variances[a] = (alike - (px * qx + py * qy) / norm) / norm
            chance[a] = abs(crossed - (px * qy - py * qx) / norm) / norm
    # The median, since a subgrain's dips fall on the crystal's own at a few angles.
    return median_in_place(variances), 1.9 * median_in_place(chance) / np.sqrt(len(chance))
