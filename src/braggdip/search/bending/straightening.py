"""A bent grain's pattern, in which each ray's measured dips are moved to those of the mean grain.

Summed as they are, a bend's dips are lopsided, and their centres would feign strain and loose
poses. The field says only how far to move the counts: no dip is drawn, so none can be invented.
"""

import math
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.threads import map_if_idle
from braggdip.fitting.dips.profiles import Free
from braggdip.fitting.fit import fit
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import Rendering, d_of, render
from braggdip.reduction.pattern import Pattern
from braggdip.reduction.reduced import Reduction


def straightened(grain: Grain, reduction: Reduction) -> tuple[Pattern, Grain]:
    """Its dips must be in the signal. The grain comes back refined on that pattern."""
    field, footprint = grain.field, grain.body.footprint
    assert field
    pattern = reduction.pattern(footprint)
    sampling = pattern.sampling.with_pulse(grain.body.templates.sampling.pulse)
    axis = pattern.sampling.axis

    def straighten(view: int) -> Array:
        """Gives the rays' counts, and those times the variance of the leans along each."""
        rays = Rays(reduction, field, np.array([view]))
        dips = render(grain, sampling.subset((view,)))
        if not (len(rays) and len(dips.centre)):
            return np.zeros(2)
        weights, image = np.zeros(rays.of_pixel.shape, np.float32), footprint.values[view]
        row, column = footprint.corners[view]
        weights[0, row : row + image.shape[0], column : column + image.shape[1]] = image
        (signal, counts), (_, starts, _, shares, _) = rays.measured(weights), rays.crossings
        beams = field.beams_in(rays.crossings)
        means = np.add.reduceat(shares[:, None] * beams, starts[:-1])
        moves = (means - sampling.beams[view]) @ _levers(grain, dips, axis.centres).T
        source = axis.bin_of(np.abs(axis.centres + moves))
        lit = (source >= 0) & (reduction.flux[view, source] > 0)
        pattern.signal[view] = ratio(
            counts @ (np.take_along_axis(signal, source, 1) * lit), counts @ lit
        )
        squares = shares * ((beams - means[rays.of_part]) ** 2).sum(axis=1) / 2
        return np.array([counts.sum(), counts[rays.of_part] @ squares])

    counts, variance = np.sum(map_if_idle(straighten, range(len(pattern.signal))), axis=0)
    # A ray's own bend cannot be moved out of it.
    grain = replace(grain, field=replace(field, smear=math.sqrt(variance / (counts or 1))))
    pattern = replace(pattern, sampling=sampling)
    return pattern, fit(pattern.flattened(), grain, Free.LATTICE, 2).grain


def _levers(grain: Grain, dips: Rendering, wavelengths: Array) -> Array:
    """[bin, 3] Å by which a change of the beam moves each bin: as it moves the dips nearby."""
    widths = (wavelengths[:, None] - dips.centre) / dips.width
    near = np.maximum.reduceat(dips.profile, dips.offsets[:-1]) / (1 + widths**2) ** 2 + 1e-30
    return near @ d_of(grain, dips) / near.sum(axis=1, keepdims=True)
