"""The other files that an HDF5 file draws on."""

import glob
import itertools
import math
import os
from collections import defaultdict
from pathlib import Path

import h5py

from braggdip._helpers.errors import NotReadyError
from braggdip._helpers.text import listed
from braggdip.io.nexus.hdf5 import MAX_DEPTH, fault
from braggdip.io.nexus.opening import open_hdf5


def linked_files(entry: h5py.Group) -> list[Path]:
    """Those that exist, behind external links, virtual fields and fields stored outside."""
    files, seen, level = [], {entry.id}, [entry]
    for _ in range(MAX_DEPTH):
        items = [item for group in level for name in group if (item := group.get(name)) is not None]
        groups = {item.id: item for item in items if isinstance(item, h5py.Group)}
        level = [group for key, group in groups.items() if key not in seen]
        seen.update(groups)
        files += [file for item in items for file in holders_of(item)]
    return [file for file in dict.fromkeys(files) if file.is_file()]


def holders_of(item: h5py.HLObject) -> list[Path]:
    """The file that it is in, and any that its values are drawn from."""
    holder = _file_of(item)
    if not isinstance(item, h5py.Dataset):
        return [holder]
    return [holder, *_sources(item), *(holder.parent / name for name, *_ in item.external or ())]


def checked_holders(field: h5py.Dataset, depth: int = 0) -> list[Path]:
    """The files with its values, all readable. HDF5 gives the fill value for any that is not."""
    _check_filters(field)
    holder, sources = _file_of(field), _sources(field)
    if depth > MAX_DEPTH:
        raise fault(field, "is drawn from itself", "Correct its sources")
    if missing := [file for file in sources if not file.is_file()]:
        which = "which is" if len(missing) == 1 else f"{len(missing)} files that are"
        cause = f"{field.name} is drawn from {listed(missing)}, {which} missing"
        raise NotReadyError(holder, cause, "Keep every source beside it")
    files = [holder]
    for source, needed in sources.items():
        with open_hdf5(source, field.file.swmr_mode) as file:
            for name, extent in needed:
                part = file.get(name)
                if lack := _lack_of(part, name, extent):
                    cause = f"{field.name} is drawn from {source}, {lack}"
                    raise NotReadyError(holder, cause, "Restore that file")
                files += checked_holders(part, depth + 1)
    return list(dict.fromkeys(files))


def _lack_of(part: h5py.HLObject | None, name: str, extent: int) -> str:
    if not isinstance(part, h5py.Dataset):
        return f"which has no field {name}"
    # While it is written, a source has only its beginning.
    is_short = (part.size or 0) < extent and not part.file.swmr_mode
    return f"whose {name} has {part.size} of {extent} values" if is_short else ""


def _check_filters(field: h5py.Dataset) -> None:
    properties = field.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        # An optional filter that its writer lacked too was skipped.
        if not h5py.h5z.filter_avail(code) and field.id.chunk_iter(_is_filtered):
            cause = f"is packed by HDF5's filter {code}, which is not installed"
            raise fault(field, cause, "Put its plugin on HDF5_PLUGIN_PATH")


def _is_filtered(chunk: h5py.h5d.StoreInfo) -> bool:
    return not chunk.filter_mask


def _file_of(item: h5py.HLObject) -> Path:
    return Path(os.fsdecode(h5py.h5f.get_name(item.id)))


def _sources(field: h5py.Dataset) -> dict[Path, set[tuple[str, int]]]:
    """Of a virtual field: for each file its fields, and how many values are taken from them."""
    sources: dict[Path, set[tuple[str, int]]] = defaultdict(set)
    if not field.is_virtual:
        return sources
    holder, mappings = _file_of(field), field.id.get_create_plist()
    for n in range(mappings.get_virtual_count()):
        file, name = mappings.get_virtual_filename(n), mappings.get_virtual_dsetname(n)
        for block in _blocks(holder, file, name):
            sources[_found(holder, _expanded(file, block))].add(
                (_expanded(name, block), _values_taken(mappings, n))
            )
    return sources


def _values_taken(mappings: h5py.h5p.PropDCID, n: int) -> int:
    """0 if it takes however many there are."""
    target = mappings.get_virtual_vspace(n)
    if target.get_select_type() == h5py.h5s.SEL_HYPERSLABS and target.is_regular_hyperslab():
        _, _, repeats, block = target.get_regular_hyperslab()
        if h5py.h5s.UNLIMITED in (*repeats, *block):
            return math.prod(block) * ("%b" in mappings.get_virtual_filename(n))
    return int(target.get_select_npoints())


def _blocks(holder: Path, file: str, name: str) -> range:
    """`%b` counts them. HDF5 stops at the first that is missing, though later ones be there."""
    if _expanded(file, 0) == _expanded(file, 1):
        return range(_expanded(name, 0) == _expanded(name, 1))
    count = next(n for n in itertools.count() if not _found(holder, _expanded(file, n)).is_file())
    gap = _found(holder, _expanded(file, count))
    alike = glob.escape(_expanded(Path(file).name, "\0")).replace("\0", "[0-9]*")
    later = {one.name for one in gap.parent.glob(alike)}
    goes_on = any(_expanded(Path(file).name, count + 1 + n) in later for n in range(len(later) + 9))
    return range(count + (goes_on or not count))


def _expanded(pattern: str, block: int | str) -> str:
    return "%".join(part.replace("%b", str(block)) for part in pattern.split("%%"))


def _found(holder: Path, name: str) -> Path:
    """Where HDF5 looks, in its order. If it is nowhere, the place beside the holder."""
    if name == ".":
        return holder
    stated = Path(name)
    short = Path(stated.name) if stated.is_absolute() else stated
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", f"{holder.parent}/")
    folders = [*map(Path, filter(None, prefixes.split(":"))), holder.parent, Path.cwd()]
    places = [stated] * stated.is_absolute()
    places += [folder / short for folder in (*folders, holder.resolve().parent)]
    return next(filter(Path.is_file, places), holder.parent / short)
