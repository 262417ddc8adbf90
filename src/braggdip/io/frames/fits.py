"""The images of a FITS file.

Detectors write one plain image to a file, by the hundred thousand, and astropy takes ten times as
long over one of 256 × 256 pixels. It reads every other file.
"""

import contextlib
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.io.limits import check_pixels

_RECORD, _CARD = 2880, 80  # bytes
_MOST_RECORDS = 1000  # of one header
_TYPES = {"8": "u1", "16": ">i2", "32": ">i4", "64": ">i8", "-32": ">f4", "-64": ">f8"}
_UNSIGNED = 2**15  # the BZERO with which FITS stores unsigned counts of 16 bits


def read_fits(path: Path, pages: Sequence[int]) -> Iterator[Array]:
    """Undefined pixels are NaN."""
    if list(pages) == [0] and (image := plain_image(path)) is not None:
        yield image
        return
    with _planes(path) as planes:
        for unit, plane in (planes[page] for page in pages):
            check_pixels(path, unit.shape[-2:])
            # astropy drops these from the header as it applies them.
            blank, scale, zero = (unit.header.get(key) for key in ("BLANK", "BSCALE", "BZERO"))
            is_whole = unit.header["BITPIX"] > 0
            with _quietly():
                image = np.array(unit.section[plane] if len(unit.shape) > 2 else unit.data)
            del unit.data  # or it keeps every extension of an exposure in memory
            if is_whole and isinstance(blank, int) and (image.dtype.kind != "f" or blank == 0):
                # It passes over a BLANK of 0, and that of unsigned counts.
                image = np.where(image == blank * (scale or 1) + (zero or 0), np.nan, image)
            yield image


def count_fits(path: Path) -> int:
    if plain_image(path) is not None:
        return 1
    with _planes(path) as planes:
        return len(planes)


def plain_image(path: Path) -> Array | None:
    """None unless the file holds one unscaled image, whole, and nothing else."""
    with path.open("rb") as file, contextlib.suppress(KeyError, ValueError):
        header = _header(file)
        stored, shape = np.dtype(_TYPES[header["BITPIX"]]), (header["NAXIS2"], header["NAXIS1"])
        rows, columns = map(int, shape)
        size = rows * columns * stored.itemsize
        spare = os.fstat(file.fileno()).st_size - file.tell() - size
        zero = float(header.get("BZERO", 0))
        if (
            (header["SIMPLE"], header["NAXIS"], float(header.get("BSCALE", 1))) == ("T", "2", 1)
            and (not zero or (stored.str, zero) == (">i2", _UNSIGNED))
            and "BLANK" not in header
            and min(rows, columns) > 0 <= spare < _RECORD
        ):
            check_pixels(path, (rows, columns))
            values = np.frombuffer(file.read(size), stored).reshape(rows, columns)
            if zero:
                return values.astype(np.uint16) ^ np.uint16(_UNSIGNED)
            return values.astype(stored.newbyteorder("="))
    return None


def time_in_header(path: Path) -> float | None:
    """In µs. MCP detectors write it into their frames, in seconds."""
    with contextlib.suppress(OSError, ValueError, KeyError), path.open("rb") as file:
        return 1e6 * float(_header(file)["TOF"].replace("D", "E"))
    return None


@contextlib.contextmanager
def _planes(path: Path) -> Iterator[list[tuple[Any, tuple[int, ...]]]]:
    """Each image of the first one's size: its unit, and its place in that if it is a cube."""
    from astropy.io import fits

    with path.open("rb") as file, contextlib.ExitStack() as held:
        with _quietly():
            units = held.enter_context(fits.open(file, memmap=False))
            images = [one for one in units if one.is_image and len(one.shape) > 1]
        images = [one for one in images if math.prod(one.shape)]
        yield [
            (one, plane)
            for one in images
            if one.shape[-2:] == images[0].shape[-2:]
            for plane in np.ndindex(one.shape[:-2])
        ]


def _quietly() -> contextlib.AbstractContextManager[Any]:
    """Its remarks on odd cards would bury our own messages."""
    from astropy.utils.exceptions import AstropyWarning

    return warnings.catch_warnings(action="ignore", category=AstropyWarning)


def _header(file: IO[bytes]) -> dict[str, str]:
    """The first unit's keywords. Raises ValueError unless they are written in the usual way."""
    header: dict[str, str] = {}
    for _ in range(_MOST_RECORDS):
        record = file.read(_RECORD).decode("latin-1")
        if len(record) < _RECORD or not (header or record.startswith("SIMPLE  =")):
            break
        for card in (record[at : at + _CARD] for at in range(0, _RECORD, _CARD)):
            key = card[:8].strip(" \0").upper()
            if key == "END":
                return header
            if "=" in key:
                raise ValueError("a card is out of line")
            if card[8] == "=":
                header.setdefault(key, card[9:].split("/")[0].strip(" '\0"))
    raise ValueError("it has no header")
