"""What the commands show. Text from users' files is never read as markup."""

import contextlib
import logging
from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from braggdip._helpers import progress
from braggdip._helpers.text import printable
from braggdip.facility.prefect_defaults import prepare_for_prefect
from braggdip.results.model import Result
from braggdip.results.report.tables import (
    DIRECTION_HEADINGS,
    GRAIN_HEADINGS,
    NARROW,
    REJECTED_HEADINGS,
    direction_rows,
    grain_lines,
    rejected_rows,
)
from braggdip.schemas import BatchSummary, Summary

_WIDTH_OF_A_LOG = 200  # columns, so that its lines are not wrapped


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _WIDTH_OF_A_LOG
    return console


def say(text: str, style: str | None = None) -> None:
    _console().print(printable(text), style=style, soft_wrap=True)


def show_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], numeric: bool = True
) -> None:
    console, texts = _console(), [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(headings, *texts, strict=True)]
    if numeric and sum(widths) + 2 * len(widths) <= console.width:
        # rich takes over a millisecond for a row, and there may be thousands.
        head, *lines = (
            "".join(
                " " * (width + 2 - cell_len(cell)) + cell
                for cell, width in zip(row, widths, strict=True)
            )
            for row in (headings, *texts)
        )
        console.out("", head, sep="\n", style="bold")
        console.out(" " + "─" * (cell_len(head) - 1), *lines, "", sep="\n")
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in headings:
        table.add_column(heading, justify="right" if numeric else "left", overflow="fold")
    for row in texts:
        table.add_row(*map(Text, row))
    console.print(table)


def show_result(summary: Summary, result: Result) -> None:
    show_findings(result, summary.warnings)
    say(f"Result: {summary.result}")


def show_findings(result: Result, warnings: Sequence[str], with_rejected: bool = False) -> None:
    if result.grains:
        columns = slice(None) if _console().width >= 120 else NARROW
        show_table(GRAIN_HEADINGS[columns], (row[columns] for row in grain_lines(result)))
    if directions := direction_rows(result):
        show_table(DIRECTION_HEADINGS, directions)
    if with_rejected and (rejected := rejected_rows(result)):
        say("Candidates that were not kept:", "bold")
        show_table(REJECTED_HEADINGS, rejected, numeric=False)
    for note in result.notes:
        say(f"Note: {note}", "dim")
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")
    say(result.verdict, "bold")


def show_batch(batch: BatchSummary) -> None:
    rows = [
        [
            one.scan.name,
            one.status,
            f"{one.verdict} {one.movement}".strip()
            + f" It was {one.earlier_outcome}. {one.reason}" * one.has_changed,
            one.result.name if one.result else "",
        ]
        for one in batch.scans
    ]
    show_table(["scan", "status", "outcome", "result"], rows, numeric=False)
    say(str(batch), "bold")


@contextlib.contextmanager
def progress_bar(activity: str) -> Iterator[progress.Progress]:
    """Shown on standard error, and only on a terminal."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description:28}"), BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(activity, total=1.001)

        def report(doing: str, share: float) -> None:
            bar.update(task, description=doing, completed=share if 0 <= share <= 1 else 0)

        token = progress.listener.set(report)
        try:
            yield report
        finally:
            progress.listener.reset(token)


@contextlib.contextmanager
def through_prefect() -> Iterator[None]:
    """Around a flow that a command runs. Its logs go to the UI, and the command says the rest."""
    logging.getLogger("braggdip").addHandler(logging.StreamHandler())  # a wait must show
    with progress_bar("Starting Prefect"):
        prepare_for_prefect(PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL="CRITICAL")
        from braggdip.facility.service.server import prefect_server

        with prefect_server():
            yield
