"""Give a crystal that was traced as a perfect one a field, where its dips ask for it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from braggdip.crystal.orientation import rotations_of
from braggdip.deformation import tuning
from braggdip.deformation.backprojection import first_field
from braggdip.deformation.rotations import fit_rotations
from braggdip.deformation.straining import fit_strain
from braggdip.deformation.views import FieldViews, as_rebuilt, field_on
from braggdip.model.body import Body
from braggdip.model.field import LatticeField
from braggdip.model.grain import Grain
from braggdip.model.sight import sight_of, voxels_in_ball
from braggdip.model.templates import Templates
from braggdip.reduction.reduced import Reduction
from braggdip.refine.bodies import Seed, trace_body
from braggdip.refine.profiles import Free


def with_field(grain: Grain, rest: Reduction, pulse: Free, is_last: bool, room: float) -> Grain:
    """Fit or improve a grain's field, if it shows one. Its dips must be in `rest`.

    Args:
        is_last: Whether the other grains are out of the way, so that fine detail is worth fitting.
        room: Bytes for its drawings.
    """
    body, was_bent = grain.body, bool(grain.field and not grain.field.is_smooth)
    # A polynomial is the quicker and the less noisy. Where it falls short, each node turns freely.
    for start in _starts(grain, rest):
        assert start.field
        views = FieldViews(rest, start.field, body.templates.sampling, Free.SHAPE | pulse)
        turned = start if start.field.is_smooth else fit_rotations(views, start, is_last)
        bent = fit_strain(views, turned, is_last)
        field = bent.field
        assert field
        least = tuning.LEAST_BEND_WIDTHS * bent.shape.blur(views.sampling.pulse)
        if field.strain or (not field.is_smooth and (was_bent or field.spread > least)):
            break
    else:
        if not (grain.field and field):
            return replace(grain, body=replace(body, looks_bent=False))
        # What showed among other grains' dips was not its own.
        field = replace(
            field, rotations=0 * field.rotations, errors=0 * field.errors, is_smooth=True
        )
    centred = replace(
        field, rotations=field.rotations - field.mean, smear=field.spread / np.sqrt(3)
    )
    bent = replace(bent, ub=rotations_of(field.mean) @ bent.ub, field=centred)
    centre = field.points.mean(axis=0)
    radius = np.linalg.norm(field.points - centre, axis=1).max() + 2 * field.step
    templates = Templates(bent, views.sampling, body.templates.weight, room)
    return replace(bent, body=trace_body(rest, templates, Seed(body.footprint, centre, radius)))


def _starts(grain: Grain, rest: Reduction) -> Iterator[Grain]:
    """Yield the grain with a smooth field, and then with a free one, if each is worth a try."""
    body, field = grain.body, grain.field
    if field:
        if len(body.hull):  # the projections outline a crystal better than the first field did
            field = field.like(field_on(body, rest, field.step / rest.instrument.pixels.pitch))
        if field.is_smooth:
            yield replace(grain, field=as_rebuilt(field, grain, rest))
        yield replace(grain, field=replace(field, is_smooth=False))
        return
    flat = field_on(body, rest, np.ceil(np.cbrt(len(body.hull)) / tuning.FIELD_NODES_ACROSS))
    yield replace(grain, field=as_rebuilt(replace(flat, is_smooth=True), grain, rest))
    if body.looks_bent:
        rough = first_field(rest, grain, body.templates.sampling, _ball_around(body, rest))
        yield from filter(None, [rough])


def _ball_around(body: Body, reduction: Reduction) -> LatticeField:
    """Make a field wider than a body, since wide dips show the middle of a bend best."""
    centre, radius = sight_of(reduction.instrument).ball
    if 1.5 * body.radius < radius:
        centre, radius = body.centre, 1.5 * body.radius
    pitch = reduction.instrument.pixels.pitch
    across = max(np.cbrt(len(body.hull)), radius / pitch / 1.5)  # the second bounds a needle's ball
    step = pitch * np.ceil(across / tuning.FIELD_NODES_ACROSS)
    return LatticeField.of_cells(voxels_in_ball(centre, radius, step), step)
