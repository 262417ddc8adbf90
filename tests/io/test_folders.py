"""Folders of frames, their run files, and the tables that give their angles."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from braggdip import InputError, Settings
from braggdip.configuration import configure
from braggdip.io.angles import read_angles
from braggdip.io.assemble import read_scan

from layouts import counts, group, write_frames, write_run

DATA = counts()
FEW, STARTS = DATA.stack[:, :20], DATA.edges_us[:20]
FRAMES_LOG = "entry/DASlogs/BL10:Exp:IM:ImageFilePath"


def opened(path, **given):
    return read_scan(path, configure(Settings(flight_path_m=40, **given)))


@given(
    order=st.permutations(range(7)),
    form=st.sampled_from(["rod_{0:.4f}_{1:03d}", "s_{0:g}", "a{0:g}_run{2}"]),
)
def test_a_log_meets_its_folders_by_index(tmp_path_factory, order, form):
    angles = 12.5 + 45 * np.array(order)
    path = tmp_path_factory.mktemp("log") / "log.txt"
    path.write_text("".join(f"Mon,Projection,{n},angle:{a}\n" for n, a in enumerate(angles)))
    by_name = {form.format(angle, n, 8120 + n): angle for n, angle in enumerate(angles)}
    names = sorted(by_name)
    assert read_angles(path, 7, names)[0].tolist() == [by_name[name] for name in names]


@pytest.mark.parametrize(
    "text", ["0.0,30.5,61\n", "0 30.5 61", "0;30,5;61", "angle\n0\n30.5\n61\nTotal 91.5\n"]
)
def test_angles_on_one_line_or_above_a_total(tmp_path, text):
    (tmp_path / "angles.txt").write_text(text)
    assert read_angles(tmp_path / "angles.txt", 3, [])[0].tolist() == [0, 30.5, 61]


def test_names_that_are_blank_or_repeated_pair_nothing_in_silence(tmp_path):
    (path := tmp_path / "angles.csv").write_text("folder,angle\n-,-\n,0\n,30\n")
    assert read_angles(path, 2, ["a", "b"])[0].tolist() == [0, 30]
    path.write_text("folder,angle\na,0\na,30\nb,60\n")
    with pytest.raises(InputError, match="2 rows fit 'a'"):
        read_angles(path, 2, ["a", "b"])


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#WERT!", "#NAME?"])
@pytest.mark.parametrize("line", [2, 3, 4])
def test_a_failed_formula_is_no_comment(tmp_path, cell, line):
    rows = ["angle", "0", "30", "60"]
    rows[line - 1] = cell
    (tmp_path / "angles.csv").write_text("\n".join(rows))
    with pytest.raises(InputError, match=f"line {line} "):
        read_angles(tmp_path / "angles.csv", 2, [])


def test_dark_folders_are_darks_and_frames_warn_of_the_delay(tmp_path):
    for n, name in enumerate(["Dark_Before", "Flat_After", "dark_2", "s_0deg", "s_40deg"]):
        write_frames(tmp_path / "scan" / name, FEW[n], STARTS)
    scan = opened(tmp_path / "scan", tilt_deg=0)
    assert [len(some) for some in (scan.exposures, scan.open_beams, scan.darks)] == [2, 1, 2]
    assert "detector's delay" in scan.warnings[0]
    assert not opened(tmp_path / "scan", tilt_deg=0, time_offset_us=0).warnings


@pytest.mark.parametrize("late_us", [0, 900])
def test_frame_headers_are_checked_against_the_time_table(tmp_path, late_us):
    folder = write_frames(tmp_path / "run", FEW[0], STARTS, suffix=".fits")
    for frame, start in zip(sorted(folder.glob("*.fits")), STARTS, strict=True):
        fits.setval(frame, "TOF", value=(start + late_us) / 1e6)
    assert len(opened(folder, time_offset_us=0).warnings) == bool(late_us)


def test_linked_runs_with_other_logs_find_their_frames(tmp_path):
    gathered = tmp_path / "shared/scan"
    gathered.mkdir(parents=True)
    for n in range(3):
        real = write_run(tmp_path, "nexus", n, DATA.stack[n], 30.0 * n) / f"VENUS_{n}.nxs.h5"
        (gathered / real.name).symlink_to(real)
    with h5py.File(real, "r+") as file:
        del file[FRAMES_LOG]
        older = group(file, FRAMES_LOG.replace("ImageFile", "ConfigTpxFile"), "NXlog")
        older["value"] = np.array([[b"/SNS/VENUS/IPTS-1/images/Run_2"]])
        first, width = DATA.edges_us[0] - 3000, np.diff(DATA.edges_us)[0]
        for name, value in {"Start": first, "BinSize": width, "Size": 400}.items():
            group(file, f"entry/DASlogs/BL10:Det:T1:TS{name}_RBV", "NXlog")["value"] = [value]
    (tmp_path / "images/Run_2/run_Spectra.txt").unlink()
    scan = opened(gathered, tilt_deg=0)
    assert scan.instrument.angles_deg.tolist() == [0, 30, 60]
    assert scan.exposures[2].totals()[0].tolist() == DATA.stack[2].sum(axis=(1, 2)).tolist()
    assert not scan.warnings
