"""Which angle, which moment and which counts a file means, where a plain reading would be wrong."""

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from braggdip import InputError, Settings
from braggdip._helpers.text import read_text
from braggdip.configuration import configure
from braggdip.io.angles import read_angles
from braggdip.io.assemble import read_scan
from braggdip.io.parts import role_by_name

from layouts import (
    PERIOD_S,
    counts,
    group,
    histogram,
    log,
    replace,
    write_events,
    write_frames,
)

DATA = counts()
FEW, STARTS = DATA.stack[0, :20].astype("u2"), DATA.edges_us[:20]
DETECTOR, MOTOR = "entry/instrument/timepix3", "entry/instrument/spst1_rot_y/value"
GIVEN = {"flight_path_m": 40, "time_offset_us": 0, "tilt_deg": DATA.tilt}


def opened(path, **settings):
    return read_scan(path, configure(Settings(**settings)))


def angles_in(folder, text, names=("run_1", "run_2", "run_3")):
    (folder / "angles.txt").write_text(text, "utf-8")
    return read_angles(folder / "angles.txt", len(names), names)[0]


@pytest.fixture
def events(tmp_path):
    return write_events(tmp_path / "scan.nxs", DATA.stack // 8, DATA.angles)


@given(st.permutations([0.0, 17.2, 111.25, 222.5, 333.75]))
def test_angles_in_the_names_beat_the_order_of_a_table(tmp_path_factory, listed):
    names = [f"rod_{angle:03.0f}deg" for angle in sorted(listed)]
    found = angles_in(tmp_path_factory.mktemp("table"), "\n".join(map(str, listed)), names)
    assert found.tolist() == sorted(listed)


@pytest.mark.parametrize(
    "text",
    [
        "# in radians\n0\n0.5236\n1.5708",
        "angle\nrad\n0\n0.5236\n1.5708",
        "Projection 0: angle (rad) = 0\nProjection 1: angle (rad) = 0.5236\n"
        "Projection 2: angle (rad) = 1.5708",
        "# tilt angle: 35\n0\n30\n90",
        "Start angle: 5\nProjection 0: angle: 0\nProjection 1: angle: 30\nProjection 2: angle: 90",
    ],
)
def test_a_unit_counts_wherever_it_stands_and_a_comment_is_no_projection(tmp_path, text):
    assert angles_in(tmp_path, text) == pytest.approx([0, 30, 90], abs=0.01)


def test_bare_radians_are_not_taken_for_a_rocking_curve(tmp_path):
    with pytest.raises(InputError, match="look like radians"):
        angles_in(tmp_path, "0\n1.9416\n3.8832")


@pytest.mark.parametrize(
    ("name", "key"), [("OB_0deg", 1), ("dark_0deg", 2), ("flat_bar_30deg", 0), ("knob_30deg", 0)]
)
def test_an_angle_in_its_name_does_not_make_an_open_beam_a_projection(name, key):
    assert role_by_name(name) == key


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", ["angle (°)\n0\n30\n", "# “Å”, µs – 20 €\n"])
def test_text_is_the_same_however_it_was_saved(tmp_path, encoding, text):
    (tmp_path / "saved.txt").write_text(text, encoding, newline="\r\n")
    assert read_text(tmp_path / "saved.txt") == text


def test_a_detector_is_where_it_was_while_it_counted(events):
    with h5py.File(events, "r+") as file:
        move = {"transformation_type": "translation", "vector": (0, 0, 1), "depends_on": "."}
        stage = log(file[DETECTOR], "z", [-60.0, 0, 500], [900.0, 250, 700], "mm", **move)
        file[DETECTOR]["depends_on"] = stage.name
    assert opened(events).instrument.flight.path_m == pytest.approx(40.25)
    with h5py.File(events, "r+") as file:
        file[f"{DETECTOR}/z/time"][2] = 15
    with pytest.raises(InputError, match="flight path changes"):
        opened(events)


def test_a_date_without_a_zone_is_in_the_zone_of_the_others(events):
    with h5py.File(events, "r+") as file:
        replace(file, "entry/start_time", "2026-05-04T05:02:01+02:00")
        file[DETECTOR]["events/event_time_zero"].attrs["offset"] = "2026-05-04T05:02:01+02:00"
        file[MOTOR]["time"].attrs["start"] = "2026-05-04T05:02:01"
    assert opened(events).instrument.angles_deg == pytest.approx(DATA.angles)


def test_a_clock_that_jumps_back_is_refused(events):
    with h5py.File(events, "r+") as file:
        file[DETECTOR]["events/event_time_zero"][200:] -= int(180e9 * PERIOD_S)
    with pytest.raises(InputError, match="jumps back"):
        opened(events)


def test_a_prompt_pulse_moves_no_neutron_to_another_frame(events):
    with h5py.File(events, "r+") as file:
        times = file[DETECTOR]["events/event_time_offset"]
        values = times[()]
        values[::40] = np.linspace(0, 2e4, len(values[::40]))
        times[...] = values
    scan = opened(events)
    assert scan.instrument.axis.edges[-1] == pytest.approx(DATA.wavelengths[-1], abs=0.05)
    assert not any("previous pulse" in warning for warning in scan.warnings)


def test_another_detector_s_image_key_is_not_ours(events):
    with h5py.File(events, "r+") as file:
        log(group(file["entry/instrument"], "camera", "NXdetector"), "image_key", [0.0], [2])
    assert opened(events).instrument.angles_deg == pytest.approx(DATA.angles)


def test_a_motor_that_moved_but_was_not_followed_is_named(events):
    with h5py.File(events, "r+") as file:
        cradle = group(file["entry/instrument"], "cradle", "NXpositioner")
        log(cradle, "value", [0.0, 15], [0.0, 10], "deg")
    assert any("cradle/value moved" in warning for warning in opened(events).warnings)


def test_parts_with_other_flight_paths_are_not_joined(tmp_path):
    for n, path_m in enumerate([40.0, 40.0, 40.5]):
        with h5py.File(tmp_path / f"run_{n}.nxs", "w") as file:
            entry = histogram(file, DATA.stack[n : n + 1], DATA.angles[n : n + 1])
            entry.attrs["flight_path_m"] = path_m
    with pytest.raises(InputError, match="flight paths of its parts differ"):
        opened(tmp_path, tilt_deg=DATA.tilt)


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        (lambda one: one + 32768, {"description": "ImageJ=1.54\ncf=0\nc0=-32768.0\nc1=1.0"}),
        (lambda one: 4 * one + 8, {"description": "offset = -2 \n slope = 0.25"}),
        (lambda one: one[::-1], {"extratags": [(274, "H", 1, 4)]}),
    ],
    ids=["ImageJ", "slope", "bottom first"],
)
def test_a_tiff_means_what_its_tags_say(tmp_path, stored, options):
    folder = write_frames(tmp_path / "run", FEW, STARTS)
    wanted = opened(folder, **GIVEN).exposures[0].totals()
    for path, frame in zip(sorted(folder.glob("*.tif")), FEW, strict=True):
        tifffile.imwrite(path, stored(frame), metadata=None, **options)
    for found, clean in zip(opened(folder, **GIVEN).exposures[0].totals(), wanted, strict=True):
        assert np.array_equal(found, clean)


@pytest.mark.parametrize("kind", ["i2", "u2"])
def test_counts_that_wrapped_are_named(tmp_path, kind):
    bright = np.iinfo(kind).max + np.arange(-900, 900, 10).reshape(9, 20).T.reshape(FEW.shape)
    folder = write_frames(tmp_path / "run", bright, STARTS)
    for path, frame in zip(sorted(folder.glob("*.tif")), bright, strict=True):
        tifffile.imwrite(path, frame.astype(kind))
    with pytest.raises(InputError, match="wrapped"):
        opened(folder, **GIVEN).exposures[0].totals()


def test_a_folder_that_denies_its_correction_gets_it(tmp_path):
    folder = write_frames(tmp_path / "not_corrected", FEW, STARTS, triggers=[5000])
    assert opened(folder, **GIVEN).exposures[0].totals()[0].sum() > 1.02 * FEW.sum()
