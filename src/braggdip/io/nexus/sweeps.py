"""What a recording says of its motors: their mean positions, their sweeps, and what is in doubt."""

import itertools
import math
from collections.abc import Callable, Mapping

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.instrument.goniometer import STEP_ERROR_DEG
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.clock import Clock
from braggdip.io.nexus.logs import read_log
from braggdip.io.nexus.motors import JITTER, Motor, Track
from braggdip.io.nexus.transformations import (
    Chain,
    Transformation,
    at_rest,
    chain_while_counting,
    read_chain,
    resting_pose,
)
from braggdip.io.recording import Recording
from braggdip.schemas import Settings

Span = tuple[Array, Array]  # [exposure] a motor's mean position, and its sweep
_USUAL_LAG_S = 0.1  # a control system asks a moving motor about ten times a second


def motor_of(
    item: h5py.HLObject, values: Array, run_start: float, is_angle: bool, settings: Settings
) -> Motor | None:
    """None unless it is a log of several readings."""
    if len(values) < 2 or (log := read_log(item, run_start, values, is_angle)) is None:
        return None
    idle = read_log(hdf5.member(item.parent, "idle_flag"), run_start)
    return Motor(log, idle).earlier_by(settings.log_lag_s or 0.0)


def stated_sweeps(
    recording: Recording,
    item: h5py.HLObject,
    starts: Array,
    is_angle: bool,
    per_exposure: Callable[[h5py.HLObject, Array], Array],
) -> Array:
    """From the ends or the increments that stand beside a field. Zeros without them."""
    for suffix, path in itertools.product(("_end", "_increment_set"), _paths_of(item)):
        if isinstance(other := hdf5.member(item.file, path + suffix), h5py.Dataset):
            units = hdf5.units_of(other) or hdf5.units_of(item)
            try:
                factor = hdf5.factor_to(other, "angle" if is_angle else "length", units)
                values = per_exposure(other, hdf5.numbers(other) * factor)
            except InputError:
                cause = "it lacks units or a valid value for each exposure"
                recording.warnings.append(f"{other.name} was not used, since {cause}.")
                continue
            sweeps = values - starts if suffix == "_end" else values
            return (sweeps + 180) % 360 - 180 if is_angle else sweeps
    return np.zeros(len(starts))


def _paths_of(item: h5py.HLObject) -> list[str]:
    """An axis of an NXdata may be a link to the sample's field."""
    if hdf5.attribute(item.parent, "NX_class") != "NXdata":
        return [item.name]
    homes = hdf5.groups(item.file, "NXsample", "NXtransformations")
    return [item.name, *(f"{one.name}/{n}" for one in homes for n in one if one.get(n) == item)]


def moving_steps(detector: h5py.Group | None, clock: Clock) -> list[Transformation]:
    """The translations of a detector that does not stay in one place while it counts."""
    steps = zip(read_chain(detector), chain_while_counting(detector, clock), strict=True)
    return [one for one, held in steps if not one.is_rotation and np.ptp(held.values) > JITTER]


def describe_sample_chain(
    recording: Recording, sample: h5py.Group | None, span_of: Callable[[Transformation], Span]
) -> None:
    if sample is not None and (steps := read_chain(sample)):
        positions, sweeps = np.array([span_of(step) for step in steps]).swapaxes(0, 1)
        recording.chain = Chain(steps, positions, sweeps)
        recording.warnings += [doubt for step in steps for doubt in step.doubts]
        recording.sources["tilt_deg"] = f"{sample.name}/depends_on"


def describe_detector_moves(
    recording: Recording, detector: h5py.Group | None, positions: Mapping[str, Array], clock: Clock
) -> None:
    """From those [exposure] of its `moving_steps`, by path. It is as if the sample moved back."""
    steps = chain_while_counting(detector, clock) if positions else []
    if (rest := resting_pose(steps)) is not None:
        usual = zip(steps, at_rest(steps), strict=True)
        at = np.broadcast_arrays(*(positions.get(one.path, place) for one, place in usual))
        recording.shifts_mm = (rest - Chain(steps, np.array(at)).poses())[:, :3, 3] * [1, 1, 0]


def describe_doubts(recording: Recording, name: str, track: Track, settings: Settings) -> None:
    """Of a rotation that never stops, over the times that were used."""
    if not (track.is_angle and track.speed.any()):
        return
    speed, doubt = float(np.abs(track.speed).mean()), float(np.sqrt(np.mean(track.doubt**2)))
    lag = speed * _USUAL_LAG_S * (settings.log_lag_s is None)
    recording.angle_error_deg = math.hypot(recording.angle_error_deg, doubt, lag)
    if doubt > STEP_ERROR_DEG:
        recording.warnings.append(
            f"The log {name} is too sparse or too uneven to trust: between its readings the angle "
            f"may be {doubt:.1g}° off. The orientations' errors allow for that. Log it more often."
        )
    if lag > STEP_ERROR_DEG:
        recording.warnings.append(
            f"The sample turns by {speed:.2g}° a second, so the orientations' errors include "
            f"{lag:.1g}° for a log that may lag by {_USUAL_LAG_S} s. Measure the lag and set "
            "log_lag_s."
        )
