"""Find a scan's former name, and the file of a result, without listing any folder."""

import os
from pathlib import Path

from braggdip.facility.archive.ledger import LISTED, UNSETTLED, Ledger
from braggdip.results.replacing import RESULT_NAME

_SCAN, _RESULT, _ALL = "name", "result", "all results"


def follow_renaming(ledger: Ledger, scan: Path) -> None:
    """A scan that has only been renamed takes over the entry of its former name."""
    try:
        status = scan.stat()
    except OSError:
        return
    unchanged = f"{status.st_ino} {status.st_size} {status.st_mtime_ns}"
    former = ledger.read_note(unchanged, _SCAN)
    if former and not os.path.lexists(former) and (entry := ledger.entry(Path(former))):
        summary = entry.summary.model_copy(update={"scan": scan})
        ledger.save(entry.model_copy(update={"summary": summary, "state": UNSETTLED}))
        if row := ledger.read_note(former, LISTED):
            ledger.write_note(scan, LISTED, row)
        ledger.forget(Path(former))
    ledger.write_note(unchanged, _SCAN, str(scan))


def result_named(ledger: Ledger, mark: str) -> Path | None:
    """The file that has, or was to have, the result of an identity. Its lock is held."""
    if not ledger.read_note(_ALL, _RESULT):  # once, for results that are older than their notes
        for file in ledger.results.iterdir():
            if (found := RESULT_NAME.fullmatch(file.name)) and found[1]:
                name_result(ledger, found[1], file)
        ledger.write_note(_ALL, _RESULT, "noted")
    name = ledger.read_note(mark, _RESULT)
    return ledger.results / name if name else None


def name_result(ledger: Ledger, mark: str, result: Path) -> None:
    ledger.write_note(mark, _RESULT, result.name)
