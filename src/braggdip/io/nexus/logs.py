"""Time logs."""

import contextlib
from dataclasses import dataclass
from datetime import UTC, datetime

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.io.nexus import hdf5

_SECONDS_SINCE_1970 = 3e8  # a time this large is no time into a run


@dataclass(frozen=True, eq=False)
class Log:
    times: Array  # ascending, s
    values: Array
    is_angle: bool = False

    @property
    def course(self) -> Array:
        """The values without the jumps of an encoder that starts again at 360°."""
        return np.unwrap(self.values, period=360) if self.is_angle else self.values

    def at(self, times: Array) -> Array:
        """Each value holds until the next. The first also stands for all before it."""
        return self.values[self.rows_at(times)]

    def rows_at(self, times: Array) -> Array:
        return np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)


def parse_date(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        date = datetime.fromisoformat(text)
        return (date if date.tzinfo else date.replace(tzinfo=UTC)).timestamp()
    return None


def read_times(item: h5py.Dataset, run_start: float) -> Array:
    """Seconds since `run_start`. Times that name no origin count from it, or else from 1970."""
    seconds = hdf5.measured(item, "time").ravel() / 1e6
    origin = parse_date(hdf5.attribute(item, "start") or hdf5.attribute(item, "offset"))
    if origin is None:
        origin = 0.0 if seconds.max(initial=0) > _SECONDS_SINCE_1970 else run_start
    return seconds + (origin - run_start)


def read_log(
    group: h5py.HLObject | None,
    run_start: float,
    values: Array | None = None,
    is_angle: bool = False,
) -> Log | None:
    """None unless the item is an NXlog with entries."""
    if not isinstance(group, h5py.Group):
        return None
    time, value = hdf5.field(group, "time"), hdf5.field(group, "value")
    if time is None or value is None or not value.size:
        return None
    times = read_times(time, run_start)
    values = hdf5.numbers(value).ravel() if values is None else values
    if group.file.swmr_mode:  # either may run ahead
        times, values = times[: len(values)], values[: len(times)]
    if len(times) != len(values) or not len(times):
        raise hdf5.fault(
            group, f"has {len(times)} times for {len(values)} values", "Correct the log"
        )
    order = np.argsort(times, kind="stable")
    return Log(times[order], values[order], is_angle)
