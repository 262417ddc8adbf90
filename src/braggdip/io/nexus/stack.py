"""NeXus entries whose counts are a histogram: one field over time, pixels and perhaps angles."""

import math
import posixpath
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import NotReadyError
from braggdip._helpers.text import count_of, listed
from braggdip._helpers.units import ANGSTROM, conversion
from braggdip.instrument.wavelengths import edges_from_centres
from braggdip.io import unused
from braggdip.io.limits import check_shape
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.beamline import describe_instrument, describe_pixels
from braggdip.io.nexus.clock import Clock, clock_of
from braggdip.io.nexus.dimensions import Signal
from braggdip.io.nexus.links import checked_holders
from braggdip.io.nexus.live import FrameSignatures, whole_frames
from braggdip.io.nexus.logs import readings
from braggdip.io.nexus.masks import masked_pixels
from braggdip.io.nexus.meaning import content_of
from braggdip.io.nexus.per_frame import FrameMotors, FrameTimes, per_frame
from braggdip.io.nexus.positioners import warnings_of_unfollowed
from braggdip.io.nexus.stored import COLUMN, FRAME, ROW, TIME, StoredExposure
from braggdip.io.nexus.sweeps import describe_detector_moves, describe_sample_chain, moving_steps
from braggdip.io.nexus.unread import (
    warnings_of_good_range,
    warnings_of_qualifiers,
    warnings_of_unwritten,
)
from braggdip.io.normalised import Transmission
from braggdip.io.quantities import ENERGY, SPACING, SPACING_AS_HALF, wavelengths_of_energies
from braggdip.io.recording import DARK, OPEN_BEAM, SAMPLE, Recording
from braggdip.schemas import Settings

_MAX_CHUNK_BYTES, _MAX_COMPRESSION = 2**32, 10**5  # HDF5's limit; and a stack that was never filled


def read_stack(path: Path, entry: h5py.Group, signal: Signal, settings: Settings) -> Recording:
    counts, live = signal.counts, entry.file.swmr_mode and FRAME in signal.roles
    files = list(dict.fromkeys([path, *checked_holders(counts)]))
    frames = _frames_so_far(path, entry, signal) if live else signal.size(FRAME)
    image_shape = signal.size(ROW), signal.size(COLUMN)
    check_shape(path, frames, signal.size(TIME), *image_shape)
    if counts.dtype.kind not in "iuf":
        raise hdf5.fault(counts, "holds no numbers", "Check that it is the field with the counts")
    if math.prod(counts.chunks or ()) * counts.dtype.itemsize > _MAX_CHUNK_BYTES:
        raise hdf5.fault(counts, "has chunks of over 4 GB", "Repack it with smaller chunks")
    on_disk = counts.nbytes if counts.is_virtual else counts.id.get_storage_size()
    if counts.nbytes > _MAX_COMPRESSION * on_disk and not live:
        raise hdf5.fault(counts, "was laid out but never filled", "Check that the scan ran")
    recording = Recording(path, "NeXus histograms", files)
    recording.sources["counts"] = f"{signal.path} as [{', '.join(signal.roles)}]"

    times = FrameTimes.of(entry, signal)
    keys = _image_keys(entry, signal, frames, times)
    counting = times.moments(keys == SAMPLE if SAMPLE in keys else keys != SAMPLE)
    clock = clock_of(entry) if counting is None else Clock(times.run_start, counting)
    content = content_of(signal, has_references=bool(np.isin(keys, (OPEN_BEAM, DARK)).any()))
    is_reversed = _describe_time(recording, signal, settings.time_units)
    first = StoredExposure(
        path, signal.path, signal.roles, counts.shape, 0, FrameSignatures(), content.values,
        entry.file.swmr_mode, is_reversed,
    )  # fmt: skip
    for frame, key in enumerate(keys):
        stored = replace(first, frame=frame)
        errors = replace(stored, field=content.errors_path or "", meaning=content.errors)
        recording.add(Transmission(stored, errors) if content.errors_path else stored, key)
    recording.unused = dict.fromkeys(unused.OF_EVENTS + unused.OF_FRAMES, "the scan is a histogram")
    recording.sources["open_beam"] = "image_key"
    motors = FrameMotors(recording, signal, times, keys == SAMPLE, settings)
    _describe_rotation(entry, motors, clock)
    _describe_monitor(recording, entry, keys == SAMPLE)
    describe_instrument(recording, entry, signal.detector, signal.group, clock)
    axes = signal.axes.get(ROW), signal.axes.get(COLUMN)
    describe_pixels(recording, image_shape, signal.detector, clock, axes)
    _describe_mask(recording, entry, signal)
    recording.warnings += [
        *content.warnings,
        *(() if settings.angles else warnings_of_unfollowed(recording, entry, clock)),
        *warnings_of_unwritten(
            counts, signal.roles.index(FRAME) if FRAME in signal.roles else None
        ),
        *warnings_of_qualifiers(signal.group, signal.detector),
        *warnings_of_good_range(signal.axes.values()),
    ]
    if signal.others:
        recording.warnings.append(
            f"One detector bank was read, {signal.path}, and not {listed(signal.others)}."
        )
    if motors.unplaced and not settings.angles:
        recording.leave_out(sorted(motors.unplaced))
        frames_out = count_of(len(motors.unplaced), "frame")
        recording.warnings.append(f"Left out, for want of a valid angle: {frames_out}.")
    return recording


