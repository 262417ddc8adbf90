"""The commands that run braggdip at a facility."""

import re
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from braggdip._helpers.errors import InputError
from braggdip.cli import options as o
from braggdip.facility.events import (
    DEFAULT_BEAMLINE,
    SCAN_FINISHED,
    SCAN_STARTED,
    SWEEP_CRON,
    WAIT_SECONDS,
)
from braggdip.facility.prefect_defaults import set_prefect_defaults

_PORT = 4200  # Prefect's own default


def serve(
    watch: Annotated[Path, Option(help="The folder in which scans appear.")],
    results: Annotated[Path, Option(help="The folder for their results.")],
    phases: o.Phases = None,
    settings: o.SettingsFile = None,
    port: o.Port = _PORT,
    beamline: o.BeamlineName = DEFAULT_BEAMLINE,
    sweep: Annotated[
        str | None, Option(metavar="CRON", help=f"When to sweep, in UTC. At first '{SWEEP_CRON}'.")
    ] = None,
    settle: Annotated[
        float, Option(metavar="SECONDS", min=0, help="How long a scan must stay unchanged.")
    ] = 5.0,
    wait: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            min=0,
            help=f"How long an announced scan may be late. At first {WAIT_SECONDS:g}.",
        ),
    ] = None,
) -> None:
    """Process each scan that appears or is announced, until stopped.

    A flag acts when it differs from that of the last start. Otherwise the UI's value stands.
    """
    from braggdip._helpers.files import check_output
    from braggdip.configuration import validate
    from braggdip.crystal.loading import load_phase

    if not watch.is_dir():
        raise InputError(watch, "no such folder", "Create it, or correct --watch")
    if not re.fullmatch(r"[a-z0-9-]+", beamline):
        raise InputError(beamline, "not a valid name", "Use lower-case letters, digits and dashes")
    check_output(results / "result.nxs", [])
    chosen = o.configuration_of(settings, phases=phases)
    for phase in chosen.settings.phases:
        load_phase(phase)
    set_prefect_defaults()
    from prefect.client.schemas.schedules import CronSchedule

    from braggdip.facility.service import serve as service

    if sweep is not None:
        validate(CronSchedule, {"cron": sweep}, "--sweep")

    flags: dict[str, object] = {
        "--watch": str(watch.resolve()),
        "--results": str(results.resolve()),
    }
    flags |= chosen.settings.model_dump(mode="json", include=set(chosen.origins))
    flags |= {
        name: one for name, one in {"--sweep": sweep, "--wait": wait}.items() if one is not None
    }
    service.serve(service.Service(beamline, flags, port, settle), typer.echo)


def compile_kernels() -> None:
    """Compile the numerical code now, so that the first scan need not wait for it."""
    from braggdip.pipeline.compiling import compile_ahead

    typer.echo("Compiled." if compile_ahead() else "It was compiled already.")


def notify(
    scan: o.ScanPath,
    beamline: o.BeamlineName = DEFAULT_BEAMLINE,
    port: o.Port = _PORT,
    started: Annotated[
        bool, Option("--started", help="It has only begun, and is to be followed.")
    ] = False,
) -> None:
    """Tell the service that a scan is finished."""
    set_prefect_defaults()
    from braggdip.facility.service.notify import notify_service

    notify_service(scan, beamline, port, SCAN_STARTED if started else SCAN_FINISHED)
    typer.echo(f"Announced {scan}")


def reprocess(
    folders: Annotated[list[Path] | None, Argument(help="The archive of scans.")] = None,
    results: Annotated[Path | None, Option(help="The folder of their results.")] = None,
    phases: o.Phases = None,
    settings: o.SettingsFile = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only list what is due.")] = False,
    repeat: Annotated[
        Path | None, Option(help="A result whose run to repeat, in place of a sweep.")
    ] = None,
    out: Annotated[Path | None, Option(help="Where to write the repeated result.")] = None,
    direct: o.Direct = False,
) -> None:
    """Process the scans whose result is missing or stale, or repeat a run."""
    from braggdip.cli import running, terminal
    from braggdip.facility.archive.repeat import repeat_run
    from braggdip.facility.archive.sweep import take_stock
    from braggdip.pipeline.running import Runner
    from braggdip.schemas import BatchSummary

    if repeat and (folders or results or phases or settings or dry_run):
        raise InputError(
            repeat, "a repeat takes all from the result", "Give only --out and --direct"
        )
    if out and not repeat:
        terminal.say("Warning: --out was not used, since it applies only to --repeat.", "yellow")
    if repeat and direct:
        with terminal.progress_bar("Reading") as report:
            terminal.show_batch(BatchSummary(scans=[repeat_run(repeat, out, Runner(report))]))
    elif repeat:
        with terminal.through_prefect():
            from braggdip.flows.batch import reprocess as reprocess_flow

            batch = reprocess_flow(repeat=repeat, out=out)
        terminal.show_batch(batch)
    elif not folders or not results:
        raise InputError("reprocess", "nothing to do", "Give a folder and --results, or --repeat")
    elif dry_run:
        chosen = o.configuration_of(settings, phases=phases)
        terminal.show_batch(BatchSummary(scans=take_stock(folders, results.absolute(), chosen)))
    else:
        configuration = o.configuration_of(settings, phases=phases)
        running.run_many(folders, results, configuration, settings, direct, as_sweep=True)
