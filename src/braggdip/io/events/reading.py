"""NeXus entries whose counts are events, split into exposures by the motors' logs."""

from pathlib import Path

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.io import unused
from braggdip.io.events.axes import pixel_numbering, time_edges
from braggdip.io.events.contrast import PulseSpectra
from braggdip.io.events.cutting import Cutter
from braggdip.io.events.exposure import EventExposure, EventSource
from braggdip.io.events.frames import framing_of
from braggdip.io.events.splitting import split_pulses
from braggdip.io.events.strays import warnings_of_ids, warnings_of_other_lists
from braggdip.io.facilities import LESSER_EVENTS, PULSE_CHARGE_LOGS
from braggdip.io.limits import check_shape
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.beamline import describe_instrument, describe_pixels
from braggdip.io.nexus.clock import Clock, clock_of, read_times
from braggdip.io.nexus.links import checked_holders
from braggdip.io.nexus.logs import read_log
from braggdip.io.nexus.masks import masked_pixels
from braggdip.io.nexus.positioners import warnings_of_unfollowed
from braggdip.io.nexus.unread import warnings_of_qualifiers
from braggdip.io.recording import Recording
from braggdip.schemas import Settings

_USUAL_FIELD_MM = 14.0  # of a Timepix chip


def find_events(entry: h5py.Group) -> h5py.Group | None:
    """The entry's largest list of neutrons."""
    lesser = tuple(f"/{name}" for name in LESSER_EVENTS)
    return max(
        _event_lists(entry),
        key=lambda group: (not group.name.endswith(lesser), group["event_id"].size),
        default=None,
    )


def _event_lists(entry: h5py.Group) -> list[h5py.Group]:
    """But for the monitors'."""
    return [
        group
        for group in hdf5.groups(entry, "NXevent_data")
        if hdf5.field(group, "event_id") is not None
        and hdf5.attribute(group.parent, "NX_class") != "NXmonitor"
    ]


def read_events(path: Path, entry: h5py.Group, events: h5py.Group, settings: Settings) -> Recording:
    ids, times = hdf5.field(events, "event_id"), hdf5.field(events, "event_time_offset")
    live = entry.file.swmr_mode  # and then any list may run ahead of the others
    if (
        ids is None
        or times is None
        or ids.ndim != 1
        or not (ids.size and times.size)
        or (ids.shape != times.shape and not live)
    ):
        raise hdf5.fault(
            events, "has no events, or not one time for each", "Check that the scan ran"
        )
    if ids.dtype.kind not in "iu" or times.dtype.kind not in "iuf" or times.dtype.itemsize < 2:
        raise hdf5.fault(events, "has ids or times that are no numbers", "Correct the file")
    is_detector = hdf5.attribute(events.parent, "NX_class") == "NXdetector"
    detector = events.parent if is_detector else hdf5.first_group(entry, "NXdetector")
    shape, first_id, pixel_of_id = pixel_numbering(events, detector)
    files = [path, *checked_holders(ids), *checked_holders(times)]
    recording = Recording(path, "NeXus events", list(dict.fromkeys(files)))
    recording.sources |= {
        "counts": f"{ids.size:,} events in {events.name}",
        "wavelengths": times.name,
    }

    run_start = (clock := clock_of(entry)).run_start
    pulses, bounds = _pulses(events, min(ids.size, times.size), run_start)
    if len(pulses) > 1 and (lit := np.diff(bounds) > 0).any():
        clock = Clock(run_start, np.sort(pulses[lit]))
    framing = framing_of(times, pulses, bounds, settings.frame_start_us)
    recording.warnings += framing.remarks
    recording.time_edges_us = edges = time_edges(times, framing.sampled_us, settings.time_bin_us)
    describe_pixels(recording, shape, detector, clock, x_first=_is_x_first(detector, shape))
    pitch = settings.pixel_size_mm or (recording.pixels and recording.pixels.pitch)
    field_mm = pitch * np.sqrt(np.prod(shape)) if pitch else _USUAL_FIELD_MM
    spectra = PulseSpectra(times, pulses, bounds, framing)
    cutter = Cutter(spectra, (len(edges) - 1, *shape), field_mm, settings)
    exposure_of, keys = split_pulses(recording, entry, detector, cutter, clock)
    check_shape(path, len(keys), len(edges) - 1, *shape)
    source = EventSource(
        Path(ids.file.filename), ids.name, times.name, hdf5.factor_to(times, "time"), shape,
        first_id, pixel_of_id, framing.cycle_us, framing.start_us, live,
    )  # fmt: skip
    differs = (np.diff(exposure_of) != 0) | (np.diff(framing.delays_us) != 0)
    firsts = np.flatnonzero(np.r_[True, differs])
    ranges = np.c_[bounds[firsts], np.r_[bounds[firsts[1:]], bounds[-1]]]
    owners, delays = exposure_of[firsts], framing.delays_us[firsts]
    for n, key in enumerate(keys.tolist()):
        own = (owners == n) & (ranges[:, 1] > ranges[:, 0])
        recording.add(EventExposure(source, ranges[own], edges, delays[own]), key)
    recording.sources["open_beam"] = "image_key"
    recording.unused = dict.fromkeys(
        unused.OF_FRAMES + unused.OF_HISTOGRAMS, "the scan holds events"
    )
    recording.dead_pixels, warnings = masked_pixels(entry, detector, shape)
    recording.warnings += [
        *warnings,
        *warnings_of_unfollowed(recording, entry, clock),
        *warnings_of_ids(ids, source),
        *warnings_of_other_lists(events, _event_lists(entry)),
        *warnings_of_qualifiers(events, detector),
    ]
    if bounds[0]:
        recording.warnings.append(f"{bounds[0]:,} events before the first pulse were left out.")
    _describe_charge(recording, entry, pulses, exposure_of, run_start)
    describe_instrument(recording, entry, detector, events, clock)
    return recording


