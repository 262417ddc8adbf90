"""Sort pulses into exposures by the logs of the sample's motors, and of `image_key`."""

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.units import conversion
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.logs import JITTER, Log, dwell_of_pulses, read_log, stops_without_pulses
from braggdip.io.nexus.transformations import Chain, read_chain
from braggdip.io.recording import DARK, OPEN_BEAM, SAMPLE, Recording
from braggdip.schemas import Settings

_SEVERAL_STOPS = 3  # fewer may be missed by accident


def split_pulses(
    recording: Recording, entry: h5py.Group, pulses: Array, run_start: float, settings: Settings
) -> tuple[Array, Array]:
    """Each pulse's exposure, or −1, and each exposure's image key.

    Fills in the chain or the angles, for the exposures of the sample.
    """
    sample, file = hdf5.first_group(entry, "NXsample"), entry.file
    steps = read_chain(sample)
    logs = {
        step.path: _timed(file[step.path], step.values, run_start, step.is_rotation)
        for step in steps
    }
    turning = None if any(step.is_rotation for step in steps) else _turning_log(entry, settings)
    if turning := settings.angle_path or turning:
        group = hdf5.named(file, turning, "angle_path")
        value = hdf5.field(group, "value") if isinstance(group, h5py.Group) else None
        if value is None:
            raise hdf5.fault(group, "is no NXlog", "For events, name a log as angle_path")
        degrees = hdf5.numbers(value).ravel() * hdf5.factor_to(value, "angle", settings.angle_units)
        logs[turning] = _timed(group, degrees, run_start, is_angle=True)

    keys = _image_keys(entry, pulses, run_start)
    stops = [np.where(np.isin(keys, (SAMPLE, OPEN_BEAM, DARK)), keys, -1)]
    for path, log in logs.items():
        if log is not None:
            idle = read_log(hdf5.member(file[path].parent, "idle_flag"), run_start)
            stops.append(np.where(keys == SAMPLE, dwell_of_pulses(log, idle, pulses), 0))
            _check_overlap(recording, file[path], log, pulses)
    still = np.min(stops, axis=0) >= 0
    if not still.any():
        raise hdf5.fault(entry, "has no pulse at which the sample stood still", "Scan in steps")
    exposure_of = np.full(len(pulses), -1)
    kinds, numbers = np.unique(np.transpose(stops)[still], axis=0, return_inverse=True)
    exposure_of[still] = numbers.ravel()
    if moving := (~still & (stops[0] >= 0)).sum():
        recording.warnings.append(f"{moving} pulses while the sample moved were left out.")

    shown = still & (keys == SAMPLE)  # their exposures come first

    def positions(log: Log | None, fixed: Array) -> Array:
        if log is None:
            return np.full((kinds[:, 0] == SAMPLE).sum(), fixed[-1])
        return log.means(pulses[shown], exposure_of[shown])

    if sample is not None and steps and shown.any():
        at_stops = [positions(logs[step.path], step.values) for step in steps]
        recording.chain = Chain(steps, np.array(at_stops))
        recording.sources["tilt_deg"] = f"{sample.name}/depends_on"
    if turning and shown.any():
        recording.angles_deg = positions(logs[turning], degrees)
        recording.sources["angles"] = turning
    return exposure_of, kinds[:, 0]


def _timed(item: h5py.HLObject, values: Array, run_start: float, is_angle: bool) -> Log | None:
    """None for a motor that stood still."""
    log = read_log(item, run_start, values, is_angle) if len(values) > 1 else None
    if log is None and np.ptp(values) > JITTER:
        raise hdf5.fault(item, "moves, but has no times", "Store it as an NXlog")
    return log


def _image_keys(entry: h5py.Group, pulses: Array, run_start: float) -> Array:
    logs = (one for one in hdf5.groups(entry, "NXlog") if one.name.endswith("/image_key"))
    log = read_log(next(logs, None), run_start)
    return np.full(len(pulses), SAMPLE) if log is None else log.at(pulses).astype(int)


def _check_overlap(recording: Recording, item: h5py.HLObject, log: Log, pulses: Array) -> None:
    """A log on another clock than the pulses would merge exposures, or drop them."""
    missed, reached = stops_without_pulses(log, pulses)
    spans = (
        f"runs from {log.times[0]:.6g} to {log.times[-1]:.6g} s, "
        f"and the pulses from {pulses.min():.6g} to {pulses.max():.6g} s"
    )
    if missed >= _SEVERAL_STOPS and reached <= 1:
        cure = "Correct the start or offset attribute of the log's or the pulses' times"
        raise hdf5.fault(item, f"is a motor log that misses the pulses: it {spans}", cure)
    if missed:
        recording.warnings.append(
            f"No pulse falls in {missed} of the stops in the log {item.name}, which {spans}. "
            "If their clocks differ, the angles are wrong."
        )


def _turning_log(entry: h5py.Group, settings: Settings) -> str | None:
    """With no chain to say so, the one positioner whose angle changes."""
    values = [hdf5.field(motor, "value/value") for motor in hdf5.groups(entry, "NXpositioner")]
    moving = [
        value.parent.name
        for value in values
        if value is not None and value.size and conversion(hdf5.units_of(value), "angle")
        if np.ptp(np.unwrap(hdf5.measured(value, "angle").ravel(), period=360)) > 1
    ]
    if len(moving) > 1 and not settings.angle_path:
        raise hdf5.fault(
            entry, f"has the moving motors {', '.join(moving)}", "Name one as angle_path"
        )
    return next(iter(moving), None)
