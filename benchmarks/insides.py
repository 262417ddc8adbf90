"""What is gained where braggdip relies on another library's insides: docs/architecture.md."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import h5py
import hdf5plugin

import braggdip
from braggdip.pipeline import stages

IMPORTS = {
    "as braggdip imports it": "import braggdip.crystal.orix_bridge",
    "plainly": "import braggdip.crystal.symmetry, orix.plot, orix.quaternion, orix.vector",
}
PLAIN_CACHE = """
import numba.core.caching, braggdip._helpers.compiled as compiled
compiled._Cache = numba.core.caching.FunctionCache
"""
ANALYSIS = "import braggdip, sys; braggdip.process(sys.argv[1], 'Fe-alpha')"


def run(script, cache, *arguments):
    start, env = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run([sys.executable, "-c", script, *arguments], env=env, capture_output=True)
    return f"{time.perf_counter() - start:.1f} s" + ", and it fails" * bool(done.returncode)


def orix(folder):
    for n, (name, script) in enumerate(IMPORTS.items()):
        cold, warm = (run(script, folder / f"orix-{n}") for _ in range(2))
        print(f"orix {name}: {cold} at first, then {warm}")


def kernels(folder):
    """A crash or a full disk leaves an index empty."""
    braggdip.simulate(scan := folder / "small.nxs", braggdip.Simulation(grains=1, pixels=4))
    print("An analysis without a cache:", run(ANALYSIS, cache := folder / "kernels", scan))
    print("With one:", run(ANALYSIS, cache, scan))
    next(cache.rglob("*_render*.nbi")).write_bytes(b"")
    print("With numba's own, and an empty index:", run(PLAIN_CACHE + ANALYSIS, cache, scan))
    print("With braggdip's:", run(ANALYSIS, cache, scan))


def bitshuffle(folder):
    simulation = braggdip.Simulation(grains=3, pixels=128, counts=2, angles_deg=range(0, 360, 15))
    braggdip.simulate(scan := folder / "scan.nxs", simulation)
    with h5py.File(scan, "r+") as file:
        counts = file["entry/instrument/detector/data"]
        name, values, attributes, chunks = (
            counts.name,
            counts[()],
            dict(counts.attrs),
            counts.chunks,
        )
        del file[name]
        packed = file.create_dataset(name, data=values, chunks=chunks, **hdf5plugin.Bitshuffle())
        packed.attrs.update(attributes)

    def seconds():
        start = time.perf_counter()
        stages.reduce_scan(stages.read_scan(scan, braggdip.Settings(cache_gb=0)))
        return time.perf_counter() - start

    ours = min(seconds() for _ in range(3))
    with mock.patch("braggdip.io.nexus.chunks.lz4_routine", return_value=None):
        theirs = min(seconds() for _ in range(3))
    print(
        f"{values.nbytes / 1e9:.1f} GB of bitshuffle: {ours:.1f} s, or {theirs:.1f} s through HDF5"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (orix, kernels, bitshuffle):
            part(Path(scratch))
