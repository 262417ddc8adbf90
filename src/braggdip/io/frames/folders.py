"""MCP folders: one folder of frames and side files for each angle."""

import re
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.io import unused
from braggdip.io.angles import angle_in_name, natural_order, read_angles
from braggdip.io.combine import ReadPart, combine, combine_so_far
from braggdip.io.frames.images import (
    FITS_SUFFIXES,
    TIFF_SUFFIXES,
    FrameExposure,
    read_frame,
    time_in_header,
)
from braggdip.io.frames.shutters import Shutters, read_shutters
from braggdip.io.limits import check_shape
from braggdip.io.recording import DARK, OPEN_BEAM, Recording
from braggdip.schemas import Settings

_OPEN_BEAM = re.compile(r"(^|[_ -])(ob|open[_ -]?beam|flat)s?($|[_ \d-])", re.IGNORECASE)
_DARK = re.compile(r"(^|[_ -])(dark([_ -]?(field|current))?|df|dc)s?($|[_ \d-])", re.IGNORECASE)
_NO_DELAY = (
    "Frames do not hold the detector's delay, so none was added to their times. "
    "Give their run files, or --time-offset."
)
_ANGLE_TABLES = "angles.csv", "angles.txt"
_RAW_TOLERANCE, _SAME_TIME_BINS = 0.002, 1.5  # for rounding; and for starts against ends of bins


def _is_frame(path: Path) -> bool:
    name = path.name.lower()
    is_image = name.endswith(FITS_SUFFIXES + TIFF_SUFFIXES) and not name.startswith(".")
    return is_image and "summedimg" not in name


def is_frame_folder(folder: Path) -> bool:
    return folder.is_dir() and any(map(_is_frame, folder.iterdir()))


def frame_folders(folder: Path) -> list[Path]:
    return sorted(filter(is_frame_folder, folder.iterdir()), key=natural_order)


def holds_frames(folder: Path) -> bool:
    return is_frame_folder(folder) or bool(frame_folders(folder))


def angle_table(folder: Path) -> Path | None:
    return next((path for path in folder.iterdir() if path.name.lower() in _ANGLE_TABLES), None)


def read_frame_folders(
    folder: Path, settings: Settings, read_part: ReadPart | None = None
) -> Recording:
    """A folder of frames, or a folder of such folders. With `read_part` it is still growing."""
    recording = _read_folders(folder, settings, read_part)
    recording.unused |= dict.fromkeys(unused.OF_NEXUS, "the scan is a folder of frames")
    recording.warnings += [_NO_DELAY] * (settings.time_offset_us is None)
    return recording


def _read_folders(folder: Path, settings: Settings, read_part: ReadPart | None) -> Recording:
    folders = [one for one in frame_folders(folder) if one != settings.open_beam]
    if not folders or any(_side_file(folder, "spectra.txt")):
        return read_frame_folder(folder, settings)
    found = [(read_part or read_frame_folder)(one, settings) for one in folders]
    parts = list(filter(None, found))
    for part in (one for one in parts if angle_in_name(one.path.name) is None):
        for words, key in ((_DARK, DARK), (_OPEN_BEAM, OPEN_BEAM)):
            if part.exposures and words.search(part.path.name):
                part.add(part.exposures.pop(), key)
    recording = combine_so_far(folder, found) if read_part else combine(folder, parts)
    if recording.exposures and not settings.angles and (table := angle_table(folder)):
        recording.angles_deg, recording.shifts_mm = read_angles(
            table, len(recording.exposures), recording.names, recording.is_beginning
        )
        recording.sources["angles"] = table.name
        recording.files.append(table)
    return recording


def read_frame_folder(folder: Path, settings: Settings, edges_us: Array | None = None) -> Recording:
    """`edges_us` stand in for a missing `_Spectra.txt`."""
    spectra, counts = _side_file(folder, "spectra.txt"), _side_file(folder, "shuttercount.txt")
    if len(spectra) > 1 or len(counts) > 1 or (not spectra and edges_us is None):
        raise InputError(
            folder,
            f"it has {len(spectra)} _Spectra.txt and {len(counts)} _ShutterCount.txt files",
            "Keep one run to a folder, with the side files that the detector wrote",
        )
    if spectra or edges_us is None:
        are_ends, source = settings.spectra_times == "ends", spectra[0].name
        shutters = read_shutters(spectra[0], next(iter(counts), None), are_ends)
    else:
        shutters = Shutters(edges_us, [range(len(edges_us) - 1)], None, None)
        source = "the run's log"
    frames = sorted(filter(_is_frame, folder.iterdir()), key=natural_order)
    if len(frames) != shutters.frames:
        odd = shutters.frames - len(frames)
        raise InputError(
            folder,
            f"{source} lists {shutters.describe()}, but there are {len(frames)} frames: "
            + (f"{odd} are missing" if odd > 0 else f"{-odd} too many"),
            "Copy the whole run, and nothing else, into the folder",
        )
    probe = shutters.windows[0][-2:][0]
    image = read_frame(frames[probe])
    check_shape(folder, 1, shutters.frames, *image.shape)
    correct = settings.overlap_correction
    if correct is None:
        correct = shutters.triggers is not None and _is_raw(folder, image, shutters, probe)
    elif correct and shutters.triggers is None:
        raise InputError(
            folder, "the overlap correction needs _ShutterCount.txt", "Add it, or turn that off"
        )
    return Recording(
        folder,
        "MCP frames",
        files=[*spectra, *counts, *frames],
        exposures=[FrameExposure(frames, image.shape, shutters, correct)],
        time_edges_us=shutters.edges_us,
        names=[folder.name],
        warnings=_against_headers(frames, shutters, source),
        unused=dict.fromkeys(unused.OF_EVENTS + unused.OF_HISTOGRAMS, "the scan is made of frames"),
        sources={
            "counts": f"frames, {'' if correct else 'not '}corrected here for overlap",
            "wavelengths": f"{source}, {shutters.describe()}",
        },
    )


def _against_headers(frames: list[Path], shutters: Shutters, source: str) -> list[str]:
    """The first and the last frame's own times of flight, where their headers have them."""
    for frame, n in ((frames[0], 0), (frames[-1], -2)):
        listed, width = shutters.edges_us[n], shutters.edges_us[n + 1] - shutters.edges_us[n]
        own = time_in_header(frame)
        if own is not None and abs(own - listed) > _SAME_TIME_BINS * width:
            return [
                f"The header of {frame.name} gives a time of {own:.0f} µs, but {source} gives "
                f"{listed:.0f} µs, which was used. Check that they are of one run."
            ]
    return []


def _side_file(folder: Path, ending: str) -> list[Path]:
    files = (path for path in folder.iterdir() if not path.name.startswith("."))
    return [path for path in files if path.name.lower().endswith(ending)]


def _is_raw(folder: Path, image: np.ndarray, shutters: Shutters, frame: int) -> bool:
    """Corrected frames say so in their folder's name, hold fractions, or exceed the raw totals."""
    named = re.search(r"(?<!un)correct", folder.name, re.IGNORECASE)
    if named or (image.dtype.kind == "f" and (image != image.round()).any()):
        return False
    totals = shutters.totals
    return totals is None or image.sum(dtype=float) <= totals[frame] * (1 + _RAW_TOLERANCE)
