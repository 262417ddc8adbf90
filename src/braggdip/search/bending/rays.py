"""One exposure as a rotation field sees it: rays through its nodes, and their dip signal."""

from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array, ratio, unit
from braggdip.instrument.detector import project
from braggdip.model.field import RotationField
from braggdip.model.mixture import Parts
from braggdip.reduction.imprints import SIGNAL_STEP
from braggdip.reduction.reduced import Reduction

_GOLDEN_ANGLE = 2.39996


class Rays:
    """Each is a square of pixels as wide as a node. With `most`, only so many are kept."""

    def __init__(
        self, reduction: Reduction, field: RotationField, view: int, most: int | None = None
    ) -> None:
        self.reduction, self.view, instrument = reduction, view, reduction.instrument
        span, (rows, columns) = round(field.step / instrument.pixels.pitch), instrument.pixels.shape
        # With an upright axis, layers of nodes lie on pixels' edges. They fall each way in turn.
        rounding = 0.5 + 0.1 * np.cos(_GOLDEN_ANGLE * view)
        pixels = np.floor(project(instrument.projections[[view]], field.points)[0] + rounding)
        seen = np.flatnonzero(((pixels >= 0) & (pixels < (rows, columns))).all(axis=1))
        squares = (pixels[seen].astype(int) // span) @ [columns, 1]
        lit = np.unique(squares)
        lit = lit[:: max(len(lit) // most, 1)] if most else lit
        ray_of_square: Array = np.full(rows * columns, -1)
        ray_of_square[lit] = np.arange(len(lit))

        rays = ray_of_square[squares]
        order = np.argsort(rays, kind="stable")[(rays < 0).sum() :]
        self.nodes, self.of_node = seen[order], rays[order]  # by ray
        down, along = np.indices((rows, columns)) // span
        self.of_pixel = ray_of_square[down * columns + along]
        self._starts = np.searchsorted(self.of_node, np.arange(len(lit) + 1))
        filling = field.filling[field.inside][self.nodes]
        self._shares = filling / np.bincount(self.of_node, filling)[self.of_node]
        self._beams = instrument.beams_to(field.points[self.nodes], view)

    def __len__(self) -> int:
        return len(self._starts) - 1

    @property
    def flux(self) -> Array:
        return self.reduction.flux[self.view]

    @cached_property
    def measured(self) -> tuple[Array, Array]:
        """The signal [ray, bin], and its counts [ray] over the `flux`."""
        rows, columns = np.nonzero(self.of_pixel >= 0)
        order = np.argsort(self.of_pixel[rows, columns], kind="stable")
        at = self.view, rows[order], columns[order]
        starts = np.searchsorted(self.of_pixel[at[1:]], np.arange(len(self)))
        levels = self.reduction.levels[at].mean(axis=-1)
        counts, signal = (
            np.add.reduceat(levels, starts),
            self.reduction.signal[at] * levels[:, None],
        )
        if len(signal) > len(self):
            signal = np.add.reduceat(signal, starts)
        return signal * ratio(np.array(SIGNAL_STEP, np.float32), counts)[:, None], counts

    def parts(self, turns: Array) -> Parts:
        """For the turns [node, 3] of all the field's nodes."""
        turn = turns[self.nodes]
        swing = np.cross(self._beams, turn)
        return Parts(
            self._starts, self._shares, unit(self._beams + swing + np.cross(swing, turn) / 2)
        )

    def as_reduced(self, optical: Array) -> tuple[Array, Array]:
        """The signal [ray, bin] that an optical thickness leaves, and its change with that."""
        through = 1 / (1 + optical)
        signal = through / np.maximum(
            self.reduction.baselines.coarse.smooth(through, self.flux), 0.1
        )
        return (1 - signal) * (self.flux > 0), signal * through
