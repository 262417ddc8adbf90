"""What a file says of its counts that we do not use, and what of them it lacks."""

import math
import re
from collections import Counter
from collections.abc import Iterable

import h5py

from braggdip._helpers.text import listed
from braggdip.io.nexus import hdf5

_QUALIFIER = re.compile(
    r"weight|valid|veto|flag|(?<!pixel_)mask|(^|_)(good|bad)($|_)", re.IGNORECASE
)


def warnings_of_qualifiers(*groups: h5py.Group | None) -> list[str]:
    """Weights and flags. Those that are the same for all change nothing."""
    items = {
        item: item.name
        for group in groups
        for name in group or ()
        if _QUALIFIER.search(name) and isinstance(item := group.get(name), h5py.Dataset)  # type: ignore[union-attr]
    }
    names = [name for item, name in items.items() if _varies(item)]
    return [f"{listed(names)} was not used: all counts are taken alike."] * bool(names)


def warnings_of_good_range(axes: Iterable[h5py.Dataset]) -> list[str]:
    def is_cut(axis: h5py.Dataset) -> bool:
        first, last = (hdf5.attribute(axis, f"{end}_good") for end in ("first", "last"))
        return (first.isdigit() and int(first) > 0) or (
            last.isdigit() and int(last) < axis.size - 2
        )

    return [f"first_good and last_good of {one.name} were not used." for one in axes if is_cut(one)]


def warnings_of_unwritten(counts: h5py.Dataset, frame_dimension: int | None) -> list[str]:
    """HDF5 reads a chunk that was never stored as the fill value."""
    if counts.chunks is None or counts.is_virtual or counts.file.swmr_mode:
        return []
    grid = [-(-size // step) for size, step in zip(counts.shape, counts.chunks, strict=True)]
    if (lacking := math.prod(grid) - counts.id.get_num_chunks()) <= 0:
        return []
    where = ""
    if (at := frame_dimension) is not None:
        stored: Counter[int] = Counter()
        counts.id.chunk_iter(lambda chunk: stored.update([chunk.chunk_offset[at]]))
        starts = range(0, counts.shape[at], counts.chunks[at])
        where = f", in frame {listed(n for n in starts if stored[n] < math.prod(grid) / grid[at])}"
    return [
        f"{lacking} of the {math.prod(grid)} chunks of {counts.name} were never written{where}."
    ]


def _varies(item: h5py.Dataset) -> bool:
    if item.dtype.kind not in "iufb" or (item.size or 0) < 2:
        return False
    values = hdf5.sample_of(item)
    return bool((values != values.flat[0]).any())
