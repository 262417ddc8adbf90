"""Time logs."""

import contextlib
from dataclasses import dataclass
from datetime import UTC, datetime

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.io.nexus import hdf5

_SECONDS_SINCE_1970 = 3e8  # a time this large is no time into a run
_INVALID_ALARMS = {"3", "INVALID"}  # of EPICS


@dataclass(frozen=True, eq=False)
class Log:
    times: Array  # ascending, s
    values: Array
    is_angle: bool = False
    valid: Array | None = None  # the others repeat the last valid value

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
    if time is None or value is None or not has_readings(value):
        return None
    times = read_times(time, run_start)
    values = readings(value).ravel() if values is None else values
    if group.file.swmr_mode:  # either may run ahead
        times, values = times[: len(values)], values[: len(times)]
    if len(times) != len(values) or not len(times):
        raise hdf5.fault(
            group, f"has {len(times)} times for {len(values)} values", "Correct the log"
        )
    order = np.argsort(times, kind="stable")
    valid = validity(value)
    return Log(times[order], values[order], is_angle, None if valid is None else valid[order])


def validity(value: h5py.Dataset) -> Array | None:
    """Which of a log's readings are numbers that `value_valid` accepts. None if all are."""
    is_logged = value.name.endswith("/value") and "time" in value.parent
    if (
        not is_logged
        or value.dtype.kind not in "iuf"
        or not 0 < (value.size or 0) <= hdf5.MAX_METADATA_VALUES
    ):
        return None
    valid = np.isfinite(np.ravel(value[()]))
    if (flags := hdf5.field(value.parent, "value_valid")) is not None and flags.size:
        marks = hdf5.numbers(flags).ravel()[: len(valid)]  # either may run ahead
        valid[: len(marks)] &= marks != 0
    return None if valid.all() else valid


def has_readings(value: h5py.Dataset) -> bool:
    return bool(value.size) and ((valid := validity(value)) is None or bool(valid.any()))


def readings(value: h5py.Dataset, holder: h5py.Group | None = None) -> Array:
    """Like `hdf5.numbers`, but in a log each reading that is not valid repeats the one before."""
    if (valid := validity(value)) is None:
        return hdf5.numbers(value, holder)
    if not valid.any():
        raise hdf5.fault(value, "has no valid reading", "Give the angles in a table with --angles")
    rows = np.maximum.accumulate(np.where(valid, np.arange(len(valid)), valid.argmax()))
    return np.ravel(value[()]).astype(float)[rows]


def doubts_of_log(log: h5py.HLObject) -> list[str]:
    if not isinstance(log, h5py.Group):
        return []
    doubts, value, alarms = [], hdf5.field(log, "value"), hdf5.field(log, "alarm_severity")
    if value is not None and (valid := validity(value)) is not None and valid.any():
        doubts.append(
            f"{(~valid).sum()} of the {len(valid)} readings in {log.name} are not valid, and were "
            "not taken as positions."
        )
    if alarms is not None and alarms.size and {*hdf5.as_texts(alarms[()])} & _INVALID_ALARMS:
        doubts.append(f"{alarms.name} calls the motor invalid at times. That was not used.")
    return doubts
