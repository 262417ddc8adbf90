"""Time logs."""

from dataclasses import dataclass

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.clock import Clock, read_times

_INVALID_ALARMS = {"3", "INVALID"}  # of EPICS
_BRIEF = 0.03  # of the time: counts at another position then only add to the background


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


def while_counting(item: h5py.HLObject, values: Array, clock: Clock) -> Array:
    """The readings of a log that held while the counts were taken; all, if that is not known."""
    if clock.counting is None or len(values) < 2:
        return values
    log = read_log(item, clock.run_start, values)
    return values if log is None else log.at(clock.counting)


def usual_reading(values: Array) -> tuple[float, float]:
    """The middle one, and how far they spread about it, but for a brief move at either end."""
    low, middle, high = np.quantile(values, [_BRIEF, 0.5, 1 - _BRIEF], method="nearest")
    return float(middle), float(high - low)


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
