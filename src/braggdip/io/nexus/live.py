"""Look at the frames of a field that is still being written, without reading them whole."""

import zlib
from collections import defaultdict

import h5py
import numpy as np

from braggdip._helpers.arrays import Array

_SAMPLED_AT = 0.1, 0.5, 0.75, 0.9, 1.0  # along a frame's slowest dimension


def whole_frames(counts: h5py.Dataset, dimension: int) -> int:
    """How many frames precede the first that is absent or only partly written.

    A field may be laid out in full beforehand, or be extended before its new frame is filled.
    """
    chunks = _chunks_by_frame(counts, dimension)
    frames = reversed(range(counts.shape[dimension]))
    stored = (n for n in frames if chunks is None or chunks[n])
    newest = next((n for n in stored if any(_filled(counts, dimension, n))), -1)
    if newest < 1:
        return newest + 1
    before, now = (_filled(counts, dimension, n) for n in (newest - 1, newest))
    has_holes = chunks is not None and len(chunks[newest]) < len(chunks[newest - 1])
    return newest if has_holes or (before & ~now).any() else newest + 1


class FrameSignatures:
    """What changes with a frame's counts: its packed sizes, or else a sample of its values.

    The frames of one reading share it, since HDF5 lists a field's chunks only all at once.
    """

    def __init__(self) -> None:
        self._packed: dict[str, dict[int, list[int]] | None] = {}

    def of(self, counts: h5py.Dataset, dimension: int, frame: int) -> object:
        if counts.compression and counts.name not in self._packed:
            self._packed[counts.name] = _chunks_by_frame(counts, dimension)
        if (sizes := self._packed.get(counts.name)) is not None:
            return sizes[frame]
        return [zlib.crc32(part.tobytes()) for part in _samples(counts, dimension, frame)]


def _chunks_by_frame(counts: h5py.Dataset, dimension: int) -> dict[int, list[int]] | None:
    """The stored size of each of a frame's chunks; None unless frames have chunks of their own."""
    if counts.is_virtual or not counts.chunks or counts.chunks[dimension] != 1:
        return None
    sizes: dict[int, list[int]] = defaultdict(list)
    counts.id.chunk_iter(lambda chunk: sizes[chunk.chunk_offset[dimension]].append(chunk.size))
    return sizes


def _filled(counts: h5py.Dataset, dimension: int, frame: int) -> Array:
    return np.array(
        [(part != counts.fillvalue).any() for part in _samples(counts, dimension, frame)]
    )


def _samples(counts: h5py.Dataset, dimension: int, frame: int) -> list[Array]:
    slowest = int(dimension == 0)
    box: list[int | slice] = [slice(None)] * counts.ndim
    box[dimension], samples = frame, []
    for share in _SAMPLED_AT:
        box[slowest] = round(share * (counts.shape[slowest] - 1))
        samples.append(np.asarray(counts[tuple(box)]))
    return samples
