"""Whether a crystal's dips lie at other wavelengths in one part of its shadow than in another."""

import numpy as np

from braggdip._helpers.algebra import median_in_place
from braggdip._helpers.arrays import Array, spread_indices
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.model.dips import PredictedDips, invert, predict
from braggdip.reduction.baseline import Baseline, baselines_of
from braggdip.reduction.reduced import Patches
from braggdip.search import tuning
from braggdip.search.bodies import Body
from braggdip.search.shadows import Templates, apply_filters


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
    """Filters [half, 2, view, bin] that give the beam's lean along x and y."""
    model, sampling = templates.model, templates.sampling.subset(tuple(views.tolist()))
    levers = np.ascontiguousarray(templates.instrument.poses[views, :2, :3] @ invert(model.g).T)
    return _calibrated(
        predict(model, sampling),
        levers,
        weight,
        templates.drawn[0][views],
        templates.reduction.baselines.fine,
    )


@part_of_kernel
def _slopes(dips: PredictedDips, levers: Array) -> Array:
    """[half, 2, view, bin] the dips drawn into the halves in turn, as each lean moves them."""
    spectrum, offsets, (views, bins) = dips.spectrum, dips.offsets, dips.total_depth.shape
    slopes = np.zeros((2, 2, views, bins), np.float32)
    for n in range(len(spectrum)):
        for axis in range(2):
            line = slopes[n % 2, axis, spectrum[n], dips.first[n] :]
            lever = dips.sign[n] * levers[spectrum[n], axis, dips.reflection[n]]
            for step in range(offsets[n + 1] - offsets[n]):
                line[step] += lever * dips.slope[offsets[n] + step]
    return slopes


@kernel
def _calibrated(
    dips: PredictedDips, levers: Array, weight: Array, own: Array, baseline: Baseline
) -> Array:
    """Filters that see one lean each, and not the `own` dips. `levers`: [view, 2, reflection]."""
    slopes = _slopes(dips, levers)
    filters = np.empty_like(slopes)
    normal = np.empty((2, 2))
    for half in range(2):
        for a in range(len(weight)):
            for i in range(2):
                mean = baselines_of(slopes[half, i, a : a + 1], weight[a : a + 1], baseline)
                taps, leak, norm = filters[half, i, a], np.float32(0), np.float32(0)
                for b in range(len(taps)):
                    taps[b] = weight[a, b] * (slopes[half, i, a, b] - mean[0, b])
                    leak, norm = leak + taps[b] * own[a, b], norm + own[a, b] * own[a, b]
                leak = leak / norm if norm > 0 else np.float32(0)
                along_x, along_y = np.float32(0), np.float32(0)
                for b in range(len(taps)):
                    taps[b] -= leak * own[a, b]
                    along_x += taps[b] * slopes[half, 0, a, b]
                    along_y += taps[b] * slopes[half, 1, a, b]
                normal[i, 0], normal[i, 1] = along_x, along_y
            ridge = 0.02 * (normal[0, 0] + normal[1, 1]) + 1e-9
            xx, xy, yx, yy = normal[0, 0] + ridge, normal[0, 1], normal[1, 0], normal[1, 1] + ridge
            x, y, scale = filters[half, 0, a], filters[half, 1, a], 1 / (xx * yy - xy * yx)
            for b in range(len(x)):
                x[b], y[b] = scale * (yy * x[b] - xy * y[b]), scale * (xx * y[b] - yx * x[b])
    return filters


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
