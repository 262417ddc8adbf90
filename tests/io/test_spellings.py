"""Every legal way of storing one histogram in NeXus gives the same counts and the same grain."""

import h5py
import hdf5plugin
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import braggdip
from braggdip.configuration import configure
from braggdip.io.assemble import read_scan
from braggdip.io.counts import Binning

from helpers import assert_found
from layouts import (
    Counts,
    counts,
    field,
    group,
    log,
)

DATA = counts()
TIME_AXES = [("us", 1), ("microseconds", 1), ("µs", 1), ("ns", 1e3), ("ms", 1e-3), ("Second", 1e-6)]
WAVELENGTH_AXES = [("Å", 1), ("angstrom", 1), ("Angstroms", 1), ("nm", 0.1)]
FILTERS = [
    {}, {"compression": "gzip", "shuffle": True}, {"compression": "lzf"}, {"fletcher32": True},
    hdf5plugin.Bitshuffle(), hdf5plugin.Zstd(), hdf5plugin.Blosc(),
]  # fmt: skip


def write_spelled(folder, pick):
    """The same scan, with every choice that NeXus leaves open made by `pick`."""
    text = pick([str, lambda words: np.bytes_(words.encode())])
    order, frames = pick("permute", 4), pick("permute", 9)
    cube = np.r_[[DATA.flat], DATA.stack][frames].transpose(order)
    cube = cube.astype(pick(["<u2", ">u2", "<i4", ">i8", "<f4", ">f8"]))
    with h5py.File(folder / "scan.nxs", "w") as file:
        group(file, "notes", "NXentry")
        entry = group(file, pick(["entry", "raw_data_1", "scan 7"]), text("NXentry"))
        instrument = group(entry, pick(["instrument", "BL"]), text("NXinstrument"))
        detector = group(instrument, pick(["detector", "mcp"]), text("NXdetector"))
        metre, per_metre = pick([("m", 1), ("metres", 1), ("mm", 1e3)])
        group(instrument, "a moderator without a place", "NXmoderator")
        source = group(instrument, "upstream", pick(["NXsource", "NXmoderator"]))
        upstream, downstream = pick([(-39.5, 0.5), (39.5, 0.5), (0, 40), (2, 42), (-50, -10)])
        field(source, "distance", upstream * per_metre, units=text(metre))
        field(detector, "distance", [downstream], units="m")
        keys = np.r_[1, np.zeros(8, int)][frames]
        if pick([False, True]):
            log(detector, "image_key", np.arange(9), keys)
        else:
            detector["image_key"] = keys

        units, factor = pick(TIME_AXES + WAVELENGTH_AXES)
        is_time = (units, factor) in TIME_AXES
        edges = (DATA.edges_us if is_time else DATA.wavelengths) * factor
        names = [
            pick(["rotation_angle", "omega", "a"]),
            pick(["time_of_flight", "tof", "t"]) if is_time else "wavelength",
            "y",
            "x",
        ]
        data = group(entry, pick(["data", "plot"]), text("NXdata"))

        def scaled(name, values, **attributes):
            offset, factor = pick([(0, 1), (values[0] / 2, 1), (0, 0.25), (-3.0, 4)])
            if (offset, factor) != (0, 1):
                data[f"{name}_offset"], data[f"{name}_scaling_factor"] = offset, factor
            return field(data, name, values / factor - offset, **attributes)

        scaled(names[1], pick([edges, (edges[1:] + edges[:-1]) / 2]), units=text(units))
        for name in "xy":
            scaled(name, DATA.offsets_mm / 1e3, units="m")
        units, factor = pick(
            [("deg", 1), ("Degrees", 1), ("rad", np.pi / 180), ("radian", np.pi / 180)]
        )
        sign = pick([1, -1])
        turn = scaled(names[0], sign * factor * np.r_[0, DATA.angles][frames], units=text(units))
        sample = group(entry, "specimen", text("NXsample"))
        lean = field(
            sample, "lean", Counts.tilt, units="deg", vector=(2, 0, 0), depends_on=text(".")
        )
        field(sample, "beam", np.nan, vector=(0, 0, 1))
        field(sample, "idle", 0.0, transformation_type="translation", depends_on="beam")
        field(sample, "far", downstream, units="m", vector=(0, 0, 1), depends_on=".")
        group(sample, "laboratory", "NXcoordinate_system")["x"] = [1.0, 0, 0]
        lean.attrs["depends_on"] = text(pick([".", "beam", "idle", "far", "laboratory"]))
        turn.attrs.update(
            transformation_type=text("rotation"), vector=(0, sign, 0), depends_on=text(lean.name)
        )
        sample["depends_on"] = text(pick([turn.name, f"../{data.name.split('/')[-1]}/{names[0]}"]))

        signal, link = pick(["data", "counts", "I"]), pick(["hard", "soft", "external", "virtual"])
        with h5py.File(folder / "counts.h5", "w") as other:
            holder = detector if link in ("hard", "soft") else other
            if prefix := pick(["", f"{signal}_"]):
                cube = (2 * cube + 6).astype(cube.dtype)
                data[f"{prefix}offset"], data[f"{prefix}scaling_factor"] = -6, 0.5
            stored = holder.create_dataset("data", data=cube, **pick(FILTERS))
            if link == "virtual":
                layout = h5py.VirtualLayout(cube.shape, cube.dtype)
                layout[...] = h5py.VirtualSource("counts.h5", "data", cube.shape)
                data.create_virtual_dataset(signal, layout)
            else:
                links = {
                    "hard": stored,
                    "soft": h5py.SoftLink(stored.name),
                    "external": h5py.ExternalLink("counts.h5", "data"),
                }
                data[signal] = links[link]
            axes = [names[n] for n in order]
            if link in ("hard", "soft") and pick([True, False]):
                stored.attrs.update(signal=1, axes=text(":".join(axes)))
            else:
                data.attrs.update(signal=text(signal), axes=[text(name) for name in axes])
    return folder / "scan.nxs"


