"""A bent grain's pattern, in which each ray's measured dips are moved to those of the mean grain.

Summed as they are, a bend's dips are lopsided, and their centres would feign strain and loose
poses. The field says only how far to move the counts: no dip is drawn, so none can be invented.
"""

import math
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip._helpers.threads import map_if_idle
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import Rendering, render, shifts_of
from braggdip.reduction.pattern import Pattern
from braggdip.reduction.reduced import Reduction
from braggdip.refine.fit import fit
from braggdip.refine.profiles import Free


def straightened(grain: Grain, reduction: Reduction) -> tuple[Pattern, Grain]:
    """Shift each ray's dips, which must be in the signal, onto the mean crystal's, and fit it."""
    field, footprint = grain.field, grain.body.footprint
    assert field
    pattern = reduction.pattern(footprint)
    sampling = pattern.sampling.with_pulse(grain.body.templates.sampling.pulse)
    axis = pattern.sampling.axis

    def straighten(row: int) -> Array:
        """Give the rays' counts, and those times the variance of the tilts along each."""
        view = sampling.views[row]
        rays, its = Rays(reduction, field, np.array([view])), sampling.subset((row,))
        dips = render(grain, its)
        if not (len(rays) and len(dips.centre)):
            return np.zeros(2)
        weights = reduction.images_of(footprint, rays.views)
        (signal, counts), (_, starts, _, shares, _) = rays.measured(weights), rays.crossings
        changes = field.changes_in(rays.crossings, its.beams)
        means = np.add.reduceat(shares[:, None] * changes, starts[:-1]).astype("f4")
        shifts = _for_bins(shifts_of(grain, its, dips), dips, axis.centres)
        moved = means @ shifts.T.astype("f4") + axis.centres.astype("f4")
        pattern.signal[row] = _moved_mean(signal, counts, moved, reduction.flux[view], *axis.lookup)
        squares = shares * ((changes - means[rays.of_part]) ** 2).sum(axis=1) / 2
        return np.array([counts.sum(), counts[rays.of_part] @ squares])

    counts, variance = np.sum(map_if_idle(straighten, range(len(pattern.signal))), axis=0)
    # A ray's own bend cannot be moved out of it.
    grain = replace(grain, field=replace(field, smear=math.sqrt(variance / (counts or 1))))
    pattern = replace(pattern, sampling=sampling)
    return pattern, fit(pattern.flattened(), grain, Free.LATTICE, 2).grain


def _for_bins(shifts: Array, dips: Rendering, wavelengths: Array) -> Array:
    """Spread the dips' `shifts` [dip, c] over the bins, which move as the dips nearby do."""
    widths = ((wavelengths[:, None] - dips.centre) / dips.width).astype("f4")
    near = np.maximum.reduceat(dips.profile, dips.offsets[:-1]) / (1 + widths**2) ** 2 + 1e-30
    return near @ shifts / near.sum(axis=1, keepdims=True)


@kernel
def _moved_mean(
    signal: Array, counts: Array, moved: Array, flux: Array, table: Array, scale: float
) -> Array:
    """Average the rays' `signal` [ray, bin] at the wavelengths `moved` [ray, bin]."""
    sums, totals = np.zeros(len(flux), np.float32), np.zeros(len(flux), np.float32)
    for ray in range(len(signal)):
        for b in range(len(flux)):
            source = table[np.uint64(min(int(abs(moved[ray, b]) * scale), len(table) - 1))]
            if source >= 0 and flux[source] > 0:
                sums[b] += counts[ray] * signal[ray, source]
                totals[b] += counts[ray]
    for b in range(len(flux)):
        sums[b] = sums[b] / totals[b] if totals[b] > 0 else 0
    return sums
