"""The commands for single spectra."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from braggdip._helpers.errors import InputError
from braggdip.cli import options as o

if TYPE_CHECKING:
    from braggdip.results.spectrum import IndexedFile

TimeBin = Annotated[float | None, Option(metavar="US", help="For a table that numbers its bins.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def spectrum(
    context: typer.Context,
    file: Annotated[Path, Argument(help="One spectrum or a list of dips, as text or NeXus.")],
    phases: o.Phases = None,
    open_beam: o.OpenBeam = None,
    flight_path: o.FlightPath = None,
    time_offset: o.TimeOffset = None,
    time_bin: TimeBin = None,
    settings: o.SettingsFile = None,
    as_json: AsJson = False,
    plot: Annotated[
        Path | None, Option(help="A picture of the measured and fitted profile.")
    ] = None,
) -> None:
    """Find the beam's direction in a crystal from one spectrum."""
    from braggdip._helpers.files import check_output
    from braggdip.cli.terminal import say, show_table
    from braggdip.configuration import files_named_in
    from braggdip.pipeline.spectrum_file import index_file

    configuration = o.configuration_of_command(context)
    if plot:
        check_output(
            plot, [file, *filter(None, [settings]), *files_named_in(configuration.settings)]
        )
    found = index_file(file, configuration)
    if plot:
        _draw(found, plot)
    if as_json:
        typer.echo(json.dumps(found.summary, indent=1))
        return
    if found.summary["beam_direction"]:
        rows = [
            [
                f"{dip['wavelength']:.4f}",
                *(dip["hkl"] or "   "),
                f"{1e3 * dip['residual']:.2f}" if dip["hkl"] else "",
            ]
            for dip in found.summary["dips"]
        ]
        show_table(["λ (Å)", "h", "k", "l", "residual (mÅ)"], rows)
    *figures, verdict = found.in_words()
    for line in figures:
        say(line)
    say(verdict, "bold")


def _draw(found: "IndexedFile", path: Path) -> None:
    from braggdip.results.report.canvas import save_figure
    from braggdip.results.report.profiles import profile_of_file

    if found.spectrum is None:
        raise InputError(found.path, "a list of dips has no profile to draw", "Leave out --plot")
    save_figure(profile_of_file(found), path)


def orient(
    files: Annotated[list[Path], Argument(help="Three or more spectra of one crystal.")],
    angles: Annotated[str, Option(help="The rotation angle of each, separated by commas.")],
    phase: Annotated[str, Option(help="A CIF file, a built-in name or a cell.")],
    tilt: o.Tilt = None,
    settings: o.SettingsFile = None,
    as_json: AsJson = False,
) -> None:
    """Find a crystal's orientation from the beam directions of its spectra."""
    from braggdip.cli.terminal import say, show_table
    from braggdip.crystal.beams import orient_from_beams
    from braggdip.crystal.loading import load_phase
    from braggdip.crystal.orientation import euler_angles_of, standard_setting
    from braggdip.instrument.goniometer import beams_in_sample, tilted_turntable
    from braggdip.pipeline.spectrum_file import index_file

    configuration = o.configuration_of(settings, phases=phase, tilt_deg=tilt)
    turns = o.parse_angles(angles)
    if len(turns) != len(files):
        raise InputError(angles, f"{len(turns)} angles for {len(files)} files", "Give one for each")
    crystal = load_phase(configuration.settings.phases[0])
    directions = [index_file(file, configuration).summary["beam_direction"] for file in files]
    indexed = [n for n, direction in enumerate(directions) if direction]
    beams = beams_in_sample(tilted_turntable(turns, configuration.settings.tilt_deg or 0))
    try:
        found = orient_from_beams([directions[n] for n in indexed], beams[indexed], crystal)
    except ValueError as error:
        cause = f"{len(indexed)} of the {len(files)} spectra show a crystal, and fix no orientation"
        raise InputError(files[0], cause, "Give three or more at well spaced angles") from error
    ubs = (standard_setting(turn @ crystal.reciprocal_basis, crystal) for turn in found)
    eulers = [euler_angles_of(ub, crystal).tolist() for ub in ubs]
    if as_json:
        typer.echo(json.dumps({"euler_angles": eulers, "beam_directions": directions}, indent=1))
    elif eulers:
        show_table(["φ₁ (°)", "Φ (°)", "φ₂ (°)"], ([f"{a:.3f}" for a in row] for row in eulers))
        say("This orientation fits." if len(eulers) == 1 else "These fit equally well.", "bold")
    else:
        say(
            "No one orientation gives these beam directions. Check the angles and the tilt.", "bold"
        )
