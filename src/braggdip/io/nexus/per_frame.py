"""Match fields and logs to the frames of a histogram."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.clock import clock_of, read_times
from braggdip.io.nexus.dimensions import Signal
from braggdip.io.nexus.logs import doubts_of_log, read_log, validity
from braggdip.io.nexus.motors import JITTER
from braggdip.io.nexus.stored import FRAME
from braggdip.io.nexus.sweeps import Span, describe_doubts, motor_of, stated_sweeps
from braggdip.io.recording import Recording
from braggdip.schemas import Settings

_MOMENTS = (np.arange(32) + 0.5) / 32  # within a frame, at which a moving motor is looked up
_EARLY, _MANY_FRAMES = slice(4, 20), 0.25  # moments that a step to the next frame spares


class FrameTimes(NamedTuple):
    """In seconds since the run's start."""

    run_start: float
    starts: Array | None = None  # [frame]
    lengths: Array | None = None

    @classmethod
    def of(cls, entry: h5py.Group, signal: Signal) -> "FrameTimes":
        """Without `count_time`, each is as long as usually passes until the next."""
        run_start, counting = clock_of(entry)
        times = hdf5.field(signal.group, "time") or hdf5.field(signal.detector, "start_time")
        if (
            times is None
            or times.shape != (signal.size(FRAME),)
            or times.dtype.kind not in "iuf"
            or not hdf5.units_of(times)
        ):
            if counting is None or signal.size(FRAME) > 1:
                return cls(run_start)
            return cls(run_start, np.zeros(1), np.array([2 * counting.mean()]))
        starts, stated = read_times(times, run_start), hdf5.field(signal.detector, "count_time")
        if stated is not None and stated.size in (1, len(starts)) and hdf5.units_of(stated):
            lengths = hdf5.measured(stated, "time").ravel() / 1e6
        else:
            lengths = np.median(np.abs(np.diff(starts)).tolist() or [0])
        return cls(run_start, starts, np.broadcast_to(lengths, starts.shape))

    def moments(self, chosen: Array) -> Array | None:
        """[chosen frame × moment] spread over each."""
        if self.starts is None or self.lengths is None:
            return None
        starts, lengths = (one[: len(chosen), None] for one in (self.starts, self.lengths))
        return np.ravel((starts + lengths * _MOMENTS)[chosen])

    def read(self, item: h5py.HLObject, values: Array) -> Array:
        """A log in the middle of each frame, if their times are known. Anything else as it is."""
        if values.size == 1 or self.starts is None or self.lengths is None:
            return values
        log = read_log(item, self.run_start, values.ravel())
        return values if log is None else log.at(self.starts + self.lengths / 2)


def per_frame(item: h5py.HLObject, values: Array, chosen: Array) -> Array:
    """One value for each chosen frame, from one for all, one for each, or one for each frame."""
    values = values.ravel()
    if item.file.swmr_mode:  # it may run ahead of the counts
        values = values[: len(chosen)]
    if len(values) == len(chosen):
        return values[chosen]
    if len(values) == chosen.sum():
        return values
    if np.ptp(values) == 0:
        return np.full(chosen.sum(), values[0])
    raise hdf5.fault(
        item, f"has {len(values)} values for {len(chosen)} frames", "Store one value per frame"
    )


@dataclass(frozen=True, eq=False)
class FrameMotors:
    recording: Recording  # which gets the doubts
    signal: Signal
    times: FrameTimes
    chosen: Array  # [frame]
    settings: Settings
    unplaced: set[int] = field(default_factory=set)  # chosen frames without a valid angle

    def span(self, item: h5py.HLObject, values: Array, is_angle: bool) -> Span:
        """From the ends that the file gives, or from a log that moves on during the frames."""
        self.recording.warnings += doubts_of_log(item)
        if span := self._from_log(item, values, is_angle):
            return span
        starts = per_frame(item, self.times.read(item, values), self.chosen)
        logged = hdf5.field(item, "value") if isinstance(item, h5py.Group) else None
        valid = None if logged is None else validity(logged)
        if valid is not None and is_angle and np.ptp(values) > JITTER:
            known = per_frame(item, self.times.read(item, valid.astype(float)), self.chosen)
            self.unplaced.update(np.flatnonzero(known == 0).tolist())
        sweeps = stated_sweeps(
            self.recording, item, starts, is_angle, partial(per_frame, chosen=self.chosen)
        )
        return starts + sweeps / 2, sweeps

    def _from_log(self, item: h5py.HLObject, values: Array, is_angle: bool) -> Span | None:
        settings = self.settings
        if settings.motion == "steps" or not isinstance(item, h5py.Group):
            return None
        # One reading to a frame is how a stepping motor is logged.
        if values.size in (len(self.chosen), self.chosen.sum()) and not settings.motion:
            return None
        if (times := self.times.moments(self.chosen)) is None or len(self.chosen) < 2:
            return None
        if (motor := motor_of(item, values, self.times.run_start, is_angle, settings)) is None:
            return None

        def changes_within(_: object) -> bool:
            """A stepping motor's readings change only between frames."""
            stops = motor.stepped(times).position.reshape(-1, len(_MOMENTS))[:, _EARLY]
            return bool(np.mean(np.ptp(stops, axis=1) > motor.jitter) > _MANY_FRAMES)

        if not ((settings.motion and is_angle) or motor.never_stops(times, changes_within)):
            return None
        track = motor.swept(times)
        describe_doubts(self.recording, item.name, track, settings)
        return track.over(np.arange(len(times)) // len(_MOMENTS), np.ones(len(times)))
