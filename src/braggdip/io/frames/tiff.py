"""The images of a TIFF file."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.io.limits import check_pixels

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
            yield np.array(image) if isinstance(image, np.ndarray) else image.asarray()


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