@pytest.fixture(scope="module")
def plain_grain(tmp_path_factory):
    path = write_spelled(
        tmp_path_factory.mktemp("plain"), lambda options, n=0: list(range(n)) or options[0]
    )
    result = braggdip.process(path, "Cu")
    assert np.abs(result.grains[0].strain).max() < 6e-4
    return assert_found(result, DATA.truth, 0.05)[0]


@pytest.mark.slow
@settings(max_examples=40)
@given(random=st.randoms(use_true_random=True))
def test_any_legal_spelling_gives_the_same_grain(tmp_path_factory, plain_grain, random):
    def pick(options, n=0):
        return random.sample(range(n), n) if n else random.choice(options)

    (grain,) = braggdip.process(
        write_spelled(tmp_path_factory.mktemp("spelled"), pick), "Cu"
    ).grains
    assert grain.ub_matrix == pytest.approx(plain_grain.ub_matrix, abs=2e-5)


@pytest.mark.parametrize("packing", FILTERS)
@pytest.mark.parametrize("dtype", ["<u2", ">u4", "<f8"])
def test_large_chunks_are_unpacked_exactly(tmp_path, packing, dtype):
    cube = np.random.default_rng(0).poisson(9, (2, 37, 70, 61)).astype(dtype)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        data = group(
            group(file, "entry", "NXentry"),
            "data",
            "NXdata",
            signal="n",
            axes=["phi", "wavelength", "y", "x"],
        )
        field(data, "phi", [0, 9], units="deg")
        field(data, "wavelength", np.linspace(1, 4, 38), units="Å")
        data.create_dataset("n", cube.shape, dtype, chunks=(1, 19, 45, 43), **packing)[:, :19] = (
            cube[:, :19]
        )
    cube[:, 19:] = 0  # never written
    good = np.random.default_rng(1).random((70, 61)) > 0.1
    expected = (
        np.pad(cube[1] * good, ((0, 0), (0, 2), (0, 2))).reshape(37, 24, 3, 21, 3).sum(axis=(2, 4))
    )
    assert np.array_equal(
        read_scan(tmp_path / "scan.h5", configure()).exposures[1].binned(Binning(3, good)), expected
    )
