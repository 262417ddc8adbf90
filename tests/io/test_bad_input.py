"""Bad input gets one clear error, or a result; never a traceback."""

import contextlib
import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import braggdip
from braggdip import InputError, Settings
from braggdip._helpers.errors import NotReadyError

from helpers import cli, held_open
from layouts import counts, replace, write_events, write_frames, write_histogram

DETECTOR, ROTATION = "entry/instrument/detector", "entry/sample/transformations/rotation_angle"


def with_counts(file, value):
    cube = file[f"{DETECTOR}/data"][()].astype(float)
    cube[3, 50] = value
    replace(file, f"{DETECTOR}/data", cube)


def remove(file, *paths):
    for path in paths:
        del file[path]


def as_tomography(file):
    remove(file, "entry/data", f"{DETECTOR}/time_of_flight")
    file["entry/definition"] = "NXtomo"


FAULTS = {
    "include infinite": lambda f: with_counts(f, np.inf),
    "infinite or negative values": lambda f: with_counts(f, -3),
    "link 'data' to .*which is missing": lambda f: replace(
        f, f"{DETECTOR}/data", h5py.ExternalLink("gone.h5", "data")
    ),
    "0 of its dimensions fit the 77 values": lambda f: replace(
        f, f"{DETECTOR}/time_of_flight", np.arange(77.0)
    ),
    "has 5 values for 16 frames": lambda f: replace(f, ROTATION, np.arange(5.0)),
    "all 15 angles are 3°": lambda f: replace(f, ROTATION, np.full(16, 3.0)),
    "rotation_angle has no units": lambda f: f[ROTATION].attrs.pop("units"),
    "'furlongs', which is no time": lambda f: f[f"{DETECTOR}/time_of_flight"].attrs.create(
        "units", "furlongs"
    ),
    "wavelengths come out as": lambda f: f[f"{DETECTOR}/time_of_flight"].attrs.create(
        "units", "ms"
    ),
    "does not ascend": lambda f: replace(
        f, f"{DETECTOR}/time_of_flight", np.r_[np.arange(600.0), 5]
    ),
    "chain that never ends": lambda f: f[ROTATION].attrs.create("depends_on", "rotation_angle"),
    "depends on .*nowhere, which is missing": lambda f: f[ROTATION].attrs.create(
        "depends_on", "nowhere"
    ),
    "flight path is not in the file": lambda f: remove(f, "entry/instrument/source"),
    "no counts with a time-of-flight": lambda f: remove(
        f, "entry/data", f"{DETECTOR}/time_of_flight"
    ),
    "NXtomo": as_tomography,
    "no frame shows the sample": lambda f: replace(f, f"{DETECTOR}/image_key", np.ones(16)),
    "pixels are over the limit": lambda f: replace(
        f, f"{DETECTOR}/data", None, shape=(16, 600, 10**5, 10**5), dtype="u2", chunks=(1, 1, 9, 9)
    ),
    "never filled": lambda f: replace(
        f, f"{DETECTOR}/data", None, shape=(16, 600, 4000, 4000), dtype="u2", chunks=(1, 1, 9, 9)
    ),
    "open beam holds no counts": lambda f: replace(
        f, f"{DETECTOR}/data", np.zeros((16, 600, 4, 4))
    ),
}


@pytest.fixture
def scan(crystal_scan, tmp_path):
    return shutil.copy(crystal_scan[0], tmp_path / "scan.nxs")


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_scan_is_refused_by_name(scan, cause):
    with h5py.File(scan, "r+") as file:
        FAULTS[cause](file)
    with pytest.raises(InputError, match=rf"scan\.nxs: .*{cause}"):
        braggdip.process(scan, "Cu", out=scan.with_name("result.nxs"))
    assert [path.name for path in scan.parent.iterdir()] == ["scan.nxs"]


@pytest.mark.parametrize("share", [0, 0.001, 0.6])
def test_the_command_prints_one_line_for_a_file_cut_short(scan, share):
    scan.write_bytes(scan.read_bytes()[: int(share * scan.stat().st_size)])
    code, output = cli("process", scan, "--phase", "Cu", "--out", scan.with_name("result.nxs"))
    assert code == 1
    assert output.startswith(f"Error: {scan}: the file is {'damaged or cut' if share else 'empty'}")
    assert output.count("\n") == 1


def test_a_run_announced_before_its_file_is_there_is_only_not_ready(tmp_path):
    with pytest.raises(NotReadyError, match="no such file"):
        braggdip.process(tmp_path / "late.nxs", "Cu")


def test_a_file_locked_by_its_writer_is_only_not_ready(scan):
    with held_open(scan), pytest.raises(NotReadyError, match="locked"):
        braggdip.process(scan, "Cu")


def test_an_open_beam_on_other_bins(scan, tmp_path):
    flat = write_histogram(tmp_path / "flat.h5", counts().flat[None], [0])
    with pytest.raises(InputError, match=r"flat\.h5: the open beam is on other time bins"):
        braggdip.process(scan, "Cu", settings=Settings(open_beam=flat))


def test_a_missing_virtual_source_is_not_read_as_zeros(scan):
    layout = h5py.VirtualLayout((16, 600, 4, 4), "u2")
    layout[...] = h5py.VirtualSource("gone.h5", "data", layout.shape)
    with h5py.File(scan, "r+") as file:
        del file[f"{DETECTOR}/data"]
        file[DETECTOR].create_virtual_dataset("data", layout)
    with pytest.raises(InputError, match=r"gone\.h5, which is missing"):
        braggdip.process(scan, "Cu")


