"""The command's own words: options that do not go together, and tables for the eye."""

import re
import shutil
import socket

import numpy as np
import pytest

import braggdip
from braggdip.instrument.goniometer import beams_in_sample, tilted_turntable

from helpers import cli, random_rotation, run
from spectrum_samples import dips_along


@pytest.fixture(autouse=True)
def in_a_folder(crystal_scan, polycrystal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(crystal_scan[0], "scan.nxs")
    shutil.copy(polycrystal[1], "result.nxs")
    (tmp_path / "empty").mkdir()
    (tmp_path / "list.yaml").write_text("- Cu")
    (tmp_path / "stiff.toml").write_text("stiffness.Cu.young = 120")
    beams = beams_in_sample(tilted_turntable([0, 50, 130], 35)) @ random_rotation(4)
    for name, beam in zip("abc", beams, strict=True):
        np.savetxt(name, dips_along(beam, braggdip.load_phase("Cu"), 1.2), "%.4f")


REFUSALS = {
    "process scan.nxs": "not clear where the result should go",
    "process scan.nxs --out r.nxs --series": "a series has several results",
    "process scan.nxs --out empty --direct": "this is a folder",
    "process empty --results results --direct": "no scan was found there",
    "process scan.nxs --out r.nxs --settings list.yaml": "holds no keys and values",
    "process scan.nxs --out r.nxs --settings stiff.toml": "write the constants as c11 to c66",
    "calibrate scan.nxs --direct": "Give --phase",
    "calibrate scan.nxs --phase Mg --direct": "no grain",
    "serve --watch nowhere --results results": "no such folder",
    "serve --watch empty --results results --beamline BL_10": "not a valid name",
    "reprocess": "nothing to do",
    "reprocess empty --repeat result.nxs": "a repeat takes all from the result",
    "plan": "nothing to plan for",
    "plan --phase Cu --band 4 1": "the band",
    "compare result.nxs result.nxs --plot steps.docx": "its extension names no picture",
    "spectrum nowhere --phase Cu": "no such file",
    "spectrum a": "cannot show an unknown lattice",
    "spectrum scan.nxs --phase Cu": "it is a rotation scan",
    "orient a b c --phase Cu --angles 0,50": "2 angles for 3 files",
    "orient a b --phase Cu --angles 0,50": "fix no orientation",
    "orient a b c --phase Cu --angles 0,0,0": "fix no orientation",
    "export result.nxs --out map.ang --slice 99": "slice",
    "simulate --out s.nxs --dendrites 5": "dendrites need bend_deg",
    "simulate --out nowhere --continuous 1 --pace 0": "motors that never stop make one file",
}


@pytest.mark.parametrize(("line", "cause"), REFUSALS.items())
def test_a_command_that_cannot_be_done_gets_one_line(line, cause):
    code, said = cli(*line.split())
    assert (code, said.count("\n")) == (1, 1), said
    assert said.startswith("Error: ")
    assert cause in said


@pytest.mark.slow
def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = run("braggdip", "serve", "--watch", "empty", "--results", "out", "--port", port)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert str(port) in done.stderr


@pytest.mark.parametrize(
    ("line", "told"),
    [
        ("--version", f"braggdip {braggdip.__version__}"),
        ("export result.nxs --out g.csv --slice 1", "--slice was not used"),
        ("reprocess empty --results results --dry-run --out r.nxs", "--out was not used"),
        ("compare result.nxs result.nxs --component yy", "apply only to --strain-map"),
        ("plan --phase Cu --band 4.3 4.5", "Too few reflections"),
        ("orient a b c --phase Cu --angles 0,50,130 --tilt 35", "This orientation fits."),
        ("orient a b c --phase Cu --angles 0,70,130 --tilt 35", "No one orientation"),
    ],
)
def test_a_command_says_what_it_did_and_did_not(line, told):
    code, said = cli(*line.split())
    assert code == 0
    assert told in said


def test_the_plan_goes_on_from_a_scan():
    code, said = cli("plan", "--scan", "scan.nxs", "--phase", "Cu", "--next", 3, "--band", 1, 2)
    assert code == 0
    for part in ("--band was not used", "Found 1 grain of Cu", "15 angles"):
        assert part in said
    rows = np.reshape(re.findall(r"[\d.]+(?:e-\d+)?", said.split("after it")[1]), (3, 2))
    assert (np.diff(rows[:, 1].astype(float)) <= 0).all()
