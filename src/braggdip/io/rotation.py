"""Which of all that a recording holds gives its rotation."""

from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.io.names import angles_in_names
from braggdip.io.nexus.transformations import Chain
from braggdip.io.recording import Recording
from braggdip.schemas import Settings

_STILL_DEG = 0.05  # an encoder's jitter


def recorded_angles(recording: Recording) -> Array:
    chain = recording.chain
    if recording.angles_deg is not None:
        return recording.angles_deg
    if chain and chain.scanned is not None:
        recording.sources["angles"] = chain.steps[chain.scanned].path
        return chain.positions[chain.scanned]
    moved = [
        name
        for name, angles in recording.motors.items()
        if np.ptp(np.unwrap(angles, period=360)) > _STILL_DEG
    ]
    if len(moved) > 1:
        raise InputError(
            recording.path, f"{' and '.join(moved)} all moved", "Name one as angle_path"
        )
    if moved:
        recording.sources["angles"] = moved[0]
        return recording.motors[moved[0]]
    if (named := angles_in_names(recording.names)) is not None:
        recording.sources["angles"] = "the names of the files or folders"
        return named
    if len(recording.exposures) == 1:
        return np.zeros(1)
    raise InputError(
        recording.path,
        "no rotation angles were found, nor names that give them beyond doubt",
        "Give them in a table with --angles",
    )


def check_silent_motors(path: Path, chain: Chain, settings: Settings) -> None:
    """The orientations hang on every rotation, unless the settings stand in for it."""
    for n, step in enumerate(chain.steps):
        has_angles = settings.angles or settings.angle_path
        is_given = has_angles if n == chain.scanned else settings.tilt_deg is not None
        if step.is_silent and step.is_rotation and not is_given:
            cure = (
                "Give the angles with --angles"
                if n == chain.scanned
                else "If it stood at 0, give --tilt"
            )
            cause = f"the motor {step.path} never reported, and the orientations hang on it"
            raise InputError(path, cause, cure)
