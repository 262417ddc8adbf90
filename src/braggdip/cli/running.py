"""Run one scan or many, through Prefect or directly, and show what came of it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import typer

from braggdip._helpers.errors import InputError
from braggdip._helpers.files import check_output
from braggdip.cli import terminal
from braggdip.cli.options import flow_parameters
from braggdip.configuration import GIVEN_DIRECTLY, Configuration
from braggdip.facility.archive.ledger import Ledger
from braggdip.facility.archive.once import ensure_result, write_to
from braggdip.facility.archive.overview import write_overview
from braggdip.facility.archive.sweep import begin_sweep, following_on, take_stock
from braggdip.io.assemble import read_scan
from braggdip.pipeline.running import Runner
from braggdip.results.listing import SUMMARY_NAME
from braggdip.results.load import read_result
from braggdip.results.model import Result
from braggdip.results.replacing import check_result_path
from braggdip.schemas import BatchSummary, Summary


def run_one(
    scan: Path, out: Path, configuration: Configuration, file: Path | None, direct: bool
) -> Result:
    scan, out = scan.absolute(), out.absolute()
    check_result_path(out, [scan, *filter(None, [file])])
    if direct:
        with terminal.progress_bar("Reading") as report:
            summary, result = write_to(scan, out, configuration, Runner(report))
    else:
        read_scan(scan, configuration)  # a slip should not cost the wait for a server
        with terminal.through_prefect():
            from braggdip.flows.scan import process_scan

            summary, result = process_scan(scan, out, **flow_parameters(configuration, file)), None
    result = result or read_result(out, with_patterns=False)
    terminal.show_result(summary, result)
    return result


def run_many(
    places: Sequence[Path],
    results: Path,
    configuration: Configuration,
    file: Path | None,
    direct: bool,
    as_sweep: bool = False,
    series: bool = False,
) -> None:
    results = results.absolute()
    check_output(results / SUMMARY_NAME, [])
    if direct:
        batch = _run_directly(places, results, configuration, as_sweep, series)
    else:
        with terminal.through_prefect():
            from braggdip.flows.batch import process_batch, reprocess

            flow = reprocess if as_sweep else process_batch
            given = flow_parameters(configuration, file)
            given |= {"series": True} if series else {}
            batch = flow(list(places), results, **given)
    if not batch.scans:
        raise InputError(places[0], "no scan was found there", "Check it with `braggdip inspect`")
    terminal.show_batch(batch)
    if batch.count("failed"):
        raise typer.Exit(1)


def _run_directly(
    places: Sequence[Path], results: Path, configuration: Configuration, sweep: bool, series: bool
) -> BatchSummary:
    if not sweep:
        configuration = replace(configuration, usual=Ledger(results).usual())
    stock, settled = take_stock(places, results, configuration, series), list[Summary]()
    if sweep:
        begin_sweep(results, configuration.settings)
    for summary in stock:
        chain = following_on(settled) if series else {}
        settled.append(
            _settle(summary, results, configuration.overridden(chain, GIVEN_DIRECTLY, Path()))
        )
    write_overview(results, None if sweep else [])
    return BatchSummary.of(stock, {one.scan: one for one in settled})


def _settle(summary: Summary, results: Path, configuration: Configuration) -> Summary:
    if summary.status != "due":
        return summary
    try:
        with terminal.progress_bar("Reading") as report:
            summary = ensure_result(summary.scan, results, configuration, Runner(report))[0]
    except Exception as error:  # one bad scan never stops the rest
        summary, ledger = Summary.of_failure(summary.scan, error), Ledger(results)
        with ledger.lock(summary.scan):
            ledger.note_failure(summary, configuration)
    write_overview(results, [summary.scan], in_batch=True)
    return summary
