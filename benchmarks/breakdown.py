"""Where the search fails as grains get smaller, counts lower and angles fewer: docs/method.md."""

import tempfile
from pathlib import Path

import numpy as np

import braggdip
from braggdip.simulation.write import closest_found

BASE = braggdip.Simulation(
    grains=30, pixels=32, counts=30, bins=800, angles_deg=list(range(0, 360, 15))
)
CASES = [
    {},
    *({"grains": grains} for grains in (150, 500)),
    *({"counts": counts} for counts in (3, 1, 0.3)),
    *({"angles_deg": list(np.arange(count) * 360 / count)} for count in (8, 6, 4, 3)),
]

if __name__ == "__main__":
    print(
        "| grains | counts | angles | found | false | median error (°) |",
        "| --- " * 6 + "|",
        sep="\n",
    )
    with tempfile.TemporaryDirectory() as folder:
        for change in CASES:
            case, path = BASE.model_copy(update=change), Path(folder) / "scan.nxs"
            truth = braggdip.simulate(path, case)
            grains = braggdip.process(
                path, case.phases, settings=braggdip.Settings(cache_gb=0)
            ).grains
            errors = [angle for true in truth if (angle := closest_found(true, grains)[1]) < 0.5]
            median = f"{np.median(errors):.4f}" if errors else ""
            print(
                f"| {case.grains} | {case.counts:g} | {len(case.angles_deg)} | {len(errors)} "
                f"| {len(grains) - len(errors)} | {median} |",
                flush=True,
            )
