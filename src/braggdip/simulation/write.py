"""Write a simulated scan as NeXus, and its truth beside it."""

import json
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.files import atomic_path, write_text
from braggdip._helpers.threads import map_in_threads
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.results.model import ReportedGrain
from braggdip.schemas import Simulation
from braggdip.simulation.beamline import OPEN_BEAM_EXPOSURE, SimulatedBeamline
from braggdip.simulation.specimen import TrueGrain

_DETECTOR_M = 0.05  # behind the sample, as in imaging
_CHUNK_VALUES = 2**19  # a megabyte or two, as facilities write them
_COUNTS, _KEYS = "entry/instrument/detector/data", "entry/instrument/detector/image_key"
_MONITOR, _ANGLES = "entry/monitor/data", "entry/sample/transformations/rotation_angle"
_DETECTOR_AXES = "time_of_flight", "y_pixel_offset", "x_pixel_offset"


def simulate(
    path: str | Path, simulation: Simulation | None = None, orientations: ArrayLike | None = None
) -> tuple[TrueGrain, ...]:
    """Write a simulated scan to `path`, and its truth to `path` with the suffix `.truth.json`.

    Args:
        path: The NeXus file to write.
        simulation: The sample and the beamline.
        orientations: [grain, 3, 3] rotations from the crystal frame to the sample frame.
            Default: random ones.
    """
    simulation, path = simulation or Simulation(), Path(path)
    turns = None if orientations is None else np.reshape(orientations, (simulation.grains, 3, 3))
    beamline = SimulatedBeamline(simulation, turns)
    with atomic_path(path) as temporary, h5py.File(temporary, "w") as file:
        lay_out(file, beamline, frames=len(beamline.poses) + 1)
        steps = [None, *range(len(beamline.poses))]
        map_in_threads(lambda n: _write_frame(file, n, beamline, steps[n]), range(len(steps)), None)
    write_truth(path, beamline)
    return beamline.specimen.grains


def write_truth(scan: Path, beamline: SimulatedBeamline) -> None:
    truth = {
        "simulation": beamline.simulation.model_dump(),
        "grains": [
            {name: np.asarray(value).tolist() for name, value in vars(grain).items()}
            | {"phase": grain.phase.name}
            for grain in beamline.specimen.grains
        ],
    }
    write_text(scan.with_suffix(".truth.json"), json.dumps(truth, indent=1))


def closest_found(
    true: TrueGrain, found: Sequence[ReportedGrain]
) -> tuple[ReportedGrain | None, float]:
    """The found grain that is turned least from a true one, and by how many degrees."""
    wanted = orientation_of(true.ub_matrix, true.phase)
    options = [
        (grain, float(misorientation(wanted, orientation_of(ub, true.phase), true.phase)))
        for grain in found
        if grain.phase == true.phase
        for ub in grain.ub_matrices
    ]
    return min(options, key=lambda option: option[1], default=(None, np.inf))


def _group(parent: h5py.Group, name: str, nx_class: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["NX_class"] = nx_class
    return group


def append_frame(file: h5py.File, beamline: SimulatedBeamline, step: int | None) -> None:
    """To a file that was laid out to grow. Step None is the open beam."""
    _write_frame(file, len(file[_KEYS]), beamline, step)


def _write_frame(
    file: h5py.File, frame: int, beamline: SimulatedBeamline, step: int | None
) -> None:
    if step is None:
        values = beamline.open_beam(), 1e5 * OPEN_BEAM_EXPOSURE, 0.0, 1
    else:
        values = beamline.counts(step), 1e5 * beamline.exposures[step], beamline.angles_deg[step], 0
    for name, value in zip((_COUNTS, _MONITOR, _ANGLES, _KEYS), values, strict=True):
        field = file[name]
        if frame == len(field):
            field.resize(frame + 1, axis=0)
        field[frame] = value
        field.flush()


def lay_out(file: h5py.File, beamline: SimulatedBeamline, frames: int | None) -> None:
    """All but the frames. With None there are none yet, and room for any number."""
    simulation = beamline.simulation
    entry = _group(file, "entry", "NXentry")
    instrument = _group(entry, "instrument", "NXinstrument")
    sample = _group(entry, "sample", "NXsample")
    instrument["name"], sample["name"] = "simulated", f"simulated {' and '.join(simulation.phases)}"
    source = _group(instrument, "source", "NXsource")
    detector = _group(instrument, "detector", "NXdetector")
    motors = _group(sample, "transformations", "NXtransformations")
    _group(entry, "monitor", "NXmonitor")
    recorded_path = simulation.flight_path_m / (1 + simulation.flight_path_error)
    if simulation.pinhole_m:
        pinhole = _group(instrument, "pinhole", "NXpinhole")
        pinhole.create_dataset("distance", data=-simulation.pinhole_m).attrs["units"] = "m"
    for group, name, value, units in (
        (source, "distance", _DETECTOR_M - recorded_path, "m"),
        (detector, "distance", _DETECTOR_M, "m"),
        (detector, "time_of_flight", beamline.time_edges_us, "us"),
        (detector, "x_pixel_offset", beamline.offsets_mm, "mm"),
        (detector, "y_pixel_offset", beamline.offsets_mm, "mm"),
        (motors, "tilt", simulation.tilt_deg - simulation.tilt_error_deg, "deg"),
    ):
        group.create_dataset(name, data=value).attrs["units"] = units
    for name, kind, units in (
        (_MONITOR, float, "counts"),
        (_ANGLES, float, "deg"),
        (_KEYS, int, ""),
    ):
        field = file.create_dataset(
            name, (frames or 0,), kind, maxshape=None if frames else (None,)
        )
        field.attrs.update({"units": units} if units else {})
    sample["depends_on"] = "transformations/rotation_angle"
    for name, vector, outer in (("rotation_angle", (0, 1, 0), "tilt"), ("tilt", (1, 0, 0), ".")):
        motors[name].attrs.update(transformation_type="rotation", vector=vector, depends_on=outer)

    bins, *image = shape = len(beamline.edges) - 1, simulation.pixels, simulation.pixels
    chunk_bins = int(np.clip(_CHUNK_VALUES // simulation.pixels**2, 1, bins))
    counts = file.create_dataset(
        _COUNTS, (frames or 0, *shape), beamline.count_type, maxshape=(frames, *shape),
        chunks=(1, chunk_bins, *image), compression="gzip", compression_opts=1, shuffle=True,
    )  # fmt: skip
    counts.attrs["units"] = "counts"

    data = _group(entry, "data", "NXdata")
    axes = [motors["rotation_angle"], *(detector[name] for name in _DETECTOR_AXES)]
    for item in (counts, *axes):
        data[Path(item.name).name] = h5py.SoftLink(item.name)
    data.attrs.update(signal="data", axes=["rotation_angle", *_DETECTOR_AXES])
