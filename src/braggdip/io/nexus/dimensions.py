"""Find the counts in a NeXus entry, and tell which of their dimensions is which."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import h5py

from braggdip._helpers.units import conversion
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.links import checked_holders
from braggdip.io.nexus.stored import COLUMN, FRAME, ROW, TIME
from braggdip.io.quantities import ENERGY, SPACING
from braggdip.schemas import Settings

TIME_NAMES = ("time_of_flight", "tof", "wavelength")
_ROLE_BY_NAME = {
    TIME: re.compile(r"time_?of_?flight|^tof|_tof|wavelength|lambda"),
    FRAME: re.compile(r"angle|^rot|omega|phi|frame|projection|image_key|scan_?point"),
    COLUMN: re.compile(r"^x($|_|pix|pos)|_x$|^col"),
    ROW: re.compile(r"^y($|_|pix|pos)|_y$|^row"),
}
# These say where a pixel stands, not how the sample turned.
_ROLE_OF_DETECTOR_ANGLE = {"azimuthal_angle": ROW} | dict.fromkeys(
    ("polar_angle", "two_theta", "twotheta", "2theta", "tth", "scattering_angle"), COLUMN
)
_LONGEST_WAVELENGTH_UNIT = 1e-6  # mm: no pixel is measured in nm or less


@dataclass(frozen=True, eq=False)
class Signal:
    """The counts of an entry."""

    group: h5py.Group
    path: str  # as reached from the entry, which a link's target need not be
    counts: h5py.Dataset
    detector: h5py.Group | None
    roles: tuple[str, ...]
    axes: dict[str, h5py.Dataset]  # by role; there is always one for time
    others: tuple[str, ...] = ()  # the paths of counts like these, as of a second bank

    def holds(self, item: h5py.Dataset) -> bool:
        """Whether its group has that field, or a link to it."""
        return any(self.group.get(name) == item for name in self.group)

    def size(self, role: str) -> int:
        return self.counts.shape[self.roles.index(role)] if role in self.roles else 1


def find_signal(
    entry: h5py.Group, time_axis: h5py.Dataset | None, dimensions: Sequence[str] | None
) -> Signal | None:
    """The entry's largest counts that have a time or wavelength axis."""
    detectors = hdf5.groups(entry, "NXdetector")
    monitors = [monitor.name + "/" for monitor in hdf5.groups(entry, "NXmonitor")]
    found = []
    for group in [*hdf5.groups(entry, "NXdata"), *detectors]:
        name = _signal_name(group)
        counts = hdf5.field(group, name)
        if counts is None or not _shape_of(counts) or group.name.startswith(tuple(monitors)):
            continue
        owners = [item for item in detectors if item.get("data") == counts]
        detector = next(iter(owners or detectors), None)
        if signal := describe_signal(
            group, f"{group.name}/{name}", counts, detector, time_axis, dimensions
        ):
            found.append(signal)
    if (largest := max(found, key=lambda signal: signal.counts.size, default=None)) is None:
        return None
    # Sums over pixels or over time are no other counts.
    others = {
        one.counts: one.path
        for one in found
        if one.counts != largest.counts
        and (one.counts.ndim == largest.counts.ndim or one.detector != largest.detector)
    }
    return replace(largest, others=tuple(others.values()))


def _shape_of(counts: h5py.Dataset) -> tuple[int, ...] | None:
    try:
        return counts.shape
    except (OSError, RuntimeError):  # a virtual field may have to ask its sources
        checked_holders(counts)
        raise


def named_signal(entry: h5py.Group, settings: Settings) -> Signal | None:
    """The counts as the settings describe them, or else as `find_signal` finds them."""
    time_axis = settings.time_path and hdf5.named(entry.file, settings.time_path, "time_path")
    if not settings.counts_path:
        return find_signal(entry, time_axis or None, settings.dimensions)
    counts = hdf5.named(entry.file, settings.counts_path, "counts_path")
    if not isinstance(counts, h5py.Dataset) or not counts.shape:
        raise hdf5.fault(counts, "is no array", "Correct counts_path in the settings")
    group = entry.file[posixpath.dirname(settings.counts_path) or "/"]
    detector = hdf5.first_group(entry, "NXdetector")
    return describe_signal(
        group, settings.counts_path, counts, detector, time_axis or None, settings.dimensions
    )


def _signal_name(group: h5py.Group) -> str:
    marked = (
        name
        for name in group
        if (item := group.get(name)) is not None and hdf5.attribute(item, "signal") == "1"
    )
    return hdf5.attribute(group, "signal") or next(marked, "data" if "data" in group else "counts")


