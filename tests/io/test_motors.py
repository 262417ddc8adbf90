"""Motors that step and motors that never stop, as their logs and the frames' ends tell them."""

import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip import Settings
from braggdip.configuration import configure
from braggdip.io.assemble import read_scan
from braggdip.io.nexus.logs import Log
from braggdip.io.nexus.motors import Motor

from helpers import cli, small
from layouts import START, counts, field, group, log, write_events

PULSES = np.arange(0, 400, 1 / 14)
MOTORS, DETECTOR = "entry/sample/transformations", "entry/instrument/detector"
TURNING = small(
    pixels=2,
    bins=300,
    mosaic_deg=0.5,
    counts=1500,
    angles_deg=list(range(0, 42, 2)),
    step_seconds=10,
)


def opened(path, **given):
    return read_scan(path, configure(Settings(**given)))


def stepping(times, dwell=40.0, travel=4.0):
    """10° at a time."""
    return 10 * (times // dwell + ((times % dwell - dwell) / travel + 1).clip(0))


def flying(times):
    """With a rest at either end, and one on the way."""
    return np.interp(times, [0, 60, 200, 230, 370], [0, 0, 70, 70, 140])


def changes(times, values):
    kept = np.r_[True, np.diff(values) != 0]
    return times[kept], values[kept]


POLLED = np.arange(-5, 405, 0.2)
NOISE = np.random.default_rng(0).normal(0, 0.01, len(POLLED))
IDLE = Log(np.array([0, 60, 200, 230, 370.0]), np.array([1, 0, 1, 0, 1]))


@pytest.mark.parametrize(
    "readings",
    [
        (POLLED, stepping(POLLED)),
        (POLLED, stepping(POLLED) + NOISE),
        changes(POLLED, stepping(POLLED)),
        (POLLED, 10 * (POLLED // 40)),
        (np.arange(0, 400, 40), np.arange(0, 100, 10)),
    ],
    ids=["polled", "noisy", "changes", "no travel", "arrivals"],
)
def test_a_log_alone_never_makes_a_stepping_motor_move(readings):
    motor = Motor(Log(*readings, is_angle=True))
    assert not motor.never_stops(PULSES, ask=lambda _: None)
    track = motor.stepped(PULSES)
    assert len(np.unique(np.round(track.position[track.stop >= 0] / 10))) == 10
    assert np.mean(track.stop >= 0) > 0.85


@pytest.mark.parametrize(
    ("readings", "idle"),
    [
        ((POLLED, flying(POLLED)), None),
        ((POLLED, flying(POLLED) + NOISE), None),
        (changes(POLLED, flying(POLLED)), None),
        ((POLLED, (300 + flying(POLLED)) % 360), None),
        ((POLLED[::20], flying(POLLED[::20])), IDLE),
    ],
    ids=["polled", "noisy", "changes", "wrapping", "flagged"],
)
def test_a_motor_that_rests_now_and_then_is_followed_between_its_readings(readings, idle):
    motor = Motor(Log(*readings, is_angle=True), idle)
    assert motor.never_stops(PULSES, ask=lambda _: None)
    track = motor.swept(PULSES)
    misses = (track.position - readings[1][0] - flying(PULSES) + 180) % 360 - 180
    assert np.quantile(np.abs(misses[track.stop >= 0]), 0.95) < 0.03
    assert np.mean(track.stop >= 0) > 0.9


@given(
    speed=st.floats(0.05, 3), sign=st.sampled_from([-1, 1]), start=st.floats(0, 360),
    every=st.floats(0.1, 1.5), seconds=st.integers(1, 20),
)  # fmt: skip
def test_an_even_turn_gives_each_exposure_its_middle_and_its_sweep(
    speed, sign, start, every, seconds
):
    times = np.arange(-2, 403, every)
    motor = Motor(Log(times, (start + sign * speed * times) % 360, is_angle=True))
    assert motor.never_stops(PULSES, ask=lambda _: None)
    groups = np.arange(len(PULSES)) // (14 * seconds)
    means, sweeps = motor.swept(PULSES).over(groups, np.ones(len(PULSES)))
    middles = start + sign * speed * np.bincount(groups, PULSES) / np.bincount(groups)
    assert (means - middles + 180) % 360 == pytest.approx(180, abs=1e-6)
    assert sweeps[:-1] == pytest.approx(sign * speed * seconds, rel=0.01)


@pytest.fixture(scope="module")
def turning(tmp_path_factory):
    """Read every 2°, which by the log alone might as well be steps."""
    path = tmp_path_factory.mktemp("turning") / "scan.nxs"
    braggdip.simulate(path, TURNING.model_copy(update={"log_seconds": 10}))
    return path


def test_the_counts_tell_a_motor_that_is_seldom_read_from_one_that_steps(turning, tmp_path):
    scan = opened(turning, sweep_deg=2)
    assert scan.instrument.angles_deg == pytest.approx(np.arange(1, 40, 2), abs=0.02)
    assert scan.instrument.sweeps_deg == pytest.approx(2, abs=0.03)
    assert scan.values["motion"][0] == "turns through 40° without stopping, by 2° an exposure"
    held = opened(turning, motion="steps").instrument
    assert (held.angles_deg.tolist(), held.sweeps) == (list(range(0, 40, 2)), None)

    data, even = counts(), np.arange(0.0, 16, 2)
    steps = opened(write_events(tmp_path / "steps.nxs", data.stack, even))
    assert steps.instrument.angles_deg.tolist() == even.tolist()
    assert not any("motion" in warning for warning in steps.warnings)
    blank = opened(write_events(tmp_path / "blank.nxs", [data.flat // 8] * 8, even))
    assert (blank.instrument.sweeps, blank.instrument.angle_error_deg) == (None, 1)
    assert any("Set motion" in warning for warning in blank.warnings)


@pytest.mark.slow
def test_the_cuts_follow_the_counts_the_dips_and_the_memory(turning, tmp_path):
    def sweep_of(name, settings=None, **changes):
        braggdip.simulate(tmp_path / name, TURNING.model_copy(update=changes))
        return round(np.median(opened(tmp_path / name, **settings or {}).instrument.sweeps_deg), 1)

    short = {"angles_deg": list(range(0, 22, 2))}
    assert sweep_of("sharp.nxs", mosaic_deg=0.25, **short) <= 0.5
    assert sweep_of("faint.nxs", counts=3, **short) == 2
    assert sweep_of("broad.nxs", mosaic_deg=4, counts=1000) >= 1
    assert np.median(opened(turning, memory_gb=0.001).instrument.sweeps_deg) > 0.9


def test_a_lag_is_taken_out_and_warned_of_where_it_matters(turning, tmp_path):
    late = shutil.copy(turning, tmp_path / "late.nxs")
    with h5py.File(late, "r+") as file:
        file[MOTORS]["rotation_angle/time"][...] += 1.5
    ours, theirs = opened(late, log_lag_s=1.5, sweep_deg=2), opened(turning, sweep_deg=2)
    assert ours.instrument.angles_deg == pytest.approx(theirs.instrument.angles_deg, abs=1e-6)
    with h5py.File(late, "r+") as file:
        file[MOTORS]["rotation_angle/value"][...] *= 3
    assert any("set log_lag_s" in warning for warning in opened(late).warnings)
    assert not opened(late, log_lag_s=0).warnings


def test_a_motor_that_comes_by_again_adds_to_the_same_exposures(turning, tmp_path):
    path = shutil.copy(turning, tmp_path / "twice.nxs")
    with h5py.File(path, "r+") as file:
        file[MOTORS]["rotation_angle/value"][...] = (
            file[MOTORS]["rotation_angle/value"][()] * 18 % 360
        )
    scan = opened(path, motion="continuous", sweep_deg=10)
    assert scan.instrument.angles_deg == pytest.approx(np.arange(5, 360, 10), abs=0.3)
    assert "all round" in scan.values["motion"][0]


@pytest.fixture
def frames(tmp_path):
    """An open beam, then 0°, 10°, 20° and 30°."""
    braggdip.simulate(tmp_path / "scan.nxs", small(bins=32, angles_deg=[0, 10, 20, 30]))
    return tmp_path / "scan.nxs"


@pytest.mark.parametrize(
    ("suffix", "values"), [("_end", [0, 2, 12, 22, 32]), ("_increment_set", 2)]
)
def test_a_frame_lies_between_its_start_and_its_end(frames, suffix, values):
    with h5py.File(frames, "r+") as file:
        file[MOTORS][f"rotation_angle{suffix}"] = values
    instrument = opened(frames).instrument
    assert instrument.angles_deg.tolist() == [1, 11, 21, 31]
    assert np.degrees(instrument.sweeps) == pytest.approx(np.tile([0, 2, 0], (4, 1)))


@pytest.mark.parametrize(("moves", "angles"), [(True, [5, 15, 25, 35]), (False, [0, 10, 20, 30])])
def test_a_log_that_moves_on_during_the_frames_gives_their_sweeps(frames, moves, angles):
    times = np.arange(0, 510, 7.0)
    with h5py.File(frames, "r+") as file:
        attributes = dict(file[MOTORS].pop("rotation_angle").attrs)
        del file["entry/data/rotation_angle"]
        file["entry/data"].attrs["axes"] = [".", *file["entry/data"].attrs["axes"][1:]]
        values = times / 10 - 10 if moves else (times + 8) // 100 * 10 - 10
        log(file[MOTORS], "rotation_angle", times, values, **attributes)
        field(file[DETECTOR], "start_time", np.arange(0, 500, 100), units="s", start=START)
    instrument = opened(frames).instrument
    assert instrument.angles_deg == pytest.approx(angles)
    assert instrument.sweeps_deg == pytest.approx(10 * moves, abs=0.01)


def test_shifts_come_from_a_table_a_chain_without_a_turn_or_a_detector_that_moves(frames, tmp_path):
    def shifts(**given):
        return opened(frames, **given).instrument.poses[:, :2, 3].tolist()

    table = tmp_path / "angles.csv"
    table.write_text("angle,lift (cm),shift_x\n0,0,1\n90,0,1\n0,0.5,1\n90,0.5,1\n")
    assert shifts(angles=table) == [[1, 0], [1, 0], [1, 5], [1, 5]]
    assert "rises to 2 heights, over 5 mm" in cli("inspect", frames, "--angles", table)[1].replace(
        "\n", ""
    )

    stage = {"units": "mm", "transformation_type": "translation", "depends_on": "."}
    with h5py.File(frames, "r+") as file:
        moves = group(file[DETECTOR], "transformations", "NXtransformations")
        field(moves, "x", [0, -3, -3, 0, 0], vector=(1, 0, 0), **stage)
        file[DETECTOR]["depends_on"] = "transformations/x"
    assert shifts() == [[3, 0], [3, 0], [0, 0], [0, 0]]
    with h5py.File(frames, "r+") as file:
        del file[DETECTOR]["depends_on"], file["entry/sample/depends_on"]
        file["entry/sample/depends_on"] = field(
            file[MOTORS], "y", range(5), vector=(0, 1, 0), **stage
        ).name
    assert shifts() == [[0, 1], [0, 2], [0, 3], [0, 4]]


def test_an_end_that_does_not_fit_the_frames_is_named_and_left_out(frames):
    with h5py.File(frames, "r+") as file:
        file[MOTORS]["rotation_angle_end"] = [1, 2]
    scan = opened(frames)
    assert scan.instrument.angles_deg.tolist() == [0, 10, 20, 30]
    assert "rotation_angle_end was not used" in scan.warnings[0]


@pytest.mark.slow
def test_slow_steps_stay_steps_if_nothing_is_counted_on_the_way(turning, tmp_path):
    path, times = shutil.copy(turning, tmp_path / "paused.nxs"), np.arange(0, 201, 0.25)
    with h5py.File(path, "r+") as file:
        motor, events = file[MOTORS]["rotation_angle"], file[DETECTOR]["events"]
        for name, values in (("time", times), ("value", stepping(times, dwell=50, travel=35))):
            motor[name].resize(times.shape)
            motor[name][...] = values
        flights = events["event_time_offset"]  # mixed, so that the dips stand still
        flights[...] = np.random.default_rng(0).permutation(flights[()])
        pulses, firsts = events["event_time_zero"][()], events["event_index"][()]
        is_paused = (pulses > 0) & (pulses % 50 > 14)
        events["event_index"][...] = np.minimum.accumulate(
            np.where(is_paused, len(events["event_id"]), firsts)[::-1]
        )[::-1]
    assert opened(path).instrument.angles_deg.tolist() == [0, 10, 20, 30]
