"""The commands that need no beam: planning, simulation and the demo."""

import math
from pathlib import Path
from typing import Annotated

from typer import Context, Option

from braggdip._helpers.errors import InputError
from braggdip.cli import options as o

_ANGLES_HELP = "START:STOP:STEP without the stop, or a list with commas."
Lifts = Annotated[
    str | None,
    Option(metavar="MM,MM", help="Heights of a lift, at each of which all angles are taken."),
]
Helix = Annotated[float | None, Option(metavar="MM", help="The lift's rise in each turn.")]
FieldSize = Annotated[float | None, Option(metavar="MM", help="The side of the detector.")]


def _with_lifts(
    angles: list[float], lifts: str | None, helix: float | None
) -> tuple[list[float], list[float]]:
    """Each exposure's angle, and its height if there is a lift. A helix is centred on each."""
    if not (lifts or helix):
        return angles, []
    try:
        heights = o.parse_angles(lifts or "0")
    except InputError:
        raise InputError(str(lifts), "not a set of heights", "Write it like -5,0,5") from None
    middle = (min(angles) + max(angles)) / 2
    rises = [(helix or 0) * (angle - middle) / 360 for angle in angles]
    return angles * len(heights), [height + rise for height in heights for rise in rises]


def plan(
    context: Context,
    phase: Annotated[str | None, Option(help="A CIF file, a built-in name or a cell.")] = None,
    band: Annotated[tuple[float, float], Option(metavar="MIN MAX", help="Wavelengths in Å.")] = (
        1.0,
        4.5,
    ),
    tilt: o.Tilt = None,
    angles: Annotated[str, Option(help=_ANGLES_HELP)] = "0:360:10",
    scan: Annotated[
        Path | None, Option(help="A partial scan, in place of band and angles.")
    ] = None,
    next_angles: Annotated[int | None, Option("--next", min=0, help="Angles to propose.")] = None,
    dip_error: Annotated[
        float, Option(metavar="Å", help="How well a dip will be located.")
    ] = 0.001,
    plot: Annotated[Path | None, Option(help="A picture of the expected pattern.")] = None,
    settings: o.SettingsFile = None,
    lifts: Lifts = None,
    helix: Helix = None,
    field: FieldSize = None,
    continuous: Annotated[bool, Option("--continuous", help="The motors never stop.")] = False,
) -> None:
    """Judge a scan before it is made, or propose its next angles."""
    from braggdip.cli.terminal import say, show_table
    from braggdip.crystal.loading import load_phase
    from braggdip.pipeline.order import process_file
    from braggdip.pipeline.running import Runner
    from braggdip.planning.plan import BEST_TILT_DEG, continue_scan, plan_scan

    configuration = o.configuration_of(settings, phases=phase, tilt_deg=tilt)
    chosen = configuration.settings
    if scan:
        result = process_file(scan.absolute(), None, configuration, Runner())
        for name in ("band", "angles", "dip_error", "lifts", "helix", "field", "continuous"):
            if getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE":
                say(f"Warning: --{name.replace('_', '-')} was not used, since the scan gives it.")
        say(result.verdict)
        found = continue_scan(result, 5 if next_angles is None else next_angles)
    elif chosen.phases:
        lean = BEST_TILT_DEG if chosen.tilt_deg is None else chosen.tilt_deg
        turns, heights = _with_lifts(o.parse_angles(angles), lifts, helix)
        found = plan_scan(
            load_phase(chosen.phases[0]), band, turns, lean, dip_error, next_angles or 0, heights,
            field, continuous,
        )  # fmt: skip
    else:
        raise InputError("plan", "there is nothing to plan for", "Give --phase or --scan")
    across, along = (f"{100 * math.radians(value):.3g}%" for value in found.tilt_sensitivity)
    facts = {
        "scan": f"{len(found.angles_deg)} angles, axis tilted by {found.tilt_deg:g}°",
        **({"motion": found.motion} if found.motion else {}),
        "determinant of the best three beams": f"{found.determinant:.3f} (at most 1)",
        "condition number": f"{found.condition_number:.3g} (at best 1)",
        "dips per spectrum and grain": f"{found.dips_per_spectrum:.0f}",
        "expected orientation error": f"{found.orientation_error_deg:.2g}°",
        "expected strain error": f"{found.strain_error:.1e}",
        "error of d per degree of tilt error": f"{across} across the axis, {along} along it",
        "ambiguities": " ".join(found.ambiguities) or "none",
        "limits of the map": " ".join(found.limits) or "none",
    }
    show_table([found.phase.name, ""], facts.items(), numeric=False)
    if found.next_angles:
        rows = [(f"{angle:g}", f"{error:.2g}") for angle, error in found.next_angles]
        show_table(["next angle (°)", "orientation error after it (°)"], rows)
    if plot:
        from braggdip.results.report.canvas import save_figure
        from braggdip.results.report.patterns import expected_pattern

        save_figure(expected_pattern(found), plot)
        say(f"Picture: {plot}")


