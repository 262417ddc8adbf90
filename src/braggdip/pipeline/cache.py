"""Keep reduced scans on disk, so that a rerun with other indexing settings skips the raw counts.

Entries are keyed by the files' paths, sizes and times when the scan was opened. The least recently
used go first. Each is checked against its CRC when it is read, so a cache that is missing, damaged
or unwritable only costs time.
"""

import contextlib
import json
import os
import re
import shutil
import threading
import uuid
from dataclasses import fields
from pathlib import Path

import numpy as np
from isal import isal_zlib

from braggdip._helpers.arrays import Array
from braggdip._helpers.files import fingerprint
from braggdip._helpers.progress import Progress
from braggdip.io.checksums import checksum, digest
from braggdip.io.scan import Scan
from braggdip.reduction.reduce import assemble_reduction
from braggdip.reduction.reduced import ReducedCounts, Reduction
from braggdip.schemas import Settings
from braggdip.schemas.provenance import InputFile
from braggdip.search.framing import reduce_closely
from braggdip.version import __version__

_ONLY_AFTER_REDUCTION = {
    "phases", "regions", "min_significance", "min_completeness", "threads", "cache_gb", "report",
    "tilt_deg", "pixel_size_mm", "flip_x", "flip_y", "centre_column", "centre_row", "transpose",
    "reverse_rotation", "roll_deg", "pinhole_m", "pulse", "fixed", "calibrated", "scale_error",
    "start_from",
}  # fmt: skip
_WORTH_A_THREAD, _PIECE_BYTES = 2**26, 2**24  # bytes
_OUR_NAME = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{32})?")  # an entry, or one being written
_CHECKSUMS, _CRC = "checksums.json", "crc"


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "braggdip"
    return Path(os.environ.get("BRAGGDIP_CACHE") or default)


def reduce_or_recall(scan: Scan, settings: Settings, progress: Progress) -> Reduction:
    values = settings.model_dump(mode="json", exclude=_ONLY_AFTER_REDUCTION)
    motion = scan.instrument.sampling.rank == 1, scan.instrument.sampling.moves_dips
    entry = cache_folder() / digest(
        __version__, _as_opened(scan), scan.counts_digest(), motion, values
    )
    if settings.cache_gb and (counts := _recall(entry)):
        return assemble_reduction(scan, counts)
    scan.check_unchanged()
    reduction, limit = reduce_closely(scan, settings, progress), settings.cache_gb * 1e9
    scan.check_unchanged()
    if reduction.signal.nbytes < limit:
        # Nothing changes the counts from here on, so the search need not wait for the disk.
        writer = threading.Thread(target=_store, args=(entry, reduction.counts, limit))
        writer.start()
        if reduction.signal.nbytes < _WORTH_A_THREAD:
            writer.join()
    return reduction


def checksums(scan: Scan, settings: Settings) -> list[InputFile]:
    """Of all the scan's files. Those of the counts are remembered, since they take a full read."""
    entry = cache_folder() / digest(_as_opened(scan)) / _CHECKSUMS
    known: dict[str, str] = {}
    with contextlib.suppress(OSError, ValueError):
        seal, _, text = entry.read_text().partition("\n") if settings.cache_gb else ("", "", "")
        known = json.loads(text) if seal == digest(text) else {}
    files = [
        InputFile(path=path, sha256=known[str(path)]) if str(path) in known else checksum(path)
        for path in scan.files
    ]
    if settings.cache_gb and not known and fingerprint(scan.files) == scan.fingerprint:
        counted = set(scan.count_files)
        with contextlib.suppress(OSError):
            entry.parent.mkdir(parents=True, exist_ok=True)
            text = json.dumps({str(f.path): f.sha256 for f in files if f.path in counted})
            entry.write_text(f"{digest(text)}\n{text}")
    return files


def _as_opened(scan: Scan) -> list[tuple[str, int, int]]:
    return scan.fingerprint[: len(scan.count_files)]


def _recall(entry: Path) -> ReducedCounts | None:
    try:
        parts = {item.name: np.load(entry / f"{item.name}.npy") for item in fields(ReducedCounts)}
        if (entry / _CRC).read_text() != _crc_of(parts):
            raise ValueError("it is damaged")
        entry.touch()
    except Exception:  # a damaged header can fail in any way
        shutil.rmtree(entry, ignore_errors=True)
        return None
    return ReducedCounts(**parts)


def _crc_of(parts: dict[str, Array]) -> str:
    flat = {name: np.ascontiguousarray(part).ravel().view("u1") for name, part in parts.items()}
    return digest(
        {
            name: (one.shape, one.dtype.str, isal_zlib.crc32(flat[name].data))
            for name, one in parts.items()
        }
    )


def _store(entry: Path, counts: ReducedCounts, limit_bytes: float) -> None:
    partial = entry.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        for abandoned in entry.parent.glob(f"{entry.name}.*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        _make_room(entry.parent, limit_bytes - sum(part.nbytes for part in vars(counts).values()))
        partial.mkdir()
        for name, part in vars(counts).items():
            _save(partial / f"{name}.npy", part)
        (partial / _CRC).write_text(_crc_of(vars(counts)))
        partial.rename(entry)
    shutil.rmtree(partial, ignore_errors=True)


def _save(path: Path, values: Array) -> None:
    """Like `np.save`, but a large array does not stay in the system's memory a second time."""
    if values.nbytes < _WORTH_A_THREAD or not hasattr(os, "posix_fadvise"):
        np.save(path, values)
        return
    flat = values.reshape(-1)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(values))
        for piece in np.array_split(flat, values.nbytes // _PIECE_BYTES):
            file.write(piece.data)
            file.flush()
            os.fdatasync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _make_room(folder: Path, limit_bytes: float) -> None:
    """Only folders named like ours are touched, in case the cache was pointed at other files."""
    entries = [entry for entry in folder.iterdir() if _OUR_NAME.fullmatch(entry.name)]
    for entry in sorted(entries, key=lambda entry: -entry.stat().st_mtime):
        limit_bytes -= sum(max(file.stat().st_size, 4096) for file in entry.iterdir())
        if limit_bytes < 0:
            shutil.rmtree(entry, ignore_errors=True)
