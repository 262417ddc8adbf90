"""What a NeXus entry says about the beamline and the sample, whatever form its counts take."""

import math

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.units import ANGSTROM, conversion
from braggdip.instrument.detector import PixelGrid
from braggdip.io.facilities import ATTRIBUTES
from braggdip.io.limits import SAME_FLIGHT_PATH
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.clock import Clock
from braggdip.io.nexus.transformations import chain_while_counting, resting_pose, resting_z
from braggdip.io.recording import Recording

_SHORTEST_FLIGHT_MM = 1000  # less is a distance from the sample, not from the source
_OFF_GRID = 0.1  # of the detector's width: far more than the gaps between chips give
_NEAREST_PINHOLE_MM = 2000  # nearer ones are slits, which trim the beam but do not form it


def describe_instrument(
    recording: Recording,
    entry: h5py.Group,
    detector: h5py.Group | None,
    data: h5py.Group,
    clock: Clock,
) -> None:
    """Fill in the names, the sample's cell, the flight path and the time offset."""
    sample = hdf5.first_group(entry, "NXsample")
    recording.sample = hdf5.text_field(sample, "name") or hdf5.text_field(entry, "title")
    recording.instrument = hdf5.text_field(hdf5.first_group(entry, "NXinstrument"), "name")
    if sample is not None and (phase := _cell_and_group(sample)):
        recording.phase, recording.sources["phases"] = phase, sample.name

    downstream, travel, doubts = _along_beam(detector, clock)
    recording.warnings += doubts
    for source in (*hdf5.groups(entry, "NXmoderator"), *hdf5.groups(entry, "NXsource")):
        upstream, _, doubts = _along_beam(source, clock)
        recording.warnings += doubts
        if detector is None or upstream is None or downstream is None:
            continue
        # The origin may lie anywhere, and some writers give the distance to the source as positive.
        path = downstream - upstream
        path = path if path > _SHORTEST_FLIGHT_MM else downstream + abs(upstream)
        if path > _SHORTEST_FLIGHT_MM:
            recording.flight_path_m = path / 1e3
            recording.sources["flight_path_m"] = f"{source.name} to {detector.name}"
            break
    # Where the flight path is not known, one of 20 m stands for it.
    if (
        travel > SAME_FLIGHT_PATH * 1e3 * (recording.flight_path_m or 20)
        and recording.time_edges_us is not None
    ):
        cause = f"moves by {travel:.3g} mm along the beam, so the flight path changes in the scan"
        raise hdf5.fault(detector, cause, "Store each of its positions as a scan of its own")
    # Where the origin is not at the sample, the detector stands for it.
    sample_z = (downstream or 0) * (abs(downstream or 0) > _NEAREST_PINHOLE_MM)
    if pinhole := _pinhole(entry, sample_z, clock):
        recording.pinhole_m, recording.sources["pinhole_m"] = pinhole
    for group in (entry, data):  # so that those of the data group override the entry's
        for attribute, (quantity, factor) in ATTRIBUTES.items():
            if attribute in group.attrs:
                setattr(recording, quantity, factor * float(np.ravel(group.attrs[attribute])[0]))
                recording.sources[quantity] = f"{group.name}@{attribute}"


def _pinhole(entry: h5py.Group, sample_z: float, clock: Clock) -> tuple[float, str] | None:
    """The distance in m and the path of the farthest pinhole, or else aperture."""
    for kind in ("NXpinhole", "NXaperture"):
        places = ((_along_beam(group, clock)[0], group.name) for group in hdf5.groups(entry, kind))
        # As for the source, writers disagree on the sign.
        apart = [(abs(z - sample_z), name) for z, name in places if z is not None]
        far = [(mm / 1e3, name) for mm, name in apart if mm > _NEAREST_PINHOLE_MM]
        if far:
            return max(far)
    return None


def _along_beam(
    component: h5py.Group | None, clock: Clock
) -> tuple[float | None, float, list[str]]:
    """A component's z in mm, how far that changes, and the doubts about its chain."""
    if steps := chain_while_counting(component, clock):
        return *resting_z(steps), [doubt for step in steps for doubt in step.doubts]
    if (distance := hdf5.field(component, "distance")) is None:
        return None, 0.0, []
    values = hdf5.measured(distance, "length")
    # An image of distances has one for each pixel, and a list one for each frame.
    return (
        float(values.mean()),
        float(np.ptp(values)) * (values.ndim == 1 and not _lists_pixels(component, values)),
        [],
    )


