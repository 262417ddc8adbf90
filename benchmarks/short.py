"""Short scans: what is found or invented, and whether the errors hold: docs/short-scans.md."""

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import h5py
import numpy as np

import braggdip
from braggdip.simulation.write import closest_found

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import spectrum_samples as samples
from helpers import right_and_false

SETTINGS = braggdip.Settings(cache_gb=0, threads=1)
SCANS = {
    "0°, 70°": ([0, 70], 20),
    "0°, 50°, 110°": ([0, 50, 110], 35.264),
    "0°, 70°, 155°, 260°": ([0, 70, 155, 260], 35.264),
    "Five, 72° apart": ([0, 72, 144, 216, 288], 35.264),
    "±5° in steps of 1°": (list(range(-5, 6)), 0),
    "±1° in steps of 0.1°": (np.linspace(-1, 1, 21).tolist(), 0),
}
CROWDS = [
    ([0, 70], 12, 28), ([0, 105, 210], 30, 48), ([0, 105, 210], 100, 96),
    ([0, 105, 210, 315], 100, 96),
]  # fmt: skip
METALS = ["Fe-alpha", "Cu", "Ni", "Al", "Mg"]
DRAWS, GRAINS, IMPOSTORS = 8, 10, 50


def polycrystal(scan, seed):
    """For each grain that is found, its real and stated errors; and the number of false ones."""
    angles, tilt = SCANS[scan]
    simulation = braggdip.Simulation(
        seed=seed, phases=[METALS[seed % 3]], grains=GRAINS, strain=3e-4, bins=800,
        angles_deg=angles, tilt_deg=tilt,
    )  # fmt: skip
    with tempfile.TemporaryDirectory() as folder:
        truth = braggdip.simulate(path := Path(folder, "scan.nxs"), simulation)
        grains = braggdip.process(path, simulation.phases, settings=SETTINGS).grains
    rows = []
    for true in truth:
        grain, degrees = closest_found(true, grains)
        if degrees < 1:
            rows.append([
                degrees, grain.orientation_errors,
                *np.linalg.norm([grain.position - true.position, grain.position_errors], axis=1),
                abs(grain.volume / true.volume - 1), grain.volume_errors / true.volume,
            ])  # fmt: skip
    return rows, len(grains) - len(rows)


def crowd(angles, grains, pixels, seed):
    """How many grains of iron are found, and how many are false."""
    simulation = braggdip.Simulation(seed=seed, grains=grains, pixels=pixels, angles_deg=angles)
    with tempfile.TemporaryDirectory() as folder:
        truth = braggdip.simulate(path := Path(folder, "scan.nxs"), simulation)
        return right_and_false(braggdip.process(path, "Fe-alpha", settings=SETTINGS), truth)


def impostor(is_powder, seed):
    """How many grains are reported in a powder, or in crystals of another phase than is given."""
    rng = np.random.default_rng(seed)
    angles, tilt = list(SCANS.values())[seed % len(SCANS)]
    true, told = rng.choice(METALS, 2, replace=False).tolist()
    while {true, told} == {"Cu", "Ni"}:  # the one is the other with a flight path 2.5% wrong
        true, told = rng.choice(METALS, 2, replace=False).tolist()
    simulation = braggdip.Simulation(
        seed=seed, phases=[true], grains=0 if is_powder else int(rng.integers(1, 6)), pixels=10,
        counts=10 ** rng.uniform(1.5, 3), mosaic_deg=rng.uniform(0.1, 0.6), bins=800,
        angles_deg=angles, tilt_deg=tilt,
    )  # fmt: skip
    with tempfile.TemporaryDirectory() as folder:
        braggdip.simulate(path := Path(folder, "scan.nxs"), simulation)
        if is_powder:
            told = true
            add_edges(path, simulation, rng)
        return len(braggdip.process(path, told, settings=SETTINGS).grains)


def add_edges(path, simulation, rng):
    """A powder of the simulation's phase, in front of the whole detector."""
    band = simulation.shortest_wavelength, simulation.longest_wavelength
    edges = np.linspace(*band, simulation.bins + 1)
    removal = samples.powder_removal(braggdip.load_phase(simulation.phases[0]))
    passed = np.exp(-rng.uniform(0.5, 2) * np.interp(edges[1:], samples.FINE, removal))
    with h5py.File(path, "r+") as file:
        counts = file["entry/instrument/detector/data"]
        counts[1:] = rng.binomial(counts[1:], passed[:, None, None])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    first = parser.parse_args().first_seed
    print(
        "| angles | found | false | orientation (°) | centre (mm) | volume |\n" + "| --- " * 6 + "|"
    )
    with ProcessPoolExecutor() as pool:
        for scan in SCANS:
            draws = list(pool.map(polycrystal, [scan] * DRAWS, range(first, first + DRAWS)))
            real, stated = np.reshape([row for rows, _ in draws for row in rows], (-1, 3, 2)).T
            errors = [
                f"{np.nanmedian(one):.2g} ({np.sqrt(np.nanmean((one / its) ** 2)):.1f})"
                for one, its in zip(real, stated, strict=True)
            ]
            found, false = f"{real.shape[1]}/{DRAWS * GRAINS}", sum(false for _, false in draws)
            print("|", " | ".join([scan, found, str(false), *errors]), "|", flush=True)
        for angles, grains, pixels in CROWDS:
            draws = pool.map(partial(crowd, angles, grains, pixels), range(first, first + DRAWS))
            found, false = np.sum(list(draws), axis=0)
            print(
                f"{grains} grains at {angles}: {found}/{DRAWS * grains}, {false} false", flush=True
            )
        for is_powder, name in ((True, "powders"), (False, "wrong phases")):
            seeds = range(first, first + IMPOSTORS)
            counts = pool.map(impostor, [is_powder] * IMPOSTORS, seeds)
            passed = [seed for seed, count in zip(seeds, counts, strict=True) if count]
            print(f"{name}: a grain in {len(passed)} of {IMPOSTORS}", *passed, flush=True)


if __name__ == "__main__":
    main()
