"""Read NeXus files: choose the entries, and hand each to the code for its kind of counts."""

from pathlib import Path

import h5py

from braggdip._helpers.errors import InputError, NoCountsError
from braggdip._helpers.text import listed
from braggdip.io.combine import combine
from braggdip.io.events.reading import find_events, read_events
from braggdip.io.names import natural_order
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.dimensions import named_signal
from braggdip.io.nexus.links import linked_files
from braggdip.io.nexus.opening import checked_writer, open_hdf5
from braggdip.io.nexus.runs import describe_run, read_run_frames
from braggdip.io.nexus.stack import read_stack
from braggdip.io.nexus.writers import Writer
from braggdip.io.recording import Recording
from braggdip.schemas import Settings


def read_nexus(path: Path, settings: Settings, live: bool = False) -> Recording:
    with open_hdf5(path, live) as file:
        entries = _entries(file, settings)
        parts = {
            entry.name: part for entry in entries if (part := _read_entry(path, entry, settings))
        }
        if not parts:
            raise _no_counts(path, entries)
        # An entry for each angle, or one for the open beam, all make one scan.
        if sum(len(part.exposures) > 1 for part in parts.values()) <= 1:
            return combine(path, list(parts.values()))
        if default := parts.get("/" + hdf5.attribute(file, "default")):
            others = listed(name for name, part in parts.items() if part is not default)
            default.warnings.append(f"Only the default entry was read, and not {others}.")
            return default
    raise InputError(
        path, f"it holds the scans {', '.join(parts)}", "Choose one with the entry setting"
    )


def _entries(file: h5py.File, settings: Settings) -> list[h5py.Group]:
    if settings.entry:
        return [hdf5.named(file, settings.entry, "entry")]
    top = sorted(hdf5.subgroups(file), key=lambda group: natural_order(Path(group.name)))
    entries = [group for group in top if hdf5.attribute(group, "NX_class") == "NXentry"] or [file]
    return entries[:1] if settings.counts_path else entries


def _read_entry(path: Path, entry: h5py.Group, settings: Settings) -> Recording | None:
    if hdf5.text_field(entry, "definition") == "NXbraggdip":
        return None
    recording = read_run_frames(path, entry, settings)
    if recording is None:
        signal, events = named_signal(entry, settings), find_events(entry)
        # Beside events, a histogram of one dimension is only a summary of them.
        if signal and (events is None or signal.counts.ndim > 1):
            recording = read_stack(path, entry, signal, settings)
        elif events is not None:
            recording = read_events(path, entry, events, settings)
    if recording is not None:
        describe_run(recording, entry, settings)
        linked = linked_files(entry)
        recording.files = list(dict.fromkeys([*recording.files, *linked]))
        _describe_writers(recording, linked)
    return recording


def _describe_writers(recording: Recording, files: list[Path]) -> None:
    if unclosed := [file.name for file in files if checked_writer(file) is Writer.UNSEEN]:
        recording.left_open = True
        recording.warnings.append(
            f"The writer of {listed(unclosed)} has not closed it, so the scan may be incomplete."
        )


def _no_counts(path: Path, entries: list[h5py.Group]) -> InputError:
    parts = [part for entry in entries for part in (entry, *hdf5.groups(entry, "NXsubentry"))]
    definitions = {hdf5.text_field(part, "definition") for part in parts}
    if "NXbraggdip" in definitions:
        error = NoCountsError(
            path, "this is a braggdip result, not a scan", "Give the scan instead"
        )
        error.is_result = True
        return error
    if "NXtomo" in definitions:
        return NoCountsError(
            path,
            "this is an NXtomo scan, which has no time of flight",
            "Give a wavelength-resolved scan",
        )
    return NoCountsError(
        path,
        "no counts with a time-of-flight or wavelength axis were found",
        "If it has them, name them as counts_path and time_path in the settings",
    )
