"""Scans as facilities write them, and the traps that have caught other readers."""

import h5py
import numpy as np
import pytest

import braggdip
from braggdip import InputError, Settings
from braggdip.configuration import configure
from braggdip.io.assemble import read_scan
from braggdip.io.counts import Binning
from braggdip.pipeline import stages

from helpers import ROOT, assert_found, cli, run
from layouts import (
    Counts,
    counts,
    field,
    group,
    histogram,
    write_events,
    write_frames,
    write_histogram,
    write_run,
)

DATA = counts()
GEOMETRY = {"tilt_deg": Counts.tilt, "flight_path_m": Counts.flight_path}
TOLERANCE = 0.05


def check(path, **given):
    result = braggdip.process(path, "Cu", settings=Settings(**{"tilt_deg": Counts.tilt} | given))
    assert_found(result, DATA.truth, TOLERANCE)
    assert np.abs(result.grains[0].strain).max() < 6e-4
    return result


def spectra_of(path, **given):
    scan = read_scan(path, configure(Settings(**given)))
    whole = Binning(99, np.ones(scan.instrument.pixels.shape, bool))
    return scan, np.array([exposure.binned(whole).ravel() for exposure in scan.exposures])


def test_histograms_with_a_time_offset_and_an_open_beam_in_another_file(tmp_path):
    scan = write_histogram(tmp_path / "scan.h5", DATA.stack, DATA.angles, offset_us=2500)
    result = check(scan, open_beam=write_histogram(tmp_path / "flat.h5", DATA.flat[None], [0]))
    assert result.spectra.rotation_angle.tolist() == DATA.angles.tolist()  # and not summed
    assert result.provenance.values["time_offset_us"].value == "2500"


def test_one_file_per_angle(tmp_path):
    for n, (cube, angle) in enumerate(zip(DATA.stack, DATA.angles, strict=True)):
        write_histogram(tmp_path / f"run_{n + 6}.h5", cube[None], [angle])
    check(tmp_path)


