"""Write files so that they are whole or absent."""

import contextlib
import hashlib
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from braggdip._helpers.errors import InputError, OutputError

_PARTIAL = ".braggdip-partial"
_ABANDONED_SECONDS = 24 * 3600  # no write takes so long


class Kind(NamedTuple):
    """Of the files that an output may replace."""

    name: str
    holds: Callable[[Path], bool]


def _is_not_hdf5(path: Path) -> bool:
    import h5py

    return not h5py.is_hdf5(path)


_ANY_BUT_DATA = Kind("earlier output of this kind, but a scan or a result", _is_not_hdf5)


@contextlib.contextmanager
def atomic_path(path: Path, is_locked: bool = False) -> Iterator[Path]:
    """A hidden file beside `path` to write to, which takes its name once it is complete.

    Writers that hold a lock share one such file, so each replaces what a killed one left.
    """
    temporary = _partial(path, "locked" if is_locked else uuid.uuid4().hex)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.unlink(missing_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def check_space(path: Path, size: int) -> None:
    """Raise OSError unless a file of this size fits at `path`, quotas included."""
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
    path.unlink()


def write_text(path: Path, text: str, is_locked: bool = False) -> None:
    with atomic_path(path, is_locked) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def unwritable(path: Path, error: OSError) -> OutputError:
    return OutputError(
        path,
        f"cannot be written ({error.strerror or error})",
        "Free some space, or choose a folder that you may write to",
    )


def check_output(path: Path, inputs: Iterable[Path], kind: Kind = _ANY_BUT_DATA) -> None:
    """Refuse, before any work is done, an output that cannot be made, or that would replace an
    input or a file of another kind."""
    if path.is_dir():
        raise InputError(path, "this is a folder", "Give the name of the file to write")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(path, "this is one of the inputs", "Choose another name for the output")
    probe = _partial(path, uuid.uuid4().hex)
    try:
        if path.is_file() and path.stat().st_size and not kind.holds(path):
            cause = f"this file exists, and is no {kind.name}"
            raise InputError(path, cause, "Choose another name for the output, or delete it first")
        path.parent.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(path, error) from error


def fingerprint(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    """Name, size and times of each file: what shows a change without reading it. −1 if missing.

    A copy may keep another file's time of writing, but no program can set the time of its change.
    """
    marks = []
    for path in paths:
        try:
            status = path.stat()
            marks.append((str(path), status.st_size, status.st_mtime_ns + status.st_ctime_ns))
        except OSError:
            marks.append((str(path), -1, -1))
    return marks


def tree_of(path: Path) -> list[Path]:
    """A file itself, or the visible files in a folder and two levels below it."""
    if not path.is_dir():
        return [path]
    found = [item for depth in range(3) for item in path.glob("[!.]*/" * depth + "[!.]*")]
    return sorted(item for item in found if not item.is_dir())


def remove_partials(path: Path) -> None:
    """Delete what killed writers of this file left behind. The caller must be its only writer."""
    for partial in path.parent.glob(_partial(path, "*").name):
        with contextlib.suppress(OSError):
            partial.unlink()


def _partial(path: Path, writer: str) -> Path:
    target = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
    return path.with_name(f".{target}-{writer}{_PARTIAL}")


def remove_abandoned(folder: Path) -> None:
    """Delete what killed writers of any file left behind long ago."""
    for partial in folder.glob(f".*{_PARTIAL}"):
        with contextlib.suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink()
