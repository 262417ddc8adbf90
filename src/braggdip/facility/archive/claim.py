"""A follower's claim on a growing scan, which keeps sweeps and the watcher away from it.

It is a file, not a lock, so that it outlasts a follower that is killed or has yet to start.
"""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from braggdip._helpers.files import write_text
from braggdip.facility.archive.ledger import Ledger
from braggdip.io.checksums import digest

_LONGEST_STEM = 40  # characters, so that any name fits a file system
_SHORTEST_LIFE_SECONDS = 600  # time to be resubmitted, or for one update


class Claim:
    def __init__(self, ledger: Ledger, scan: Path) -> None:
        self._ledger, self._scan = ledger, scan
        self._file, self._ended = (ledger.note_of(scan, kind) for kind in ("following", "ended"))

    @property
    def provisional(self) -> Path:
        """Where the provisional result goes."""
        stem, place = self._scan.name.lstrip(".").partition(".")[0], digest(str(self._scan))[:8]
        return self._ledger.results / f"{stem[:_LONGEST_STEM]}.{place}.provisional.nxs"

    def stake(self, idle_seconds: float) -> None:
        """It lapses unless it is renewed."""
        if not self.stands():
            self._ended.unlink(missing_ok=True)
        write_text(self._file, str(max(idle_seconds, _SHORTEST_LIFE_SECONDS)))

    def stands(self) -> bool:
        try:
            return time.time() < self._file.stat().st_mtime + float(self._file.read_text())
        except (OSError, ValueError):
            return False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """By one follower at a time."""
        with self._ledger.lock(f"following {self._scan}"):
            yield

    def renew(self) -> bool:
        """Whether the scan has been declared finished meanwhile."""
        with contextlib.suppress(OSError):
            self._file.touch()
        return self._ended.exists()

    def declare_finished(self) -> None:
        """And wait for a follower to write the final result."""
        if self.stands():
            write_text(self._ended, "")
            with self.held():
                pass

    def give_up(self) -> None:
        for file in (self._file, self._ended):
            file.unlink(missing_ok=True)
