"""How the analysis grows with the grains and the detector. See docs/speed.md.

python benchmarks/scaling.py grains [--keep FOLDER]    # 500 and 2,000; ten minutes to simulate
python benchmarks/scaling.py small-sample
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from run import timed

import braggdip
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.simulation.specimen import make_specimen

CROWDED = braggdip.Simulation(diameter_mm=10, height_mm=10, pixels=88, mosaic_deg=0.1)
SMALL = braggdip.Simulation(
    grains=12, diameter_mm=3, height_mm=3, offset_mm=(6, 2, -4), bins=600, counts=4,
    angles_deg=list(range(0, 360, 20)),
)  # fmt: skip
FOUND_WITHIN_DEG = 0.5


def scan_of(simulation, path):
    if not path.exists():
        braggdip.simulate(path, simulation)
    return path


def score(result, simulation):
    """How many true grains were found, how many are false, and the map's share that is right."""
    specimen, phase = make_specimen(simulation, None), result.phases[0]
    true = np.array([orientation_of(grain.ub_matrix, phase) for grain in specimen.grains])
    readings = ([orientation_of(ub, phase) for ub in one.ub_matrices] for one in result.grains)
    apart = np.array([np.min([misorientation(u, true, phase) for u in us], 0) for us in readings])
    owner = np.where(apart.min(axis=1) < FOUND_WITHIN_DEG, apart.argmin(axis=1), -1)
    found = len(set(owner) - {-1})
    cells, grid = np.argwhere(specimen.labels), result.grain_map
    places = specimen.corner + (cells + 0.5) * specimen.voxel
    voxel = grid.x[1] - grid.x[0]
    at = np.rint((places - [grid.x[0], grid.y[0], grid.z[0]]) / voxel).astype(int)
    mapped = grid.grain.T[tuple(at.clip(0, np.array(grid.grain.T.shape) - 1).T)]
    right = np.r_[owner, -1][mapped] == specimen.labels[tuple(cells.T)] - 1
    volume = (grid.grain >= 0).sum() * voxel**3 / (len(cells) * specimen.voxel**3)
    return (
        f"{found} of {len(true)} found, {len(owner) - found} false, median error "
        f"{np.median(apart.min(axis=1)):.4f}°, {right.mean():.1%} of the sample mapped right, "
        f"{volume:.0%} of its volume, "
        f"pixels binned by {result.quality.pixel_binning}, voxels of {voxel:.3f} mm"
    )


def process(scan, simulation):
    out = scan.with_name("result.nxs")
    seconds, peak = timed("process", scan, "--phase", "Fe-alpha", "--out", out, "--direct")
    result = braggdip.load_result(out)
    print(
        f"{scan.stem}: {seconds:.1f} s, {1e3 * seconds / len(result.grains):.0f} ms a grain, "
        f"{peak:.2f} GB, a result of {out.stat().st_size / 1e6:.0f} MB\n   ",
        score(result, simulation),
        flush=True,
    )


def grains(folder):
    for count in (500, 2000):
        simulation = CROWDED.model_copy(update={"grains": count})
        process(scan_of(simulation, folder / f"grains-{count}.nxs"), simulation)


def small_sample(folder):
    """Off the axis of a large detector, and in the middle of a small one with the same pixels."""
    pixel = 28 / 512
    for name, change in {
        "large-detector": {"pixels": 512, "field_mm": 28},
        "small-detector": {"pixels": 84, "field_mm": 84 * pixel, "offset_mm": (0, 0, 0)},
    }.items():
        simulation = SMALL.model_copy(update=change)
        process(scan_of(simulation, folder / f"{name}.nxs"), simulation)


if __name__ == "__main__":
    parts = {"grains": grains, "small-sample": small_sample}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--keep", type=Path, help="keep the simulated scans here for the next run")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["BRAGGDIP_CACHE"] = f"{scratch}/cache"
        parts[given.part](given.keep or Path(scratch))