def _frames_so_far(path: Path, entry: h5py.Group, signal: Signal) -> int:
    """Those whose counts, key and angle have all been written, in whatever order."""
    frames = whole_frames(signal.counts, signal.roles.index(FRAME))
    described = [_image_key_of(entry, signal), signal.axes.get(FRAME)]
    growing = [
        one for one in described if isinstance(one, h5py.Dataset) and one.maxshape != one.shape
    ]
    if not (frames := min([frames, *(one.size for one in growing)])):
        raise NotReadyError(path, "it holds no whole exposure yet", "Wait for one")
    return int(frames)


def _image_key_of(entry: h5py.Group, signal: Signal) -> h5py.HLObject | None:
    for holder in (signal.detector, signal.group, entry):
        item = None if holder is None else hdf5.member(holder, "image_key")
        if isinstance(item, h5py.Dataset) or hdf5.field(item, "value") is not None:
            return item
    return None


def _image_keys(entry: h5py.Group, signal: Signal, frames: int, times: FrameTimes) -> Array:
    if (item := _image_key_of(entry, signal)) is None:
        return np.full(frames, SAMPLE)
    values = hdf5.numbers(item["value"] if isinstance(item, h5py.Group) else item)
    return per_frame(item, times.read(item, values), np.ones(frames, bool))


def _describe_time(recording: Recording, signal: Signal, units: str | None) -> bool:
    """Returns whether the bins are stored from the longest wavelength down."""
    axis, bins = signal.axes[TIME], signal.size(TIME)
    if axis.size not in (bins, bins + 1):
        raise hdf5.fault(
            axis, f"has {axis.size} values for {bins} bins", "Store the bins' edges or centres"
        )
    units, name = units or hdf5.units_of(axis), posixpath.basename(axis.name).lower()
    values = hdf5.numbers(axis, signal.group if signal.holds(axis) else None).ravel()
    is_time = False
    if conversion(units, "energy") or ENERGY.search(name):
        values = wavelengths_of_energies(values * hdf5.factor_to(axis, "energy", units))
    elif conversion(units, "length"):
        values = values * hdf5.factor_to(axis, "length", units) / ANGSTROM
        if SPACING.search(name):
            values = 2 * values
            recording.warnings.append(f"{axis.name} {SPACING_AS_HALF}")
    else:
        values, is_time = values * hdf5.factor_to(axis, "time", units), True
    is_reversed = bool(values[0] > values[-1])
    values = values[::-1] if is_reversed else values
    edges = values if len(values) > bins else edges_from_centres(values)
    recording.time_edges_us, recording.wavelength_edges = (
        (edges, None) if is_time else (None, edges)
    )
    recording.sources["wavelengths"] = axis.name
    return is_reversed


def _describe_rotation(entry: h5py.Group, motors: FrameMotors, clock: Clock) -> None:
    recording, signal, settings = motors.recording, motors.signal, motors.settings
    if not motors.chosen.any():
        return
    sample = hdf5.first_group(entry, "NXsample")
    describe_sample_chain(
        recording,
        sample,
        lambda step: motors.span(entry.file[step.path], step.values, step.is_rotation),
    )
    moved = {
        step.path: motors.span(entry.file[step.path], step.values, False)[0]
        for step in moving_steps(signal.detector, clock)
    }
    describe_detector_moves(recording, signal.detector, moved, clock)
    axis = signal.axes.get(FRAME)
    if settings.angle_path:
        named = hdf5.named(entry.file, settings.angle_path, "angle_path")
        axis = hdf5.field(named, "value") if isinstance(named, h5py.Group) else named
    elif recording.chain is not None and recording.chain.scanned is not None:
        recording.unused["angle_units"] = "the sample's transformations state their own"
        return
    elif axis is None or not conversion(hdf5.units_of(axis), "angle"):
        # An axis that merely counts the frames is no angle.
        is_angle = axis is not None and any(word in axis.name for word in ("ang", "rot"))
        axis = hdf5.field(sample, "rotation_angle") or (axis if is_angle else None)
    if axis is not None:
        holder = signal.group if signal.holds(axis) else None
        angles = readings(axis, holder) * hdf5.factor_to(axis, "angle", settings.angle_units)
        if hdf5.attribute(axis, "axis_mode") == "edges":
            angles = (angles[1:] + angles[:-1]) / 2
        is_logged = axis.name.endswith("/value") and hdf5.field(axis.parent, "time") is not None
        item = axis.parent if is_logged else axis
        recording.angles_deg, recording.sweeps_deg = motors.span(item, angles.ravel(), True)
        recording.sources["angles"] = axis.name


def _describe_monitor(recording: Recording, entry: h5py.Group, chosen: Array) -> None:
    monitors = [hdf5.field(group, "data", "integral") for group in hdf5.groups(entry, "NXmonitor")]
    for item in (one for one in [*monitors, hdf5.field(entry, "proton_charge")] if one is not None):
        rows = (item.shape or (1,))[0]
        if rows == len(chosen) or (rows > len(chosen) and entry.file.swmr_mode):
            totals = hdf5.numbers(item).reshape(rows, -1).sum(axis=1)
            recording.monitor = totals[: len(chosen)][chosen]
            recording.sources["monitor"] = item.name
            return


def _describe_mask(recording: Recording, entry: h5py.Group, signal: Signal) -> None:
    stored = [role for role in signal.roles if role in (ROW, COLUMN)]
    dead, warnings = masked_pixels(entry, signal.detector, tuple(map(signal.size, stored)))
    recording.warnings += warnings
    if dead is not None:
        dead = dead.T if stored == [COLUMN, ROW] else dead
        recording.dead_pixels = dead.reshape(signal.size(ROW), signal.size(COLUMN))
