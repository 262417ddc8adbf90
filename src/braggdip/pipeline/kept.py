"""Keep what was read of a growing scan on disk, so that no exposure is read twice.

The binned counts are kept, not the dip signal, since an open beam may still come. Like the cache,
this costs only time if it is missing or damaged.
"""

import contextlib
import json
import shutil
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError, OutputError
from braggdip._helpers.files import atomic_path, fingerprint, write_text
from braggdip.io.checksums import checksum, digest, rounded
from braggdip.io.counts import Binning, Exposure
from braggdip.io.scan import Scan
from braggdip.pipeline.cache import cache_folder
from braggdip.schemas.provenance import InputFile
from braggdip.version import __version__


class KeptCounts:
    def __init__(self, scan: Path, destination: Path) -> None:
        self.folder = cache_folder() / digest(__version__, "following", scan, destination)
        self.unreadable: set[str] = set()  # marks of exposures that turned out to be cut short

    def recalling(self, scan: Scan) -> Scan:
        """The same scan, whose exposures are each a `KeptExposure`."""

        def kept(exposures: Sequence[Exposure], role: str) -> tuple[Exposure, ...]:
            marks = (
                one.mark() or digest(scan.fingerprint, role, n) for n, one in enumerate(exposures)
            )
            return tuple(KeptExposure(*pair, self) for pair in zip(exposures, marks, strict=True))

        roles = "exposures", "open_beams", "darks"
        exposures, open_beams, darks = (kept(getattr(scan, role), role) for role in roles)
        return replace(scan, exposures=exposures, open_beams=open_beams, darks=darks)

    def checksums(self, files: Sequence[Path]) -> list[InputFile]:
        known = self.notes("checksums")
        keys = [digest(mark) for mark in fingerprint(files)]
        new = {key: file for key, file in zip(keys, files, strict=True) if key not in known}
        if new:
            known |= {key: checksum(file).sha256 for key, file in new.items()}
            self.note("checksums", known)
        return [
            InputFile(path=file, sha256=known[key]) for key, file in zip(keys, files, strict=True)
        ]

    def notes(self, name: str) -> dict[str, str]:
        try:
            return dict(json.loads((self.folder / f"{name}.json").read_text()))
        except (OSError, ValueError):
            return {}

    def note(self, name: str, values: dict[str, str]) -> None:
        with contextlib.suppress(OutputError):
            write_text(self.folder / f"{name}.json", json.dumps(values))

    def forget_others(self, scan: Scan) -> None:
        """Counts of exposures that have changed since."""
        marks = {one.mark() for one in (*scan.exposures, *scan.open_beams, *scan.darks)}
        for file in self.folder.glob("*.npz"):
            if file.name.partition(".")[0] not in marks:
                file.unlink(missing_ok=True)

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


@dataclass(frozen=True, eq=False)
class KeptExposure(Exposure):
    source: Exposure
    source_mark: str
    store: KeptCounts

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.source.shape

    def mark(self) -> str:
        return self.source_mark

    def known_total(self) -> float | None:
        return self.source.known_total()

    def totals(self) -> tuple[Array, Array]:
        spectrum, image = self._recall("totals", self.source.totals)
        return spectrum, image

    def binned(self, binning: Binning) -> Array:
        name = digest(binning.factor, binning.window, rounded(binning.good))[:16]
        (counts,) = self._recall(name, lambda: [_compact(self.source.binned(binning))])
        return counts.astype(np.float32, copy=False)

    def _recall(self, name: str, read: Callable[[], Sequence[Array]]) -> Sequence[Array]:
        file = self.store.folder / f"{self.source_mark}.{name}.npz"
        damage = OSError, ValueError, EOFError, zipfile.BadZipFile
        with contextlib.suppress(*damage), file.open("rb") as stream, np.load(stream) as stored:
            return list(stored.values())
        try:
            arrays = read()
        except InputError as error:
            if error.is_hopeless:
                self.store.unreadable.add(self.source_mark)
            raise
        with (
            contextlib.suppress(OutputError),
            atomic_path(file) as partial,
            partial.open("wb") as out,
        ):
            np.savez(out, *arrays)
        return arrays


def _compact(counts: Array) -> Array:
    """In half the space, if that loses nothing."""
    with np.errstate(invalid="ignore"):
        small = counts.astype(np.uint16)
    return small if np.array_equal(small, counts) else counts
