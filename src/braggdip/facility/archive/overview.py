"""Keep a results folder's lists of its scans, each with its current outcome.

`index.html` has the newest. `summary.csv` and `all.html` have all, with the newest last, so that
a new scan rewrites only their ends. Its work is then the same in a folder of any size.
"""

import contextlib
import json
import os
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from braggdip._helpers.files import fingerprint, unwritable, write_text
from braggdip.facility.archive.ledger import LISTED, Entry, Ledger
from braggdip.io.checksums import digest
from braggdip.results import listing
from braggdip.results.listing import ALL_NAME, INDEX_NAME, SUMMARY_NAME, ListedScan

_MISTYPED_PATH_LIFE = timedelta(days=7)  # long enough to be noticed
_NEWEST = 100
_REST = 100  # times as long as making all anew took, until a batch does that again

Publisher = Callable[[str, list[ListedScan]], None]  # given the tally and the newest scans


@dataclass
class _Ends:
    """Of the two long lists. All before them stands until an older scan changes."""

    starts: list[int]  # in bytes
    newest: list[str] = field(default_factory=list)  # the scans from there on
    older: dict[str, int] = field(default_factory=dict)  # how many have each outcome
    files: str = ""  # which shows that they are still as they were left
    is_behind: bool = False  # an older scan has changed
    rested: float = 0.0  # the time from which a batch may catch up


def write_overview(
    results: Path,
    changed: Collection[Path] | None = None,
    publish: Publisher | None = None,
    in_batch: bool = False,
) -> None:
    """After those scans have changed or, by default, any. A batch ends by naming none.

    Under a lock, so that the last to write has seen all that the others recorded.
    """
    ledger = Ledger(results)
    with ledger.lock(SUMMARY_NAME):
        ends = None if changed is None else _read_ends(ledger)
        if ends and changed is not None:
            has_older = _take_in(ledger, ends, changed)
            is_awaited = not changed or (has_older and not in_batch)
            if ends.is_behind and (is_awaited or time.time() > ends.rested):
                ends = None
        try:
            ends, newest = _extend(ledger, ends) if ends else _make_anew(ledger)
        except OSError as error:
            raise unwritable(results, error) from error
        tally = listing.tally_of(Counter(ends.older) + _outcomes(newest))
        head, foot = listing.page_around(tally, _NEWEST if ends.older else None)
        write_text(results / INDEX_NAME, head + listing.page_rows(newest) + foot, is_locked=True)
        ends.files = _state_of_files(results)
        write_text(ledger.note_of(SUMMARY_NAME, "ends"), json.dumps(asdict(ends)), is_locked=True)
        if publish:
            publish(tally, newest)


def _read_ends(ledger: Ledger) -> _Ends | None:
    with contextlib.suppress(OSError, ValueError, TypeError):
        ends = _Ends(**json.loads(ledger.note_of(SUMMARY_NAME, "ends").read_bytes()))
        is_ours = all(os.access(file, os.W_OK) for file in _long_lists(ledger.results))
        return ends if is_ours and ends.files == _state_of_files(ledger.results) else None
    return None


def _take_in(ledger: Ledger, ends: _Ends, changed: Iterable[Path]) -> bool:
    """Whether any is an older one whose row is out of date."""
    has_older = False
    for scan in changed:
        if str(scan) not in ends.newest and (entry := ledger.entry(scan)):
            if (mark := ledger.read_note(scan, LISTED)) is None:
                ends.newest.append(str(scan))
            elif mark != _mark(_listed(entry)):
                has_older = ends.is_behind = True
    return has_older


def _extend(ledger: Ledger, ends: _Ends) -> tuple[_Ends, list[ListedScan]]:
    entries = filter(None, (ledger.entry(Path(scan)) for scan in ends.newest))
    return ends, _write_ends(ledger, ends, entries, _overwrite)


def _make_anew(ledger: Ledger) -> tuple[_Ends, list[ListedScan]]:
    began, heads = time.time(), (listing.CSV_HEAD, listing.page_around()[0])
    head_of = dict(zip(_long_lists(ledger.results), heads, strict=True))

    def replace(file: Path, start: int, text: str) -> None:
        write_text(file, head_of[file] + text, is_locked=True)

    ends = _Ends([len(_encoded(head)) for head in heads])
    newest = _write_ends(ledger, ends, _current_entries(ledger), replace)
    ends.rested = time.time() + _REST * (time.time() - began)
    return ends, newest


def _write_ends(
    ledger: Ledger, ends: _Ends, entries: Iterable[Entry], write: Callable[[Path, int, str], None]
) -> list[ListedScan]:
    """Gives the newest, from the last back. The others become older ones."""
    scans = sorted(map(_listed, entries), key=lambda scan: scan.time)
    older, newest = scans[:-_NEWEST], scans[-_NEWEST:]
    for scan in older:
        ledger.write_note(scan.summary.scan, LISTED, _mark(scan))
    forms = (listing.csv_lines, ""), (listing.page_rows, listing.page_around()[1])
    for n, (file, (rows_of, foot)) in enumerate(
        zip(_long_lists(ledger.results), forms, strict=True)
    ):
        settled = rows_of(older)
        write(file, ends.starts[n], settled + rows_of(newest) + foot)
        ends.starts[n] += len(_encoded(settled))
    ends.older = dict(Counter(ends.older) + _outcomes(older))
    ends.newest = [str(scan.summary.scan) for scan in newest]
    return newest[::-1]


def _overwrite(file: Path, start: int, text: str) -> None:
    """If this is cut short, the file is not as it was left, and the next run makes it anew."""
    with file.open("rb+") as output:
        output.seek(start)
        output.write(_encoded(text))
        output.truncate()


def _current_entries(ledger: Ledger) -> list[Entry]:
    """Without paths that were mistyped long ago, or that a scan has been moved away from."""
    entries = ledger.entries()
    there = [entry for entry in entries if os.path.lexists(entry.summary.scan)]
    scans, claimed = {one.summary.scan for one in there}, {one.last_result for one in there}
    for entry in (one for one in entries if one.summary.scan not in scans):
        if entry.last_result and entry.last_result in claimed:
            ledger.forget(entry.summary.scan)
        elif entry.last_result or datetime.now(UTC) - entry.time < _MISTYPED_PATH_LIFE:
            there.append(entry)
    return there


def _listed(entry: Entry) -> ListedScan:
    summary, result = entry.summary, entry.summary.result
    if result and not result.exists():
        gone = {
            "status": "due",
            "result": None,
            "provisional": False,
            "verdict": "Its result has been removed.",
        }
        return ListedScan(summary.model_copy(update=gone), entry.time, None)
    report = result and listing.report_beside(result)
    return ListedScan(
        summary, entry.time, report if report and report.exists() else None, entry.own
    )


def _long_lists(results: Path) -> tuple[Path, Path]:
    return results / SUMMARY_NAME, results / ALL_NAME


def _state_of_files(results: Path) -> str:
    return digest(fingerprint(_long_lists(results)))


def _mark(scan: ListedScan) -> str:
    return digest(listing.csv_lines([scan]), scan.own_settings)


def _outcomes(scans: Iterable[ListedScan]) -> Counter[str]:
    return Counter(scan.summary.outcome for scan in scans)


def _encoded(text: str) -> bytes:
    """As `write_text` has it."""
    return text.encode(errors="backslashreplace")