def test_one_entry_per_angle(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        for n, (cube, angle) in enumerate(zip(DATA.stack, DATA.angles, strict=True)):
            histogram(file, cube[None], [angle], f"entry{n}")
    check(tmp_path / "scan.h5")


def test_several_whole_scans_need_a_choice(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        histogram(file, DATA.stack[::-1], DATA.angles, "first")
        histogram(file, DATA.stack, DATA.angles, "second")
    with pytest.raises(InputError, match=r"/first, /second.*entry setting"):
        check(path)
    check(path, entry="second")


def test_darks_and_open_beams_before_and_after(tmp_path):
    dark = np.random.default_rng(0).poisson(20, (12, *DATA.flat.shape))
    cubes = np.r_[[DATA.flat], DATA.stack, [DATA.flat, 0 * DATA.flat, 0 * DATA.flat]] + dark
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        entry = histogram(file, cubes, np.r_[0, DATA.angles, 0, 0, 0])
        entry["histogram/image_key"] = [1, *[0] * 8, 1, 2, 2]
    assert np.quantile(check(tmp_path / "scan.h5").dips.depth, 0.9) > 0.25


def test_paths_named_in_the_settings(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["a/n"], file["b/t"], file["b/w"] = DATA.stack.T, DATA.edges_us / 1e3, DATA.angles
    names = {
        "counts_path": "/a/n",
        "time_path": "/b/t",
        "angle_path": "/b/w",
        "dimensions": ["column", "row", "time", "frame"],
    }
    with pytest.raises(InputError, match=r"/b/t has no units.*time_units"):
        check(tmp_path / "scan.h5", **names, **GEOMETRY)
    check(tmp_path / "scan.h5", **names, **GEOMETRY, time_units="ms", angle_units="deg")


def test_a_table_from_time_to_wavelength(tmp_path):
    bent = DATA.edges_us + 2000 * np.sin(np.linspace(0, 3, len(DATA.edges_us)))
    np.savetxt(
        tmp_path / "table.csv",
        np.c_[bent / 1e3, DATA.wavelengths],
        delimiter=",",
        header="tof_ms,wavelength",
    )
    check(
        write_histogram(tmp_path / "scan.h5", DATA.stack, DATA.angles, edges_us=bent),
        wavelength_table=tmp_path / "table.csv",
    )


def test_missing_angles_stored_as_zeros_are_refused_until_a_table_gives_them(tmp_path):
    scan = write_histogram(tmp_path / "scan.h5", DATA.stack, np.zeros(8))
    with pytest.raises(InputError, match=r"all 8 angles are 0°.*--angles"):
        check(scan)
    lines = [
        f"Sun Feb 10 00:22:04 2019  Projection: {n}  angle: {a}  Monitor 3: 45"
        for n, a in enumerate(DATA.angles)
    ]
    (tmp_path / "log.txt").write_text("\n".join(lines))
    check(scan, angles=tmp_path / "log.txt")


@pytest.mark.slow
@pytest.mark.parametrize(
    "quirk",
    [{}, {"origin": False}, {"shuffled": True}, {"moving": 3}, {"moving": 12, "idle_flag": True}],
    ids=str,
)
def test_events_are_split_by_the_rotation_log(tmp_path, quirk):
    path = write_events(tmp_path / "scan.nxs", DATA.stack, DATA.angles, **quirk)
    scan, spectra = spectra_of(path)
    assert scan.instrument.angles_deg.tolist() == DATA.angles.tolist()
    # Without a flag, the last pulse before a move cannot be trusted either.
    assert spectra.sum(axis=1) == pytest.approx(
        DATA.stack.sum(axis=(1, 2, 3)), rel=0.03 if quirk == {"moving": 3} else 2e-3
    )
    # The open beam's log has a single entry.
    check(path, open_beam=write_events(tmp_path / "flat.nxs", [DATA.flat], [0.0]))


@pytest.mark.parametrize("given", [{}, {"frame_start_us": 45_000}])
def test_events_that_arrive_in_the_next_frame_are_unwrapped(tmp_path, given):
    path = write_events(tmp_path / "scan.nxs", DATA.stack, DATA.angles, delay_us=40_000)
    result = check(path, time_offset_us=-40_000, **given)
    assert any("previous pulse" in warning for warning in result.warnings) == (not given)


@pytest.mark.slow
def test_venus_runs_with_their_time_offset_and_no_assumed_flight_path(tmp_path):
    for n, (cube, angle) in enumerate(zip(DATA.stack, DATA.angles, strict=True)):
        runs = write_run(tmp_path, "nexus", 97 + n, cube, angle)
    with pytest.raises(InputError, match=r"flight path.*--flight-path"):
        check(runs)
    code, shown = cli("inspect", runs)
    assert code == 0
    assert all(
        text in shown
        for text in ("VENUS", "rot4", "8 from 0° to 320°", "Missing", "--flight-path", "--tilt")
    )
    check(runs, open_beam=write_run(tmp_path, "flat", 90, DATA.flat, 0.0), **GEOMETRY)


@pytest.mark.slow
def test_mcp_windows_with_their_own_trigger_counts_leave_no_false_dips(tmp_path):
    kept = np.r_[0:150, 156:290, 295:400]
    window = np.searchsorted([150, 290], kept, "right")
    rng = np.random.default_rng(0)

    def exposed(cube, shares):
        cube = rng.binomial(cube[kept], np.array(shares)[window, None, None])
        cube[[149, 283]] += cube[[149, 283]] // 4
        return cube.astype(np.uint16)

    for n, (cube, angle) in enumerate(zip(DATA.stack, DATA.angles, strict=True)):
        name = f"Run_{n}_Ang_{angle:03.0f}_000"
        write_frames(
            tmp_path / name,
            exposed(cube, [1, 0.7, 0.9]),
            DATA.edges_us[kept],
            triggers=[10**6, 700_000, 900_000],
        )
    write_frames(
        tmp_path / "OB_1",
        exposed(DATA.flat, [0.6, 1, 0.6]),
        DATA.edges_us[kept],
        suffix=".fits",
        triggers=[600_000, 10**6, 600_000],
    )
    (tmp_path / "OB_1" / "run_SummedImg.fits").write_text("skipped")
    result = check(tmp_path, **GEOMETRY)
    typical = np.median(result.patterns.transmission[0], axis=0)
    assert len(result.masked.gap_bins) == 4
    assert typical[np.r_[139:149, 151:161]].reshape(2, 10).mean(axis=1) == pytest.approx(
        1, abs=0.07
    )


@pytest.mark.parametrize("state", ["raw", "fractions", "named"])
def test_the_overlap_correction_is_made_once(tmp_path, state):
    true, triggers = np.full((40, 2, 2), 20.0), 1000
    raw = np.zeros_like(true)
    for n in range(40):
        raw[n] = np.round(true[n] * (1 - raw[:n].sum(axis=0) / triggers))
    stored = {
        "raw": raw.astype(np.uint16),
        "fractions": true.astype("f4") + 0.01,
        "named": true.astype(np.uint16),
    }[state]
    folder = write_frames(
        tmp_path / ("Corrected" if state == "named" else "run"),
        stored,
        1e4 + 100 * np.arange(40),
        triggers=[triggers],
    )
    assert raw[-1, 0, 0] < 10
    assert spectra_of(folder, flight_path_m=20)[1][0] / 4 == pytest.approx(true[:, 0, 0], abs=1.1)


@pytest.mark.parametrize(("marks", "first"), [("starts", 1e4), ("ends", 9900)])
def test_the_second_dialect_of_spectra_files(tmp_path, marks, first):
    folder = write_frames(
        tmp_path / "run", np.ones((20, 2, 2), np.uint16), 1e4 + 100 * np.arange(20), header=True
    )
    scan, _ = spectra_of(folder, flight_path_m=10, spectra_times=marks)
    assert scan.instrument.axis.edges[0] * 2527.78413 == pytest.approx(first)


def test_missing_frames_are_counted(tmp_path):
    starts = np.r_[np.arange(12), np.arange(40, 58)] * 10.24 + 9000
    folder = write_frames(tmp_path / "run", np.ones((30, 2, 2), np.uint16), starts)
    for frame in sorted(folder.glob("*.tif"))[2:]:
        frame.unlink()
    with pytest.raises(
        InputError, match=r"30 bins of 10\.24 µs in windows of 12 and 18.*28 are missing"
    ):
        spectra_of(folder)


@pytest.mark.slow
def test_a_facility_adds_a_reader_through_an_entry_point(tmp_path):
    np.savez(
        tmp_path / "scan.npz", counts=DATA.stack, angles=DATA.angles, wavelengths=DATA.wavelengths
    )
    manual = (ROOT / "docs/architecture.md").read_text()
    (tmp_path / "our_reader.py").write_text(manual.split("```python\n")[1].split("```")[0])
    (info := tmp_path / "ours-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: ours\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[braggdip.readers]\nnpz = our_reader:READER\n")
    arguments = (
        "process",
        tmp_path,
        "--results",
        tmp_path / "out",
        "--phase",
        "Cu",
        "--tilt",
        35.264,
        "--direct",
    )
    done = run("braggdip", *arguments, env={"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    assert_found(braggdip.load_result(next(tmp_path.glob("out/*.nxs"))), DATA.truth, TOLERANCE)


def test_a_wavelength_table_that_steps_back_between_sub_frames(tmp_path):
    picks = np.r_[0:140, [0] * 9, 130:270, [0] * 9, 260:400]
    edges_us = 15000 + 100.0 * np.arange(len(picks) + 1)
    lit = np.ones(len(picks), bool)
    lit[140:149] = lit[289:298] = False
    cubes = np.r_[[DATA.flat], DATA.stack][:, picks] * lit[:, None, None]
    write_histogram(tmp_path / "scan.h5", cubes[1:], DATA.angles, edges_us=edges_us)
    write_histogram(tmp_path / "flat.h5", cubes[:1], [0], edges_us=edges_us)
    rows = np.c_[edges_us[:-1], np.where(lit, DATA.wavelengths[picks], np.nan)]
    np.savetxt(tmp_path / "table.csv", rows, "%.7f", ",", header="tof (us),wavelength")
    result = check(
        tmp_path / "scan.h5",
        wavelength_table=tmp_path / "table.csv",
        open_beam=tmp_path / "flat.h5",
    )
    assert result.patterns.wavelength_edges[[0, -1]] == pytest.approx(DATA.wavelengths[[0, -1]])
    assert len(result.masked.gap_bins) >= 2


@pytest.mark.parametrize(
    "given",
    [{"flight_path_m": 41}, {"time_offset_us": 5}, {"time_bin_us": 9}, {"spectra_times": "ends"}],
)
def test_a_setting_without_effect_is_warned_of(tmp_path, given):
    with h5py.File(write_histogram(tmp_path / "scan.h5", DATA.stack, DATA.angles), "r+") as file:
        axis = file["entry/histogram/time_of_flight"]
        axis[...], axis.attrs["units"] = DATA.wavelengths, "angstrom"
    (warning,) = spectra_of(tmp_path / "scan.h5", tilt_deg=0, **given)[0].warnings
    assert warning.startswith(f"{next(iter(given))} was not used, since")


def test_a_detectors_angles_are_no_rotation(tmp_path):
    with h5py.File(tmp_path / "bank.nxs", "w") as file:
        entry = group(file, "entry", "NXentry", flight_path_m=40.0)
        data = group(entry, "data", "NXdata", signal="data", axes=["two_theta", "tof"])
        data["data"] = DATA.stack[:, :, 0, 0]
        field(data, "two_theta", DATA.angles, units="deg")
        field(data, "tof", DATA.edges_us, units="us")
    assert [one.shape for one in spectra_of(tmp_path / "bank.nxs")[0].exposures] == [(400, 1, 8)]


def test_hdf4_is_called_by_its_name(tmp_path):
    (tmp_path / "old.nxs").write_bytes(b"\x0e\x03\x13\x01" + bytes(999))
    with pytest.raises(InputError, match=r"an HDF4 file.* Convert"):
        spectra_of(tmp_path / "old.nxs")


def test_without_an_open_beam_the_binning_does_not_follow_the_angles(tmp_path):
    binnings = []
    for angles in (10, 90):
        cubes = np.random.default_rng(0).poisson(1.3, (angles, 20, 16, 16))
        path = write_histogram(
            tmp_path / "scan.h5", cubes, np.arange(angles), edges_us=DATA.edges_us[:21]
        )
        binnings.append(stages.reduce_scan(stages.read_scan(path)).dip_power.shape[1])
    assert binnings == [16, 16]
