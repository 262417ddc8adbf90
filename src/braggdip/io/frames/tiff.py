"""The images of a TIFF file."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.io.limits import check_pixels

_SCALING = re.compile(r"\b(cf|c0|c1|offset|slope)\s*=\s*([+-]?\d+\.?\d*(?:e[+-]?\d+)?)", re.I)
# Its remarks on odd tags would bury our own messages.
logging.getLogger("tifffile").setLevel(logging.CRITICAL)


def read_tiff(path: Path, pages: Sequence[int]) -> Iterator[Array]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        first = file.pages.first
        check_pixels(path, first.shape)
        if first.compression not in tifffile.TIFF.DECOMPRESSORS:
            cause = f"its compression, {first.compression!r}, is one that tifffile cannot unpack"
            raise InputError(path, cause, "Save it without compression")
        images = _images(file) if any(pages) else [first]
        for image in (images[page] for page in pages):
            is_bare = isinstance(image, np.ndarray)
            values, page = (np.array(image), first) if is_bare else (image.asarray(), image)
            description = getattr(page, "description", "") or first.description
            yield _upright(_as_stated(values, description, path), page.tags.valueof(274, 1))


def _upright(image: Array, orientation: int) -> Array:
    """As if the Orientation tag were 1. Its eight values are the ways to lay out an image."""
    image = image.T if orientation > 4 else image
    return image[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]


def _as_stated(image: Array, description: str, path: Path) -> Array:
    """With the offset and slope that ImageJ or Mantid Imaging note when they save integers."""
    stated = {name.lower(): float(value) for name, value in _SCALING.findall(description)}
    if stated.get("cf", 0):
        raise InputError(path, "its ImageJ calibration is no straight line", "Save the raw counts")
    offset = stated.get("c0", stated.get("offset", 0) if "slope" in stated else 0)
    slope = stated.get("c1", stated.get("slope", 1))
    if (offset, slope) == (0, 1):
        return image
    values = offset + slope * image.astype(float)
    are_counts = np.abs(values - values.round()).max() <= min(abs(slope), 0.25)
    return (values.round() if are_counts else values).astype(np.float32)


def count_tiff(path: Path) -> int:
    import tifffile

    with tifffile.TiffFile(path) as file:
        return len(_images(file))


def _images(file: Any) -> Sequence[Any]:
    """Those of the first one's size, which leaves out thumbnails."""
    first = file.pages.first
    if len(file.pages) == 1 and file.series[0].is_truncated:  # as ImageJ stores over 4 GB
        return file.series[0].asarray(out="memmap").reshape(-1, *first.shape)
    return [page for page in file.pages if page.shape == first.shape]
