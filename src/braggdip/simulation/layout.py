"""What every simulated NeXus file says of its beamline."""

from collections.abc import Iterable

import h5py

from braggdip.simulation.beamline import SimulatedBeamline

DETECTOR, MOTORS = "entry/instrument/detector", "entry/sample/transformations"
_DETECTOR_M = 0.05  # behind the sample, as in imaging
_AXES = {
    "rotation_angle": ("rotation", (0, 1, 0), "deg"),
    "tilt": ("rotation", (1, 0, 0), "deg"),
    "shift_x": ("translation", (1, 0, 0), "mm"),
    "shift_y": ("translation", (0, 1, 0), "mm"),
}  # from the sample outwards


def add_group(parent: h5py.Group, name: str, nx_class: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["NX_class"] = nx_class
    return group


def describe_beamline(file: h5py.File, beamline: SimulatedBeamline) -> None:
    """All but the counts and the motors that move."""
    simulation = beamline.simulation
    entry = add_group(file, "entry", "NXentry")
    instrument = add_group(entry, "instrument", "NXinstrument")
    sample = add_group(entry, "sample", "NXsample")
    instrument["name"], sample["name"] = "simulated", f"simulated {' and '.join(simulation.phases)}"
    source = add_group(instrument, "source", "NXsource")
    detector = add_group(instrument, "detector", "NXdetector")
    motors = add_group(sample, "transformations", "NXtransformations")
    recorded_path = simulation.flight_path_m / (1 + simulation.flight_path_error)
    if simulation.pinhole_m:
        pinhole = add_group(instrument, "pinhole", "NXpinhole")
        pinhole.create_dataset("distance", data=-simulation.pinhole_m).attrs["units"] = "m"
    for group, name, value, units in (
        (source, "distance", _DETECTOR_M - recorded_path, "m"),
        (detector, "distance", _DETECTOR_M, "m"),
        (detector, "x_pixel_offset", beamline.offsets_mm, "mm"),
        (detector, "y_pixel_offset", beamline.row_offsets_mm, "mm"),
        (motors, "tilt", simulation.tilt_deg - simulation.tilt_error_deg, "deg"),
    ):
        group.create_dataset(name, data=value).attrs["units"] = units


def link_motors(file: h5py.File, moving: Iterable[str]) -> None:
    """Make a chain of the tilt and those fields or logs."""
    names = [name for name in _AXES if name in ("tilt", *moving)]
    file["entry/sample/depends_on"] = f"transformations/{names[0]}"
    for name, outer in zip(names, [*names[1:], "."], strict=True):
        (kind, vector, units), item = _AXES[name], file[MOTORS][name]
        item.attrs.update(transformation_type=kind, vector=vector, depends_on=outer)
        (item["value"] if isinstance(item, h5py.Group) else item).attrs["units"] = units
