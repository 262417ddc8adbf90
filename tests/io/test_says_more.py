"""What a NeXus file says beyond its counts is used, or is said not to be."""

import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip import InputError, Settings
from braggdip.configuration import configure
from braggdip.io.assemble import read_scan
from braggdip.io.nexus.logs import Log
from braggdip.io.nexus.motors import Motor

from helpers import assert_found
from layouts import counts, field, group, log, write_events, write_histogram

DATA = counts()
TIMEPIX, MOTOR = "entry/instrument/timepix3", "entry/instrument/spst1_rot_y/value"
DETECTOR, CHAIN = "entry/instrument/detector", "entry/sample/transformations"
ROTATION = {"vector": (0, 1, 0), "depends_on": "."}


def opened(path, **given):
    return read_scan(path, configure(Settings(**given)))


def told(path, **given):
    return " ".join(opened(path, **given).warnings)


@pytest.fixture
def events(tmp_path):
    return write_events(tmp_path / "scan.nxs", DATA.stack // 4, DATA.angles, idle_flag=True)


@pytest.fixture
def stack(crystal_scan, tmp_path):
    return shutil.copy(crystal_scan[0], tmp_path / "scan.nxs")


def relog(file, change):
    times, angles = change(file[MOTOR]["time"][()], file[MOTOR]["value"][()])
    del file[MOTOR]
    return log(file, MOTOR, times, angles, "deg", **ROTATION)


@pytest.mark.parametrize("wrong", [0, np.nan])
def test_pulses_under_a_reading_that_is_not_valid_are_left_out(events, wrong):
    with h5py.File(events, "r+") as file:
        file[MOTOR]["value"][3] = wrong
        file[MOTOR]["value_valid"] = np.arange(8) != (3 if wrong == 0 else -1)
    scan = opened(events)
    assert scan.instrument.angles_deg == pytest.approx(np.delete(DATA.angles, 3))
    assert scan.exposures[2].known_total() == (DATA.stack[2] // 4).sum()
    assert "1 of the 8 readings" in told(events)
    assert "40 pulses at which a motor's position is not known" in told(events)


def test_a_frame_whose_angle_is_not_valid_is_left_out(stack, crystal_scan):
    with h5py.File(stack, "r+") as file:
        attributes, angles = dict((old := file[CHAIN].pop("rotation_angle")).attrs), old[()]
        angles[4] = -999
        turn = log(file[CHAIN], "rotation_angle", np.arange(16.0), angles, **attributes)
        turn["value_valid"], turn["alarm_severity"] = angles != -999, [0, 3, 0]
    result = braggdip.process(stack, "Cu")
    assert_found(result, crystal_scan[1])
    assert len(result.spectra.beam) == 14
    assert "valid angle: 1 frame" in " ".join(result.warnings)
    assert "alarm_severity calls the motor invalid" in " ".join(result.warnings)


@pytest.mark.parametrize("before", [[-1800, -900, -30], [-9, -6, -3]])
def test_readings_from_before_and_after_the_run_raise_no_doubt(events, before):
    with h5py.File(events, "r+") as file:
        del file["entry/sample/depends_on"]
        relog(file, lambda t, a: (np.r_[before, t, 40, 50, 60], np.r_[77, 90, 15, a, 9, 80, 0]))
        log(group(file, "entry/tilt", "NXpositioner"), "value", before, [0, 20, 5], "deg")
    assert opened(events).instrument.angles_deg == pytest.approx(DATA.angles)
    assert "clock" not in told(events)


@given(noise=st.floats(0.001, 0.2), seed=st.integers(0, 99))
def test_a_noisy_read_back_keeps_its_stops(noise, seed):
    times = np.arange(0, 120, 0.1)
    readings = 30 * (times // 10) + np.random.default_rng(seed).normal(0, noise, len(times))
    motor, pulses = Motor(Log(times, readings % 360, is_angle=True)), np.arange(0, 119, 1 / 14)
    assert not motor.never_stops(pulses, ask=lambda _: None)
    assert np.array_equal(motor.stepped(pulses).stop, (pulses + 1e-9) // 10)


def with_empty_log(file, component, kind, vector):
    units = {"translation": "mm", "rotation": "deg"}[kind]
    onward = file[component].pop("depends_on")[()] if "depends_on" in file[component] else "."
    motor = group(file["entry/instrument"], "quiet", "NXpositioner")
    empty = log(motor, "value", [], [], units, vector=vector, depends_on=onward)
    file[component]["depends_on"] = empty.name


def test_a_lift_that_never_reported_is_in_the_errors_of_the_places(events):
    with h5py.File(events, "r+") as file:
        with_empty_log(file, "entry/sample", "translation", (0, 1, 0))
    instrument = opened(events).instrument
    assert instrument.angles_deg == pytest.approx(DATA.angles)
    assert instrument.origin_errors == pytest.approx([0, 10, 0], abs=1e-9)
    assert "quiet/value never reported" in told(events)


def test_a_rotation_that_never_reported_needs_a_setting(events):
    with h5py.File(events, "r+") as file:
        with_empty_log(file, "entry/sample", "rotation", (1, 0, 0))
    with pytest.raises(InputError, match=r"quiet/value never reported.*--tilt"):
        opened(events)
    assert "quiet/value never reported" in told(events, tilt_deg=30)


def test_a_table_stands_in_for_a_silent_turntable(stack, tmp_path, crystal_scan):
    with h5py.File(stack, "r+") as file:
        attributes = dict(file[CHAIN].pop("rotation_angle").attrs)
        log(file[CHAIN], "rotation_angle", [], [], **attributes)
    with pytest.raises(InputError, match=r"rotation_angle never reported.*--angles"):
        opened(stack)
    np.savetxt(table := tmp_path / "angles.txt", np.arange(0, 360, 24))
    assert_found(braggdip.process(stack, "Cu", settings=Settings(angles=table)), crystal_scan[1])


@pytest.mark.parametrize("vector", [(1, 0, 0), (0, 0, 1)])
def test_a_detector_stage_that_never_reported_matters_along_the_beam(events, vector):
    with h5py.File(events, "r+") as file:
        with_empty_log(file, TIMEPIX, "translation", vector)
    if vector[2]:
        with pytest.raises(InputError, match="--flight-path"):
            opened(events)
    assert "never reported" in told(events, flight_path_m=40 if vector[2] else None)


def test_a_translation_is_its_value_times_its_vector(events):
    with h5py.File(events, "r+") as file:
        source = file["entry/instrument/source"]
        field(source, "z", 10.0, units="m", vector=(0, 0, -4), transformation_type="translation")
        source["depends_on"] = "z"
    assert opened(events).values["flight_path_m"][0] == "40"
    assert "source/z is 4 long" in told(events)


def test_weights_strays_and_a_second_bank_of_events_are_counted_and_named(events):
    assert not opened(events).warnings
    with h5py.File(events, "r+") as file:
        listed = file[TIMEPIX]["events"]
        size = listed["event_id"].size
        listed["event_id"][:7], listed["event_valid"] = 0, np.ones(size, bool)
        listed["event_weight"] = np.linspace(0, 1, size)
        group(file["entry"], "bank2", "NXevent_data")["event_id"] = np.ones(1234, int)
        file["entry/again"], file[TIMEPIX]["pixel_mask"] = listed, np.zeros((4, 4), int)
    mask, strays, bank, weights = opened(events).warnings
    assert "pixel_mask was not used" in mask
    assert "no pixel" in strays
    assert "ids from 0 to 0, while the pixels are numbered from 1 to 9" in strays
    assert "and not 1,234 in /entry/bank2." in bank
    assert weights.count("/event_") == 1
    assert "event_weight was not used" in weights
    with h5py.File(events, "r+") as file:
        file[TIMEPIX]["detector_number"][...] += 100
    with pytest.raises(InputError, match="numbered from 101 to 109"):
        opened(events)


def test_a_second_bank_of_histograms_and_unused_errors_are_named(stack):
    with h5py.File(stack, "r+") as file:
        file["entry/data/data_errors"] = np.sqrt(file[DETECTOR]["data"][()])
    assert not opened(stack).warnings
    with h5py.File(stack, "r+") as file:
        file["entry/data/data_errors"][...] *= 5
        file.copy(DETECTOR, "entry/instrument/second")
    errors, bank = opened(stack).warnings
    assert "data_errors was not used" in errors
    assert "and not /entry/instrument/second/data" in bank


def test_masks_by_frame_and_counts_beyond_the_detectors_limits(stack, crystal_scan):
    with h5py.File(stack, "r+") as file:
        detector, mask = file[DETECTOR], np.zeros((16, 4, 4), "i4")
        mask[5, 0, 1] = 2
        detector["pixel_mask"], detector["saturation_value"] = mask, 5000
        detector["underload_value"] = 10**4
        detector["data"][7, 300:302, 1, 1] = 60_000
    assert np.argwhere(opened(stack).dead_pixels).tolist() == [[0, 1]]
    result = braggdip.process(stack, "Cu")
    assert_found(result, crystal_scan[1])
    assert "2 counts at 144° are marked" in " ".join(result.warnings)
    assert "underload_value was not used" in " ".join(result.warnings)


def test_a_frame_that_was_never_written_is_named_whatever_its_fill(stack, crystal_scan):
    with h5py.File(stack, "r+") as file:
        values = file[DETECTOR].pop("data")[()]
        del file["entry/data/data"]
        options = {"fillvalue": -1, "chunks": (1, *values.shape[1:])}
        file["entry/data/data"] = made = file[DETECTOR].create_dataset(
            "data", values.shape, "i4", **options
        )
        made[:3], made[4:] = values[:3], values[4:]
    result = braggdip.process(stack, "Cu")
    assert_found(result, crystal_scan[1])
    assert "at 48° are marked as undefined" in " ".join(result.warnings)
    assert "1 of the 16 chunks" in told(stack)
    assert "never written, in frame 3." in told(stack)


def test_time_bins_that_one_exposure_lost_are_counted(stack):
    with h5py.File(stack, "r+") as file:
        file[DETECTOR]["data"][2, 200:203] = 0
    assert "3 time bins at 24° are empty" in " ".join(braggdip.process(stack, "Cu").warnings)


def test_the_end_of_an_exposure_is_found_behind_a_link_and_in_events(tmp_path):
    stack = write_histogram(tmp_path / "stack.h5", DATA.stack, DATA.angles)
    with h5py.File(stack, "r+") as file:
        sample = group(file["entry"], "sample", "NXsample")
        sample["rotation_angle"] = file["entry/histogram/rot_angle"]
        field(sample, "rotation_angle_end", DATA.angles + 1, units="deg")
    assert opened(stack).instrument.angles_deg == pytest.approx(DATA.angles + 0.5)
    events = write_events(tmp_path / "events.nxs", DATA.stack[:1], [0])
    with h5py.File(events, "r+") as file:
        del file["entry/sample/depends_on"]
        file["entry/sample/depends_on"] = field(
            file, "entry/turn", 20, units="deg", **ROTATION
        ).name
        file["entry/turn_end"] = 21
    assert opened(events).instrument.angles_deg == pytest.approx([20.5])


@pytest.mark.parametrize(
    ("name", "units", "values"),
    [
        ("energy", "eV", 0.0818042 / DATA.wavelengths**2),
        ("dspacing", "angstrom", DATA.wavelengths / 2),
        ("wavelength", "nm", DATA.wavelengths / 10),
    ],
)
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_other_axes_in_either_order(tmp_path, name, units, values, order):
    path = write_histogram(tmp_path / "scan.h5", DATA.stack[:, order], DATA.angles)
    with h5py.File(path, "r+") as file:
        data = file["entry/histogram"]
        del data["time_of_flight"]
        data.attrs["axes"] = ["rot_angle", "y", "x", name]
        field(data, name, values[order], units=units)
    scan = opened(path)
    assert scan.instrument.axis.edges == pytest.approx(DATA.wavelengths, rel=1e-6)
    assert np.array_equal(scan.exposures[3].totals()[0], DATA.stack[3].sum(axis=(1, 2)))