def describe_signal(
    group: h5py.Group,
    path: str,
    counts: h5py.Dataset,
    detector: h5py.Group | None,
    time_axis: h5py.Dataset | None,
    dimensions: Sequence[str] | None,
) -> Signal | None:
    """The signal with a role for each dimension, or None if none of them is time."""
    roles: dict[int, str] = {}
    axes: dict[str, h5py.Dataset] = {}
    derived = None  # an axis that stands for the wavelength only if there is no other
    for dimension, name in _named_axes(group, counts):
        axis = hdf5.field(group, name)
        if axis is not None and _is_derived(name, axis):
            derived = derived or (dimension, axis)
            continue
        role = _role_of(name, axis)
        if role and dimension not in roles and role not in roles.values():
            roles[dimension] = role
            if axis is not None:
                axes[role] = axis
    nearby = (hdf5.field(holder, *TIME_NAMES) for holder in (group, detector))
    time_axis = next((a for a in (time_axis, axes.get(TIME), *nearby) if a is not None), None)
    if derived and TIME not in roles.values():
        roles.setdefault(derived[0], TIME)
        time_axis = derived[1] if time_axis is None else time_axis
    if time_axis is None:
        return None
    axes[TIME] = time_axis
    if dimensions:
        if not len(set(dimensions)) == len(dimensions) == counts.ndim or TIME not in dimensions:
            raise hdf5.fault(
                counts,
                f"has {counts.ndim} dimensions",
                "Name each once in dimensions, time included",
            )
        roles = dict(enumerate(dimensions))
    if TIME not in roles.values():
        roles[_time_dimension(counts, time_axis, taken=set(roles))] = TIME
    return Signal(group, path, counts, detector, _complete(roles, counts, group), axes)


def _named_axes(group: h5py.Group, counts: h5py.Dataset) -> list[tuple[int, str]]:
    listed = hdf5.as_texts(group.attrs.get("axes", counts.attrs.get("axes")))
    names = [name.strip("[]'\" ") for text in listed for name in re.split("[:,]", text)]
    indexed = [
        (int(texts[0]), key.removesuffix("_indices"))
        for key in group.attrs
        if key.endswith("_indices") and len(texts := hdf5.as_texts(group.attrs[key])) == 1
    ]
    placed = {name for _, name in indexed}
    in_order = [(dimension, name) for dimension, name in enumerate(names) if name not in placed]
    # Listed axes come before auxiliary ones.
    named = sorted(indexed + in_order, key=lambda pair: pair[1] not in names)
    return [(at, name) for at, name in named if name != "." and 0 <= at < counts.ndim]


def _is_derived(name: str, axis: h5py.Dataset) -> bool:
    is_named = ENERGY.search(name.lower()) or SPACING.search(name.lower())
    return bool(is_named or conversion(hdf5.units_of(axis), "energy"))


def _role_of(name: str, axis: h5py.Dataset | None) -> str | None:
    units = "" if axis is None else hdf5.units_of(axis)
    if role := _ROLE_OF_DETECTOR_ANGLE.get(name.lower()):
        return role
    if conversion(units, "angle") or (
        axis is not None and name == "time" and "start" in axis.attrs
    ):
        return FRAME
    for role, pattern in _ROLE_BY_NAME.items():
        if pattern.search(name.lower()):
            return role
    if conversion(units, "time") or (conversion(units, "length") or 1) <= _LONGEST_WAVELENGTH_UNIT:
        return TIME
    return None


def _time_dimension(counts: h5py.Dataset, time_axis: h5py.Dataset, taken: set[int]) -> int:
    fitting = [
        dimension
        for dimension, size in enumerate(counts.shape)
        if dimension not in taken and time_axis.size in (size, size + 1)
    ]
    if len(fitting) != 1:
        raise hdf5.fault(
            counts,
            f"has shape {counts.shape}, and {len(fitting)} of its dimensions "
            f"fit the {time_axis.size} values of {time_axis.name}",
            "Correct the time axis, or set dimensions",
        )
    return fitting[0]


def _complete(roles: dict[int, str], counts: h5py.Dataset, group: h5py.Group) -> tuple[str, ...]:
    """Unnamed dimensions are taken in the usual order: frame, row, column."""
    unnamed = [dimension for dimension in range(counts.ndim) if dimension not in roles]
    open_roles = [role for role in (FRAME, ROW, COLUMN) if role not in roles.values()]
    if len(unnamed) > len(open_roles):
        raise hdf5.fault(
            counts, f"has {counts.ndim} dimensions", "Store it as [angle, time of flight, y, x]"
        )
    if len(unnamed) == 2 and len(open_roles) == 3:
        open_roles = [ROW, COLUMN]
    if hdf5.text_field(group.parent, "definition") == "NXtofsingle":
        open_roles = [COLUMN, ROW]
    roles = roles | dict(zip(unnamed, open_roles, strict=False))
    return tuple(roles[dimension] for dimension in range(counts.ndim))
