"""Notice that a program is writing an HDF5 file, without taking a lock that could stop it."""

import contextlib
import enum
import errno
import os
from pathlib import Path

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_WRITING, _SWMR = 0b001, 0b101  # the superblock's flags, which a writer sets as it opens the file
_LOCKS = Path("/proc/locks")


class Writer(enum.Enum):
    NONE = enum.auto()
    LIVE = enum.auto()  # in SWMR mode, which allows readers
    LOCKING = enum.auto()
    UNSEEN = enum.auto()  # it takes no lock, runs out of our sight, or has died


def writer_of(path: Path) -> Writer:
    """The locks are looked up only for a file that is marked as open, since that takes 10 ms."""
    flags = superblock_flags(path)
    if flags == _SWMR:
        return Writer.LIVE
    if flags != _WRITING:
        return Writer.NONE
    holders = _lock_holders(path)
    if str(os.getpid()) in holders:  # HDF5 shares the open file within a process
        return Writer.NONE
    return Writer.LOCKING if holders or _is_locked_remotely(path) else Writer.UNSEEN


def superblock_flags(path: Path) -> int | None:
    """None unless it is HDF5."""
    with contextlib.suppress(OSError), path.open("rb", buffering=0) as file:
        at = 0
        while len(head := os.pread(file.fileno(), 24, at)) == 24:
            if head.startswith(_SIGNATURE):
                return head[20 if head[8] < 2 else 11]
            at = max(512, 2 * at)  # after a user block
    return None


def _lock_holders(path: Path) -> list[str]:
    """By the inode alone, since layered file systems give two numbers for their device."""
    with contextlib.suppress(OSError):
        inode = f":{path.stat().st_ino}"
        rows = (line.split()[-5:] for line in _LOCKS.read_text().splitlines())
        return [row[1] for row in rows if row[0] == "WRITE" and row[2].endswith(inode)]
    return []


def _is_locked_remotely(path: Path) -> bool:
    """NFS and macOS show a writer's lock to this question, which takes none itself."""
    try:
        with path.open("rb", buffering=0) as file:
            os.lockf(file.fileno(), os.F_TEST, 0)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)
    return False
