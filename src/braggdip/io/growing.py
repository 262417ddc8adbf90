"""Read the part of a growing scan that is there so far."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

from braggdip._helpers.errors import InputError, NoCountsError, NotReadyError
from braggdip._helpers.files import fingerprint, tree_of
from braggdip.configuration import Configuration, files_named_in
from braggdip.io.assemble import read_scan, scan_of
from braggdip.io.combine import ReadPart
from braggdip.io.frames.folders import read_frame_folders
from braggdip.io.frames.run import read_frame_folder
from braggdip.io.nexus.entries import read_nexus
from braggdip.io.nexus.folders import nexus_files, read_nexus_folder
from braggdip.io.readers import installed_readers, is_of_frames
from braggdip.io.recording import Recording
from braggdip.io.scan import Scan
from braggdip.schemas import Settings


class GrowingScan:
    """A folder's parts are read once each, and those that cannot be read yet are left out."""

    def __init__(self, path: Path, configuration: Configuration) -> None:
        self.path, self._configuration = path, configuration
        self._parts: dict[Path, tuple[Recording, object]] = {}
        self._first: Recording | None = None
        self._linked: set[Path] = set()
        self.lacks_something = False  # at the last look, as frames that a run file names

    def files(self) -> list[Path]:
        """Those whose change may bring something new."""
        places = self.path, *files_named_in(self._configuration.settings)
        return sorted({file for place in places for file in tree_of(place)} | self._linked)

    def so_far(self) -> Scan:
        self.lacks_something = False
        try:
            scan = self._read()
        except NotReadyError:
            self.lacks_something = True
            raise
        # A folder's parts are whole, and their frames too many to watch.
        self._linked = set() if self.path.is_dir() else set(scan.files)
        return scan

    def _read(self) -> Scan:
        path, settings = self.path, self._configuration.settings
        if not path.exists() or any(reader.recognises(path) for reader in installed_readers()):
            return read_scan(path, self._configuration)
        if path.is_file():
            return self._of_one_file()
        if is_of_frames(path, settings):
            recording = read_frame_folders(path, settings, self._remembering(read_frame_folder))
        elif nexus_files(path):
            recording = read_nexus_folder(path, settings, self._remembering(read_nexus))
        else:
            raise NotReadyError(path, "it holds no exposure yet", "Check the path")
        return scan_of(recording, self._configuration)

    def _of_one_file(self) -> Scan:
        recording = read_nexus(self.path, self._configuration.settings, live=True)
        if not recording.exposures:
            raise NotReadyError(self.path, "it holds no exposure of the sample yet", "Wait for one")
        # The bins of events come from a sample of them, and must not move as more arrive.
        self._first = self._first or recording
        recording.rebin_like(self._first)
        scan = scan_of(recording, self._configuration)
        if recording.unfinished is None:
            return scan
        if not len(whole := np.setdiff1d(np.arange(len(scan.exposures)), recording.unfinished)):
            raise NotReadyError(self.path, "its first angle is still being counted", "Wait")
        return scan.with_exposures(whole)

    def _remembering(self, read: Callable[[Path, Settings], Recording]) -> ReadPart:
        def read_part(path: Path, settings: Settings) -> Recording | None:
            part, state = self._parts.get(path, (None, None))
            if part is None or fingerprint(part.files) != state:
                before = fingerprint([path])
                try:
                    part = read(path, settings)
                except NoCountsError:
                    raise
                except (InputError, OSError):
                    self.lacks_something = True
                    return None
                if fingerprint([path]) == before:
                    self._parts[path] = part, fingerprint(part.files)
            # Joining the parts changes their lists.
            return replace(part, **{name: copy(value) for name, value in vars(part).items()})

        return read_part
