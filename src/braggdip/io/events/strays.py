"""Count and name the events that no exposure gets."""

import h5py
import numpy as np

from braggdip._helpers.text import listed
from braggdip.io.events.exposure import EventSource
from braggdip.io.facilities import RAW_HITS
from braggdip.io.nexus import hdf5


def warnings_of_ids(ids: h5py.Dataset, source: EventSource) -> list[str]:
    """From a sample of a long list. If the numbering is off by one, so is the whole image."""
    sampled, pixels = hdf5.sample_of(ids), source.pixel_of_id
    count, rows = int(np.prod(source.image_shape)), sampled.astype(np.int64) - source.first_id
    span = count if pixels is None else len(pixels)
    on_pixel = (rows >= 0) & (rows < span)
    warnings = []
    if pixels is not None:
        on_pixel[on_pixel] = pixels[rows[on_pixel]] >= 0
        if doubled := count - int((pixels >= 0).sum()):
            warnings.append(
                f"{doubled} pixels get no events, since detector_number repeats their ids."
            )
    if on_pixel.all():
        return warnings
    strays = sampled[~on_pixel]
    which = (
        f"ids from {strays.min()} to {strays.max()}, while the pixels are numbered from "
        f"{source.first_id} to {source.first_id + span - 1}"
    )
    if not on_pixel.any():
        raise hdf5.fault(ids, f"has {which}", "Correct detector_number")
    many = (
        f"{len(strays):,}"
        if len(sampled) == ids.size
        else f"About {100 * (~on_pixel).mean():.2g}% of the"
    )
    return [*warnings, f"{many} events lie on no pixel and were left out: they have {which}."]


def warnings_of_other_lists(events: h5py.Group, lists: list[h5py.Group]) -> list[str]:
    """A second bank, or the events that the beamline itself could not place."""
    others = {
        ids: f"{ids.size:,} in {one.name}"
        for one in lists
        if (ids := one["event_id"]) != events["event_id"] and ids.size
        if not one.name.endswith(f"/{RAW_HITS}")
    }
    warning = f"One bank of events was read, {events.name}, and not {listed(others.values())}."
    return [warning] * bool(others)
