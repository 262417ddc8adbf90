"""A simulated scan in steps, as a NeXus histogram."""

from pathlib import Path

import h5py
import numpy as np

from braggdip._helpers.threads import map_in_threads
from braggdip.simulation.beamline import OPEN_BEAM_EXPOSURE, SimulatedBeamline
from braggdip.simulation.layout import DETECTOR, MOTORS, add_group, describe_beamline, link_motors

_CHUNK_VALUES = 2**19  # a megabyte or two, as facilities write them
_COUNTS, _KEYS, _MONITOR = f"{DETECTOR}/data", f"{DETECTOR}/image_key", "entry/monitor/data"
_DETECTOR_AXES = "time_of_flight", "y_pixel_offset", "x_pixel_offset"


def write_histograms(file: h5py.File, beamline: SimulatedBeamline) -> None:
    steps = [None, *range(len(beamline.poses))]
    lay_out(file, beamline, frames=len(steps))
    map_in_threads(lambda n: _write_frame(file, n, beamline, steps[n]), range(len(steps)), None)


def append_frame(file: h5py.File, beamline: SimulatedBeamline, step: int | None) -> None:
    """To a file that was laid out to grow. Step None is the open beam."""
    _write_frame(file, len(file[_KEYS]), beamline, step)


def lay_out(file: h5py.File, beamline: SimulatedBeamline, frames: int | None) -> None:
    """All but the frames. With None there are none yet, and room for any number."""
    describe_beamline(file, beamline)
    entry, detector = file["entry"], file[DETECTOR]
    add_group(entry, "monitor", "NXmonitor")
    detector.create_dataset("time_of_flight", data=beamline.time_edges_us).attrs["units"] = "us"
    motors = beamline.motors_at(0)
    for name in (_MONITOR, _KEYS, *(f"{MOTORS}/{motor}" for motor in motors)):
        kind, most = int if name == _KEYS else float, None if frames else (None,)
        file.create_dataset(name, (frames or 0,), kind, maxshape=most)
    file[_MONITOR].attrs["units"] = "counts"
    link_motors(file, motors)

    bins, *image = shape = len(beamline.edges) - 1, *beamline.image_shape
    chunk_bins = int(np.clip(_CHUNK_VALUES // np.prod(image), 1, bins))
    counts = file.create_dataset(
        _COUNTS, (frames or 0, *shape), beamline.count_type, maxshape=(frames, *shape),
        chunks=(1, chunk_bins, *image), compression="gzip", compression_opts=1, shuffle=True,
    )  # fmt: skip
    counts.attrs["units"] = "counts"

    data = add_group(entry, "data", "NXdata")
    axes = [file[MOTORS]["rotation_angle"], *(detector[name] for name in _DETECTOR_AXES)]
    for item in (counts, *axes):
        data[Path(item.name).name] = h5py.SoftLink(item.name)
    data.attrs.update(signal="data", axes=["rotation_angle", *_DETECTOR_AXES])


def _write_frame(
    file: h5py.File, frame: int, beamline: SimulatedBeamline, step: int | None
) -> None:
    is_open = step is None
    exposure = OPEN_BEAM_EXPOSURE if step is None else beamline.exposures[step]
    values = {
        _COUNTS: beamline.open_beam() if step is None else beamline.counts(step),
        _MONITOR: 1e5 * exposure,
        **{
            f"{MOTORS}/{name}": 0.0 if is_open else at
            for name, at in beamline.motors_at(step or 0).items()
        },
        _KEYS: int(is_open),
    }
    for name, value in values.items():
        field = file[name]
        if frame == len(field):
            field.resize(frame + 1, axis=0)
        field[frame] = value
        field.flush()
