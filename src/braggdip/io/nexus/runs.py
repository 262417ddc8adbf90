"""Run files of one exposure, which may name a folder of frames and keep the rest in logs."""

from pathlib import Path

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError, NotReadyError
from braggdip.io.events.reading import find_events
from braggdip.io.facilities import RUN_LOGS, RunLogs
from braggdip.io.frames.run import is_frame_folder, read_frame_folder
from braggdip.io.limits import MAX_BINS
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.beamline import describe_instrument
from braggdip.io.nexus.clock import clock_of
from braggdip.io.nexus.logs import (
    doubts_of_log,
    has_readings,
    readings,
    usual_reading,
    while_counting,
)
from braggdip.io.recording import Recording
from braggdip.schemas import Settings

_STANDING_DEG = 0.1  # more than an encoder jitters, and less than a dip is wide


def _habits_of(entry: h5py.Group) -> RunLogs | None:
    return next(
        (one for one in RUN_LOGS if isinstance(hdf5.member(entry, one.group), h5py.Group)), None
    )


def read_run_frames(path: Path, entry: h5py.Group, settings: Settings) -> Recording | None:
    """None unless the entry names a folder of frames."""
    if (habits := _habits_of(entry)) is None:
        return None
    logs = (hdf5.field(entry, name) for name in habits.frames)
    names = [
        text
        for log in logs
        if log is not None and log.size
        for text in hdf5.as_texts(log[-1])[:1]
        if text
    ]
    if not names:
        return None
    # A run that is linked into a scan's folder has its frames beside the real file.
    bases = list(dict.fromkeys(one.parent.parent for one in (path.resolve(), path.absolute())))
    places = (place for name in names for base in bases for place in _places_of(name, base))
    folder = next(filter(is_frame_folder, places), None)
    if folder is None and find_events(entry) is not None:
        return None
    if folder is None and (Path(names[0]).is_absolute() or ".." in Path(names[0]).parts):
        cause = f"it names frames outside {bases[0]}: {names[0]}"
        raise InputError(path, cause, "Keep the experiment's own layout")
    if folder is None:
        cause = f"its frames are not at {bases[0] / names[0]}"
        raise NotReadyError(path, cause, "Keep them beside the run files")
    recording = read_frame_folder(folder, settings, _logged_edges(entry, habits))
    recording.path, recording.layout = path, f"{habits.name} runs with {recording.layout}"
    recording.files.insert(0, path)
    describe_instrument(recording, entry, None, entry, clock_of(entry))
    return recording


def _places_of(name: str, base: Path) -> list[Path]:
    """Always under `base`. An absolute path is the facility's own, so only its end can count."""
    parts = Path(name).parts
    if ".." in parts:
        return []
    starts = range(1, len(parts) - 1) if Path(name).is_absolute() else [0]
    return [base.joinpath(*parts[start:]) for start in starts]


def _logged_edges(entry: h5py.Group, habits: RunLogs) -> Array | None:
    logs = [hdf5.field(entry, name) for name in habits.bins]
    if not all(log is not None and log.size for log in logs):
        return None
    start, width, count = (hdf5.numbers(log).ravel()[-1] for log in logs)
    return start + width * np.arange(count + 1) if width > 0 and 1 <= count <= MAX_BINS else None


def describe_run(recording: Recording, entry: h5py.Group, settings: Settings) -> None:
    """Fill in what the logs of a run say, if the entry has them."""
    if (habits := _habits_of(entry)) is None:
        return
    logs: h5py.Group = hdf5.member(entry, habits.group)
    if (delay := hdf5.field(entry, habits.delay)) is not None:
        factor = hdf5.factor_to(delay, "time", hdf5.units_of(delay) or habits.delay_units)
        recording.time_offset_us = float(hdf5.numbers(delay).mean() * factor)
        recording.sources["time_offset_us"] = delay.name
    if len(recording.exposures) != 1:
        return
    if (charge := hdf5.field(entry, "proton_charge")) is not None:
        recording.monitor = hdf5.numbers(charge).ravel()[-1:]
        recording.sources["monitor"] = charge.name
    paths = [f"{logs.name}/{name}" for name in logs if habits.motors.fullmatch(name)]
    clock = clock_of(entry)
    for motor in dict.fromkeys([*filter(None, [settings.angle_path]), *paths]):
        log = hdf5.named(entry.file, motor, "angle_path")
        value = hdf5.field(log, "value") if isinstance(log, h5py.Group) else log
        is_other = settings.angle_path not in (None, motor)
        if value is None or not has_readings(value) or (is_other and not hdf5.units_of(value)):
            continue
        factor = hdf5.factor_to(value, "angle", None if is_other else settings.angle_units)
        held = while_counting(log, np.ravel(readings(value)) * factor, clock)
        # Without times, earlier readings are those on the way to this angle.
        angle, travel = usual_reading(
            held[-1:] if clock.counting is None else np.unwrap(held, period=360)
        )
        if travel > _STANDING_DEG and not (
            is_other or settings.angles or recording.angles_deg is not None
        ):
            cause = f"moved by {travel:.3g}° while the run counted"
            raise hdf5.fault(log, cause, "Give --angles or, for events, name it as angle_path")
        recording.motors[motor] = np.array([angle])
        recording.warnings += doubts_of_log(log) * (not is_other)
