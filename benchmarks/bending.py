"""The orientation inside simulated bent crystals, and where that breaks down."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import braggdip
from braggdip.crystal.orientation import orientation_of
from braggdip.crystal.symmetry import symmetry_of
from braggdip.simulation.specimen import make_specimen
from braggdip.simulation.write import closest_found

NICKEL = {"phases": ["Ni"], "grains": 1, "pixels": 32, "counts": 30, "mosaic_deg": 0.2}
ROTATION_SCANS = {
    "bent by 0.1°": {"bend_deg": 0.1},
    "bent by 0.3°": {"bend_deg": 0.3},
    "bent by 1.5°": {"bend_deg": 1.5},
    "bent by 3°": {"bend_deg": 3},
    "bent by 6°": {"bend_deg": 6},
    "1.5°, 3 counts": {"bend_deg": 1.5, "counts": 3},
    "1.5°, 8 angles": {"bend_deg": 1.5, "angles_deg": list(range(0, 360, 45))},
    "1.5°, axis across the beam": {"bend_deg": 1.5, "tilt_deg": 0},
    "6 grains, each 0.8°": {"bend_deg": 0.8, "grains": 6, "pixels": 40},
    "25 dendrites, 0.6°": {"bend_deg": 0.6, "dendrites": 25},
    "100 dendrites, 0.6°": {"bend_deg": 0.6, "dendrites": 100},
}
HEADINGS = "| sample | grains | turn | error | real / stated | volume | error of the mean | s |"
ONE_ANGLE = NICKEL | {"bend_deg": 1.5, "pixels": 128, "angles_deg": [0], "tilt_deg": 0}


def processed(simulation):
    with tempfile.TemporaryDirectory() as folder:
        braggdip.simulate(Path(folder, "scan.nxs"), simulation)
        start, settings = time.perf_counter(), braggdip.Settings(cache_gb=0)
        result = braggdip.process(Path(folder, "scan.nxs"), simulation.phases, settings=settings)
    return result, time.perf_counter() - start, make_specimen(simulation, None)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def rotation_scan(name, simulation):
    result, seconds, specimen = processed(simulation)
    grid, matches = result.grain_map, [closest_found(one, result.grains) for one in specimen.grains]
    if not grid.grain.size:
        print(f"| {name} | {len(result.grains)} | | | | | | {seconds:.0f} |")
        return
    z, y, x = at = np.nonzero(grid.grain >= 0)
    true = specimen.rotations_at(np.c_[grid.x[x], grid.y[y], grid.z[z]])
    inside = np.isfinite(true[:, 0])
    found, true = grid.rotation[at][inside], true[inside]
    # An ambiguous grain's field turns with it.
    readings = [found, found * [-1, 1, -1]][: 1 + result.grains[0].ambiguous]
    misses = min((np.linalg.norm(one - true, axis=1) for one in readings), key=np.median)
    stated = rms(grid.rotation_errors[at][inside])
    found_volume, true_volume = (
        np.nansum([grain.volume for grain in one.grains]) for one in (result, specimen)
    )
    pulls = [degrees / grain.orientation_errors for grain, degrees in matches]
    print(
        f"| {name} | {len(result.grains)} | {np.median(np.linalg.norm(true, axis=1)):.3f}",
        f"| {np.median(misses):.3f} | {f'{rms(misses) / stated:.1f}' if stated else 'no field'}",
        f"| {found_volume / true_volume:.2f}",
        f"| {rms([degrees for _, degrees in matches]):.4f} ({rms(pulls):.1f}) | {seconds:.0f} |",
        flush=True,
    )


def one_angle(simulation):
    """The truth is the mean along each ray."""
    result, seconds, specimen = processed(simulation)
    grain, beams = specimen.grains[0], result.beam_map
    paths = specimen.path_lengths(np.eye(4), *beams.position.T)
    through = (paths.sum(axis=1) > 0) & (beams.layer == 0)
    turns = paths[through] @ specimen.rotations / paths[through].sum(axis=1, keepdims=True)
    true = Rotation.from_rotvec(turns, degrees=True).as_matrix()[:, 2]
    true = true @ orientation_of(grain.ub_matrix, grain.phase)
    images = beams.beam_direction[through] @ symmetry_of(grain.phase).rotations
    misses = np.degrees(np.arccos(np.abs(np.vecdot(images, true)).max(axis=0).clip(max=1)))
    side = np.diff(np.unique(beams.position[:, 0].round(6))).min()
    covered = through.sum() * side**2 / (simulation.diameter_mm * simulation.height_mm)
    print(
        f"One angle, {simulation.counts:g} counts: {through.sum()} squares of {side:.2f} mm cover",
        f"{covered:.0%} in {seconds:.0f} s, with {(beams.layer > 0).sum()} second crystals.",
        f"Median error {np.median(misses):.3f}°, 95% within {np.quantile(misses, 0.95):.3f}°,",
        f"real over stated {rms(misses / beams.beam_direction_errors[through]):.1f}.",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--one-angle", action="store_true", help="only those scans")
    arguments = parser.parse_args()
    for counts in (30, 300):
        one_angle(braggdip.Simulation(**ONE_ANGLE | {"counts": counts}, seed=arguments.seed))
    if not arguments.one_angle:
        print(HEADINGS)
        for name, changes in ROTATION_SCANS.items():
            rotation_scan(name, braggdip.Simulation(**NICKEL | changes, seed=arguments.seed))


if __name__ == "__main__":
    main()
