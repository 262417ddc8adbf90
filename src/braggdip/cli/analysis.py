"""The commands that analyse data."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from braggdip._helpers.errors import InputError
from braggdip.cli import options as o

if TYPE_CHECKING:
    from braggdip.schemas import Calibration


def process(
    context: typer.Context,
    scans: Annotated[
        list[Path], Argument(help="Scans or, with --results, also folders and globs.")
    ],
    phases: o.Phases = None,
    out: Annotated[Path | None, Option(help="The result file, for one scan.")] = None,
    results: Annotated[Path | None, Option(help="A folder for the results of several.")] = None,
    open_beam: o.OpenBeam = None,
    tilt: o.Tilt = None,
    flight_path: o.FlightPath = None,
    time_offset: o.TimeOffset = None,
    pixel_size: o.PixelSize = None,
    angles: o.Angles = None,
    regions: o.Regions = None,
    start_from: o.StartFrom = None,
    series: Annotated[
        bool, Option("--series", help="With --results: start each scan from the one before.")
    ] = False,
    settings: o.SettingsFile = None,
    report: o.Report = False,
    direct: o.Direct = False,
) -> None:
    """Find the grains of rotation scans and write them as NeXus."""
    if (out is None) == (results is None) or (out and len(scans) > 1):
        raise InputError(
            scans[0],
            "it is not clear where the result should go",
            "Give --out for one scan or --results for several. "
            "For one file per angle, give their folder",
        )
    if series and out:
        raise InputError(out, "a series has several results", "Give --results, or --start-from")
    configuration = o.configuration_of_command(context)
    from braggdip.cli.running import run_many, run_one

    if out:
        run_one(scans[0], out, configuration, settings, direct)
    elif results:
        run_many(scans, results, configuration, settings, direct, series=series)


def inspect(
    context: typer.Context,
    scan: o.ScanPath,
    phases: o.Phases = None,
    open_beam: o.OpenBeam = None,
    tilt: o.Tilt = None,
    flight_path: o.FlightPath = None,
    time_offset: o.TimeOffset = None,
    pixel_size: o.PixelSize = None,
    angles: o.Angles = None,
    settings: o.SettingsFile = None,
) -> None:
    """Show what is understood of a scan, from where, and what is missing.

    Of a result, show the grains, and why each other candidate was not kept.
    """
    from braggdip.cli.terminal import say, show_findings, show_table
    from braggdip.io.inspection import inspect_scan
    from braggdip.results.load import read_result
    from braggdip.results.replacing import is_result

    if is_result(scan):
        result = read_result(scan, with_patterns=False)
        show_findings(result, result.warnings, with_rejected=True)
        return
    configuration = o.configuration_of_command(context)
    found = inspect_scan(scan.absolute(), configuration)
    rows = [(name, *told) for name, told in found.understood.items()]
    show_table(["quantity", "value", "from"], rows, numeric=False)
    for note in found.notes:
        say(f"Note: {note}")
    for problem in found.missing:
        say(f"Missing: {problem}", "bold red")


def calibrate(
    context: typer.Context,
    scan: o.ScanPath,
    phases: o.Phases = None,
    out: Annotated[Path | None, Option(help="A TOML settings file to write.")] = None,
    open_beam: o.OpenBeam = None,
    tilt: o.Tilt = None,
    flight_path: o.FlightPath = None,
    time_offset: o.TimeOffset = None,
    angles: o.Angles = None,
    settings: o.SettingsFile = None,
    direct: o.Direct = False,
) -> None:
    """Measure the beamline on a known crystal, and give it as settings."""
    from braggdip._helpers.files import check_output, write_text
    from braggdip.cli import terminal
    from braggdip.configuration import files_named_in
    from braggdip.pipeline.order import calibrate_file
    from braggdip.pipeline.running import Runner

    configuration = o.configuration_of_command(context)
    if out:
        check_output(
            out, [scan, *filter(None, [settings]), *files_named_in(configuration.settings)]
        )
    if direct:
        with terminal.progress_bar("Reading") as report:
            found = calibrate_file(scan.absolute(), configuration, Runner(report))
    else:
        with terminal.through_prefect():
            from braggdip.flows.calibration import calibrate as calibrate_flow

            found = calibrate_flow(scan.absolute(), **o.flow_parameters(configuration, settings))
    text = _as_toml(found)
    typer.echo(text, nl=False)
    if out:
        write_text(out, text)


def _as_toml(found: "Calibration") -> str:
    errors = {
        "flight_path_m": found.flight_path_error_m,
        "time_offset_us": found.time_offset_error_us,
        "tilt_deg": found.tilt_error_deg,
    }
    values = found.as_settings()
    values |= {f"pulse.{name}": value for name, value in values.pop("pulse", {}).items()}
    undecided = (
        f"# Left out, since the scan cannot decide them: {', '.join(found.undecided)}.\n"
        "# Check the image, the motor's sense and the tilt's sign at the beamline.\n"
    )
    return undecided * bool(found.undecided) + "".join(
        f"{name} = {str(value).lower() if isinstance(value, bool) else format(value, 'z.7g')}"
        + (f"  # ± {errors[name]:.2g}\n" if name in errors else "\n")
        for name, value in values.items()
    )
