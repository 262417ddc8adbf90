"""Notice scans as they are finished. It polls, because network file systems send no events."""

import time
from pathlib import Path

from braggdip._helpers.errors import InputError, NotReadyError
from braggdip._helpers.files import fingerprint, tree_of
from braggdip.facility.archive.claim import Claim
from braggdip.facility.archive.discovery import Finder
from braggdip.io.checksums import digest
from braggdip.io.nexus.writers import Writer, writer_of
from braggdip.io.readers import read_recording
from braggdip.schemas import Settings

_CUT_SHORT_PATIENCE = 12  # in settling times: a copy may stall for a while


class Watcher:
    """Scans that are there when it starts are left to the sweep."""

    def __init__(
        self,
        folder: Path,
        results: Path,
        settings: Settings,
        settle_seconds: float,
        idle_seconds: float | None = None,
    ) -> None:
        """Given `idle_seconds`, scans that can grow are claimed for a follower."""
        self.folder, self.settle_seconds = folder, settle_seconds
        self.adopt(results, settings, idle_seconds)
        self._announced = self._states()
        self._last_change: dict[Path, tuple[str, float]] = {}

    def adopt(self, results: Path, settings: Settings, idle_seconds: float | None) -> None:
        """From now on. What it has seen so far stands."""
        self._finder, self._idle_seconds = Finder(results, settings), idle_seconds

    def look(self) -> tuple[list[Path], list[Path]]:
        """Among new or changed scans, those to follow, and those that are still and closed."""
        now, started, finished, ledger = time.monotonic(), [], [], self._finder.ledger
        for scan, state in self._states().items():
            if self._announced.get(scan) == state:
                continue
            if Claim(ledger, scan).stands():
                self._announced[scan] = state
                continue
            if self._last_change.get(scan, ("", 0))[0] != state:
                self._last_change[scan] = state, now
            still = now - self._last_change[scan][1]
            if self._idle_seconds is not None and (scan.is_dir() or writer_of(scan) is Writer.LIVE):
                started.append(scan)
            elif still >= self.settle_seconds and self._is_complete(scan, still):
                finished.append(scan)
        return started, finished

    def mark_announced(self, scan: Path, is_followed: bool = False) -> None:
        """It is claimed at once, so that no sweep takes it before its follower starts."""
        if is_followed:
            Claim(self._finder.ledger, scan).stake(self._idle_seconds or 0)
        self._announced[scan] = self._last_change.pop(scan)[0]

    def _states(self) -> dict[Path, str]:
        return {
            scan: digest(fingerprint(tree_of(scan))) for scan in self._finder.under(self.folder)
        }

    def _is_complete(self, scan: Path, still_seconds: float) -> bool:
        is_overdue = still_seconds >= _CUT_SHORT_PATIENCE * self.settle_seconds
        try:
            recording = read_recording(scan, self._finder.settings)
        except NotReadyError:
            return False
        except InputError:
            # In the end a broken scan is announced too, so that its run can say what is wrong.
            return is_overdue
        return is_overdue or not recording.left_open