def _lists_pixels(detector: h5py.Group | None, values: Array) -> bool:
    numbers = hdf5.field(detector, "detector_number")
    return numbers is not None and numbers.size == values.size


def _cell_and_group(sample: h5py.Group) -> str | None:
    group = hdf5.text_field(sample, "space_group")
    whole = hdf5.field(sample, "unit_cell")
    edges = hdf5.field(sample, "unit_cell_abc")
    angles = hdf5.field(sample, "unit_cell_alphabetagamma")
    if group and edges is not None and angles is not None:
        cell = np.r_[hdf5.measured(edges, "length") / ANGSTROM, hdf5.measured(angles, "angle")]
    elif group and whole is not None and whole.size == 6:
        cell = hdf5.numbers(whole).ravel()
        cell[:3] *= (conversion(hdf5.units_of(whole), "length") or ANGSTROM) / ANGSTROM
    else:
        return None
    return " ".join([*(f"{value:.8f}" for value in cell), group])


def describe_pixels(
    recording: Recording,
    shape: tuple[int, int],
    detector: h5py.Group | None,
    clock: Clock,
    axes: tuple[h5py.Dataset | None, h5py.Dataset | None] = (None, None),
    x_first: bool = False,
) -> None:
    """Fill in the pixel grid from the row and column axes, or the detector's offsets or sizes."""
    y, x = (
        axis if _is_length(axis) else hdf5.field(detector, f"{name}_pixel_offset")
        for axis, name in zip(axes, "yx", strict=True)
    )
    sizes = hdf5.field(detector, "x_pixel_size"), hdf5.field(detector, "y_pixel_size")
    if x is not None and y is not None and _is_length(x) and _is_length(y):
        planes = np.array(
            [_plane(x, shape, along=1 - x_first), _plane(y, shape, along=int(x_first))]
        )
        origin, steps, source = planes[:, 0], planes[:, 1:], x.name
    elif sizes[0] is not None and sizes[1] is not None:
        width, height = (hdf5.measured(size, "length").mean() for size in sizes)
        steps, source = np.array([[0, width], [height, 0]]), sizes[0].name
        steps = steps[:, ::-1] if x_first else steps
        origin = -steps @ (np.array(shape) - 1) / 2
    else:
        return
    if (pose := resting_pose(chain_while_counting(detector, clock))) is not None:
        origin, steps = pose[:2, :2] @ origin + pose[:2, 3], pose[:2, :2] @ steps
    if abs(np.linalg.det(steps)) > 1e-12:
        recording.pixels = PixelGrid(shape, origin, steps, in_mm=True)
        recording.sources["pixel_size_mm"] = source


def _is_length(item: h5py.Dataset | None) -> bool:
    return item is not None and conversion(hdf5.units_of(item), "length") is not None


def _plane(offsets: h5py.Dataset, shape: tuple[int, int], along: int) -> Array:
    """A coordinate at the first pixel, and its change per row and per column."""
    values = hdf5.measured(offsets, "length")
    if values.size == shape[0] * shape[1] and (values.ndim > 1 or values.size != shape[along]):
        grid = values.T if values.ndim == 2 and values.shape != shape else values.reshape(shape)
    elif values.shape in ((shape[along],), (shape[along] + 1,)):
        centres = values if len(values) == shape[along] else (values[1:] + values[:-1]) / 2
        grid = np.broadcast_to(centres if along else centres[:, None], shape)
    else:
        raise hdf5.fault(
            offsets,
            f"has shape {values.shape}, but the detector has {shape[0]} × {shape[1]} pixels",
            "Correct the file",
        )
    per_row = (grid[-1] - grid[0]).mean() / max(shape[0] - 1, 1)
    per_column = (grid[:, -1] - grid[:, 0]).mean() / max(shape[1] - 1, 1)
    first = grid.mean() - (per_row * (shape[0] - 1) + per_column * (shape[1] - 1)) / 2
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    stride = slice(None, None, max(shape) // 1024 + 1)  # which bounds the memory
    misses = grid[stride, stride] - first - per_row * rows[stride] - per_column * columns[:, stride]
    if np.abs(misses).max() > max(_OFF_GRID * np.ptp(values), math.hypot(per_row, per_column) / 2):
        cause = "does not lay the pixels on one grid, row by row"
        raise hdf5.fault(offsets, cause, "Store them as one image, and not chip by chip")
    return np.array([first, per_row, per_column])
