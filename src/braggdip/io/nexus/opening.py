"""Open HDF5 files without a lock, and name the true cause of whatever goes wrong in them."""

import errno
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import hdf5plugin  # noqa: F401  (registers the compression filters)

from braggdip._helpers.errors import InputError, NotReadyError
from braggdip._helpers.files import fingerprint
from braggdip.io.formats import is_text, other_format
from braggdip.io.nexus.writers import Writer, superblock_flags, writer_of

# What h5py raises on a damaged file depends on where the damage lies.
_FAILURES = (OSError, KeyError, RuntimeError, ValueError, TypeError, IndexError, OverflowError)
_WAIT = "Wait until it is closed"


class UnsafeChunkError(ValueError):
    """Damage on which HDF5's own filter could crash."""


@contextmanager
def open_hdf5(path: Path, live: bool = False) -> Iterator[h5py.File]:
    """Open for reading. Whatever goes wrong while the file is open becomes an `InputError`.

    With `live`, a writer may have it open in SWMR mode.
    """
    before = fingerprint([path])
    checked_writer(path)
    try:
        with _opened(path, live) as file:
            yield file
    except (InputError, *_FAILURES) as error:
        # Nothing keeps a writer out, and what it leaves half written looks like any fault.
        if fingerprint([path]) != before and not (live and isinstance(error, InputError)):
            raise NotReadyError(path, "it changed while it was read", _WAIT) from error
        if isinstance(error, InputError):
            raise
        raise _explained(path, error) from error


def checked_writer(path: Path) -> Writer:
    """Its writer, if any. Raises for one that holds a lock."""
    if (writer := writer_of(path)) is Writer.LOCKING:
        raise NotReadyError(path, "the file is locked by a program that is writing it", _WAIT)
    return writer


def _opened(path: Path, live: bool) -> h5py.File:
    try:
        return h5py.File(path, "r", swmr=live, locking=False)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
    # The caller has it open too, with a lock of its own, and HDF5 insists that both agree.
    return h5py.File(path, "r", swmr=live)


def _explained(path: Path, error: Exception) -> InputError:
    if isinstance(error, FileNotFoundError):
        return NotReadyError(path, "no such file", "Check the path")
    if isinstance(error, PermissionError):
        return InputError(path, "no permission to read it", "Ask its owner for access")
    if isinstance(error, BlockingIOError) or "open for" in str(error):
        cure = f"{_WAIT} or, if its writer has died, run `h5clear -s` on a copy"
        return NotReadyError(path, "the file is still open for writing", cure)
    if "external" in str(error):
        cause = f"a file that holds its values cannot be read ({error})"
        return InputError(path, cause, "Restore that file")
    if isinstance(error, OSError) and error.errno == errno.ENOLCK:
        cause = "HDF5 was told to lock it, which its file system cannot"
        return InputError(path, cause, "Unset HDF5_USE_FILE_LOCKING")
    if isinstance(error, OSError) and error.errno:
        return InputError(path, f"cannot be read ({os.strerror(error.errno)})", "Check its storage")
    if superblock_flags(path) is None:
        return _not_hdf5(path)
    if _is_damage(error):
        cause = f"the file is damaged or cut short ({error})"
        return InputError(path, cause, "Copy it again from the beamline")
    cause = f"it holds something of a form that was not expected ({error})"
    return InputError(path, cause, "Check it against NeXus, as nxcheck does")


def _not_hdf5(path: Path) -> InputError:
    if known := other_format(path):
        return known
    if not path.stat().st_size:
        return InputError(path, "the file is empty", "Copy it again from the beamline")
    if is_text(path):
        cure = "Give a NeXus file or, if it is one spectrum, use `braggdip spectrum`"
        return InputError(path, "this is text, not HDF5", cure)
    return InputError(path, "it is not HDF5, nor any format that we know", "Check the path")


def _is_damage(error: Exception) -> bool:
    """Whether HDF5 itself gave up, and not we on what it had read."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_from_library = frame.f_globals.get("__name__", "").startswith("h5py")
    is_of_storage = isinstance(error, OSError | KeyError | RuntimeError)
    return isinstance(error, UnsafeChunkError) or (is_from_library and is_of_storage)
