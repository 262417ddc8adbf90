"""The command line. Commands import what they need when they run, which keeps `--help` quick."""

import gc
import io
import os
import sys
from typing import Annotated

import typer

from braggdip._helpers.errors import InputError
from braggdip.cli import analysis, facility, following, outputs, rehearsal, spectra
from braggdip.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    analysis.process, following.follow, analysis.inspect, analysis.calibrate,
    spectra.spectrum, spectra.orient,
    outputs.report, outputs.export, outputs.compare,
    facility.serve, facility.notify, facility.reprocess,
    rehearsal.plan, rehearsal.simulate, rehearsal.demo,
):  # fmt: skip
    app.command()(command)
app.command("compile")(facility.compile_kernels)


@app.callback(invoke_without_command=True)
def _about(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Grain orientation, lattice and strain from the Bragg dips of a neutron rotation scan."""
    if version:
        typer.echo(f"braggdip {__version__}")


def main() -> None:
    # Imports make a million lasting objects, which the collector would scan over and over.
    gc.set_threshold(200_000, 50, 100)
    # A virtual machine may have handed its free huge pages back to its host. Touching those was
    # measured at twenty times the cost of small pages, and this touches a gigabyte.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    # A site's setting would override ours, and a reader's lock can stop an acquisition.
    if os.environ.get("HDF5_USE_FILE_LOCKING") in ("TRUE", "1", "BEST_EFFORT"):
        del os.environ["HDF5_USE_FILE_LOCKING"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # as on standard error
    try:
        app(prog_name="braggdip")
    except InputError as error:
        from braggdip._helpers.text import printable

        typer.echo(f"Error: {printable(str(error))}", err=True)
        sys.exit(1)
    finally:
        gc.freeze()  # nor once more on the way out
