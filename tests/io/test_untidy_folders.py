"""Folders as people leave them: with something missing, doubled, nested or beside the point."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import braggdip
from braggdip import InputError, Settings
from braggdip.configuration import configure
from braggdip.facility.archive.discovery import Finder
from braggdip.io.assemble import read_scan
from braggdip.io.growing import GrowingScan

from helpers import assert_found
from layouts import counts, write_frames, write_histogram

DATA = counts()
FEW, STARTS = DATA.stack[:, :20].astype("u2"), DATA.edges_us[:20]
GIVEN = Settings(flight_path_m=40, time_offset_us=0, tilt_deg=DATA.tilt)


def opened(path, **more):
    return read_scan(path, configure(GIVEN.model_copy(update=more)))


@pytest.fixture
def scan(tmp_path):
    for n in range(3):
        write_frames(tmp_path / f"data/scan/s_{30 * n}deg", FEW[n], STARTS)
    return tmp_path / "data/scan"


def assert_whole(folder, *told):
    scan = opened(folder)
    assert scan.instrument.angles_deg.tolist() == [0, 30, 60]
    assert np.array_equal(scan.exposures[1].totals()[0], FEW[1].sum(axis=(1, 2)))
    assert len(scan.warnings) == len(told), scan.warnings
    assert all(part in warning for part, warning in zip(told, scan.warnings, strict=True))
    assert Finder(folder.parent / "results", GIVEN).find([folder.parent]) == [folder]
    assert len(GrowingScan(folder, configure(GIVEN)).so_far().exposures) == 3
    return scan


@pytest.mark.parametrize("sizes", [[20], [12, 8]])
@pytest.mark.parametrize("name", ["stack_{}.tif", "cube_{}.fits.gz"])
def test_the_frames_may_be_pages(scan, name, sizes):
    for frame in scan.glob("s_30deg/*.tif"):
        frame.unlink()
    for n, part in enumerate(np.split(FEW[1], np.cumsum(sizes)[:-1])):
        path = scan / "s_30deg" / name.format(n)
        if "fits" in name:
            fits.writeto(path, part)
        else:
            tifffile.imwrite(path, part, photometric="minisblack")
    assert_whole(scan)


@pytest.mark.parametrize("spare", ["run_00017 (1).tif", "preview.tif", "mask_0.fits"])
def test_a_spare_image_is_named_and_hides_no_missing_frame(scan, spare):
    shutil.copy(scan / "s_30deg/run_00017.tif", scan / "s_30deg" / spare)
    assert_whole(scan, f"In s_30deg, not taken as frames: {spare}")
    (scan / "s_30deg/run_00002.tif").unlink()
    with pytest.raises(InputError, match=r"s_30deg: .* 1 are missing; no number 2;"):
        opened(scan)


def test_frames_that_are_not_numbered_in_a_row_or_are_of_two_runs(scan):
    (scan / "s_0deg/run_00002.tif").rename(scan / "s_0deg/run_00020.tif")
    assert_whole(scan, "s_0deg are not numbered in a row: no number 2")
    for frame in list(scan.glob("s_60deg/*.tif")):
        shutil.copy(frame, frame.with_name(f"other_{frame.name}"))
    with pytest.raises(InputError, match="20 too many; more than one number 0, 1"):
        opened(scan)


def test_an_angle_without_frames_a_copy_and_previews_are_named(scan):
    (scan / "s_90deg").mkdir()
    (scan / "notes").mkdir()
    shutil.copytree(scan / "s_30deg", scan / "s_30deg - Copy")
    shutil.copytree(scan / "s_30deg", scan / "previews", ignore=shutil.ignore_patterns("*.txt"))
    assert_whole(scan, "copies: s_30deg - Copy", "no _Spectra.txt: previews", "found in s_90deg")


def test_open_beams_darks_and_angles_may_hold_runs(scan):
    for name in ("OB/Run_1", "OB/Run_2", "dark/Run_3"):
        write_frames(scan / name, FEW[4], STARTS)
    (scan / "s_30deg").rename(scan / "moving")
    (scan / "s_30deg").mkdir()
    (scan / "moving").rename(scan / "s_30deg/Run_4")
    found = assert_whole(scan)
    assert (len(found.open_beams), len(found.darks)) == (2, 1)


def test_a_sample_may_be_named_like_a_dark(tmp_path):
    for n, name in enumerate(["DC04_1", "DC04_2", "DC04_3", "OB"]):
        write_frames(tmp_path / name, FEW[n], STARTS)
    (tmp_path / "angles.csv").write_text("angle\n0\n30\n60\n")
    found = opened(tmp_path)
    assert (len(found.exposures), len(found.open_beams), len(found.darks)) == (3, 1, 0)


def test_a_result_or_a_mask_does_not_hide_the_frames(scan, polycrystal):
    shutil.copy(polycrystal[1], scan / "result.nxs")
    with h5py.File(scan / "mask.h5", "w") as file:
        file["mask"] = np.zeros((3, 3))
    assert_whole(scan)


def test_a_folder_of_nexus_files_with_others_among_them(tmp_path, polycrystal):
    (scan := tmp_path / "data/scan/open_beam").mkdir(parents=True)
    write_histogram(scan / "run_9.h5", FEW[5:6], [0], edges_us=DATA.edges_us[:21])
    for n in range(3):
        path = scan.parent / f"run_{n}.h5"
        write_histogram(path, FEW[n : n + 1], [30 * n], edges_us=DATA.edges_us[:21])
    shutil.copy(path, scan.parent / "run_2 (1).h5")
    shutil.copy(polycrystal[1], scan.parent / "a_result.nxs")
    h5py.File(scan.parent / "run_3.h5", "w").close()
    found = assert_whole(scan.parent, "copies: run_2 (1).h5", "no counts were found in them: run_3")
    assert len(found.open_beams) == 1


@pytest.mark.parametrize("closed", ["lost+found", "open_beam"])
def test_a_subfolder_that_is_closed_to_us_hides_no_nexus_file(tmp_path, monkeypatch, closed):
    (tmp_path / "data/scan" / closed).mkdir(parents=True)
    for n in range(3):
        path = tmp_path / f"data/scan/run_{n}.h5"
        write_histogram(path, FEW[n : n + 1], [30 * n], edges_us=DATA.edges_us[:21])

    def iterdir(folder, listing=Path.iterdir):  # no mode keeps out root, as whom CI runs
        if folder.name == closed:
            raise PermissionError(13, "Permission denied", str(folder))
        return listing(folder)

    monkeypatch.setattr(Path, "iterdir", iterdir)
    assert_whole(path.parent, *["open_beam was not used"] * (closed == "open_beam"))


def test_a_folder_of_raw_files_names_their_format(tmp_path):
    (tmp_path / "run.tpx3").write_bytes(b"TPX3")
    with pytest.raises(InputError, match=r"run\.tpx3: this is raw Timepix3"):
        opened(tmp_path)


@pytest.mark.slow
def test_undefined_pixels_make_no_dips_and_are_counted(tmp_path):
    write_frames(tmp_path / "OB", DATA.flat, DATA.edges_us[:-1], suffix=".fits")
    for angle, cube in zip(DATA.angles, DATA.stack.copy(), strict=True):
        cube[150:153, 1] = 32767 if angle == 95 else cube[150:153, 1]
        folder = write_frames(
            tmp_path / f"s_{angle:g}deg", cube, DATA.edges_us[:-1], suffix=".fits"
        )
        for n in range(150, 153):
            fits.setval(folder / f"run_{n:05d}.fits", "BLANK", value=32767)
    result = braggdip.process(tmp_path, "Cu", settings=GIVEN)
    assert_found(result, DATA.truth, degrees=0.05)
    assert any(warning.startswith("9 counts at 95° are marked") for warning in result.warnings)
    assert result.quality.explained > 0.85
