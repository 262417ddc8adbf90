"""When things happened: dates, the times in logs, and those at which the counts were taken."""

import contextlib
from datetime import UTC, datetime
from typing import NamedTuple

import h5py
import numpy as np

from braggdip._helpers.arrays import Array, long_runs
from braggdip.io.nexus import hdf5

_SECONDS_SINCE_1970 = 3e8  # a time this large is no time into a run
_SAME_CLOCK_SECONDS = 900  # the least that zones differ by
_OVERLAP_SECONDS = 1.0  # a clock that is set back by less moves nothing
_MOMENTS = (np.arange(200) + 0.5) / 200  # of a run, at which its logs are read


class Clock(NamedTuple):
    run_start: float  # s since 1970
    counting: Array | None  # s since then, spread over the counts of the sample; None if unknown


def clock_of(entry: h5py.Group) -> Clock:
    """By the entry's own start and end. Frames or pulses may have better times."""
    start, end = (_date_in(entry, name) for name in ("start_time", "end_time"))
    lasted, duration = end - start if start and end else 0.0, hdf5.field(entry, "duration")
    if duration is not None and duration.size == 1 and duration.dtype.kind in "iuf":
        seconds = hdf5.factor_to(duration, "time", hdf5.units_of(duration) or "s") / 1e6
        lasted = lasted or seconds * float(np.ravel(duration[()])[0])
    return Clock(start or 0.0, lasted * _MOMENTS if lasted > 0 else None)


def read_times(item: h5py.Dataset, run_start: float) -> Array:
    """Seconds since `run_start`. Times that name no origin count from it, or else from 1970."""
    seconds = hdf5.measured(item, "time").ravel() / 1e6
    if (origin := _date(_origin_of(item), item)) is None:
        origin = 0.0 if seconds.max(initial=0) > _SECONDS_SINCE_1970 else run_start
    # Entries may be out of order, and a list for each chip covers the whole run again.
    spans = long_runs(seconds)
    overlap = np.diff(spans).sum() - np.ptp(spans) if len(spans) > 1 else 0
    if overlap > _OVERLAP_SECONDS and np.ptp(spans, axis=0).max() > _OVERLAP_SECONDS:
        cause = "is on a clock that jumps back, so it does not say when things happened"
        raise hdf5.fault(item, cause, "Add the clock's roll-overs to the times")
    return seconds + (origin - run_start)


def _origin_of(item: h5py.HLObject) -> str:
    return hdf5.attribute(item, "start") or hdf5.attribute(item, "offset")


def _parsed(text: str) -> datetime | None:
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(text)
    return None


def _date_in(entry: h5py.Group, name: str) -> float | None:
    item = hdf5.field(entry, name)
    return None if item is None else _date(hdf5.text_field(entry, name), item)


def _date(text: str, item: h5py.HLObject) -> float | None:
    """A date without a zone is local time, which the file's other dates show."""
    if (date := _parsed(text)) is None:
        return None
    if date.tzinfo or date.year == 1970 or not (other := item.file.visititems(_zoned_date)):
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    date = date.replace(tzinfo=other.tzinfo)
    if not other.utcoffset() and abs((date - other).total_seconds()) >= _SAME_CLOCK_SECONDS:
        cause = f"has the date {text} without a zone, while others are in UTC"
        raise hdf5.fault(item, cause, "Add the zone of that local time, as in +01:00")
    return date.timestamp()


def _zoned_date(name: str, item: h5py.HLObject) -> datetime | None:
    if not isinstance(item, h5py.Dataset):
        return None
    is_text = name.endswith("start_time") and item.dtype.kind in "OS"
    date = _parsed(hdf5.text_field(item.file, name) if is_text else _origin_of(item))
    return date if date and date.tzinfo and date.year > 1970 else None
