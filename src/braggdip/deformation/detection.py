"""Whether a crystal's dips lie at other wavelengths in one part of its image than in another."""

from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array, median, ratio, spread_indices
from braggdip.deformation import tuning
from braggdip.deformation.straining import is_strained
from braggdip.deformation.tomography import Basis, RayGradients, solve_smooth
from braggdip.deformation.views import field_on
from braggdip.model.body import Body
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import change_of, d_of, jacobian_of, render
from braggdip.model.sight import sight_of
from braggdip.model.templates import Templates
from braggdip.reduction.imprints import Drawing
from braggdip.reduction.reduced import Patches, Reduction

_RIDGE = 0.02  # a few dips may leave one tilt undetermined
_SMALLEST_VOXELS = 60  # four pixels across
# A few views are quick, but tell their own error so poorly that a perfect grain in some hundreds
# passes on them.
_VIEWS = tuning.TESTED_VIEWS, 48
_NODES_ACROSS = 5  # show a gradient and a curvature


def tested_for_bend(grain: Grain, reduction: Reduction) -> Grain:
    tests = (_looks_bent(grain.body, reduction, most) for most in _VIEWS)
    return replace(grain, body=replace(grain.body, looks_bent=all(tests)))


def looks_strained(grain: Grain, rest: Reduction) -> bool:
    """Say whether what a perfect grain has left in the signal asks for a simple strain field."""
    body, templates = grain.body, grain.body.templates
    if not _can_show_a_field(body, rest):
        return False
    field = field_on(body, rest, np.ceil(np.cbrt(len(body.hull)) / _NODES_ACROSS))
    rays = Rays(rest, field, sight_of(rest.instrument).views_of(field.points, tuning.TESTED_VIEWS))
    sampling, of_ray = templates.sampling.at(rays.views), rays.crossings.spectrum
    dips = render(templates.crystal, sampling)
    slopes = change_of(dips, np.ascontiguousarray(jacobian_of(templates.crystal, sampling, dips).T))
    taps = np.moveaxis(slopes * (templates.weight * (rest.flux[rays.views] > 0)), 0, 2)
    weights = rest.images_of(Patches(body.projection.corners, body.projection.amount), rays.views)
    signal, counts = rays.measured(weights.clip(0))
    by_view = np.split(signal, of_ray.searchsorted(np.arange(1, len(taps))))
    gradients = counts[:, None] * np.concatenate(list(map(np.matmul, by_view, taps)))
    sizes = ratio(counts**2, rays.counts()) + 1e-30
    totals = np.bincount(of_ray, sizes, len(taps))[:, None, None]
    curvatures = totals * (slopes.swapaxes(0, 1).astype(float) @ taps)
    basis = Basis(field, 2)
    found = solve_smooth(
        basis, [RayGradients(rays, gradients, curvatures, sizes)], np.zeros((len(basis.degrees), 9))
    )
    return is_strained(found, grain.shape.blur(sampling.pulse))


def _can_show_a_field(body: Body, reduction: Reduction) -> bool:
    return len(body.hull) >= _SMALLEST_VOXELS and reduction.instrument.sampling.rank >= 2


def _looks_bent(body: Body, reduction: Reduction, most_views: int) -> bool:
    """Test for a bend: two halves of the reflections must agree on each pixel's tilt.

    Noise and other grains' dips move the halves independently.
    """
    instrument, templates = reduction.instrument, body.templates
    if not _can_show_a_field(body, reduction):
        return False
    views = reduction.views_of(body.footprint)
    views = np.intersect1d(views[spread_indices(len(views), most_views)], templates.views)
    amount = body.projection.amount[views].clip(0)
    window = Patches(body.projection.corners[views], amount)
    one, other = (
        reduction.filtered(window, Drawing.by_view(along_x, along_y, views))
        for along_x, along_y in _tilt_filters(templates, reduction, views)
    )
    least = tuning.LEAST_BEND_WIDTHS * templates.crystal.shape.blur(templates.sampling.pulse)
    # Behind a guide the rays fan out less than the pinhole says, and about an upright axis the
    # crystal may be in the reading that sees them upside down. Neither may feign a bend.
    fan = instrument.pixels.steps / instrument.fan_distance
    for its in [0 * fan, fan, fan * [[1], [-1]]][: 1 + 2 * instrument.has_fan]:
        variance, error = _shared_variance(one, other, amount, its)
        if not variance > max(least**2, tuning.SIGNIFICANT * error):
            return False
    return True


def _tilt_filters(templates: Templates, reduction: Reduction, views: Array) -> Array:
    """Make filters [half, 2, view, bin] that each see only the beam's tilt along x or along y."""
    weight = templates.weight * (reduction.flux[views] > 0)
    dips = render(templates.crystal, templates.sampling.subset(tuple(views.tolist())))
    across = reduction.instrument.poses[views[dips.spectrum], :2, :3]
    jacobian = np.einsum("nij,nj->in", across, d_of(templates.crystal, dips))
    halves = np.arange(len(dips.centre)) % 2 == np.arange(2)[:, None, None]
    moves = np.ascontiguousarray(np.concatenate(halves * jacobian))
    slopes = change_of(dips, moves).reshape(2, 2, *weight.shape)
    taps = slopes - reduction.baselines.fine.smooth(slopes, weight)
    own = templates.whole(reduction).first[templates.views.searchsorted(views)]
    taps *= weight
    taps -= ratio(np.vecdot(taps, own), np.vecdot(own, own))[..., None] * own
    normal = np.moveaxis(np.vecdot(taps[:, :, None], slopes[:, None]), 3, 1)
    normal += (_RIDGE * np.linalg.trace(normal)[..., None, None] + 1e-9) * np.eye(2)
    return np.ascontiguousarray((np.linalg.inv(normal) @ taps.swapaxes(1, 2)).swapaxes(1, 2))


def _shared_variance(one: Array, other: Array, amount: Array, fan: Array) -> tuple[float, float]:
    """Give the covariance of two measures of the tilt, and its error from one that is chance.

    Args:
        one, other: [2, view, row, column] tilts, multiplied by the projection's `amount`.
        amount: [view, row, column].
        fan: [2, 2] the tilt that the rays gain with each row and column.
    """
    by_fan = np.tensordot(fan, np.indices(amount.shape[1:]), 1)[:, None] * amount
    shares = ratio(amount, (amount**2).sum(axis=(1, 2), keepdims=True, dtype=float))
    # As complex numbers, about the mean tilt.
    u, v = (x + 1j * y for x, y in (one - by_fan, other - by_fan))
    u -= amount * (shares * u).sum(axis=(1, 2), keepdims=True)
    products = (u.conj() * v).sum(axis=(1, 2)) * (shares**2).sum(axis=(1, 2))
    # The median, since a subgrain's dips fall on the crystal's own at a few angles.
    return median(products.real), 1.9 * median(np.abs(products.imag)) / np.sqrt(len(products))
