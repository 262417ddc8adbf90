"""A scan that is a folder of NeXus files, one for each angle."""

from pathlib import Path

from braggdip._helpers.errors import InputError, NoCountsError
from braggdip._helpers.text import listed
from braggdip.io.combine import ReadPart, combine, combine_so_far
from braggdip.io.names import natural_order
from braggdip.io.nexus.entries import read_nexus
from braggdip.io.parts import role_by_name, subfolders, without_copies
from braggdip.io.recording import SAMPLE, Recording
from braggdip.schemas import Settings

NEXUS_SUFFIXES = ".nxs", ".nx", ".nx5", ".h5", ".hdf", ".hdf5", ".nexus"


def nexus_files(folder: Path) -> list[Path]:
    files = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted((f for f in files if f.suffix.lower() in NEXUS_SUFFIXES), key=natural_order)


def may_hold_counts(file: Path, settings: Settings) -> bool:
    """False for a result, a mask and the like. One that cannot be read yet may."""
    try:
        read_nexus(file, settings)
    except InputError as error:
        return not isinstance(error, NoCountsError)
    return True


def read_nexus_folder(
    folder: Path, settings: Settings, read_part: ReadPart | None = None
) -> Recording:
    """With `read_part` the folder is still growing."""
    files, warnings = without_copies([f for f in nexus_files(folder) if f != settings.open_beam])
    if not files:
        raise InputError(folder, "it holds only the open beam", "Give the folder of the scan")
    found, others = [], []
    for file in files:
        try:
            found.append((read_part or read_nexus)(file, settings))
        except NoCountsError as error:
            others.append(error)
    if not found:
        raise others[0]
    parts = list(filter(None, found))
    if sum(len(part.exposures) > 1 for part in parts) > 1:
        raise InputError(
            folder, "it holds several whole scans", "Give one of them, or use --results for all"
        )
    recording = combine_so_far(folder, found) if read_part else combine(folder, parts)
    if names := [Path(error.source).name for error in others if not error.is_result]:
        warnings.append(f"Left out, since no counts were found in them: {listed(names)}.")
    for child in subfolders(folder):
        try:
            recording = _with_references(recording, child, settings, read_part or read_nexus)
        except (InputError, OSError) as error:
            warnings.append(f"{child.name} was not used. {error}")
    recording.warnings += warnings
    return recording


def _with_references(
    recording: Recording, folder: Path, settings: Settings, read: ReadPart
) -> Recording:
    """The files of a subfolder that is named as the open beam or as a dark."""
    if (role := role_by_name(folder.name)) == SAMPLE or settings.open_beam:
        return recording
    parts = list(filter(None, (read(file, settings) for file in nexus_files(folder))))
    for part in parts:
        while part.exposures:
            part.add(part.exposures.pop(0), role)
    return combine(recording.path, [recording, *parts]) if parts else recording
