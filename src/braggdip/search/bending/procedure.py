"""Turn a crystal that was traced as a perfect one into a bent one, where its dips ask for it."""

from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import ratio
from braggdip.crystal.orientation import rotations_of
from braggdip.fitting.dips.profiles import Free
from braggdip.fitting.fit import fit
from braggdip.model.field import RotationField
from braggdip.model.grain import Grain
from braggdip.reduction.pattern import Pattern
from braggdip.reduction.reduced import Reduction
from braggdip.search import tuning, voxels
from braggdip.search.bending.backprojection import first_field
from braggdip.search.bending.refinement import fit_field
from braggdip.search.bending.templates import BentTemplates
from braggdip.search.bodies import Body, Seed, trace_body
from braggdip.search.shadows import Templates
from braggdip.search.traced import Traced


def with_bend(traced: Traced, rest: Reduction, pulse: Free, threads: int | None) -> Traced:
    """The crystal with its field fitted or improved, or as it is if it shows none.

    Its dips must be in the signal of `rest`.
    """
    templates = traced.templates
    model, sampling = traced.crystal, templates.sampling
    if model.field:
        start: Grain | None = replace(model, field=_on_hull(model.field, traced.body, rest))
    else:
        start = first_field(rest, model, sampling, _ball_around(traced.body, rest), threads)
    if start is None:
        return traced
    fitted, sampling = fit_field(rest, start, sampling, Free.SHAPE | pulse, threads)
    assert fitted.field
    field, shape = fitted.field, fitted.shape
    least = tuning.LEAST_BEND_WIDTHS * shape.blur(sampling.pulse)
    if traced.field is None and field.spread < least:
        return traced

    ub = rotations_of(field.mean) @ model.ub
    field = replace(field, turns=field.turns - field.mean, smear=field.spread / np.sqrt(3))
    crystal = replace(model, ub=ub, shape=shape, field=field)
    templates = BentTemplates(rest, crystal, sampling, threads)
    centre = field.points.mean(axis=0)
    radius = np.linalg.norm(field.points - centre, axis=1).max() + 2 * field.step
    body = trace_body(templates, traced.weight, Seed(traced.body.footprint, centre, radius))
    return Traced(crystal, body, templates, traced.bin_weight)


def straightened(traced: Traced, rest: Reduction) -> tuple[Pattern, Traced]:
    """The pattern of a bent crystal that was taken out, with even dips, and the fit to that.

    A bend leaves lopsided dips, whose centres would feign strains and loose poses. So those of a
    perfect crystal with as wide a mosaic are added to what the field's dips left.
    """
    footprint, shadow = traced.body.footprint, traced.body.shadow
    left = rest.pattern(footprint)
    sampling = replace(left.sampling, pulse=traced.templates.sampling.pulse)
    amount = ratio(shadow.amount.sum(axis=(1, 2)), footprint.values.sum(axis=(1, 2))).clip(0.1, 1)
    plain = Templates(rest, traced.crystal, sampling).drawn[0] * amount[:, None]
    pattern = replace(left, sampling=sampling, signal=left.signal + plain)
    crystal = fit(pattern.flattened(), traced.crystal, Free.LATTICE, 2).grain
    return pattern, replace(traced, crystal=crystal)


def _ball_around(body: Body, reduction: Reduction) -> RotationField:
    """Wide dips show the middle of a bend best, so the crystal may reach far beyond its body."""
    centre, radius = voxels.field_of_view(reduction.instrument)
    if 1.5 * body.radius < radius:
        centre, radius = body.centre, 1.5 * body.radius
    pitch = reduction.instrument.pixels.pitch
    across = max(np.cbrt(len(body.hull)), radius / pitch / 1.5)  # the second bounds a needle's ball
    step = pitch * np.ceil(across / tuning.FIELD_NODES_ACROSS)
    return RotationField.of_cells(voxels.voxels_in_ball(centre, radius, step), step)


def _on_hull(field: RotationField, body: Body, reduction: Reduction) -> RotationField:
    """The shadows outline a crystal better than the first field did."""
    if not len(body.hull):
        return field
    cells = np.rint(body.hull * reduction.instrument.pixels.pitch / field.step).astype(int)
    moved = RotationField.of_cells(cells, field.step)
    moved.turns[moved.inside] = field.at(moved.points)[0]
    return moved.on(moved.inside)
