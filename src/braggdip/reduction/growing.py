"""A reduction to which exposures are added as they come."""

from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.progress import silent
from braggdip.io.scan import Scan
from braggdip.reduction.masks import beam_off
from braggdip.reduction.reduce import Reducer, assemble_reduction
from braggdip.reduction.reduced import ReducedCounts, Reduction
from braggdip.reduction.zoom import finest_zoom
from braggdip.schemas import Settings

# Fewer angles neither outvote the dips in a stand-in for the open beam, nor show what stands still.
_SETTLED_ANGLES = 6
_ROOM = 200  # further exposures, after which it starts again


class GrowingReduction:
    """The first exposures settle the incident beam, the masks and the binning for all."""

    def __init__(self, scan: Scan, settings: Settings) -> None:
        self._reducer, self._settings = Reducer(scan, settings), settings
        first = self._reducer.reduce(scan, silent)
        self._basis = len(first.signal)
        fitting = self._reducer.zoom.most_exposures(len(scan.instrument.axis), settings)
        room = min(fitting, len(scan.exposures) + _ROOM)
        # Memory that is never touched costs nothing.
        self._room = np.empty((room, *first.signal.shape[1:]), np.int16)
        self._room[: len(first.signal)] = first.signal
        self._counts = replace(first, signal=self._room[: len(first.signal)])

    @property
    def capacity(self) -> int:
        return len(self._room)

    def reduction_of(self, scan: Scan) -> Reduction:
        return assemble_reduction(scan, self._counts)

    def take(self, scan: Scan) -> bool:
        """Add the exposures that follow the known ones. False if all must be reduced anew."""
        reducer, known = self._reducer, self._counts
        new = range(len(known.beam_off), len(scan.exposures))
        binning = finest_zoom(scan, reducer.incident, self._settings).factor
        if self._basis < _SETTLED_ANGLES or binning != known.binning or new.stop > self.capacity:
            return False
        more = reducer.accumulate(scan.with_exposures(new), silent)
        off = np.r_[known.beam_off, more.beam_off]
        levels = np.r_[known.levels, more.levels]
        faint = self._without_beam(levels, scan, off)
        if faint[: len(known.levels)].any():
            return False
        off[~off] = faint
        self._append(reducer.without_standing_dips(more), ~faint[len(known.levels) :], off)
        return True

    def _append(self, more: ReducedCounts, kept: Array, off: Array) -> None:
        known, count = self._counts, int((~off).sum())
        self._room[len(known.signal) : count] = more.signal[kept]
        self._counts = replace(
            known,
            signal=self._room[:count],
            levels=np.r_[known.levels, more.levels[kept]],
            flux=np.r_[known.flux, more.flux[kept]],
            beam_off=off,
            undefined=np.r_[known.undefined, more.undefined],
        )

    @staticmethod
    def _without_beam(levels: Array, scan: Scan, off: Array) -> Array:
        """The new exposures had only each other to be compared with."""
        monitor = None if scan.monitor is None else scan.monitor[~off]
        return beam_off(levels.sum(axis=(1, 2, 3), dtype=float), monitor)
