"""Settings and tables as people type and save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip import InputError, Settings
from braggdip.configuration import configure
from braggdip.io.angles import read_angles
from braggdip.io.names import angle_in_name, angles_in_names
from braggdip.io.tables import read_table

from helpers import ROOT, cli

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]


@given(
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    style=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (", ", ".")]
    ),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    title=st.sampled_from([[], ["Scan of 4 May, Müller"], ["# exported", ""]]),
    blanks=st.booleans(),
)
def test_a_table_reads_the_same_however_it_was_saved(
    tmp_path, encoding, newline, style, case, title, blanks
):
    separator, mark = style
    rows = [["run", "angle (°)"], ["9", "-12.5"], ["10", "0"], ["11", "132.052"]]
    lines = [case(separator.join(cell.replace(".", mark) for cell in row)) for row in rows]
    if blanks:
        lines = [lines[0], lines[1], separator, *lines[2:], "", ""]
    (tmp_path / "angles.csv").write_bytes(newline.join(title + lines).encode(encoding))
    angles, *_ = read_angles(tmp_path / "angles.csv", 3, ["Run_11", "Run_9", "Run_10"])
    assert angles.tolist() == [132.052, -12.5, 0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2,345\n1,234\n", "may be one number or two"),
        ("a;b\n1.5;1,234\n", "line 2 has '1,234' while other numbers have a point"),
        ("angle,name\n1,5,7\n2,5,8\n", "line 2 has 3 values under 2 headings"),
        ("angle\n1\nten\n3\n", "line 3 has 'ten'"),
        ("angle,run\nn/a,a\n2.5,b\n", "line 2 has 'n/a'"),
        ("\n\n", "empty"),
    ],
)
def test_an_ambiguous_table_names_its_cause(tmp_path, text, cause):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_table(tmp_path / "table.csv", ["angle"]).numbers(0)


@pytest.mark.parametrize("text", ["angle_rad\n0,5\n1\n", "run;angle\n;[rad]\na;0,5\nb;１\n"])
def test_units_in_a_heading_or_below_it(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    assert read_angles(tmp_path / "table.csv", 2, [])[0] == pytest.approx(np.degrees([0.5, 1]))


@pytest.mark.parametrize(
    ("name", "angle"),
    [
        ("Run_8_Ang_132_052", 132.052),
        ("s_-12.5deg", -12.5),
        ("angle7p5.nxs", 7.5),
        ("tangle_3", None),
        ("Run_8", None),
        ("Run_3_012_500deg", 12.5),
        ("rod_042_750deg", 42.75),
        ("Run_101_120deg", 120),
        ("rod_20240_45degrees", 45),
        ("rod_3_45deg", None),
        ("Ang_30_1", None),
        ("tilt_35deg_rot_10deg", None),
        ("Ni_300degC", None),
        ("Ni_77deg_K_2", None),
        ("Ni_650deg", None),
    ],
)
def test_angles_in_names(name, angle):
    assert angle_in_name(name) == angle


@pytest.mark.parametrize(
    ("names", "angles"),
    [
        ("rod_0_0deg rod_1_30deg rod_2_120deg", [0, 30, 120]),
        ("s_0deg s_222.5deg s_445deg", [0, 222.5, 445]),
        ("rot_10deg_tilt_35deg rot_20deg_tilt_35deg", [10, 20]),
        ("Ang_0_0 Ang_7_5 Ang_15_0", [0, 7.5, 15]),
        ("Ang_0_0 Ang_30_0", [0, 30]),
        ("Ang_0_1 Ang_30_2 Ang_60_3", None),
        ("Ang_30_1 Ang_30_2 Ang_60_1", None),
        ("s_12_25deg s_12_5deg s_12_75deg", None),
        ("s_12_10deg s_12_20deg", None),
        ("Ni_20deg Ni_400deg Ni_650deg", None),
        ("tilt_10deg_rot_10deg tilt_20deg_rot_30deg", None),
    ],
)
def test_names_together_settle_what_one_leaves_open(names, angles):
    found = angles_in_names(names.split())
    assert (found if found is None else found.tolist()) == angles


def test_what_a_table_of_angles_says_besides_is_named(tmp_path):
    (path := tmp_path / "a.csv").write_text("run,omega,phi,valid,note\na,0,5,yes,x\nb,9,6,no,y\n")
    assert read_angles(path, 1, ["a"]).warnings == [
        "Of a.csv, not used: phi and valid.",
        "a.csv lists b, which the scan lacks.",
    ]
    path.write_text("radians\n0\n1\n")
    assert read_angles(path, 2, []).degrees == pytest.approx([0, np.degrees(1)])


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.toml", '# Größe\r\n\r\nTilt_Deg = 12.5\r\nphases = "a.cif"\r\n'),
        ("s.YAML", "tilt_deg: 12,5\nphases: [a.cif]\n"),
        ("s.json", '{"tilt_deg": "12,5", "phases": ["a.cif"]}'),
    ],
)
def test_settings_files(tmp_path, encoding, name, text):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert configure(file=tmp_path / name).settings == Settings(
        tilt_deg=12.5, phases=[str(tmp_path / "a.cif")]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flightpath = 25", "'flightpath' is not a setting. Write 'flight_path_m'"),
        ("tilt_deg = 120", "tilt_deg = 120 is not valid"),
        ("tilt_deg = nan", "tilt_deg = nan is not valid"),
        ("tilt_deg = 12,5", "cannot be parsed.*line 1"),
    ],
)
def test_bad_settings(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=rf"s\.toml: {message}"):
        configure(file=tmp_path / "s.toml")


def test_a_flag_beats_the_file_which_beats_the_scan(crystal_scan, tmp_path):
    (file := tmp_path / "s.toml").write_text("flight_path_m = 40.001\ntime_offset_us = 900\n")
    flags = "--phase", "Cu", "--settings", file, "--time-offset", 0, "--direct"
    assert cli("process", crystal_scan[0], *flags, "--out", tmp_path / "r.nxs")[0] == 0
    values = braggdip.load_result(tmp_path / "r.nxs").provenance.values
    assert (values["time_offset_us"].value, values["time_offset_us"].source) == (
        "0",
        "flag or parameter",
    )
    assert (values["flight_path_m"].value, values["flight_path_m"].source) == (
        "40.001",
        f"settings file {file}",
    )
    assert values["tilt_deg"].source.startswith("scan file")


@pytest.mark.parametrize("name", ["venus", "odin", "imat"])
def test_the_presets_are_valid(name):
    assert configure(file=ROOT / f"deployments/presets/{name}.toml").origins
