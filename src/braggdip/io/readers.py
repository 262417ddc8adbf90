"""Choose a reader by what a path holds. A facility adds its own through an entry point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path

from braggdip._helpers.errors import InputError, NotReadyError
from braggdip.io.formats import other_format
from braggdip.io.frames.folders import holds_frames, read_frame_folders
from braggdip.io.nexus.entries import read_nexus
from braggdip.io.nexus.folders import may_hold_counts, nexus_files, read_nexus_folder
from braggdip.io.recording import Recording
from braggdip.schemas import Settings

ENTRY_POINT_GROUP = "braggdip.readers"


@dataclass(frozen=True)
class Reader:
    """One way of storing scans."""

    recognises: Callable[[Path], bool]
    """Whether a file or folder is a scan of this kind. It should be quick."""
    read: Callable[[Path, Settings], Recording]
    """All but the counts, which the recording's exposures stream later."""


def is_of_frames(folder: Path, settings: Settings) -> bool:
    """Whether its scan is made of frames. A result or a mask beside them does not hide them."""
    files = [file for file in nexus_files(folder) if file != settings.open_beam]
    try:
        has_frames = holds_frames(folder)
    except OSError:
        if not files:
            raise
        return False  # nor may a subfolder that is closed to us hide those files
    return has_frames and not any(may_hold_counts(file, settings) for file in files)


@cache
def installed_readers() -> tuple[Reader, ...]:
    return tuple(point.load() for point in metadata.entry_points(group=ENTRY_POINT_GROUP))


def read_recording(path: Path, settings: Settings) -> Recording:
    try:
        if not path.exists():
            raise NotReadyError(path, "no such file or folder", "Check the path")
        for reader in installed_readers():
            if reader.recognises(path):
                return reader.read(path, settings)
        if path.is_file():
            return read_nexus(path, settings)
        if is_of_frames(path, settings):
            return read_frame_folders(path, settings)
        if nexus_files(path):
            return read_nexus_folder(path, settings)
        others = filter(None, map(other_format, sorted(filter(Path.is_file, path.iterdir()))))
        hint = next((f"{Path(one.source).name}: {one.cause}. {one.cure}" for one in others), "")
    except OSError as error:
        raise InputError(
            error.filename or path, f"cannot be read ({error.strerror})", "Check its permissions"
        ) from error
    cure = f"As for {hint}" if hint else "Give a scan's file or folder"
    raise InputError(path, "it holds no NeXus files and no FITS or TIFF frames", cure)
