"""Many scans with their outcomes, as a spreadsheet and as pages that need no network."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import get_args
from urllib.parse import quote

from braggdip._helpers.text import csv_text
from braggdip.results.templates import render
from braggdip.schemas import Summary
from braggdip.schemas.summary import Outcome

SUMMARY_NAME, INDEX_NAME, ALL_NAME = "summary.csv", "index.html", "all.html"
LEDGER_FOLDER = ".braggdip"
_CSV_HEADINGS = [
    "scan", "status", "grains", "verdict", "warnings", "movement", "result",
    "outcome", "phase", "time", "report",
]  # fmt: skip
CSV_HEAD = csv_text(_CSV_HEADINGS, [])


@dataclass(frozen=True)
class ListedScan:
    summary: Summary
    time: datetime  # UTC
    report: Path | None
    own_settings: Mapping[str, object] = field(default_factory=dict)

    @property
    def phase(self) -> str:
        return ", ".join(self.summary.phases)


def report_beside(result: Path) -> Path:
    return result.with_name(f"{result.stem}.html")


def link_to(file: Path | str) -> str:
    return quote(os.fsencode(file))


def tally_of(counts: Mapping[str, int]) -> str:
    parts = (f"{counts[one]} {one}" for one in get_args(Outcome) if counts.get(one))
    return ", ".join(parts) or "No scan yet"


def csv_lines(scans: Sequence[ListedScan]) -> str:
    rows = []
    for scan in scans:
        one = scan.summary
        rows.append([
            one.scan, one.status, one.grains, one.verdict, " ".join(one.warnings), one.movement,
            one.result, one.outcome, scan.phase, scan.time.isoformat(timespec="seconds"),
            scan.report,
        ])  # fmt: skip
    return csv_text(_CSV_HEADINGS, rows).removeprefix(CSV_HEAD)


def page_rows(scans: Sequence[ListedScan]) -> str:
    """Their links are relative, so the folder can be moved or shared."""
    return render("index_rows.html", scans=scans, link=link_to)


def page_around(tally: str | None = None, newest: int | None = None) -> tuple[str, str]:
    """What goes before and after the rows. `newest` is their number, if there are more."""
    head, body, end = render("index.html", tally=tally, newest=newest).partition("<tbody>\n")
    return head + body, end
