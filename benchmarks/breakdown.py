"""What motion, angles, counts and grain size give, and where grains are lost: docs/planning.md."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import braggdip
from braggdip.simulation.write import closest_found

DRAWS, SAME_GRAIN_DEG = 3, 0.5
TURN = np.arange(0.0, 360, 15).tolist()
BASE = {"grains": 30, "pixels": 32, "counts": 30, "bins": 800, "strain": 3e-4, "angles_deg": TURN}


def over(half_arc):
    return {"angles_deg": np.linspace(-half_arc, half_arc, len(TURN)).tolist(), "tilt_deg": 0}


def in_the_same_time(*angles):
    return {"angles_deg": angles, "counts": BASE["counts"] * len(TURN) / len(angles)}


TABLES = {
    "motion": {
        "All round, tilted by 35°": {},
        "All round, upright": {"tilt_deg": 0},
        "Upright, through ±50°": over(50),
        "Upright, through ±5°": over(5),
    },
    "angles": {
        "8": in_the_same_time(*range(0, 360, 45)),
        "4": in_the_same_time(0, 70, 155, 260),
        "3": in_the_same_time(0, 105, 210),
        "2": in_the_same_time(0, 70),
    },
    "counts": {f"{counts:g}": {"counts": counts} for counts in (300, 3, 1, 0.3)}
    | {"3, never stopping": {"counts": 3, "step_seconds": 60, "angles_deg": [*TURN, 360]}},
    "grains": {str(grains): {"grains": grains} for grains in (5, 150, 500)},
}


def principal(strain):
    """Deviatoric values, which an ambiguous grain's orientations share. NaN if left open."""
    if np.isnan(strain).any():
        return np.nan
    return np.linalg.eigvalsh(strain) - np.trace(strain) / 3


def errors_of(change, seed):
    """For each grain that is found, those of orientation, strain and centre; and the false ones."""
    simulation = braggdip.Simulation(**BASE | change, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        truth = braggdip.simulate(path := Path(folder, "scan.nxs"), simulation)
        settings = braggdip.Settings(cache_gb=0, threads=1)
        grains = braggdip.process(path, simulation.phases, settings=settings).grains
    errors = {}
    for true in truth:
        grain, degrees = closest_found(true, grains)
        if degrees < SAME_GRAIN_DEG:
            strain = np.abs(principal(grain.deviatoric_strain) - principal(true.strain)).max()
            errors[id(grain)] = degrees, strain, np.linalg.norm(grain.position - true.position)
    return list(errors.values()), len(grains) - len(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, help=f"of {', '.join(TABLES)}")
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + DRAWS)
    with ProcessPoolExecutor() as pool:
        runs = {
            table: {
                name: pool.map(errors_of, [change] * DRAWS, seeds)
                for name, change in TABLES[table].items()
            }
            for table in given.tables
        }
        for table, rows in runs.items():
            print(f"\n| {table} | found | false | orientation (°) | strain (10⁻⁶) | centre (mm) |")
            print("| --- " * 6 + "|")
            for name, draws in rows.items():
                found, false = zip(*draws, strict=True)
                errors = np.reshape([row for rows in found for row in rows], (-1, 3))
                # What is left open counts as the worst.
                degrees, strain, mm = np.median(np.nan_to_num(errors, nan=np.inf), axis=0)
                strain = f"{float(f'{1e6 * strain:.2g}'):g}" if np.isfinite(strain) else "open"
                total = DRAWS * (BASE | TABLES[table][name])["grains"]
                cells = name, f"{len(errors)}/{total}", sum(false), f"{degrees:.2g}", strain
                print("|", " | ".join(map(str, cells)), f"| {mm:.2g} |", flush=True)


if __name__ == "__main__":
    main()
