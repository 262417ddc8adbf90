"""One run of an MCP detector: a folder of frames and their side files."""

import re
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.io import unused
from braggdip.io.frames.fits import time_in_header
from braggdip.io.frames.images import Frame, FrameExposure, read_frames
from braggdip.io.frames.series import frames_in, is_image
from braggdip.io.frames.shutters import Shutters, read_shutters
from braggdip.io.limits import check_shape
from braggdip.io.recording import Recording
from braggdip.schemas import Settings

_RAW_TOLERANCE, _SAME_TIME_BINS = 0.002, 1.5  # for rounding; and for starts against ends of bins


def is_frame_folder(folder: Path) -> bool:
    return folder.is_dir() and any(map(is_image, folder.iterdir()))


def time_tables(folder: Path) -> list[Path]:
    return _side_file(folder, "spectra.txt")


def read_frame_folder(folder: Path, settings: Settings, edges_us: Array | None = None) -> Recording:
    """`edges_us` stand in for a missing `_Spectra.txt`."""
    spectra, counts = time_tables(folder), _side_file(folder, "shuttercount.txt")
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
    frames, warnings = frames_in(folder, shutters, source)
    probe = shutters.windows[0][-2:][0]
    (image,) = read_frames([frames[probe]])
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
        files=[*spectra, *counts, *dict.fromkeys(frame.file for frame in frames)],
        exposures=[FrameExposure(frames, image.shape, shutters, correct)],
        time_edges_us=shutters.edges_us,
        names=[folder.name],
        warnings=warnings + _against_headers(frames, shutters, source),
        unused=dict.fromkeys(unused.OF_EVENTS + unused.OF_HISTOGRAMS, "the scan is made of frames"),
        sources={
            "counts": f"frames, {'' if correct else 'not '}corrected here for overlap",
            "wavelengths": f"{source}, {shutters.describe()}",
        },
    )


def _against_headers(frames: list[Frame], shutters: Shutters, source: str) -> list[str]:
    """The first and the last frame's own times of flight, where their headers have them."""
    for frame, n in ((frames[0], 0), (frames[-1], -2)):
        listed, width = shutters.edges_us[n], shutters.edges_us[n + 1] - shutters.edges_us[n]
        own = None if frame.page else time_in_header(frame.file)
        if own is not None and abs(own - listed) > _SAME_TIME_BINS * width:
            return [
                f"The header of {frame.file.name} gives a time of {own:.0f} µs, but {source} gives "
                f"{listed:.0f} µs, which was used. Check that they are of one run."
            ]
    return []


def _side_file(folder: Path, ending: str) -> list[Path]:
    files = (path for path in folder.iterdir() if not path.name.startswith("."))
    return [path for path in files if path.name.lower().endswith(ending)]


def _is_raw(folder: Path, image: np.ndarray, shutters: Shutters, frame: int) -> bool:
    """Corrected frames say so in their folder's name, hold fractions, or exceed the raw totals."""
    image = np.nan_to_num(image)
    named = re.search(r"(?<!un)correct", folder.name, re.IGNORECASE)
    if named or (image.dtype.kind == "f" and (image != image.round()).any()):
        return False
    totals = shutters.totals
    return totals is None or image.sum(dtype=float) <= totals[frame] * (1 + _RAW_TOLERANCE)