def test_an_input_is_never_overwritten(scan, tmp_path):
    before = scan.read_bytes()
    (tmp_path / "alias.nxs").symlink_to(scan)
    with pytest.raises(InputError, match="one of the inputs"):
        braggdip.process(tmp_path / "alias.nxs", "Cu", out=scan)
    assert cli("simulate", "--out", scan)[0] == 1
    assert scan.read_bytes() == before


@pytest.fixture(scope="module")
def originals(tmp_path_factory, crystal_scan):
    folder, data = tmp_path_factory.mktemp("originals"), counts()
    shutil.copy(crystal_scan[0], folder / "stack.nxs")
    write_events(folder / "events.nxs", data.stack[:3] // 8, data.angles)
    for n in range(2):
        write_frames(
            folder / "frames" / f"Ang_{n}",
            data.stack[n, :20],
            data.edges_us[:20],
            triggers=[9000],
            suffix=[".tif", ".fits"][n],
        )
    (folder / "phase.cif").write_text(braggdip.load_phase("Cu").as_cif())
    (folder / "angles.csv").write_text("folder,angle\nAng_0,0\nAng_1,40.5\n")
    (folder / "settings.toml").write_text(
        'flight_path_m = 40\nphases = ["phase.cif"]\ncache_gb = 0\n'
    )
    return folder


VICTIMS = {
    "stack.nxs": "stack.nxs",
    "events.nxs": "events.nxs",
    "phase.cif": "stack.nxs",
    "settings.toml": "frames",
    "angles.csv": "frames",
    "frames/Ang_0/run_Spectra.txt": "frames",
    "frames/Ang_1/run_ShutterCount.txt": "frames",
    "frames/Ang_0/run_00003.tif": "frames",
    "frames/Ang_1/run_00018.fits": "frames",
}


@pytest.mark.slow
@pytest.mark.parametrize("victim", VICTIMS)
@settings(max_examples=12)
@given(random=st.randoms(use_true_random=True))
def test_random_damage_gives_a_result_or_our_own_error(originals, victim, random):
    whole = (originals / victim).read_bytes()
    damaged = bytearray(whole[: random.randrange(len(whole))] if random.random() < 0.2 else whole)
    for _ in range(random.choice([1, 3, 20]) if damaged else 0):
        # Structure lies mostly at the start.
        damaged[random.randrange(min(len(damaged), random.choice([12_000, 10**9])))] = (
            random.choice([0, 255, *b"9-.,e\n"])
        )
    (originals / victim).write_bytes(damaged)
    angles = ["--angles", originals / "angles.csv"] * (VICTIMS[victim] == "frames")
    try:
        code, output = cli(
            "process", originals / VICTIMS[victim], "--settings", originals / "settings.toml",
            *angles, "--out", originals / "result.nxs", "--direct",
        )  # fmt: skip
    finally:
        (originals / victim).write_bytes(whole)
        with contextlib.suppress(FileNotFoundError):
            (originals / "result.nxs").unlink()
    assert (code, "Result:" in output) == (0, True) or (code, output.count("\n"), output[:6]) == (
        1,
        1,
        "Error:",
    )


@pytest.mark.parametrize(
    ("name", "start", "told"),
    [
        ("run.dat", b"TPX3\0\0\x08\0", "raw Timepix3 data. Convert"),
        ("run.nxs", b"\x0e\x03\x13\x01", "HDF4.*h4toh5"),
        ("run.nxs.gz", b"\x1f\x8b\x08", "Unpack"),
        ("run.tar", bytes(257) + b"ustar", "Unpack"),
        ("run.tif", b"II*\0", "a TIFF image. Give the folder"),
        ("run.nxs", b"version https://git-lfs", "git lfs pull"),
        ("IMAT01.raw", b"\0\0\1", "Mantid"),
        ("run.nxs", b"1.5 0.7\n" * 99, "text.*braggdip spectrum"),
        ("run.nxs", b"\1\2\3", "not HDF5, nor any format"),
    ],
)
def test_another_format_is_named_and_not_called_damaged(tmp_path, name, start, told):
    (path := tmp_path / name).write_bytes(start + bytes(900))
    with pytest.raises(InputError, match=told) as raised:
        braggdip.process(path, "Cu")
    assert "damaged" not in raised.value.cause
    assert "again" not in raised.value.cure


def test_an_intact_file_that_we_cannot_follow_is_not_called_damaged(scan):
    with h5py.File(scan, "r+") as file:
        file["entry"].attrs["flight_path_m"] = "far"
    with pytest.raises(InputError, match=r"a form that was not expected .*'far'"):
        braggdip.process(scan, "Cu")
    with h5py.File(scan, "r+") as file:
        options = {"compression": 40_000, "allow_unknown_filter": True, "chunks": (1, 600, 4, 4)}
        replace(file, f"{DETECTOR}/data", None, shape=(16, 600, 4, 4), dtype="u2", **options)
        file[f"{DETECTOR}/data"].id.write_direct_chunk((0, 0, 0, 0), bytes(999))
        del file["entry/data"]
    with pytest.raises(InputError, match="filter 40000, which is not installed"):
        braggdip.process(scan, "Cu")
