"""The commands that take a result elsewhere."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from braggdip.cli.options import ResultPath


def report(
    result: ResultPath, out: Annotated[Path, Option(help="The HTML file to write.")]
) -> None:
    """Write a result as one page that works offline."""
    from braggdip._helpers.files import check_output
    from braggdip.results.load import load_result
    from braggdip.results.replacing import REPORT
    from braggdip.results.report.page import write_report

    check_output(out, [result], REPORT)
    write_report(load_result(result), out)
    typer.echo(f"Report: {out}")


def export(
    result: ResultPath,
    out: Annotated[Path, Option(help="A .csv, .ang, .vti, .ubi or .mat file.")],
    slice_index: Annotated[
        int | None, Option("--slice", help="For .ang: the index along z.")
    ] = None,
    grain: Annotated[int | None, Option(help="For .mat: the grain, counting from 0.")] = None,
    orientation: Annotated[
        int | None,
        Option(help="For .ang, .ubi and .mat: which of an ambiguous grain's, counting from 0."),
    ] = None,
) -> None:
    """Write a result for a spreadsheet, MTEX, orix, ParaView, ImageD11 or Mantid."""
    from braggdip._helpers.files import check_output
    from braggdip._helpers.text import listed
    from braggdip.results import exports
    from braggdip.results.load import read_result

    check_output(out, [result])
    loaded = read_result(result, with_patterns=False)
    exports.export(loaded, out, slice_index=slice_index, grain=grain or 0, orientation=orientation)
    for flag, value, suffixes in (
        ("--slice", slice_index, [".ang"]),
        ("--grain", grain, [".mat"]),
        ("--orientation", orientation, [".ang", ".ubi", ".mat"]),
    ):
        if value is not None and out.suffix.lower() not in suffixes:
            only = listed(suffixes)
            typer.echo(f"Warning: {flag} was not used, since it applies only to {only}.")
    typer.echo(f"Exported: {out}")


def compare(
    results: Annotated[
        list[Path], Argument(help="Results of one sample, in the order of the steps.")
    ],
    out: Annotated[Path | None, Option(help="A .csv file for every number.")] = None,
    plot: Annotated[Path | None, Option(help="A .png, .pdf or .svg file.")] = None,
    within: Annotated[
        float, Option(metavar="DEGREES", help="How far a grain may turn in one step.")
    ] = 5.0,
    strain_map: Annotated[
        Path | None, Option(help="A picture of how the strain changed inside the grains.")
    ] = None,
    component: Annotated[
        str | None, Option(help="For that: xx, yy, zz, yz, xz, xy or hydrostatic.")
    ] = None,
    through: Annotated[
        tuple[float, float, float] | None,
        Option(metavar="X Y Z", help="For that: where its slices cross, in mm."),
    ] = None,
) -> None:
    """Match grains between results, and give each one's rotation and change of strain."""
    from braggdip._helpers.errors import InputError
    from braggdip._helpers.files import check_output, write_text
    from braggdip.cli import terminal
    from braggdip.results import comparison
    from braggdip.results.report import changes, strain_maps
    from braggdip.results.report.canvas import save_figure

    for path in filter(None, (out, plot, strain_map)):
        check_output(path, results)
    if out and out.suffix.lower() != ".csv":
        raise InputError(out, "the table is written as CSV", "Give a name that ends in .csv")
    compared = comparison.compare(results, within)
    if strain_map:
        save_figure(strain_maps.strain_map(compared, component, through), strain_map)
    if plot:
        save_figure(changes.changes(compared), plot)
    if out:
        write_text(out, changes.changes_csv(compared))
    terminal.show_table(changes.HEADINGS, changes.change_rows(compared))
    for warning in compared.warnings:
        terminal.say(f"Warning: {warning}", "yellow")
    if (component or through) and not strain_map:
        terminal.say("Warning: --component and --through apply only to --strain-map.", "yellow")
    for name, written in (("Table", out), ("Plot", plot), ("Strain map", strain_map)):
        if written:
            terminal.say(f"{name}: {written}")
