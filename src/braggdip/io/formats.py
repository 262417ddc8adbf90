"""Formats that are given in place of a scan, so that an intact file is never called damaged."""

import contextlib
from pathlib import Path

from braggdip._helpers.errors import InputError

_HEAD_BYTES = 512  # a tar's mark lies at 257
_TO_NEUTRONS = "Convert it to NeXus events or frames first, as rustpix or mcpevent2hist do"
_ITS_FOLDER = "Give the folder of frames, with its _Spectra.txt"
_TIMEPIX = "raw Timepix3 data", _TO_NEUTRONS
_ARCHIVE = "a compressed file or an archive", "Unpack it first"
_PICTURE = "a picture", "Give the counts, as NeXus or as FITS or TIFF frames"
_BY_SIGNATURE = {
    (b"TPX3",): _TIMEPIX,
    (b"\x0e\x03\x13\x01",): (
        "an HDF4 file, as older NeXus files are", "Convert it to HDF5, as h4toh5 does"
    ),
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): _ARCHIVE,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): ("a TIFF image", _ITS_FOLDER),
    (b"SIMPLE  =",): ("a FITS image", _ITS_FOLDER),
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF8"): _PICTURE,
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): ("a netCDF 3 file", "Convert it to NeXus in HDF5"),
    (b"\x93NUMPY",): ("a numpy array", "Store it as NeXus, or add a reader for it"),
    (b"<?xml",): ("XML", "If it is NeXus, convert it to HDF5, as nxconvert does"),
    (b"\xd0\xcf\x11\xe0",): ("an Office document", "Save the table as CSV"),
    (b"version https://git-lfs",): ("a pointer of Git LFS", "Fetch the file with git lfs pull"),
}  # fmt: skip
# These have no signature, or share one.
_BY_SUFFIX = {
    (".tpx3",): _TIMEPIX,
    (".t3pa", ".t3p", ".t3r"): ("Timepix3 data from PIXet", "Convert it to frames, as PIXet does"),
    (".empirphot", ".empirevent"): ("a list from EMPIR", "Convert it to TIFF frames with EMPIR"),
    (".edb",): ("raw event data of J-PARC", "Convert it to frames with the beamline's software"),
    (".xlsx", ".ods"): ("a spreadsheet", "Save the table as CSV"),
}


def other_format(path: Path) -> InputError | None:
    """What it is and what to do with it, if it is of a format that we know."""
    head = _head(path)
    found = [kind for suffixes, kind in _BY_SUFFIX.items() if path.suffix.lower() in suffixes]
    found += [kind for marks, kind in _BY_SIGNATURE.items() if head.startswith(marks)]
    found += [_ARCHIVE] * (head[257:262] == b"ustar")
    if path.suffix.lower() == ".raw":
        found.append(("a raw file", "If it is from ISIS, convert it to NeXus, as Mantid does"))
    return InputError(path, f"this is {found[0][0]}", found[0][1]) if found else None


def is_text(path: Path) -> bool:
    head = _head(path)
    return bool(head) and all(byte >= 32 or byte in b"\t\r\n" for byte in head)


def _head(path: Path) -> bytes:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(_HEAD_BYTES)
    return b""
