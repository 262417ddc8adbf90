"""A scan that is a folder of MCP runs, one for each angle."""

from pathlib import Path
from typing import NamedTuple

from braggdip._helpers.text import listed
from braggdip.io import unused
from braggdip.io.angles import read_angles
from braggdip.io.combine import ReadPart, combine, combine_so_far
from braggdip.io.frames.run import is_frame_folder, read_frame_folder, time_tables
from braggdip.io.names import angle_in_name
from braggdip.io.parts import role_by_name, subfolders, without_copies
from braggdip.io.recording import SAMPLE, Recording
from braggdip.schemas import Settings

_NO_DELAY = (
    "Frames do not hold the detector's delay, so none was added to their times. "
    "Give their run files, or --time-offset."
)
_ANGLE_TABLES = "angles.csv", "angles.txt"


class FrameFolder(NamedTuple):
    name: str  # which says what it shows, and may be that of the folder above
    path: Path


def frame_folders(folder: Path) -> list[FrameFolder]:
    return [one for child in subfolders(folder) for one in _runs_of(child)]


def holds_frames(folder: Path) -> bool:
    return is_frame_folder(folder) or bool(frame_folders(folder))


def angle_table(folder: Path) -> Path | None:
    return next((path for path in folder.iterdir() if path.name.lower() in _ANGLE_TABLES), None)


def read_frame_folders(
    folder: Path, settings: Settings, read_part: ReadPart | None = None
) -> Recording:
    """A folder of frames, or a folder of such folders. With `read_part` it is still growing."""
    recording = _read_folders(folder, settings, read_part)
    recording.unused |= dict.fromkeys(unused.OF_NEXUS, "the scan is a folder of frames")
    recording.warnings += [_NO_DELAY] * (settings.time_offset_us is None)
    return recording


def _read_folders(folder: Path, settings: Settings, read_part: ReadPart | None) -> Recording:
    children = [one for one in subfolders(folder) if one != settings.open_beam]
    children, warnings = without_copies(children, time_tables)
    runs = [run for child in children for run in _runs_of(child) if run.path != settings.open_beam]
    if not runs or time_tables(folder):
        return read_frame_folder(folder, settings)
    # Those that are still being written have no side files yet.
    if not read_part:
        runs = _without_pictures(runs, warnings)
        warnings += _warnings_of_empty(children, runs)
    found = [(read_part or read_frame_folder)(run.path, settings) for run in runs]
    roles = [role_by_name(run.name) for run in runs]
    # A sample may be called DC04 or flat_bar, and then a table gives its angles.
    if SAMPLE not in roles and not read_part and (angle_table(folder) or settings.angles):
        usual = max(roles, key=roles.count)
        roles = [SAMPLE if role == usual else role for role in roles]
    elif SAMPLE not in roles and len({angle_in_name(run.name) for run in runs} - {None}) > 1:
        named = [angle_in_name(run.name) is not None for run in runs]
        roles = [
            SAMPLE if has_angle else role for role, has_angle in zip(roles, named, strict=True)
        ]
    for part, run, role in zip(found, runs, roles, strict=True):
        if part:
            part.names = [run.name]
            part.add(part.exposures.pop(), role)
    parts = list(filter(None, found))
    recording = combine_so_far(folder, found) if read_part else combine(folder, parts)
    recording.warnings += warnings
    if recording.exposures and not settings.angles and (table := angle_table(folder)):
        recording.angles_deg, recording.shifts_mm, warnings = read_angles(
            table, len(recording.exposures), recording.names, recording.is_beginning
        )
        recording.warnings += warnings
        recording.sources["angles"] = table.name
        recording.files.append(table)
    return recording


def _runs_of(folder: Path) -> list[FrameFolder]:
    """Itself or, if it is named as an open beam, a dark or an angle, the runs in it."""
    if is_frame_folder(folder):
        return [FrameFolder(folder.name, folder)]
    is_angle = angle_in_name(folder.name) is not None
    if not is_angle and role_by_name(folder.name) == SAMPLE:
        return []
    inner = list(filter(is_frame_folder, subfolders(folder)))
    # With angles of its own, it is a whole scan that is named after its tilt.
    angles = {angle_in_name(one.name) for one in inner} - {None, angle_in_name(folder.name)}
    if is_angle and (angles or angle_table(folder)):
        return []
    return [FrameFolder(folder.name, one) for one in inner]


def _without_pictures(runs: list[FrameFolder], warnings: list[str]) -> list[FrameFolder]:
    """Folders of previews or of reconstructed slices, which nothing marks as runs."""
    others = [run for run in runs if not _is_meant_as_run(run.name, run.path)]
    if others and any(time_tables(run.path) for run in runs):
        names = listed(run.name for run in others)
        warnings.append(f"Left out, since they have images but no _Spectra.txt: {names}.")
        return [run for run in runs if run not in others]
    return runs


def _warnings_of_empty(children: list[Path], runs: list[FrameFolder]) -> list[str]:
    taken = {run.name for run in runs}
    patterns = {name.rstrip("0123456789") for name in taken}
    empty = [
        one.name
        for one in children
        if one.name not in taken and not is_frame_folder(one)
        if _is_meant_as_run(one.name, one) or one.name.rstrip("0123456789") in patterns
    ]
    return [f"No frames were found in {listed(empty)}, so the scan lacks them."] * bool(empty)


def _is_meant_as_run(name: str, folder: Path) -> bool:
    is_named = angle_in_name(name) is not None or role_by_name(name) != SAMPLE
    return is_named or bool(time_tables(folder))
