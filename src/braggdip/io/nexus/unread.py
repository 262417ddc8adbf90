"""What a file says of its counts that we do not use, so that none is passed over in silence."""

import re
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


def _varies(item: h5py.Dataset) -> bool:
    if item.dtype.kind not in "iufb" or (item.size or 0) < 2:
        return False
    values = hdf5.sample_of(item)
    return bool((values != values.flat[0]).any())
