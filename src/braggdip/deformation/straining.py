"""Fit the strain inside a grain, together with its rotation, to every ray's spectrum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.threads import map_if_idle
from braggdip.deformation import tuning
from braggdip.deformation.tomography import (
    FIRST_DEGREE,
    ROTATION,
    STRAIN,
    Basis,
    RayGradients,
    SmoothField,
    solve_smooth,
)
from braggdip.deformation.views import FieldViews
from braggdip.model.field import LatticeField, StrainField
from braggdip.model.grain import Grain
from braggdip.model.lattice import DISTORTIONS
from braggdip.model.rays import Rays
from braggdip.model.render import jacobian_of, shift_gradients

_DEGREE = 8  # at most, since the equations grow with its ninth power
_PASSES, _SETTLED = 3, 0.4  # at most; and the share of the field by which the last may change it
_ROUGH = 0.25  # of a field, in the top two degrees of its rotation: then no polynomial gives that
_SHAPE_SHARE = (
    0.05  # of a field, by which a simulated grain's blurred outline and places put it off
)


def fit_strain(views: FieldViews, grain: Grain, is_last: bool) -> Grain:
    """Fit a strain to a grain's field, if the dips earn one, and the rotations that go with it.

    Until it `is_last`, other grains' dips are in the way, and a few views and degrees do.
    """
    assert grain.field
    unstrained, few = replace(grain.field, strain=None), views.rays[: tuning.TESTED_VIEWS]
    basis, fitted = Basis(grain.field, FIRST_DEGREE), grain
    for _ in range(_PASSES):
        before = _strains(fitted)
        if not (found := _step(views, few, fitted, basis)):
            return replace(grain, field=unstrained)
        fitted = views.with_shape(found)
        if np.linalg.norm(_strains(fitted) - before) < _SETTLED * np.linalg.norm(_strains(fitted)):
            break
    last = _step(views, views.rays, fitted, Basis(grain.field, _DEGREE)) if is_last else fitted
    return last or replace(grain, field=unstrained)


def is_strained(found: SmoothField, blur: float, unsure_rotation: float = 0.0) -> bool:
    """Say whether a strain is beyond noise, the dips' flaws, and what a rotation could feign."""
    least = np.hypot(
        tuning.LEAST_STRAIN_WIDTHS * blur, tuning.STRAIN_PER_ROTATION_ERROR * unsure_rotation
    )
    return found.size(STRAIN) > least and found.is_significant(STRAIN)


def _strains(grain: Grain) -> Array:
    """Give a field's strains [node, 6], weighted by the nodes' filling."""
    assert grain.field
    return grain.field.values[:, STRAIN] * grain.field.weights[:, None]


def _step(views: FieldViews, rays: Sequence[Rays], grain: Grain, basis: Basis) -> Grain | None:
    field, blur = grain.field, grain.shape.blur(views.sampling.pulse)
    assert field
    present = basis.nearest(field.values)
    present[:, ROTATION] *= field.is_smooth  # free rotations are only corrected
    found = solve_smooth(
        basis, map_if_idle(lambda one: _gradients(views, one, grain), rays), present
    )
    unsure = found.size(ROTATION, found.degrees[-1] - 1) if field.is_smooth else grain.field_error
    if not is_strained(found, blur, unsure):
        return None
    if field.is_smooth and found.degrees[-1] > 2 and unsure > _ROUGH * found.size(slice(None)):
        return None
    ub = grain.ub + (found.mean @ DISTORTIONS).reshape(3, 3) @ grain.ub
    return replace(grain, ub=ub, field=_with(field, found, basis, blur))


def _gradients(views: FieldViews, rays: Rays, grain: Grain) -> RayGradients:
    misfit = views.misfit(rays, grain)
    (gradients, curvatures), jacobian = shift_gradients(*misfit), jacobian_of(*misfit[:3])
    sizes = curvatures @ (jacobian**2).sum(axis=1)
    curvature = jacobian.T * curvatures.sum(axis=0) @ jacobian
    return RayGradients(rays, gradients @ jacobian, curvature[None], sizes)


def _with(field: LatticeField, found: SmoothField, basis: Basis, blur: float) -> LatticeField:
    def on_grid(values: Array) -> Array:
        grid = np.zeros((*field.inside.shape, *values.shape[1:]))
        grid[field.inside] = values
        return grid

    values = found.values(basis)
    variances = found.variances(basis) + _SHAPE_SHARE**2 * (found.coefficients**2).sum(axis=0)
    strain = StrainField(
        on_grid(values[:, STRAIN]), on_grid(np.sqrt(variances[:, STRAIN])), found.is_open[STRAIN]
    )
    if field.is_smooth:
        is_bent = found.size(ROTATION) > tuning.LEAST_STRAIN_WIDTHS * blur and found.is_significant(
            ROTATION
        )
        rotations, errors = values[:, ROTATION], np.sqrt(variances[:, ROTATION].sum(axis=1))
        return replace(
            field,
            rotations=on_grid(rotations * is_bent),
            errors=on_grid(errors * is_bent),
            strain=strain,
        )
    return replace(field, rotations=field.rotations + on_grid(values[:, ROTATION]), strain=strain)
