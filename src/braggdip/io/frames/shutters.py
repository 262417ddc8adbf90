"""The side files of an MCP detector: time bins, shutter windows and trigger counts."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.io.limits import MIN_BINS
from braggdip.io.tables import read_table

_GAP_STEPS = 1.5  # between no frame missing and one
_CURE = "Give the _Spectra.txt that the detector wrote"


@dataclass(frozen=True, eq=False)
class Shutters:
    """Each gap between windows is given an empty bin, so that the edges run on unbroken."""

    edges_us: Array  # [bin + 1]
    windows: list[range]  # of frames; frame n of window w lies in bin n + w
    totals: Array | None  # [frame] raw counts
    triggers: Array | None  # [window]

    @property
    def frames(self) -> int:
        return self.windows[-1].stop

    def describe(self) -> str:
        sizes = [str(len(window)) for window in self.windows]
        width = np.median(np.diff(self.edges_us))
        text = f"{self.frames} bins of {width:.4g} µs"
        return (
            text
            if len(sizes) == 1
            else f"{text} in windows of {', '.join(sizes[:-1])} and {sizes[-1]}"
        )


def read_shutters(spectra: Path, counts: Path | None, times_are_ends: bool) -> Shutters:
    table = read_table(spectra)
    times = table.measured(0, "time", "s")
    steps = np.diff(times)
    if len(times) < MIN_BINS or (steps <= 0).any():
        raise InputError(spectra, f"it does not hold {MIN_BINS} or more ascending times", _CURE)
    beside = np.maximum(np.r_[0, steps[:-1]], np.r_[steps[1:], 0])
    bounds = [0, *(np.flatnonzero(steps > _GAP_STEPS * beside) + 1).tolist(), len(times)]
    windows = [range(first, end) for first, end in itertools.pairwise(bounds)]
    if min(map(len, windows)) < 2:
        raise InputError(spectra, "it has a shutter window of one bin", _CURE)
    edges = np.concatenate([_edges(times[window], times_are_ends) for window in windows])
    totals = table.numbers(1) if table.width > 1 else None
    return Shutters(edges, windows, totals, _triggers(counts, len(windows)) if counts else None)


def _edges(times: Array, are_ends: bool) -> Array:
    """Times are written to six digits, so even bins are restored by a straight line."""
    index = np.arange(len(times))
    step, start = np.polyfit(index, times, 1)
    if np.abs(times - start - step * index).max() < 0.25 * step:
        times = start + step * index
    if are_ends:
        return np.r_[2 * times[0] - times[1], times]
    return np.r_[times, 2 * times[-1] - times[-2]]


def _triggers(path: Path, windows: int) -> Array:
    table = read_table(path)
    triggers = np.trim_zeros(table.numbers(table.width - 1), "b")
    if len(triggers) != windows and len(set(triggers)) == 1:
        triggers = np.full(windows, triggers[0])
    if len(triggers) != windows or (triggers <= 0).any():
        raise InputError(
            path,
            f"it has triggers for {(triggers > 0).sum()} windows, but the spectrum has {windows}",
            "Keep each run's own side files with its frames",
        )
    return triggers
