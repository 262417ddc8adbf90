"""Exposures as a field sees them: rays through its nodes, and their dip signal."""

from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.instrument.sampling import Crossings, Sampling
from braggdip.model.field import LatticeField
from braggdip.model.projector import place_of
from braggdip.reduction.imprints import SIGNAL_STEP
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.reduction.reduced import Reduction

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # whose multiples never fall into step


class Rays:
    """Rays through a field, each a square of pixels as wide as a node; about `most` at most."""

    def __init__(
        self, reduction: Reduction, field: LatticeField, views: Array, most: int | None = None
    ) -> None:
        self.reduction, self.views, instrument = reduction, views, reduction.instrument
        span, (rows, columns) = round(field.step / instrument.pixels.pitch), instrument.pixels.shape
        # With an upright axis, layers of nodes lie on pixels' edges. They fall each way in turn.
        rounding = 0.5 + 0.1 * np.cos(_GOLDEN_ANGLE * views)
        matrices, points = instrument.projection_matrices[views], field.points
        self.of_pixel, spectrum, starts, nodes, self.of_part, shares = _cross(
            matrices, rounding, points, field.weights, span, rows, columns, most or 0
        )
        self.crossings = Crossings(
            spectrum,
            starts,
            nodes,
            shares,
            instrument.beams_to(points.take(nodes, 0), views[spectrum].take(self.of_part)),
        )

    def __len__(self) -> int:
        return len(self.crossings.spectrum)

    def means(self, values: Array) -> Array:
        """Average values [node, c] along each ray."""
        _, starts, nodes, shares, _ = self.crossings
        return _means(starts, nodes, shares, values)

    def sampling(self, whole: Sampling) -> Sampling:
        """Derive the rays' sampling from that of all the scan's spectra."""
        return replace(whole.subset(tuple(self.views.tolist())), crossings=self.crossings)

    def pattern(self, whole: Sampling) -> FlattenedPattern:
        (signal, counts), baselines = self.measured(), self.reduction.baselines
        weight = counts[:, None] * self.reduction.flux[self.views[self.crossings.spectrum]]
        return FlattenedPattern(
            self.sampling(whole), baselines.fine.divided(signal, weight), weight, baselines
        )

    def measured(self, weights: Array | None = None) -> tuple[Array, Array]:
        """Give the signal [ray, bin], and its counts [ray] over the flux.

        Pixels count as their counts do, times any `weights` [view, row, column].
        """
        return self._summed(np.ones(self.of_pixel.shape, "f4") if weights is None else weights)

    def counts(self) -> Array:
        """Give each ray's counts over the flux."""
        return self._summed(np.ones(self.of_pixel.shape, "f4"), with_signal=False)[1]

    def _summed(self, weights: Array, with_signal: bool = True) -> tuple[Array, Array]:
        cube, levels = self.reduction.signal, self.reduction.levels
        signal = np.zeros((len(self), cube.shape[3] * with_signal), np.float32)
        return signal, _sum_pixels(cube, levels, self.views, self.of_pixel, weights, signal)


@kernel
def _sum_pixels(
    cube: Array, levels: Array, views: Array, of_pixel: Array, weights: Array, signal: Array
) -> Array:
    """Fill an empty `signal` [ray, bin], and give the counts."""
    counts, bins = np.zeros(len(signal), np.float32), signal.shape[1]
    for n, a in enumerate(views):
        for y in range(of_pixel.shape[1]):
            for x in range(of_pixel.shape[2]):
                ray, own = of_pixel[n, y, x], np.float32(0)
                if ray < 0 or not weights[n, y, x]:
                    continue
                for block in range(levels.shape[3]):
                    own += levels[a, y, x, block]
                own *= weights[n, y, x] / np.float32(levels.shape[3])
                counts[ray] += own
                total, pixel = signal[ray], cube[a, y, x]
                for b in range(bins):
                    total[b] += own * np.float32(pixel[b])
    for ray in range(len(signal)):
        scale = np.float32(SIGNAL_STEP / counts[ray] if counts[ray] > 0 else 0)
        for b in range(bins):
            signal[ray, b] *= scale
    return counts


@kernel
def _cross(
    matrices: Array,
    rounding: Array,
    points: Array,
    weights: Array,
    span: int,
    rows: int,
    columns: int,
    most: int,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Give each pixel's ray or −1, each ray's view and first part, and each part's details."""
    squares, counts, lit = _squares(matrices, rounding, points, span, rows, columns)
    stride, seen, rays = max(lit // most, 1) if most else 1, 0, 0
    spectrum, starts = np.empty(lit, np.int64), np.zeros(lit + 1, np.int64)
    ray_of = np.empty(len(counts), np.int64)
    for square in range(len(counts)):
        ray_of[square] = rays if counts[square] and not seen % stride else -1
        seen += counts[square] > 0
        if ray_of[square] >= 0:
            spectrum[rays], starts[rays + 1] = (
                square // (rows * columns),
                starts[rays] + counts[square],
            )
            rays += 1
    nodes, of_part = np.empty(starts[rays], np.int64), np.empty(starts[rays], np.int64)
    filled, totals, shares = np.zeros(rays, np.int64), np.zeros(rays), np.empty(starts[rays])
    of_pixel = np.empty((len(matrices), rows, columns), np.int64)
    for a in range(len(matrices)):
        for n in range(len(points)):
            ray = ray_of[squares[a, n]] if squares[a, n] >= 0 else -1
            if ray >= 0:
                nodes[starts[ray] + filled[ray]], of_part[starts[ray] + filled[ray]] = n, ray
                filled[ray], totals[ray] = filled[ray] + 1, totals[ray] + weights[n]
        for y in range(rows):
            for x in range(columns):
                of_pixel[a, y, x] = ray_of[(a * rows + y // span) * columns + x // span]
    for part in range(len(nodes)):
        shares[part] = weights[nodes[part]] / totals[of_part[part]]
    return of_pixel, spectrum[:rays], starts[: rays + 1], nodes, of_part, shares


@part_of_kernel
def _squares(
    matrices: Array, rounding: Array, points: Array, span: int, rows: int, columns: int
) -> tuple[Array, Array, int]:
    """Give the flat index [view, node] of the square that each node lies behind, or −1.

    Also how many lie behind each square, and how many squares have any.
    """
    squares, lit = np.empty((len(matrices), len(points)), np.int64), 0
    counts = np.zeros(len(matrices) * rows * columns, np.int64)
    for a in range(len(matrices)):
        for n in range(len(points)):
            row, column = place_of(matrices, a, points, n)
            row, column, squares[a, n] = row + rounding[a], column + rounding[a], -1
            if 0 <= row < rows and 0 <= column < columns:
                squares[a, n] = (a * rows + int(row) // span) * columns + int(column) // span
                lit += not counts[squares[a, n]]
                counts[squares[a, n]] += 1
    return squares, counts, lit


@kernel
def _means(starts: Array, nodes: Array, shares: Array, values: Array) -> Array:
    means = np.zeros((len(starts) - 1, values.shape[1]))
    for ray in range(len(means)):
        for part in range(starts[ray], starts[ray + 1]):
            mean, own = means[ray], values[nodes[part]]
            for c in range(len(mean)):
                mean[c] += shares[part] * own[c]
    return means