def simulate(
    out: Annotated[Path, Option(help="The NeXus scan to write. Its truth goes beside it.")],
    phases: o.Phases = None,
    grains: Annotated[int | None, Option(help="How many.")] = None,
    seed: Annotated[int | None, Option(help="Chooses the grains and the noise.")] = None,
    tilt: o.Tilt = None,
    angles: Annotated[str | None, Option(help=_ANGLES_HELP)] = None,
    pixels: Annotated[int | None, Option(help="Along each side of the detector.")] = None,
    counts: Annotated[float | None, Option(help="Per pixel, in the brightest bin.")] = None,
    settings: Annotated[
        Path | None, Option(help="A file with further simulation settings.")
    ] = None,
    bend: Annotated[
        float | None, Option(help="Degrees from one side of a grain to the other.")
    ] = None,
    dendrites: Annotated[int | None, Option(help="Columns, turned at random by --bend.")] = None,
    strain_field: Annotated[
        float | None, Option(help="The strain's change from one side of a grain to the other.")
    ] = None,
    plate: Annotated[
        float | None, Option(metavar="MM", help="Makes the sample a plate of this thickness.")
    ] = None,
    height: Annotated[float | None, Option(metavar="MM", help="Of the sample.")] = None,
    lifts: Lifts = None,
    helix: Helix = None,
    field: FieldSize = None,
    continuous: Annotated[
        float | None,
        Option(metavar="SECONDS", help="From each angle to the next, without stopping, as events."),
    ] = None,
    pace: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            min=0,
            help="Write one angle every so often: to a folder, or to a .nxs file in SWMR mode.",
        ),
    ] = None,
) -> None:
    """Write a simulated scan and its truth."""
    from braggdip._helpers.files import check_output
    from braggdip.cli.terminal import progress_bar, say
    from braggdip.configuration import GIVEN_DIRECTLY, read_keys, validate
    from braggdip.schemas import Simulation
    from braggdip.simulation import acquisition, write

    flags = {
        "phases": phases, "grains": grains, "seed": seed, "tilt_deg": tilt, "pixels": pixels,
        "counts": counts, "angles_deg": angles and o.parse_angles(angles), "bend_deg": bend,
        "dendrites": dendrites, "strain_field": strain_field, "thickness_mm": plate,
        "height_mm": height, "field_mm": field, "step_seconds": continuous,
    }  # fmt: skip
    given = {name: value for name, value in flags.items() if value is not None}
    given, source = (read_keys(settings) if settings else {}) | given, settings or GIVEN_DIRECTLY
    simulation = validate(Simulation, given, source)
    turns, heights = _with_lifts(simulation.angles_deg, lifts, helix)
    if heights:
        moved = {"angles_deg": turns, "shifts_mm": [(0, one) for one in heights]}
        simulation = validate(Simulation, given | moved, source)
    if out.exists() and not out.with_suffix(".truth.json").exists():
        raise InputError(out, "this file exists, and is no simulation", "Choose another name")
    check_output(out.with_suffix(".truth.json"), [])
    with progress_bar("Simulating"):
        if pace is None:
            write.simulate(out, simulation)
        else:
            acquisition.acquire(out, simulation, pace)
    say(f"Scan: {out}")
    say(f"Truth: {out.with_suffix('.truth.json')}")


def demo(
    folder: Annotated[Path, Option(help="Where to leave the files.")] = Path("demo"),
    direct: o.Direct = False,
) -> None:
    """Simulate a sample, run the flow on it, and compare found with true."""
    import numpy as np

    from braggdip.cli.running import run_one
    from braggdip.cli.terminal import progress_bar, say, show_table
    from braggdip.results.load import load_result
    from braggdip.results.report.canvas import save_figure
    from braggdip.results.report.patterns import pattern
    from braggdip.schemas import Simulation
    from braggdip.simulation import write

    simulation = Simulation(grains=6, strain=3e-4)
    scan, out, picture = (folder / name for name in ("simulated.nxs", "result.nxs", "pattern.png"))
    say(f"Simulating {simulation.grains} grains of iron. The first run also compiles for a minute.")
    with progress_bar("Simulating"):
        truth = write.simulate(scan, simulation)
    run_one(scan, out, o.configuration_of(None, phases=simulation.phases), None, direct)
    result, rows = load_result(out), []
    for n, true in enumerate(truth):
        found, degrees = write.closest_found(true, result.grains)
        if found is None or degrees > 1:
            rows.append([n, "missed", "", "", "", ""])
            continue
        moved = np.linalg.norm(found.position - true.position)
        strained = np.abs(found.strain - true.strain).max()
        stated = f"{found.orientation_errors:.4f}"
        rows.append(
            [
                n,
                result.grains.index(found),
                f"{degrees:.4f}",
                stated,
                f"{moved:.3f}",
                f"{strained:.1e}",
            ]
        )
    show_table(
        ["true grain", "found as", "off by (°)", "stated (°)", "centre off (mm)", "strain off"],
        rows,
    )
    save_figure(pattern(result), picture)
    say(f"Picture: {picture.absolute()}")
