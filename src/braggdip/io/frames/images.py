"""An exposure stored as one FITS or TIFF image per time bin, in one file or in many."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip._helpers.files import fingerprint
from braggdip.io.checksums import digest, rounded
from braggdip.io.counts import Block, BlockExposure, check_unwrapped
from braggdip.io.formats import other_format
from braggdip.io.frames.fits import count_fits, read_fits
from braggdip.io.frames.shutters import Shutters
from braggdip.io.frames.tiff import count_tiff, read_tiff

_TIFF_SUFFIXES = ".tif", ".tiff"
_PACKINGS = "", ".fz", ".gz", ".bz2", ".xz"
_FITS_SUFFIXES = ".fz", *map("".join, itertools.product((".fits", ".fit", ".fts"), _PACKINGS))
IMAGE_SUFFIXES = _FITS_SUFFIXES + _TIFF_SUFFIXES
_LEAST_LIVE_SHARE = 0.05  # a pixel that is busy more often than this allows is saturated


class Frame(NamedTuple):
    file: Path
    page: int = 0


def read_frames(frames: Sequence[Frame]) -> Iterator[Array]:
    """A file is opened once for each run of its pages."""
    for file, own in itertools.groupby(frames, key=lambda frame: frame.file):
        with _naming_faults(file):
            for image in (read_tiff if _is_tiff(file) else read_fits)(file, [f.page for f in own]):
                if image.ndim != 2 or image.dtype.kind not in "iuf":
                    cause = f"it holds an array of {image.shape}"
                    raise InputError(file, cause, "Give one grey image per bin")
                check_unwrapped(image, file)
                yield image


def image_count(file: Path) -> int:
    with _naming_faults(file):
        if not (count := (count_tiff if _is_tiff(file) else count_fits)(file)):
            raise InputError(file, "it holds no image", "Keep only frames under such names")
        return count


def _is_tiff(file: Path) -> bool:
    return file.name.lower().endswith(_TIFF_SUFFIXES)


@contextlib.contextmanager
def _naming_faults(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library has its own, and damage reaches others still
        if isinstance(error, OSError) and error.errno:
            cause = f"cannot be read ({error.strerror})"
            raise InputError(file, cause, "Check its permissions and its storage") from error
        other, expected = other_format(file), ("TIFF",) if _is_tiff(file) else ("FITS", "archive")
        if other and not any(word in other.cause for word in expected):
            cause = f"{other.cause}, and not the {expected[0]} that its name says"
            raise InputError(file, cause, "Convert or rename it") from error
        cause = f"the image is damaged or cut short ({error})"
        raise InputError(file, cause, "Copy it again") from error


@dataclass(frozen=True, eq=False)
class FrameExposure(BlockExposure):
    frames: list[Frame]
    image_shape: tuple[int, int]
    shutters: Shutters
    correct_overlap: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.shutters.edges_us) - 1, *self.image_shape

    def mark(self) -> str:
        triggers = rounded(self.shutters.triggers) if self.correct_overlap else None
        files = dict.fromkeys(frame.file for frame in self.frames)
        return digest(fingerprint(files), self.shutters.windows, triggers)

    def blocks(self) -> Iterator[Block]:
        """Gaps are left empty, and so is the last bin before each, which reads high."""
        windows, triggers = self.shutters.windows, self.shutters.triggers
        for gaps_before, window in enumerate(windows):
            earlier = np.zeros(self.image_shape, np.float32)
            used = window if window is windows[-1] else window[:-1]
            for n, image in zip(used, read_frames([self.frames[n] for n in used]), strict=True):
                if image.shape != self.image_shape:
                    raise InputError(
                        self.frames[n].file,
                        f"it has {image.shape} pixels, but the first frame has {self.image_shape}",
                        "Keep one run to a folder",
                    )
                if self.correct_overlap and triggers is not None:
                    # A pixel counts once per trigger, so it is blind after an earlier neutron.
                    live = np.maximum(
                        1 - earlier / np.float32(triggers[gaps_before]), _LEAST_LIVE_SHARE
                    )
                    earlier += np.nan_to_num(image) if image.dtype.kind == "f" else image
                    image = image / live
                yield Block((n + gaps_before, 0, 0), image[None])
