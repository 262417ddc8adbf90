"""The command that follows a scan while it is being taken."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from braggdip._helpers.errors import InputError
from braggdip.cli import options as o
from braggdip.facility.events import IDLE_SECONDS, NOTHING_INDEXED

if TYPE_CHECKING:
    from braggdip.results.model import Result
    from braggdip.schemas.progress import Progress


def follow(
    context: Context,
    scan: Annotated[Path, Argument(help="A folder that grows, or a file in SWMR mode.")],
    out: Annotated[Path, Option(help="The result file, rewritten after each angle.")],
    idle: Annotated[
        float, Option(metavar="SECONDS", min=0, help="End after this long without a change.")
    ] = IDLE_SECONDS,
    precision: Annotated[
        float | None, Option(metavar="DEG", help="Enough, once every grain is oriented this well.")
    ] = None,
    explained: Annotated[
        float | None, Option(metavar="SHARE", help="And once this much of the signal is explained.")
    ] = None,
    phases: o.Phases = None,
    open_beam: o.OpenBeam = None,
    tilt: o.Tilt = None,
    flight_path: o.FlightPath = None,
    time_offset: o.TimeOffset = None,
    pixel_size: o.PixelSize = None,
    angles: o.Angles = None,
    regions: o.Regions = None,
    start_from: o.StartFrom = None,
    settings: o.SettingsFile = None,
    report: o.Report = False,
    direct: o.Direct = False,
) -> None:
    """Analyse a scan as its angles arrive, and say when there are enough."""
    from braggdip.cli import terminal
    from braggdip.configuration import GIVEN_DIRECTLY, validate
    from braggdip.facility.archive.follower import audience
    from braggdip.facility.archive.following import follow_to
    from braggdip.pipeline.running import Runner
    from braggdip.results.load import read_result
    from braggdip.results.replacing import check_result_path
    from braggdip.schemas.progress import Goal

    configuration, scan, out = o.configuration_of_command(context), scan.absolute(), out.absolute()
    goal = validate(Goal, {"precision_deg": precision, "explained": explained}, GIVEN_DIRECTLY)
    check_result_path(out, [scan, *filter(None, [settings])])
    terminal.say(f"Following {scan}, until it has not changed for {idle:g} s.")
    if direct:
        with terminal.progress_bar("Waiting") as doing:
            summary, _ = follow_to(scan, out, configuration, Runner(doing), goal, idle, _Printer())
    else:
        token = audience.set(_Printer())
        try:
            with terminal.through_prefect():
                from braggdip.flows.follow import follow_scan

                given = o.flow_parameters(configuration, settings)
                summary = follow_scan(scan, out, idle_seconds=idle, **goal.model_dump(), **given)
        finally:
            audience.reset(token)
    terminal.show_result(summary, read_result(out, with_patterns=False))


class _Printer:
    def updated(self, progress: "Progress", result: "Result") -> None:
        from braggdip.cli.terminal import say
        from braggdip.results.report.progress import advice_in_words

        say(f"{progress.verdict} {advice_in_words(progress)}")

    def reached(self, event: str, progress: "Progress") -> None:
        from braggdip.cli.terminal import say

        if event == NOTHING_INDEXED:
            say(f"Warning: {progress.angles} angles should be enough to index.", "yellow")

    def waiting(self, reason: InputError) -> None:
        from braggdip.cli.terminal import say

        say(f"Waiting. {reason}")
