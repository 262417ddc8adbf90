"""Counts that are drawn from other files, of which HDF5 would read a missing one as zeros."""

import shutil

import h5py
import numpy as np
import pytest

from braggdip import InputError
from braggdip.configuration import configure
from braggdip.io.assemble import read_scan

DETECTOR = "entry/instrument/detector"


def split(source, folder, stated):
    """A file for each frame. `stated` is their name, with {} or HDF5's own %b for the number."""
    path = shutil.copy(source, folder / "scan.nxs")
    with h5py.File(path, "r+") as file:
        counts = file[DETECTOR].pop("data")[()]
        del file["entry/data/data"]
        file["entry/data/data"] = h5py.SoftLink(f"/{DETECTOR}/data")
        for n, frame in enumerate(counts):
            with h5py.File(folder / f"100%_{n}.h5", "w") as part:
                part["counts"] = frame
        plan, endless = h5py.h5p.create(h5py.h5p.DATASET_CREATE), h5py.h5s.UNLIMITED
        space = h5py.h5s.create_simple(counts.shape, (endless, *counts.shape[1:]))
        for n in range(1 if "%b" in stated else len(counts)):
            repeats = endless if "%b" in stated else 1, 1, 1, 1
            space.select_hyperslab((n, 0, 0, 0), repeats, block=(1, *counts.shape[1:]))
            whole = h5py.h5s.create_simple(counts.shape[1:])
            plan.set_virtual(space, stated.format(n).encode(), b"counts", whole)
        h5py.h5d.create(file[DETECTOR].id, b"data", h5py.h5t.py_create(counts.dtype), space, plan)
    return path, counts


NAMES = ["100%%_{}.h5", "/moved/away/100%%_{}.h5", "100%%_%b.h5"]


@pytest.mark.parametrize("stated", NAMES)
def test_sources_are_found_where_hdf5_finds_them(crystal_scan, tmp_path, stated):
    path, counts = split(crystal_scan[0], tmp_path, stated)
    scan = read_scan(path, configure())
    assert set(scan.files) == set(tmp_path.iterdir())
    assert np.array_equal(scan.exposures[4].totals()[1], counts[5].sum(axis=0))


def renamed(path):
    with h5py.File(path, "r+") as file:
        file.move("counts", "other")


def cut(path):
    path.write_bytes(path.read_bytes()[:3000])


def shortened(path):
    with h5py.File(path, "r+") as file:
        file["counts"] = file.pop("counts")[:100]


@pytest.mark.parametrize("stated", NAMES)
@pytest.mark.parametrize("harm", [renamed, cut, shortened, lambda path: path.unlink()])
def test_a_source_that_cannot_give_its_values_is_named(crystal_scan, tmp_path, stated, harm):
    path, _ = split(crystal_scan[0], tmp_path, stated)
    harm(tmp_path / "100%_5.h5")
    with pytest.raises(InputError, match=r"100%_5\.h5"):
        read_scan(path, configure())
