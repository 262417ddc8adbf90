"""Which of all that a recording holds gives its rotation."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.io.names import angles_in_names
from braggdip.io.nexus.positioners import warnings_of_others
from braggdip.io.nexus.transformations import Chain
from braggdip.io.recording import Recording
from braggdip.schemas import Settings

_STILL_DEG = 0.05  # an encoder's jitter
_TRAVEL_MM = 10.0  # a stage that stood farther off would take most samples out of view


def recorded_angles(recording: Recording, angle_path: str | None) -> tuple[Array, list[str]]:
    """And warnings of the other motors that moved from run to run."""
    moved = [
        name
        for name, angles in recording.motors.items()
        if np.ptp(np.unwrap(angles, period=360)) > _STILL_DEG
    ]
    if angle_path in recording.motors and recording.angles_deg is None:
        recording.sources["angles"] = angle_path
        return recording.motors[angle_path], warnings_of_others({*moved} - {angle_path})
    return _likeliest_angles(recording, moved), []


def _likeliest_angles(recording: Recording, moved: list[str]) -> Array:
    chain = recording.chain
    if recording.angles_deg is not None:
        return recording.angles_deg
    if chain and chain.scanned is not None:
        recording.sources["angles"] = chain.steps[chain.scanned].path
        return chain.positions[chain.scanned]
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


def origin_errors(chain: Chain | None) -> Array | None:
    """[3] mm in the sample frame, by which translations that never reported may move its origin."""
    silent = [one.is_silent and not one.is_rotation for one in chain.steps] if chain else []
    if chain is None or not any(silent):
        return None
    poses, moves = chain.poses(), []
    for trial in _TRAVEL_MM * np.eye(len(silent))[silent]:
        moved = replace(chain, positions=chain.positions + trial[:, None]).poses()
        moves.append((np.linalg.inv(poses) @ moved)[:, :3, 3].mean(axis=0))
    return np.linalg.norm(moves, axis=0)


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
