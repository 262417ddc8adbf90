"""Which files a result or a report may replace: only one of its own kind."""

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path

from braggdip._helpers.errors import InputError
from braggdip._helpers.files import Kind, check_output
from braggdip.io.nexus.opening import open_hdf5
from braggdip.results.listing import LEDGER_FOLDER, report_beside

IDENTITY_DIGITS = 12
RESULT_NAME = re.compile(rf".*\.(?:([0-9a-f]{{{IDENTITY_DIGITS}}})|provisional)\.nxs")


def is_result(path: Path) -> bool:
    with contextlib.suppress(InputError), open_hdf5(path) as file:
        return "entry/summary/format_version" in file
    return False


def _is_report(path: Path) -> bool:
    page = path.read_bytes()
    return b'id="verdict"' in page and b"braggdip" in page


RESULT, REPORT = Kind("result of braggdip", is_result), Kind("report of braggdip", _is_report)


def check_result_path(path: Path, inputs: Iterable[Path]) -> None:
    check_output(path, inputs, RESULT)
    named = RESULT_NAME.fullmatch(path.name)
    if named and named[1] and path.exists() and (path.parent / LEDGER_FOLDER).is_dir():
        cause = "this result belongs to a results folder, where its name stands for its content"
        raise InputError(path, cause, "Choose another name for the output")


def remove_report_of(result: Path) -> None:
    """Once that is replaced, the report beside it shows other grains."""
    with contextlib.suppress(OSError):
        if _is_report(report := report_beside(result)):
            report.unlink()
