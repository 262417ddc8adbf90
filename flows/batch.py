"""The flows that process many scans."""

import itertools
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from prefect import get_run_logger
from prefect.client.schemas.objects import State
from prefect.runtime import flow_run

from braggdip._helpers.errors import InputError
from braggdip._helpers.text import listed
from braggdip.configuration import GIVEN_DIRECTLY
from braggdip.flows.definition import our_flow, run_name
from braggdip.flows.fan_out import fan_out
from braggdip.flows.parameters import (
    BeamlineName,
    DryRun,
    Out,
    Results,
    RunSettings,
    SettingsFile,
    titled,
)
from braggdip.flows.recovery import announce_failed_sweep
from braggdip.flows.request import Request, Whole, beamline_of
from braggdip.flows.states import batch_ended, completed, failed
from braggdip.flows.workers import workers_of
from braggdip.schemas import BatchSummary, Summary

_DEFAULT_CONCURRENCY = 2  # one scan can read while another computes


def _name_of_batch() -> str:
    names = [Path(scan).name for scan in flow_run.parameters["scans"]]
    return run_name(f"batch of {listed(names, 3) or 'all scans'}")


def _name_of_sweep() -> str:
    if repeated := flow_run.parameters.get("repeat"):
        return run_name(f"repeat of {Path(repeated).name}")
    kind = "dry sweep" if flow_run.parameters.get("dry_run") else "sweep"
    return f"{kind} of {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"


@our_flow("process-batch", flow_run_name=_name_of_batch)
def process_batch(
    scans: Annotated[list[Path], titled("Scans")],
    results: Results = None,
    settings: RunSettings = None,
    settings_file: SettingsFile = None,
    beamline: BeamlineName = None,
    concurrency: Annotated[int | None, titled("Scans at once")] = None,
    dask_address: Annotated[str | None, titled("Dask scheduler")] = None,
    dry_run: DryRun = False,
    series: Annotated[bool, titled("Series")] = False,
) -> Any:
    """Give every scan an up-to-date result. One bad scan stops no other.

    Returns a `BatchSummary`.

    Args:
        scans: Scans, folders to search for scans, or globs such as “run4*.nxs”.
        results: A folder for all results, such as “cycle-2”. Default: the beamline's.
        settings: Settings that beat those of the file and of the beamline.
        settings_file: A TOML, YAML or JSON file of settings, such as “steel.toml”.
        beamline: A Beamline block's name, such as “default”. Its folders confine the paths.
        concurrency: Scans to process at once, such as “4”. Default: the beamline's, or 2.
        dask_address: A scheduler such as “tls://head:8786”. Default: the beamline's, if any.
        dry_run: Only list what is due.
        series: The scans are of one sample. Each starts from the result of the one before.

    Example:

        >>> print(flows.process_batch(["copper.nxs"], "results", copper, dry_run=True))
        1 due, 0 skipped, 0 failed
    """
    try:
        request = Request.of(settings, settings_file, beamline_of(beamline))
        return _process(
            request, scans, results, "batch", dry_run, concurrency, dask_address, series
        )
    except InputError as error:
        return failed(error)


@our_flow(
    "reprocess",
    flow_run_name=_name_of_sweep,
    on_failure=[lambda flow, flow_run, state: announce_failed_sweep(flow_run, state.message)],
)
def reprocess(
    folders: Annotated[list[Path] | None, titled("Folders")] = None,
    results: Results = None,
    settings: RunSettings = None,
    settings_file: SettingsFile = None,
    beamline: BeamlineName = None,
    dry_run: DryRun = False,
    repeat: Annotated[Path | None, titled("Result to repeat")] = None,
    out: Out = None,
) -> Any:
    """Sweep an archive for scans whose result is missing or stale.

    Returns a `BatchSummary`.

    Args:
        folders: The archive, such as “cycle-2”. Default: the beamline's data folders.
        results: The folder of results, such as “cycle-2”. Default: the beamline's.
        settings: Settings that beat those of the file and of the beamline.
        settings_file: A TOML, YAML or JSON file of settings, such as “steel.toml”.
        beamline: A Beamline block's name, such as “default”. Its folders confine the paths.
        dry_run: Only list what is due.
        repeat: In place of a sweep, a result such as “trial.nxs”, whose run is to be repeated.
        out: A file such as “again.nxs” for the repeated result. Without it, it is only compared.

    Example:

        >>> truth = braggdip.simulate("archive/copper.nxs", braggdip.Simulation(**crystal))
        >>> print(flows.reprocess(["archive"], "results", copper, dry_run=True))
        1 due, 0 skipped, 0 failed
        >>> print(flows.reprocess(repeat="copper-result.nxs"))
        1 done, 0 skipped, 0 failed
    """
    try:
        if repeat:
            return _repeat(Request.of(None, None, beamline_of(beamline)), repeat, out)
        request = Request.of(settings, settings_file, beamline_of(beamline))
        return _process(request, folders or [], results, "sweep", dry_run)
    except InputError as error:
        return failed(error)


def _process(
    request: Request,
    scans: list[Path],
    results: Path | None,
    whole: Whole,
    dry_run: bool,
    concurrency: int | None = None,
    dask_address: str | None = None,
    series: bool = False,
) -> State[Any]:
    from braggdip.facility.archive.sweep import begin_sweep, following_on, take_stock

    folder, block = request.output(results), request.beamline
    request = request.into(folder, is_sweep=whole == "sweep")
    configuration, announcer = request.configuration, request.announcer(folder)
    places = [request.scan(place) for place in scans] or (block.data_folders if block else [])
    stock = take_stock(places, folder, configuration, series)
    due = [] if dry_run else [summary.scan for summary in stock if summary.status == "due"]
    get_run_logger().info("%d scans, of which %d to process", len(stock), len(due))

    lanes = concurrency or (block.concurrency if block else _DEFAULT_CONCURRENCY)
    lanes = 1 if series else max(1, min(lanes, len(due)))
    workers = workers_of(block, dask_address, folder)
    threads = {"threads": configuration.settings.threads or workers.threads(lanes)}
    shared = {"results": folder, "settings_file": request.file, "beamline": request.name}
    earlier = list(itertools.takewhile(lambda summary: summary.status != "due", stock))

    def parameters(so_far: Iterable[Summary]) -> dict[str, Any]:
        given = threads | (following_on([*earlier, *so_far]) if series else {})
        return shared | {"settings": configuration.overridden(given, GIVEN_DIRECTLY, folder).direct}

    if not dry_run:
        if whole == "sweep":
            begin_sweep(folder, configuration.settings)
        # A killed run or a direct one may have left a failure unannounced.
        announcer.failures([summary for summary in stock if summary.status == "failed"])
    outcomes = fan_out(due, parameters, lanes, workers, announcer, whole) if due else {}
    if not dry_run:
        announcer.refresh_overview(None if whole == "sweep" else [])
    batch = BatchSummary.of(stock, outcomes)
    announcer.batch(batch)
    return batch_ended(batch, any(one.status == "failed" for one in outcomes.values()))


def _repeat(request: Request, earlier: Path, out: Path | None) -> State[Any]:
    from braggdip.facility.archive.repeat import repeat_run
    from braggdip.tasks.runner import TaskRunner

    run = TaskRunner(request.name)
    summary = repeat_run(request.output(earlier), request.output(out) if out else None, run)
    run.finish()
    batch = BatchSummary(scans=[summary])
    request.announcer().batch(batch)
    return completed(summary, batch)
