"""Keep the paths that a run names under its beamline's folders."""

import os
from pathlib import Path

from braggdip._helpers.errors import InputError
from braggdip.configuration import files_named_in
from braggdip.schemas import Settings


def confined(path: Path, folders: list[Path]) -> Path:
    """Anyone who can send an event can name a path, so links and `..` are followed first."""
    try:
        resolved = (folders[0] / path).resolve()
    except (ValueError, OSError, RuntimeError) as error:
        raise InputError(repr(str(path)), "not a valid path", "Correct it") from error
    for folder in folders:
        if resolved.is_relative_to(folder.resolve()):
            return folder / resolved.relative_to(folder.resolve())
    raise InputError(
        path,
        f"it is not under {' or '.join(map(str, folders))}",
        "Move it there, or change the folders in the Beamline block",
    )


def check_confined(settings: Settings, allowed: Settings, folders: list[Path]) -> None:
    """Every file that they name is under those folders, or is one that `allowed` names too."""
    for path in _files_of(settings) - _files_of(allowed):
        confined(path, folders)


def _files_of(settings: Settings) -> set[Path]:
    # A phase that names no file elsewhere is still looked for in the working directory.
    nearby = (Path(phase).absolute() for phase in settings.phases if os.path.isfile(phase))  # noqa: PTH113
    return {*files_named_in(settings), *nearby}