def _pulses(events: h5py.Group, count: int, run_start: float) -> tuple[Array, Array]:
    """The time of each pulse, and the bounds [pulse + 1] of their events."""
    zero, index = hdf5.field(events, "event_time_zero"), hdf5.field(events, "event_index")
    if zero is None or index is None:
        return np.zeros(1), np.array([0, count])
    pulses, firsts = read_times(zero, run_start), hdf5.numbers(index).ravel()
    if events.file.swmr_mode:
        whole = max(min(len(pulses), int((firsts <= count).sum())), 1)
        pulses, firsts = pulses[:whole], firsts[:whole]
    bounds = np.r_[firsts[: len(pulses)], count]
    if len(firsts) - len(pulses) not in (0, 1) or bounds[0] < 0 or (np.diff(bounds) < 0).any():
        raise hdf5.fault(
            index, "does not rise through the events, pulse by pulse", "Correct the file"
        )
    return pulses, bounds.astype(np.int64)


def _is_x_first(detector: h5py.Group | None, shape: tuple[int, int]) -> bool:
    """Whether x runs along the first dimension of `detector_number`, as at ODIN."""
    if detector is None:
        return False
    if index := hdf5.as_texts(detector.attrs.get("x_pixel_offset_indices")):
        return index == ["0"]
    if axes := hdf5.as_texts(detector.attrs.get("axes")):
        return axes[0].startswith("x")
    offsets = hdf5.field(detector, "x_pixel_offset")
    return offsets is not None and offsets.shape == shape[:1] != shape[1:]


def _describe_charge(
    recording: Recording, entry: h5py.Group, pulses: Array, exposure_of: Array, run_start: float
) -> None:
    for name in PULSE_CHARGE_LOGS:
        if charge := read_log(entry.get(name), run_start):
            # The charge is stamped at about its pulse's time, on either side of it.
            per_pulse = np.interp(pulses, charge.times, charge.values)
            recording.monitor = np.bincount(exposure_of + 1, per_pulse)[1:][
                : len(recording.exposures)
            ]
            recording.sources["monitor"] = f"{entry.name}/{name}"
            return
