"""Event files: frames, logs, masks and pixel order."""

import h5py
import numpy as np
import pytest

from braggdip import InputError, Settings
from braggdip.configuration import configure
from braggdip.io.assemble import read_scan

from layouts import PERIOD_S, START, counts, field, group, log, replace, write_events

DATA = counts()
DETECTOR, MOTOR = "entry/instrument/timepix3", "entry/instrument/spst1_rot_y/value"
PERIOD_US = 1e6 * PERIOD_S


def opened(path, **given):
    return read_scan(path, configure(Settings(**given)))


@pytest.fixture
def events(tmp_path):
    return write_events(tmp_path / "scan.nxs", DATA.stack // 4, DATA.angles)


def write_skipping(path, flights_us, stride, phase):
    """Neutrons leave at every `stride`th of 600 pulses, and are timed from the latest of all."""
    rng, stamps = np.random.default_rng(0), PERIOD_US * np.arange(600)
    arrivals = np.sort(
        rng.choice(stamps[phase : -2 * stride : stride], len(flights_us)) + flights_us
    )
    with h5py.File(path, "w") as file:
        entry = group(file, "entry", "NXentry", flight_path_m=60.0)
        events = group(entry, "neutrons", "NXevent_data", x_size=2, y_size=2)
        events["event_id"] = rng.integers(0, 4, len(arrivals))
        events["event_index"] = np.searchsorted(arrivals, stamps)
        field(events, "event_time_offset", arrivals % PERIOD_US, units="us")
        field(events, "event_time_zero", np.arange(600), units="s", scaling_factor=PERIOD_S)
    return path


@pytest.mark.parametrize(
    ("stride", "phase", "frames", "given"),
    [
        (1, 0, (0.2, 0.9), None), (2, 0, (0.2, 1.9), None), (2, 1, (0.5, 1.5), None),
        (2, 1, (0.6, 2.3), None), (3, 2, (0.3, 2.8), None), (4, 1, (0.2, 0.8), None),
        (2, 1, (1.4, 3.1), 1.3),
    ],
)  # fmt: skip
def test_skipped_pulses_give_the_whole_band(tmp_path, stride, phase, frames, given):
    flights = PERIOD_US * np.random.default_rng(1).uniform(*frames, 200_000)
    path = write_skipping(tmp_path / "scan.nxs", flights, stride, phase)
    scan = opened(path, time_bin_us=1000, frame_start_us=given and given * PERIOD_US)
    edges_us = scan.instrument.axis.edges * scan.instrument.flight.us_per_angstrom
    assert edges_us[[0, -1]] == pytest.approx(PERIOD_US * np.array(frames), abs=1100)
    assert scan.exposures[0].totals()[0] == pytest.approx(np.histogram(flights, edges_us)[0], abs=1)
    assert any("frames were joined" in warning for warning in scan.warnings) == (stride > 1)


def test_a_motor_log_on_another_clock_is_refused(events):
    for seconds in (10, 3600, -7200):
        with h5py.File(events, "r+") as file:
            file[MOTOR]["time"][...] += seconds
        with pytest.raises(InputError, match="a motor log that misses the pulses"):
            opened(events)


def test_an_encoder_that_jitters_about_360_makes_one_exposure_there(events):
    whole = opened(events).exposures[0].totals()[0].sum()
    with h5py.File(events, "r+") as file:
        times, angles = (file[MOTOR][name][()] for name in ("time", "value"))
        jitter = np.linspace(times[0], times[1], 40, endpoint=False)
        attributes = dict(file[MOTOR].attrs)
        del file[MOTOR], attributes["NX_class"]
        readings = np.r_[jitter, times[1:]], np.r_[np.tile([359.998, 0.002], 20), angles[1:]]
        log(file, MOTOR, *readings, "deg", **attributes)
    scan = opened(events)
    assert (scan.instrument.angles_deg - DATA.angles + 1) % 360 == pytest.approx(1, abs=0.01)
    assert scan.exposures[0].totals()[0].sum() == whole


def test_a_log_of_image_keys_marks_the_open_beam_and_invalid_pulses(tmp_path):
    path = write_events(
        tmp_path / "scan.nxs", np.r_[[DATA.flat], DATA.stack] // 4, [0, *DATA.angles]
    )
    with h5py.File(path, "r+") as file:
        log(file[DETECTOR], "image_key", 5 + PERIOD_S * (np.array([0, 40, 320]) - 0.5), [1, 0, 3])
    scan = opened(path)
    assert scan.instrument.angles_deg == pytest.approx(DATA.angles[:-1])
    (open_beam,) = scan.open_beams
    assert open_beam.totals()[1] == pytest.approx((DATA.flat // 4).sum(axis=0), rel=0.01)


@pytest.mark.parametrize(
    "told", [{"axes": ["x_pixel_offset", "y_pixel_offset"]}, {"x_pixel_offset_indices": 0}]
)
def test_pixels_that_are_numbered_x_first_and_their_mask(events, told):
    with h5py.File(events, "r+") as file:
        detector = file[DETECTOR]
        detector.attrs.update(told)
        field(detector, "x_pixel_offset", [-2.0, 0, 2], units="mm")
        field(detector, "y_pixel_offset", [-1.0, 0, 1], units="mm")
        detector["pixel_mask"] = np.array([[0, 2, 0], [0, 0, 2**31], [0, 0, 0]], np.uint32)
    scan = opened(events)
    assert scan.instrument.pixels.steps == pytest.approx(np.diag([2, 1]))
    assert np.argwhere(scan.dead_pixels).tolist() == [[0, 1]]


def test_neutrons_come_before_more_numerous_hits(tmp_path):
    path = write_skipping(tmp_path / "scan.nxs", np.linspace(2e4, 6e4, 5000), 1, 0)
    with h5py.File(path, "r+") as file:
        hits = group(file["entry"], "hits", "NXevent_data", x_size=5, y_size=5)
        hits["event_id"] = np.zeros(20_000, int)
        field(hits, "event_time_offset", np.linspace(2e4, 6e4, 20_000), units="us", start=START)
    assert opened(path).exposures[0].shape[1:] == (2, 2)


def image_of(path):
    return opened(path).exposures[0].totals()[1]


def test_pixels_may_be_numbered_in_any_order_and_with_gaps(events):
    expected, numbers = image_of(events), 7 + 3 * np.random.default_rng(0).permutation(9)
    with h5py.File(events, "r+") as file:
        file[DETECTOR]["detector_number"][...] = numbers.reshape(3, 3)
        file[DETECTOR]["events/event_id"][...] = numbers[file[DETECTOR]["events/event_id"][()] - 1]
    assert np.array_equal(image_of(events), expected)
    with h5py.File(events, "r+") as file:
        file[DETECTOR]["detector_number"][1, 1] = numbers[0]
    warnings = " ".join(opened(events).warnings)
    assert "detector_number repeats their ids" in warnings
    assert "events lie on no pixel" in warnings


def test_a_flat_list_of_pixels_gets_its_rows_from_their_offsets(events):
    expected = image_of(events)
    with h5py.File(events, "r+") as file:
        replace(file[DETECTOR], "detector_number", np.arange(1, 10))
    with pytest.raises(InputError, match="pixels on no regular grid"):
        opened(events)
    with h5py.File(events, "r+") as file:
        for axis, values in zip("xy", np.meshgrid([-2.0, 0, 2], [-1.0, 0, 1]), strict=True):
            field(file[DETECTOR], f"{axis}_pixel_offset", values.ravel(), units="mm")
    assert np.array_equal(image_of(events), expected)
    assert opened(events).instrument.pixels.steps == pytest.approx(np.array([[0, 2], [1, 0]]))


def test_a_known_bank_needs_no_numbering_and_no_pulses(tmp_path):
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        entry = group(file, "entry", "NXentry", flight_path_m=25.0)
        bank = group(entry, "bank100_events", "NXevent_data")
        bank["event_id"] = np.full(900, 1_000_000 + 514 * 7 + 3)
        field(bank, "event_time_offset", np.linspace(1e4, 1.6e4, 900), units="us")
    (exposure,) = opened(tmp_path / "scan.nxs", time_bin_us=200).exposures
    assert np.argwhere(exposure.totals()[1]).tolist() == [[7, 3]]


def test_the_charge_of_its_pulses_is_each_exposures_monitor(events):
    pulses = np.arange(320)
    with h5py.File(events, "r+") as file:
        source = file["entry/instrument/source"]
        log(source, "pulse_charge", 5 + PERIOD_S * pulses, 1.0 + pulses // 40, "uC")
    monitor = opened(events).monitor
    assert monitor / monitor[0] == pytest.approx(np.arange(1, 9), rel=0.01)


FAULTS = {
    "not one time for each": ("events/event_id", lambda ids: ids[1:]),
    "ids or times that are no numbers": ("events/event_id", lambda ids: ids / 2),
    "holds no valid time": ("events/event_time_offset", lambda times: np.nan * times),
    "which makes 0 bins": ("events/event_time_offset", lambda times: 0 * times + 5),
    "does not rise through the events": ("events/event_index", lambda firsts: firsts[::-1]),
    "spans too many numbers": ("detector_number", lambda numbers: numbers * 10**8),
    "while the pixels are numbered from 101": ("detector_number", lambda numbers: numbers + 100),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faulty_events_are_refused_by_name(events, cause):
    name, spoil = FAULTS[cause]
    with h5py.File(events, "r+") as file:
        replace(file[DETECTOR], name, spoil(file[DETECTOR][name][()]))
    with pytest.raises(InputError, match=rf"scan\.nxs: .*{cause}"):
        opened(events)
