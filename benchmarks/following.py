"""How soon a followed scan gives its grains, what each update takes, and what the advice saves."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import braggdip
from braggdip import Simulation
from braggdip.simulation.write import closest_found

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from acquiring import SPREAD_ANGLES, follow_simulated
from helpers import right_and_false

EVEN_STEPS = 24


def early(folder, seed):
    simulation = Simulation(grains=6, seed=seed, angles_deg=SPREAD_ANGLES)
    notes, truth = follow_simulated(folder, simulation)
    right, false = zip(*(right_and_false(one, truth) for one in notes.results), strict=True)
    settled = max(n for n, count in enumerate(right) if count < len(truth)) + 2
    print(f"seed {seed}: all six from angle {settled} on; {sum(false)} false; by step {right}")


def cost(folder, seed):
    simulation = Simulation(grains=100, pixels=96, seed=seed, angles_deg=SPREAD_ANGLES[:20])
    notes, truth = follow_simulated(folder, simulation)
    seconds = np.subtract(notes.times, notes.arrivals)
    for progress, result, spent in zip(notes.updates, notes.results, seconds, strict=True):
        right, false = right_and_false(result, truth)
        print(f"angle {progress.angles}: {right} grains, {false} false, {spent:.1f} s")


def advice(folder, seed):
    even = Simulation(grains=6, seed=seed, angles_deg=np.arange(0, 360, 360 / EVEN_STEPS).tolist())
    truth = braggdip.simulate(folder / "even.nxs", even)
    grains = braggdip.process(folder / "even.nxs", "Fe-alpha").grains
    goal = max(grain.orientation_errors for grain in grains)

    def choose(progress):
        is_met = progress.grains == len(grains) and progress.worst_precision_deg <= goal
        return None if is_met or progress.angles == 2 * EVEN_STEPS else progress.next_angles_deg[0]

    notes, _ = follow_simulated(folder, even.model_copy(update={"angles_deg": [0.0]}), choose)
    needed = notes.updates[-1].angles
    real = [
        np.sqrt(np.mean([closest_found(true, found)[1] ** 2 for true in truth]))
        for found in (notes.results[-1].grains, grains)
    ]
    print(
        f"seed {seed}: {needed} advised angles match {EVEN_STEPS} even ones at {goal:.4f}°;",
        end=" ",
    )
    print(f"their real errors are {real[0]:.4f}° and {real[1]:.4f}°")


def main():
    parts = {"early": (early, 5), "cost": (cost, 1), "advice": (advice, 5)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    for measure, draws in (parts[name] for name in options.parts):
        for seed in range(options.first_seed, options.first_seed + draws):
            with tempfile.TemporaryDirectory() as folder:
                os.environ["BRAGGDIP_CACHE"] = f"{folder}/cache"
                measure(Path(folder), seed)


if __name__ == "__main__":
    main()
