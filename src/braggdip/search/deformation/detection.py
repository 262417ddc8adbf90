"""Whether a crystal's dips lie at other wavelengths in one part of its shadow than in another."""

from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array, median, ratio, spread_indices
from braggdip.model.body import Body
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import change_of, d_of, levers_of, render
from braggdip.model.templates import Templates
from braggdip.reduction.imprints import Drawing
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.search import tuning
from braggdip.search.deformation.straining import is_strained
from braggdip.search.deformation.tomography import Basis, RayPulls, solve_smooth
from braggdip.search.deformation.views import field_on
from braggdip.search.sight import sight_of

_RIDGE = 0.02  # a few dips may leave one lean undetermined
_SMALLEST_VOXELS = 60  # four pixels across
# A few views are quick, but tell their own error so poorly that a perfect grain in some hundreds
# passes on them.
_VIEWS = tuning.TESTED_VIEWS, 48
_NODES_ACROSS = 5  # show a gradient and a curvature


def tested_for_bend(grain: Grain, reduction: Reduction) -> Grain:
    tests = (_looks_bent(grain.body, reduction, most) for most in _VIEWS)
    return replace(grain, body=replace(grain.body, looks_bent=all(tests)))


def looks_strained(grain: Grain, rest: Reduction) -> bool:
    """Whether what a perfect grain has left in the signal asks for a simple strain field."""
    body, templates = grain.body, grain.body.templates
    if not _can_show_a_field(body, rest):
        return False
    field = field_on(body, rest, np.ceil(np.cbrt(len(body.hull)) / _NODES_ACROSS))
    rays = Rays(rest, field, sight_of(rest.instrument).views_of(field.points, tuning.TESTED_VIEWS))
    sampling, of_ray = templates.sampling.at(rays.views), rays.crossings.spectrum
    dips = render(templates.grain, sampling)
    slopes = change_of(dips, np.ascontiguousarray(levers_of(templates.grain, sampling, dips).T))
    taps = np.moveaxis(slopes * (templates.weight * (rest.flux[rays.views] > 0)), 0, 2)
    weights = rest.images_of(Patches(body.shadow.corners, body.shadow.amount), rays.views)
    signal, counts = rays.measured(weights.clip(0))
    by_view = np.split(signal, of_ray.searchsorted(np.arange(1, len(taps))))
    pulls = counts[:, None] * np.concatenate(list(map(np.matmul, by_view, taps)))
    sizes = ratio(counts**2, rays.counts()) + 1e-30
    totals = np.bincount(of_ray, sizes, len(taps))[:, None, None]
    curvatures = totals * (slopes.swapaxes(0, 1).astype(float) @ taps)
    basis = Basis(field, 2)
    found = solve_smooth(
        basis, [RayPulls(rays, pulls, curvatures, sizes)], np.zeros((len(basis.degrees), 9))
    )
    return is_strained(found, grain.shape.blur(sampling.pulse))


def _can_show_a_field(body: Body, reduction: Reduction) -> bool:
    return len(body.hull) >= _SMALLEST_VOXELS and reduction.instrument.sampling.rank >= 2


def _looks_bent(body: Body, reduction: Reduction, most_views: int) -> bool:
    """Two halves of the reflections each measure every pixel's lean, and only a real one agrees.

    Noise and other grains' dips move the halves independently.
    """
    instrument, templates = reduction.instrument, body.templates
    if not _can_show_a_field(body, reduction):
        return False
    views = reduction.views_of(body.footprint)
    views = np.intersect1d(views[spread_indices(len(views), most_views)], templates.views)
    amount = body.shadow.amount[views].clip(0)
    window = Patches(body.shadow.corners[views], amount)
    one, other = (
        reduction.filtered(window, Drawing.by_view(along_x, along_y, views))
        for along_x, along_y in _lean_filters(templates, reduction, views)
    )
    least = tuning.LEAST_BEND_WIDTHS * templates.grain.shape.blur(templates.sampling.pulse)
    # Behind a guide the rays fan out less than the pinhole says, and about an upright axis the
    # crystal may be in the reading that sees them upside down. Neither may feign a bend.
    fan = instrument.pixels.steps / instrument.fan_distance
    for its in [0 * fan, fan, fan * [[1], [-1]]][: 1 + 2 * instrument.has_fan]:
        variance, error = _shared_variance(one, other, amount, its)
        if not variance > max(least**2, tuning.SIGNIFICANT * error):
            return False
    return True


def _lean_filters(templates: Templates, reduction: Reduction, views: Array) -> Array:
    """Filters [half, 2, view, bin] that each see the beam's lean along x or y, and nothing else."""
    weight = templates.weight * (reduction.flux[views] > 0)
    dips = render(templates.grain, templates.sampling.subset(tuple(views.tolist())))
    across = reduction.instrument.poses[views[dips.spectrum], :2, :3]
    levers = np.einsum("nij,nj->in", across, d_of(templates.grain, dips))
    halves = np.arange(len(dips.centre)) % 2 == np.arange(2)[:, None, None]
    moves = np.ascontiguousarray(np.concatenate(halves * levers))
    slopes = change_of(dips, moves).reshape(2, 2, *weight.shape)
    taps = slopes - reduction.baselines.fine.smooth(slopes, weight)
    own = templates.whole(reduction).first[templates.views.searchsorted(views)]
    taps *= weight
    taps -= ratio(np.vecdot(taps, own), np.vecdot(own, own))[..., None] * own
    normal = np.moveaxis(np.vecdot(taps[:, :, None], slopes[:, None]), 3, 1)
    normal += (_RIDGE * np.linalg.trace(normal)[..., None, None] + 1e-9) * np.eye(2)
    return np.ascontiguousarray((np.linalg.inv(normal) @ taps.swapaxes(1, 2)).swapaxes(1, 2))


def _shared_variance(one: Array, other: Array, amount: Array, fan: Array) -> tuple[float, float]:
    """The covariance of two measures of the lean, and its error from one that can only be chance.

    Args:
        one, other: [2, view, row, column] leans, multiplied by the shadow's `amount`.
        amount: [view, row, column].
        fan: [2, 2] the lean that the rays gain with each row and column.
    """
    by_fan = np.tensordot(fan, np.indices(amount.shape[1:]), 1)[:, None] * amount
    shares = ratio(amount, (amount**2).sum(axis=(1, 2), keepdims=True, dtype=float))
    # As complex numbers, about the mean lean.
    u, v = (x + 1j * y for x, y in (one - by_fan, other - by_fan))
    u -= amount * (shares * u).sum(axis=(1, 2), keepdims=True)
    products = (u.conj() * v).sum(axis=(1, 2)) * (shares**2).sum(axis=(1, 2))
    # The median, since a subgrain's dips fall on the crystal's own at a few angles.
    return median(products.real), 1.9 * median(np.abs(products.imag)) / np.sqrt(len(products))
