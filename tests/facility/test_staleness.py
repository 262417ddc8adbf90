"""No result is served once anything that changes its numbers has changed."""

import contextlib
import errno
import json
import shutil
import sqlite3

import h5py
import numpy as np
import pytest

import braggdip
from braggdip import InputError, Settings
from braggdip._helpers.errors import NotReadyError
from braggdip.configuration import configure
from braggdip.facility.archive.once import ensure_result
from braggdip.facility.archive.sweep import take_stock
from braggdip.pipeline import stages
from braggdip.pipeline.running import Runner

from helpers import ROOT, cli, run
from layouts import Counts, counts, write_frames, write_histogram

DATA = counts()
SETTINGS = Settings(phases=["Cu"], tilt_deg=Counts.tilt, flight_path_m=40, time_offset_us=0)


def angles_served(scan, results):
    summary, _ = ensure_result(scan, results, configure(SETTINGS), Runner())
    return braggdip.load_result(summary.result).spectra.rotation_angle


def test_correcting_the_angles_in_folder_names_makes_a_new_result(tmp_path):
    for n, angle in enumerate(DATA.angles[:3]):
        write_frames(
            tmp_path / f"scan/Run_{n}_Ang_{angle + 20:g}", DATA.stack[n, :30], DATA.edges_us[:30]
        )
    assert angles_served(tmp_path / "scan", tmp_path / "results")[0] == 20
    (tmp_path / "scan/Run_0_Ang_20").rename(tmp_path / "scan/Run_0_Ang_0")
    assert angles_served(tmp_path / "scan", tmp_path / "results")[0] == 0


def test_a_linked_file_is_an_input(tmp_path):
    scan = write_histogram(tmp_path / "scan.h5", DATA.stack, DATA.angles + 20)
    with h5py.File(scan, "r+") as file, h5py.File(tmp_path / "motors.h5", "w") as motors:
        file.copy("entry/histogram/rot_angle", motors, "angles")
        del file["entry/histogram/rot_angle"]
        file["entry/histogram/rot_angle"] = h5py.ExternalLink("motors.h5", "angles")
    assert angles_served(scan, tmp_path / "results")[0] == 20
    with h5py.File(tmp_path / "motors.h5", "r+") as motors:
        motors["angles"][...] = DATA.angles
    assert [
        one.status for one in take_stock([scan], tmp_path / "results", configure(SETTINGS))
    ] == ["due"]
    assert angles_served(scan, tmp_path / "results")[0] == 0


def test_a_scan_that_grows_after_it_was_opened_poisons_no_cache(tmp_path):
    scan = write_histogram(tmp_path / "scan.h5", DATA.stack[:5], DATA.angles[:5])
    opened = stages.read_scan(scan, SETTINGS)
    write_histogram(scan, DATA.stack, DATA.angles)
    with pytest.raises(NotReadyError, match="changed while it was read"):
        stages.reduce_scan(opened)
    assert len(braggdip.process(scan, settings=SETTINGS).spectra.beam) == 8


@pytest.mark.parametrize("number", [errno.EACCES, errno.EIO, errno.ESTALE])
def test_a_failure_of_the_system_is_not_remembered(tmp_path, monkeypatch, number):
    def failing(*_, **__):
        raise OSError(number, "the storage failed")

    scan = write_histogram(tmp_path / "scan.h5", DATA.stack, DATA.angles)
    with monkeypatch.context() as patch, pytest.raises(InputError):  # noqa: PT012
        patch.setattr(h5py, "File", failing)
        angles_served(scan, tmp_path / "results")
    assert [
        one.status for one in take_stock([scan], tmp_path / "results", configure(SETTINGS))
    ] == ["due"]


def test_a_repeat_says_what_differs(tmp_path):
    for n, angle in enumerate(DATA.angles):
        write_frames(tmp_path / f"scan/Ang_{angle:g}", DATA.stack[n, :120], DATA.edges_us[:120])
    braggdip.process(tmp_path / "scan", out=tmp_path / "result.nxs", settings=SETTINGS)
    repeat = "reprocess", "--repeat", tmp_path / "result.nxs", "--direct"
    (tmp_path / "scan/Ang_95").rename(tmp_path / "scan/Ang_96")
    assert "its angles have changed" in cli(*repeat)[1]
    shutil.rmtree(tmp_path / "scan/Ang_96")
    code, output = cli(*repeat)
    assert code == 1
    assert "angles went from '8 from 0° to 320°' to '7 from" in output
    assert "Ang_95/run_Spectra.txt is gone" in output


def test_a_new_result_says_how_the_cells_changed(crystal_scan, tmp_path):
    for path_m in (40, 40.08):
        settings = Settings(phases=["Cu"], flight_path_m=path_m)
        summary, _ = ensure_result(crystal_scan[0], tmp_path, configure(settings), Runner())
    assert "their cells changed by at most 2.0e-03" in summary.movement


def test_numbers_change_only_with_the_version(polycrystal):
    """Sweeps reprocess by the version. If this fails, raise it and record the printed numbers."""
    grains = sorted(polycrystal[0].grains, key=lambda grain: grain.euler_angles[0])
    now = {
        name: np.round([getattr(grain, name) for grain in grains], 7).tolist()
        for name in ("euler_angles", "cell_lengths", "position", "orientation_errors")
    }
    print(json.dumps({braggdip.__version__: now}))
    recorded = json.loads((ROOT / "tests/data/numbers.json").read_text()).get(braggdip.__version__)
    assert recorded, "this version has no numbers yet"
    # A fraction of the stated errors, which leaves room for another processor's rounding.
    limits = {
        "euler_angles": 5e-4,
        "cell_lengths": 2e-5,
        "position": 0.01,
        "orientation_errors": 1e-4,
    }
    for name, limit in limits.items():
        assert np.array(now[name]) == pytest.approx(np.array(recorded[name]), abs=limit)


@pytest.mark.slow
def test_a_prefect_database_of_another_version_is_explained(crystal_scan, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "prefect.db")) as database, database:
        database.execute("create table alembic_version (version_num text)")
        database.execute("insert into alembic_version values ('fedcba987654')")
    arguments = "process", crystal_scan[0], "--out", tmp_path / "result.nxs"
    done = run("braggdip", *arguments, env={"PREFECT_HOME": str(tmp_path)})
    assert done.returncode == 1
    assert "of another Prefect" in done.stderr
    assert done.stderr.count("\n") == 1
