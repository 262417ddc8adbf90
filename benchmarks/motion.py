"""Samples that do not fit a compact scan. See docs/speed.md and docs/accuracy.md.

python benchmarks/motion.py needle rod plates [--keep FOLDER] [--memory-gb GB]
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from run import timed
from scaling import scan_of, score

import braggdip
from braggdip import Simulation

TURN = np.arange(0.0, 360, 24).tolist()
FIELD_MM, LIFT_MM = 8.0, 7.0
PLATE = {
    "grains": 30, "diameter_mm": 20, "height_mm": 20, "thickness_mm": 1.5, "tilt_deg": 0,
    "angles_deg": np.arange(-50.0, 51, 10).tolist(), "pixels": 56, "counts": 100, "bins": 800,
}  # fmt: skip


def process(name, simulation, folder, memory_gb):
    scan, out = scan_of(simulation, folder / f"{name}.nxs"), folder / "result.nxs"
    (settings := folder / "settings.toml").write_text(f"memory_gb = {memory_gb}")
    arguments = "process", scan, "--phase", "Fe-alpha", "--out", out, "--settings", settings
    seconds, peak = min(timed(*arguments, "--direct") for _ in range(2))
    result = braggdip.load_result(out)
    values = len(simulation.angles_deg) * simulation.bins * simulation.pixels
    values *= simulation.rows or simulation.pixels
    print(
        f"{name}: {values / 1e6:.0f} M values in {seconds:.1f} s, {1e9 * seconds / values:.0f} ns "
        f"each, {peak:.2f} GB with memory_gb = {memory_gb}\n   ",
        score(result, simulation),
        flush=True,
    )


def needle():
    """On 20 pixels by ever more, with a grain to each 32."""
    for rows in (64, 128, 256, 512):
        simulation = Simulation(
            grains=rows // 32, diameter_mm=1, height_mm=0.095 * rows, field_mm=2, pixels=20,
            rows=rows, tilt_deg=20, angles_deg=np.arange(0.0, 360, 15).tolist(), counts=200,
        )  # fmt: skip
        yield f"needle-{rows}", simulation


def rod():
    """So many times the field's height, with six grains to each."""
    for fields in (1, 2, 5, 10):
        height = fields * FIELD_MM
        count = int(np.ceil((height + 2 - FIELD_MM) / LIFT_MM)) + 1
        lifts = LIFT_MM * (np.arange(count) - (count - 1) / 2)
        simulation = Simulation(
            grains=6 * fields, diameter_mm=4, height_mm=height, field_mm=FIELD_MM, pixels=32,
            tilt_deg=20, angles_deg=TURN * count, shifts_mm=[(0, y) for y in lifts for _ in TURN],
        )  # fmt: skip
        yield f"rod-{fields}", simulation


def plates():
    for name, change in {
        "plate": {},
        "plate-thin": {"thickness_mm": 0.7},
        "plate-thick": {"thickness_mm": 4},
        "plate-30-degrees": {"angles_deg": np.arange(-30.0, 31, 6).tolist()},
        "plate-one-crystal": {"grains": 1},
    }.items():
        yield name, Simulation(**PLATE | change)


if __name__ == "__main__":
    parts = {"needle": needle, "rod": rod, "plates": plates}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--keep", type=Path, help="keep the simulated scans here for the next run")
    parser.add_argument("--memory-gb", type=float, default=braggdip.Settings().memory_gb)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["BRAGGDIP_CACHE"] = f"{scratch}/cache"
        for part in given.parts:
            for name, simulation in parts[part]():
                process(name, simulation, given.keep or Path(scratch), given.memory_gb)
