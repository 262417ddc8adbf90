"""One run of an MCP detector: a folder of frames and their side files."""

import math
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
_UNCORRECTED = re.compile(r"(un|not?|non|pre|before)[_ -]?(overlap[_ -]?)?correct", re.IGNORECASE)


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
    probe = _most_corrected(shutters)
    (image,) = read_frames([frames[probe]])
    check_shape(folder, 1, shutters.frames, *image.shape)
    _check_totals(frames, shutters)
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


def _most_corrected(shutters: Shutters) -> int:
    """The frame that the overlap correction changes most, of those that are used."""
    windows = [window[:-1] for window in shutters.windows]
    if (totals := shutters.totals) is None:
        return windows[0][len(windows[0]) // 2]
    changes = np.concatenate([totals[window] * np.cumsum(totals[window]) for window in windows])
    return int(np.concatenate(windows)[changes.argmax()])


def _check_totals(frames: list[Frame], shutters: Shutters) -> None:
    """An unsigned count that wraps leaves its frame short of the total by the type's range."""
    if shutters.totals is None or (total := shutters.totals.max()) < 2**8:
        return
    (image,) = read_frames([frame := frames[shutters.totals.argmax()]])
    span, lost = 2 ** (8 * image.dtype.itemsize), total - image.sum(dtype=float)
    if (
        image.dtype.kind == "u"
        and lost > span / 2
        and abs(math.remainder(lost, span)) < 0.5 + 1e-6 * total
    ):
        cause = f"its counts wrapped at {span - 1:,}, as the total in _Spectra.txt shows"
        raise InputError(frame.file, cause, "Store the frames with more bits")


def _is_raw(folder: Path, image: np.ndarray, shutters: Shutters, frame: int) -> bool:
    """Raw frames hold whole counts, no more than the detector's totals, and no name denies it."""
    image = np.nan_to_num(image)
    if image.dtype.kind == "f" and (image != image.round()).any():
        return False
    excess = (
        math.nan if shutters.totals is None else image.sum(dtype=float) - shutters.totals[frame]
    )
    # Totals that agree leave it to a name that is beyond doubt, since they may have been remade.
    word = "corrected" if abs(excess) < 0.5 and image.any() else "correct"
    is_named = word in _UNCORRECTED.sub("", folder.name).lower()
    return not (is_named or excess > _RAW_TOLERANCE * image.sum(dtype=float))
