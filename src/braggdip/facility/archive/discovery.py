"""Find the scans under folders and globs. A scan is a file, or a folder that holds one."""

import contextlib
import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from braggdip._helpers.errors import InputError
from braggdip._helpers.files import fingerprint
from braggdip.configuration import Configuration
from braggdip.facility.archive.claim import Claim
from braggdip.facility.archive.ledger import Ledger
from braggdip.io.frames.folders import angle_table, frame_folders
from braggdip.io.frames.run import is_frame_folder
from braggdip.io.names import angle_in_name, angles_in_names
from braggdip.io.nexus.entries import read_nexus
from braggdip.io.nexus.folders import nexus_files
from braggdip.io.parts import role_by_name
from braggdip.io.readers import installed_readers, is_of_frames
from braggdip.io.recording import SAMPLE
from braggdip.results.replacing import RESULT_NAME
from braggdip.schemas import Settings

_LEAST_ANGLES = 3  # fewer files at the top are no rotation scan


class Finder:
    def __init__(self, results: Path, settings: Settings) -> None:
        self.ledger, self.settings = Ledger(results), settings
        self._is_single: dict[tuple[str, int, int], bool] = {}

    def find(self, places: Iterable[Path]) -> list[Path]:
        """A place that leads nowhere is kept, so that it is reported as a failure."""
        scans: set[Path] = set()
        for place in map(Path.absolute, places):
            matches = [] if place.exists() else glob.glob(str(place), recursive=True)  # noqa: PTH207
            for path in map(Path, matches or [str(place)]):
                if path.is_dir():
                    scans.update(self.under(path))
                elif not matches or self._may_be_scan(path):
                    scans.add(path)
        return sorted({Path(os.path.normpath(scan)) for scan in scans})

    def under(self, folder: Path, is_top: bool = True) -> Iterator[Path]:
        with contextlib.suppress(OSError):  # a folder may vanish, or be closed to us
            files = [file for file in nexus_files(folder) if self._may_be_scan(file)]
            if self._is_one_scan(folder, files, is_top):
                yield folder
                return
            yield from files
            if not files and is_frame_folder(folder):
                return
            for child in sorted(os.scandir(folder), key=lambda entry: entry.name):
                path = Path(child.path)
                if child.is_dir(follow_symlinks=False):
                    if self._may_be_scan(path) and path != self.ledger.results:
                        yield from self.under(path, is_top=False)
                elif path not in files and _is_claimed(path):
                    yield path

    def _may_be_scan(self, path: Path) -> bool:
        hidden = path.name.startswith(".")
        return not (hidden or RESULT_NAME.fullmatch(path.name) or path == self.settings.open_beam)

    def _is_one_scan(self, folder: Path, files: list[Path], is_top: bool) -> bool:
        known = None if is_top else self.ledger.settled(folder, Configuration(self.settings))
        if (known and known.result) or _is_claimed(folder) or Claim(self.ledger, folder).stands():
            return True
        if files and not is_of_frames(folder, self.settings):
            enough = len(files) >= (_LEAST_ANGLES if is_top else 1)
            # The newest may still be being written, and then the one before speaks for it.
            middle, last = files[(len(files) - 1) // 2], self._holds_one_angle(files[-1])
            return enough and last is not False and bool(self._holds_one_angle(middle))
        # Folders of frames with no angles anywhere belong to run files elsewhere.
        # A name with several runs below it may as well be a whole scan's.
        runs = Counter(run.name for run in frame_folders(folder))
        names = [name for name, n in runs.items() if n == 1 and role_by_name(name) == SAMPLE]
        named = any(angle_in_name(name) is not None for name in names)
        named = named or angles_in_names(names) is not None
        return bool(names) and bool(named or self.settings.angles or angle_table(folder))

    def _holds_one_angle(self, file: Path) -> bool | None:
        """None if it cannot be read."""
        if self.ledger.knows(file):
            return False
        (mark,) = fingerprint([file])
        if mark not in self._is_single:
            try:
                self._is_single[mark] = len(read_nexus(file, self.settings).exposures) <= 1
            except InputError:
                return None
        return self._is_single[mark]


def _is_claimed(path: Path) -> bool:
    return any(reader.recognises(path) for reader in installed_readers())
