"""Write a simulated scan angle by angle, as an acquisition system does."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py

from braggdip._helpers.errors import InputError
from braggdip._helpers.files import atomic_path, unwritable
from braggdip.io.nexus.folders import NEXUS_SUFFIXES
from braggdip.schemas import Simulation
from braggdip.simulation.beamline import SimulatedBeamline
from braggdip.simulation.events import MovingScan
from braggdip.simulation.histograms import append_frame, lay_out
from braggdip.simulation.write import write_truth


@contextlib.contextmanager
def acquisition(path: Path, beamline: SimulatedBeamline) -> Iterator[Callable[[int], None]]:
    """Takes the open beam, and gives a function that takes one of the beamline's steps.

    A NeXus name makes one file in SWMR mode, and any other a folder with a file for each exposure.
    """
    write_truth(path, beamline)
    if path.suffix.lower() in NEXUS_SUFFIXES:
        try:
            with h5py.File(path, "w", libver="latest") as file:
                lay_out(file, beamline, frames=None)
                file.swmr_mode = True
                append_frame(file, beamline, None)
                yield lambda step: append_frame(file, beamline, step)
        except OSError as error:
            raise unwritable(path, error) from error
        return

    def take(step: int | None) -> None:
        name = "open_beam.nxs" if step is None else f"run_{step:04}.nxs"
        with atomic_path(path / name) as partial, h5py.File(partial, "w") as file:
            lay_out(file, beamline, frames=None)
            append_frame(file, beamline, step)

    for earlier in (path / "open_beam.nxs", *path.glob("run_[0-9][0-9][0-9][0-9].nxs")):
        earlier.unlink(missing_ok=True)
    take(None)
    yield take


@contextlib.contextmanager
def moving_acquisition(path: Path, scan: MovingScan) -> Iterator[Callable[[int], None]]:
    """Likewise, into one file of events in SWMR mode."""
    if path.suffix.lower() not in NEXUS_SUFFIXES:
        raise InputError(path, "motors that never stop make one file", "End its name with .nxs")
    write_truth(path, scan.beamline)
    try:
        with h5py.File(path, "w", libver="latest") as file:
            scan.lay_out(file)
            file.swmr_mode = True
            yield lambda step: scan.take(file, step)
    except OSError as error:
        raise unwritable(path, error) from error


def acquire(path: Path, simulation: Simulation, pace_seconds: float) -> None:
    """One angle every so many seconds, or as fast as they can be simulated."""
    if simulation.step_seconds:
        writing = moving_acquisition(path, MovingScan(simulation))
    else:
        writing = acquisition(path, SimulatedBeamline(simulation))
    with writing as take:
        start = time.monotonic()
        for step in range(len(simulation.angles_deg) - bool(simulation.step_seconds)):
            time.sleep(max(0, start + (step + 1) * pace_seconds - time.monotonic()))
            take(step)
