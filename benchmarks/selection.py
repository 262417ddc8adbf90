"""How many true grains are kept, and how many false ones, in scans of every kind: docs/accuracy.md.

python benchmarks/selection.py [--first-seed N] [--scans N] [--keep FOLDER]
"""

import argparse
import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import braggdip
from braggdip.crystal.orientation import misorientation, orientation_of

SETTINGS = braggdip.Settings(cache_gb=0, threads=1)
CUBIC, ANGLES = ["Fe-alpha", "Cu", "Ni", "Al"], [2, 3, 4, 6, 8, 12, 20, 36, 60]
KINDS = ["plain", "twins", "plain", "twins", "bent"]
TWIN = Rotation.from_rotvec(np.full(3, np.pi / 3 / np.sqrt(3))).as_matrix()
FOUND_WITHIN_DEG = 0.5  # beyond any bend


def drawn(seed):
    """A simulation and its grains' orientations. Every second twinned grain is the one before's."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    count = ANGLES[seed % len(ANGLES)]
    grains = int(rng.integers(1, 4) if kind == "bent" else rng.integers(2, 13))
    step = 360 / count if count > 4 else rng.uniform(50, 80)
    simulation = braggdip.Simulation(
        seed=seed, phases=[rng.choice(CUBIC + ["Mg"] * (kind != "twins"))], grains=grains,
        angles_deg=(step * np.arange(count)).tolist(), tilt_deg=rng.choice([0, 20, 35.264]),
        counts=np.exp(rng.uniform(0, np.log(3000))), mosaic_deg=rng.uniform(0.1, 0.5),
        bend_deg=rng.uniform(0.5, 2) * (kind == "bent"), strain=3e-4, pixels=20, bins=600,
    )  # fmt: skip
    turns = Rotation.random(grains, rng=rng).as_matrix()
    if kind == "twins":
        turns[1::2] = turns[: grains - 1 : 2] @ TWIN
    return simulation, turns


def tally(folder, seed):
    """How many grains the scan has, how many of them are found, and how many are false."""
    (simulation, turns), scan = drawn(seed), folder / f"scan-{seed}.nxs"
    if not (truth := scan.with_suffix(".truth.json")).exists():
        braggdip.simulate(scan, simulation, turns)
    result = braggdip.process(scan, simulation.phases, settings=SETTINGS)
    phase = braggdip.load_phase(simulation.phases[0])
    ubs = [grain["ub_matrix"] for grain in json.loads(truth.read_text())["grains"]]
    true, found = orientation_of(np.array(ubs), phase), set()
    for grain in result.grains:
        readings = orientation_of(grain.ub_matrices, phase)
        apart = misorientation(readings[:, None], true, phase).min(axis=0)
        if apart.min() < FOUND_WITHIN_DEG + simulation.bend_deg:
            found.add(apart.argmin())
    return len(true), len(found), len(result.grains) - len(found)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--scans", type=int, default=300)
    parser.add_argument("--keep", type=Path, help="keep the simulated scans here for the next run")
    given = parser.parse_args()
    seeds = np.arange(given.scans) + given.first_seed
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor() as pool:
        counts = np.array(
            list(pool.map(partial(tally, given.keep or Path(scratch)), seeds.tolist()))
        )
    angles = np.take(ANGLES, seeds % len(ANGLES))
    print("| angles | scans | grains | found | false |\n" + "| --- " * 5 + "|")
    for name, chosen in {**{n: angles == n for n in ANGLES}, "All": angles > 0}.items():
        print("|", " | ".join(map(str, [name, chosen.sum(), *counts[chosen].sum(axis=0)])), "|")
    print("Seeds with a false grain:", *seeds[counts[:, 2] > 0])


if __name__ == "__main__":
    main()
