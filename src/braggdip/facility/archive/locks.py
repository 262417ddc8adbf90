"""Locks in a results folder. They are the operating system's, and die with their process."""

import contextlib
import logging
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

_SILENT_SECONDS, _REMINDER_SECONDS = 10.0, 600.0
_WRITERS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_logger = logging.getLogger("braggdip")


@contextlib.contextmanager
def locked(file: Path, subject: object, patience_seconds: float) -> Iterator[None]:
    """Raises `Timeout` after that long. If it is negative, this waits on, and says for what."""
    # Whoever can open the file can hold the lock, so only those may who can write beside it.
    folder = file.parent.stat()
    writers = folder.st_mode & _WRITERS
    lock = FileLock(file, mode=(mode := writers | writers << 1))
    with contextlib.suppress(OSError):  # one that exists may be more open, and be another's
        file.chmod(mode)
    seconds = patience_seconds if patience_seconds >= 0 else _SILENT_SECONDS
    while not lock.is_locked:
        try:
            lock.acquire(seconds)
        except Timeout:
            if patience_seconds >= 0:
                raise
            _logger.warning("Waiting for %s, since another process holds %s", subject, file)
            seconds = _REMINDER_SECONDS
    try:
        with contextlib.suppress(OSError):  # so that root locks nobody out
            os.chown(file, folder.st_uid, folder.st_gid)
        yield
    finally:
        lock.release()
