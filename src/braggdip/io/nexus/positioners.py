"""The rotation stages that a file logs, whether or not the sample's chain names them."""

from collections.abc import Collection

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.text import listed
from braggdip._helpers.units import conversion
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.clock import Clock
from braggdip.io.nexus.logs import has_readings, readings, while_counting
from braggdip.io.recording import Recording

_MOVE_DEG = 1.0  # less is no scan


def turning_logs(entry: h5py.Group, clock: Clock) -> dict[str, float]:
    """By path, the degrees through which each positioner turned while the counts were taken."""
    values = [hdf5.field(motor, "value/value") for motor in hdf5.groups(entry, "NXpositioner")]
    angles = {
        value.parent.name: readings(value).ravel() * hdf5.factor_to(value, "angle")
        for value in values
        if value is not None and has_readings(value)
        if conversion(hdf5.units_of(value), "angle")
    }
    travels = {
        path: _travel(while_counting(entry.file[path], degrees, clock))
        for path, degrees in angles.items()
        if _travel(degrees) > _MOVE_DEG
    }
    return {path: travel for path, travel in travels.items() if travel > _MOVE_DEG}


def warnings_of_unfollowed(recording: Recording, entry: h5py.Group, clock: Clock) -> list[str]:
    """A positioner that turns as far as a rotation that is followed is taken to be the same one."""
    chain = recording.chain
    followed = [*([] if chain is None else chain.positions), recording.angles_deg]
    travels = np.array([_travel(one) for one in followed if one is not None])
    paths = {recording.sources.get("angles"), *(one.path for one in (chain.steps if chain else ()))}
    return warnings_of_others([
        path
        for path, travel in turning_logs(entry, clock).items()
        if path not in paths and not np.isclose(travels, travel, 0.05, _MOVE_DEG).any()
    ])  # fmt: skip


def warnings_of_others(moved: Collection[str]) -> list[str]:
    warning = (
        f"{listed(sorted(moved))} moved during the scan, but was not followed. If it turns the "
        "sample, name it as angle_path."
    )
    return [warning] * bool(moved)


def _travel(degrees: Array) -> float:
    return float(np.ptp(np.unwrap(degrees, period=360)))
