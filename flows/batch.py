"""The flows that process many scans."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.states import Completed

from braggdip._helpers.errors import InputError
from braggdip.flows.fan_out import fan_out
from braggdip.flows.request import Request
from braggdip.flows.states import completed, failed
from braggdip.flows.watching import watched
from braggdip.flows.workers import workers_of
from braggdip.schemas import BatchSummary, Settings, Summary

_DEFAULT_CONCURRENCY = 2  # one scan can read while another computes


@flow(name="process-batch", persist_result=False)
@watched
def process_batch(
    scans: list[Path],
    results: Path | None = None,
    settings: Settings | None = None,
    settings_file: Path | None = None,
    beamline: str | None = None,
    concurrency: int | None = None,
    dask_address: str | None = None,
    dry_run: bool = False,
    series: bool = False,
) -> Any:
    """Give every scan an up-to-date result. One bad scan stops no other. Returns a `BatchSummary`.

    Args:
        scans: Scans, folders to search for scans, or globs.
        results: A folder that keeps one result for each identity. Default: the beamline's.
        settings: Settings that beat those of the file and of the beamline.
        settings_file: A TOML, YAML or JSON file of settings.
        beamline: The name of a Beamline block, which also confines the paths.
        concurrency: Scans to process at once. Default: the beamline's, or 2.
        dask_address: A Dask scheduler to run on. Default: the beamline's, or local processes.
        dry_run: Only list what is due.
        series: The scans are of one sample. Each starts from the result of the one before.

    Example:

        >>> print(flows.process_batch(["copper.nxs"], "results", copper, dry_run=True))
        1 due, 0 skipped, 0 failed
    """
    from braggdip.facility.archive.sweep import following_on, take_stock
    from braggdip.tasks.announce import announce_batch

    try:
        request = Request.of(settings, settings_file, beamline)
        folder, block = request.output(results), request.beamline
        places = [request.scan(place) for place in scans] or (block.data_folders if block else [])
        stock = take_stock(places, folder, request.configuration.settings, series)
        due = [] if dry_run else [summary.scan for summary in stock if summary.status == "due"]
        get_run_logger().info("%d scans, of which %d to process", len(stock), len(due))

        lanes = concurrency or (block.concurrency if block else _DEFAULT_CONCURRENCY)
        lanes = 1 if series else max(1, min(lanes, len(due)))
        workers = workers_of(block, dask_address)
        # Workers start in a folder of their own.
        given = Request.of(settings, None, None).configuration.settings
        if not request.configuration.settings.threads:
            given = given.model_copy(update={"threads": workers.threads(lanes)})
        file = settings_file.absolute() if settings_file else None
        shared = {"results": folder, "settings_file": file, "beamline": beamline}
        earlier = list(itertools.takewhile(lambda summary: summary.status != "due", stock))

        def parameters(so_far: Iterable[Summary]) -> dict[str, Any]:
            return shared | {
                "settings": following_on([*earlier, *so_far], given) if series else given
            }

        announcer = request.announcer(folder)
        if not dry_run:  # a killed run or a direct one may have left a failure unannounced
            announcer.failures(summary for summary in stock if summary.status == "failed")
        outcomes = fan_out(due, parameters, lanes, workers, announcer) if due else {}
    except InputError as error:
        return failed(error)
    batch = BatchSummary(scans=[outcomes.get(summary.scan, summary) for summary in stock])
    announce_batch(batch)
    return Completed(message=str(batch), data=batch)


@flow(name="reprocess", persist_result=False)
@watched
def reprocess(
    folders: list[Path] | None = None,
    results: Path | None = None,
    settings: Settings | None = None,
    settings_file: Path | None = None,
    beamline: str | None = None,
    dry_run: bool = False,
    repeat: Path | None = None,
    out: Path | None = None,
) -> Any:
    """Sweep an archive for scans whose result is missing or stale. Returns a `BatchSummary`.

    Args:
        folders: The archive. Default: the beamline's data folders.
        results: The folder of results. Default: the beamline's.
        settings: Settings that beat those of the file and of the beamline.
        settings_file: A TOML, YAML or JSON file of settings.
        beamline: The name of a Beamline block, which also confines the paths.
        dry_run: Only list what is due.
        repeat: In place of a sweep, a result whose run to repeat from its provenance alone.
        out: Where to write the repeated result. Without it, the two are only compared.

    Example:

        >>> truth = braggdip.simulate("archive/copper.nxs", braggdip.Simulation(**crystal))
        >>> print(flows.reprocess(["archive"], "results", copper, dry_run=True))
        1 due, 0 skipped, 0 failed
        >>> print(flows.reprocess(repeat="copper-result.nxs"))
        1 done, 0 skipped, 0 failed
    """
    if repeat is None:
        return process_batch.fn(
            folders or [], results, settings, settings_file, beamline, dry_run=dry_run
        )

    from braggdip.facility.archive.repeat import repeat_run
    from braggdip.tasks.announce import announce_batch
    from braggdip.tasks.runner import TaskRunner

    try:
        request, run = Request.of(None, None, beamline), TaskRunner(beamline)
        summary = repeat_run(request.output(repeat), request.output(out) if out else None, run)
    except InputError as error:
        return failed(error)
    run.finish()
    batch = BatchSummary(scans=[summary])
    announce_batch(batch)
    return completed(summary, batch)
