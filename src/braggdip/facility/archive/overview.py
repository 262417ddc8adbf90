"""Keep `summary.csv` and `index.html` in a results folder: each scan with its current outcome."""

import os
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from braggdip._helpers.files import remove_partials, write_text
from braggdip.facility.archive.ledger import Entry, Ledger
from braggdip.results.listing import ListedScan, listing_csv, listing_page, report_beside

SUMMARY_NAME, INDEX_NAME = "summary.csv", "index.html"
_MISTYPED_PATH_LIFE = timedelta(days=7)  # long enough to be noticed


def write_overview(
    results: Path, publish: Callable[[list[ListedScan]], None] = lambda scans: None
) -> None:
    """Under a lock, so that the last to write has seen all that the others recorded."""
    ledger = Ledger(results)
    with ledger.lock(SUMMARY_NAME):
        present = {file.name for file in results.iterdir()}
        scans = [_listed(entry, present) for entry in ledger.entries() if not _has_expired(entry)]
        for name, text in ((SUMMARY_NAME, listing_csv(scans)), (INDEX_NAME, listing_page(scans))):
            remove_partials(results / name)
            write_text(results / name, text)
        publish(scans)


def _listed(entry: Entry, present: set[str]) -> ListedScan:
    summary, result = entry.summary, entry.summary.result
    assert entry.time
    if result and result.name not in present:
        gone = {
            "status": "due",
            "result": None,
            "provisional": False,
            "verdict": "Its result has been removed.",
        }
        return ListedScan(summary.model_copy(update=gone), entry.time, None)
    report = report_beside(result) if result else None
    return ListedScan(summary, entry.time, report if report and report.name in present else None)


def _has_expired(entry: Entry) -> bool:
    is_old = entry.time is not None and datetime.now(UTC) - entry.time > _MISTYPED_PATH_LIFE
    return is_old and not entry.last_result and not os.path.lexists(entry.summary.scan)
