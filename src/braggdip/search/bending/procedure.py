"""Turn a crystal that was traced as a perfect one into a bent one, where its dips ask for it."""

from dataclasses import replace

import numpy as np

from braggdip.crystal.orientation import rotations_of
from braggdip.fitting.dips.profiles import Free
from braggdip.model.body import Body
from braggdip.model.field import RotationField
from braggdip.model.grain import Grain
from braggdip.model.templates import Templates
from braggdip.reduction.reduced import Reduction
from braggdip.search import tuning, voxels
from braggdip.search.bending.backprojection import first_field
from braggdip.search.bending.refinement import fit_field
from braggdip.search.bodies import Seed, trace_body


def with_bend(grain: Grain, rest: Reduction, pulse: Free) -> Grain:
    """With its field fitted or improved, if it shows one. Its dips must be in `rest`."""
    body, sampling = grain.body, grain.body.templates.sampling
    as_it_is = replace(grain, body=replace(body, looks_bent=False))
    if grain.field:
        start: Grain | None = replace(grain, field=_on_hull(grain.field, body, rest))
    else:
        start = first_field(rest, grain, sampling, _ball_around(body, rest))
    if start is None:
        return as_it_is
    bent, sampling = fit_field(rest, start, sampling, Free.SHAPE | pulse)
    field = bent.field
    assert field
    least = tuning.LEAST_BEND_WIDTHS * bent.shape.blur(sampling.pulse)
    if not grain.field and field.spread < least:
        return as_it_is
    centred = replace(field, turns=field.turns - field.mean, smear=field.spread / np.sqrt(3))
    bent = replace(bent, ub=rotations_of(field.mean) @ bent.ub, field=centred)
    centre = field.points.mean(axis=0)
    radius = np.linalg.norm(field.points - centre, axis=1).max() + 2 * field.step
    templates = Templates(bent, sampling, body.templates.weight)
    return replace(bent, body=trace_body(rest, templates, Seed(body.footprint, centre, radius)))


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
