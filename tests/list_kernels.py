"""Analyse small scans of each kind, and print the kernels that Python called, with their types."""

import json
import tempfile
from pathlib import Path

import numba
import numpy as np
from numba.core import types
from numba.core.registry import CPUDispatcher

import braggdip

from layouts import counts, write_events

PLAIN = {"grains": 4, "pixels": 16, "bins": 400, "angles_deg": range(0, 360, 30), "counts": 200}
KINDS = (
    {},
    {"counts": 20},
    {"counts": 2000},
    {"grains": 1, "bend_deg": 1.0, "stored": 0.2, "time_offset_error_us": 150.0},
    {"grains": 1, "pixels": 6, "angles_deg": [0.0], "counts": 2e4},
    {"grains": 2, "angles_deg": [0.0, 70.0]},
)


def name_of(member):
    return f"{member.__module__.removeprefix('braggdip.')}.{member.__name__}"


def described(kind):
    if isinstance(kind, types.BaseNamedTuple):
        return [name_of(kind.instance_class), *map(described, kind.types)]
    if isinstance(kind, types.Array):
        assert (kind.layout, kind.mutable) == ("C", True), f"{kind} would be compiled apart"
        return f"{described(kind.dtype)}[{kind.ndim}]"
    return np.dtype(str(kind)).str[1:]


def main(folder):
    rows, first_call = set(), CPUDispatcher._compile_for_args

    def noted(kernel, *arguments):
        if kernel.__module__.startswith("braggdip"):
            kinds = [described(numba.typeof(one)) for one in arguments]
            rows.add(json.dumps([name_of(kernel), *kinds]))
        return first_call(kernel, *arguments)

    CPUDispatcher._compile_for_args = noted
    for n, kind in enumerate(KINDS):
        braggdip.simulate(folder / f"{n}.nxs", braggdip.Simulation(**PLAIN | kind))
        braggdip.process(folder / f"{n}.nxs", "Fe-alpha", settings=braggdip.Settings(cache_gb=0))
    braggdip.pick_dips(np.arange(99.0), np.sin(np.arange(99.0)))
    data = counts()
    settings = braggdip.Settings(cache_gb=0, tilt_deg=data.tilt)
    braggdip.process(
        write_events(folder / "e.nxs", data.stack, data.angles), "Cu", settings=settings
    )
    print(*sorted(rows), sep="\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
