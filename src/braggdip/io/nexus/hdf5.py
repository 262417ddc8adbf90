"""Find things in a NeXus file by class and attribute, however its writer stored them."""

from functools import lru_cache
from typing import Any

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError, NotReadyError
from braggdip._helpers.text import decoded
from braggdip._helpers.units import Quantity, conversion

MAX_DEPTH = 32  # of links, beyond which they go round in a circle
MAX_METADATA_VALUES = 10**8  # more would fill the memory before any count is read
_SAMPLED_STRETCHES, _STRETCH = 16, 2**14  # show what a field holds without reading all of it
_EXAMPLE_UNITS: dict[Quantity, str] = {
    "time": "us",
    "length": "mm",
    "angle": "deg",
    "energy": "meV",
}
_decode = lru_cache(maxsize=4096)(decoded)  # a file repeats a few classes and units many times
_UNIT_SETTINGS = {"time": ", or set time_units", "angle": ", or set angle_units"}


def fault(item: h5py.HLObject, cause: str, cure: str) -> InputError:
    return InputError(item.file.filename, f"{item.name} {cause}", cure)


def as_texts(value: Any) -> list[str]:
    """A string or array of strings, of any HDF5 string type, without its padding."""
    if value is None or isinstance(value, h5py.Empty):
        return []
    items = np.asarray(value, dtype=object).ravel()
    texts = (_decode(item) if isinstance(item, bytes) else str(item) for item in items)
    return [text.strip(" \0") for text in texts]


def attribute(item: h5py.HLObject, name: str) -> str:
    """A text attribute, or "" if there is none."""
    text = next(iter(as_texts(item.attrs.get(name))), "")
    # h5py hands over the bytes of a legacy code page as surrogates.
    return _decode(text.encode(errors="surrogateescape"))


def field(group: h5py.Group | None, *names: str) -> h5py.Dataset | None:
    """The first of the named fields that the group has."""
    for name in names if group is not None else ():
        if isinstance(item := member(group, name), h5py.Dataset):
            return item
    return None


def member(group: h5py.Group, path: str) -> h5py.HLObject | None:
    """The item at a path, or None. A link that leads nowhere is an error, not an absence."""
    if not path:
        return None
    item = group.get(path)
    if item is None and (link := group.get(path, getlink=True)) is not None:
        target = f"{getattr(link, 'filename', '')}{getattr(link, 'path', '')}"
        raise NotReadyError(
            group.file.filename,
            f"{group.name} has a link '{path}' to {target}, which is missing",
            "Keep linked files beside the scan, under their original names",
        )
    return item


def named(file: h5py.File, path: str, setting: str) -> h5py.HLObject:
    """The item that a setting names."""
    item = member(file, path)
    if item is None:
        raise InputError(file.filename, f"it has no {path}", f"Correct {setting} in the settings")
    return item


def text_field(group: h5py.Group | None, *names: str) -> str:
    item = field(group, *names)
    return "" if item is None or (item.size or 0) > 1 else next(iter(as_texts(item[()])), "")


def groups(parent: h5py.Group, *nx_classes: str) -> list[h5py.Group]:
    """The groups of these classes anywhere below `parent`, the shallowest first."""
    found, seen, level = [], {parent.id}, [parent]
    for _ in range(MAX_DEPTH):
        children = [child for group in level for child in subgroups(group)]
        level = []
        for child in children:
            if child.id not in seen:
                seen.add(child.id)
                level.append(child)
        found += [group for group in level if attribute(group, "NX_class") in nx_classes]
    return found


def subgroups(parent: h5py.Group) -> list[h5py.Group]:
    return [item for name in parent if isinstance(item := parent.get(name), h5py.Group)]


def first_group(parent: h5py.Group, *nx_classes: str) -> h5py.Group | None:
    return next(iter(groups(parent, *nx_classes)), None)


def numbers(item: h5py.Dataset, holder: h5py.Group | None = None) -> Array:
    """A field of metadata as finite floats, with at least one dimension, and with its `scaling`."""
    offset, factor = scaling(item, holder)
    return (_stored_numbers(item) + offset) * factor


def _stored_numbers(item: h5py.Dataset) -> Array:
    if item.dtype.kind not in "iufb" or not item.size:
        raise fault(item, "holds no numbers", "Correct the file")
    if item.size > MAX_METADATA_VALUES:
        raise fault(item, f"has over {MAX_METADATA_VALUES:,} values", "Check the file")
    with np.errstate(invalid="ignore"):
        values = np.atleast_1d(item[()]).astype(float)
    if not (np.abs(values) < 1e30).all():
        raise fault(item, "holds NaN or infinite values", "Correct the file")
    return values


def sample_of(item: h5py.Dataset) -> Array:
    """All of a short field, and a fixed spread of stretches of a long one."""
    if item.size <= _SAMPLED_STRETCHES * _STRETCH:
        return np.ravel(item[()])
    return stretches_of(item)


def stretches_of(item: h5py.Dataset) -> Array:
    """Along its first dimension. In a short field they overlap."""
    rows = max(_STRETCH * len(item) // item.size, 1)
    starts = np.unique(np.linspace(0, max(len(item) - rows, 0), _SAMPLED_STRETCHES).astype(int))
    return np.concatenate([np.ravel(item[start : start + rows]) for start in starts])


def scaling(item: h5py.Dataset, holder: h5py.Group | None = None) -> tuple[float, float]:
    """In an NXdata, a true value is (stored + offset) × factor. `holder` may link to it."""
    holder = item.parent if holder is None else holder
    if attribute(holder, "NX_class") != "NXdata":
        return 0.0, 1.0
    names = [name for name in holder if holder.get(name) == item]
    # Older files name these without the field, and mean the signal.
    is_signal = attribute(holder, "signal") in names or attribute(item, "signal") == "1"
    prefixes = [f"{name}_" for name in names] + [""] * is_signal
    values = []
    for suffix, default in (("offset", 0.0), ("scaling_factor", 1.0)):
        given = field(holder, *(prefix + suffix for prefix in prefixes))
        if given is None or given.size != 1:
            values.append(default)
        else:
            values.append(float(_stored_numbers(given).item()) * _to_units_of(item, given))
    return values[0], values[1]


def _to_units_of(item: h5py.Dataset, other: h5py.Dataset) -> float:
    for quantity in _EXAMPLE_UNITS:
        ours, theirs = (conversion(units_of(one), quantity) for one in (item, other))
        if ours and theirs and other.name.endswith("offset"):
            return theirs / ours
    return 1.0


def units_of(item: h5py.HLObject) -> str:
    return attribute(item, "units") or attribute(item, "unit")


def factor_to(item: h5py.HLObject, quantity: Quantity, spelling: str | None = None) -> float:
    """What takes the item's values to µs, mm or degrees."""
    spelling = units_of(item) if spelling is None else spelling
    factor = conversion(spelling, quantity)
    if factor is None:
        example = f"'{_EXAMPLE_UNITS[quantity]}'{_UNIT_SETTINGS.get(quantity, '')}"
        raise fault(
            item,
            f"has units '{spelling}', which is no {quantity}" if spelling else "has no units",
            f"Give it a units attribute such as {example}",
        )
    # The times of logs and of events may count the ticks of a clock.
    ticks = np.ravel(item.attrs.get("scaling_factor", 1)).astype(float)
    return factor * float(ticks[0])


def measured(item: h5py.Dataset, quantity: Quantity) -> Array:
    """A field's values in µs, mm or degrees."""
    return numbers(item) * factor_to(item, quantity)
