"""Write a simulated scan as NeXus, and its truth beside it."""

import json
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from braggdip._helpers.files import Kind, atomic_path, check_output, write_text
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.results.model import ReportedGrain
from braggdip.schemas import Simulation
from braggdip.simulation.beamline import SimulatedBeamline
from braggdip.simulation.events import MovingScan
from braggdip.simulation.histograms import write_histograms
from braggdip.simulation.specimen import TrueGrain

SIMULATION = Kind("simulation", lambda path: path.with_suffix(".truth.json").exists())


def simulate(
    path: str | Path, simulation: Simulation | None = None, orientations: ArrayLike | None = None
) -> tuple[TrueGrain, ...]:
    """Write a simulated scan to `path`, and its truth to `path` with the suffix `.truth.json`.

    Args:
        path: The NeXus file to write.
        simulation: The sample and the beamline.
        orientations: [grain, 3, 3] rotations from the crystal frame to the sample frame.
            Default: random ones.

    Returns:
        The true grains.

    Example:
        >>> crystal = braggdip.Simulation(phases=["Ni"], grains=1, angles_deg=[0, 50, 110])
        >>> (true,) = braggdip.simulate("crystal.nxs", crystal, orientations=[np.eye(3)])
        >>> true.ub_matrix.diagonal().round(3)
        array([0.284, 0.284, 0.284])
    """
    simulation, path = simulation or Simulation(), Path(path)
    check_output(path, [], SIMULATION)
    rotations = (
        None if orientations is None else np.reshape(orientations, (simulation.grains, 3, 3))
    )
    with (
        atomic_path(path) as temporary,
        h5py.File(temporary, "w") as file,
        threadpool_limits(1, "blas"),  # the frames have threads of their own
    ):
        if simulation.step_seconds:
            scan = MovingScan(simulation, rotations)
            scan.lay_out(file)
            for step in range(scan.steps):
                scan.take(file, step)
            beamline = scan.beamline
        else:
            write_histograms(file, beamline := SimulatedBeamline(simulation, rotations))
    write_truth(path, beamline)
    return beamline.specimen.grains


def write_truth(scan: Path, beamline: SimulatedBeamline) -> None:
    truth = {
        "simulation": beamline.simulation.model_dump(),
        "grains": [
            {name: np.asarray(value).tolist() for name, value in vars(grain).items()}
            | {"phase": grain.phase.name}
            for grain in beamline.specimen.grains
        ],
    }
    write_text(scan.with_suffix(".truth.json"), json.dumps(truth, indent=1))


def closest_found(
    true: TrueGrain, found: Sequence[ReportedGrain]
) -> tuple[ReportedGrain | None, float]:
    """The found grain that is turned least from a true one, and by how many degrees."""
    wanted = orientation_of(true.ub_matrix, true.phase)
    options = [
        (grain, float(misorientation(wanted, orientation_of(ub, true.phase), true.phase)))
        for grain in found
        if grain.phase == true.phase
        for ub in grain.ub_matrices
    ]
    return min(options, key=lambda option: option[1], default=(None, np.inf))
