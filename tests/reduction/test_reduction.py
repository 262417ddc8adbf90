"""From counts to the dip signal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip._helpers.progress import silent
from braggdip.configuration import configure
from braggdip.io.assemble import read_scan
from braggdip.io.counts import Binning
from braggdip.io.nexus.stored import StoredExposure
from braggdip.reduction.accumulator import Accumulator
from braggdip.reduction.incident import measure_incident_beam
from braggdip.reduction.zoom import Zoom
from braggdip.search.framing import _in_sigmas, _stands_out, reduce_closely

from helpers import assert_found

COUNTS = "instrument/detector/data"


def test_faults_of_the_detector_and_the_beam_are_masked_and_reported(analyse):
    def spoil(entry):
        counts = entry[COUNTS][()]
        counts[4] = 0
        counts[:, :, 3, 4], counts[:, :, 6, 2] = 0, 20_000
        counts[:, 200:207] = 0
        entry[COUNTS][...] = counts

    result, truth = analyse(pixels=10, edit=spoil)
    assert_found(result, truth)
    assert result.masked.dead_pixels.tolist() == [[3, 4]]
    assert result.masked.hot_pixels.tolist() == [[6, 2]]
    assert result.masked.gap_bins.tolist() == list(range(200, 207))
    assert result.masked.beam_off_angles.tolist() == [72]
    assert result.warnings == ("The beam was off at 72°; left out.",)
    assert len(result.notes) == 2
    assert np.isnan(result.patterns.transmission[0, :, 203]).all()


def test_more_bad_pixels_than_detectors_have_get_a_warning(analyse):
    def spoil(entry):
        entry[COUNTS][:, :, ::3, ::3] = 0

    result, _ = analyse(pixels=10, edit=spoil)
    assert "16 dead and 0 hot pixels were masked." in result.warnings


def test_the_patterns_errors_are_those_of_counting(analyse):
    patterns = analyse(grains=0)[0].patterns
    assert np.std((patterns.transmission - 1) / patterns.errors) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_noise_traces_no_sinusoid(analyse, seed):
    result, _ = analyse(phase=(), grains=0, seed=seed)
    assert not len(result.sinusoids.region)


def test_without_an_open_beam(analyse):
    def drop_open_beam(entry):
        entry["instrument/detector/image_key"][0] = 3

    result, truth = analyse(edit=drop_open_beam)
    assert_found(result, truth)
    assert "no open beam" in result.warnings[0]


def test_exposures_can_come_in_any_order_and_some_never(crystal_scan):
    scan = read_scan(crystal_scan[0], configure())
    whole, incident = reduce_closely(scan, braggdip.Settings(), silent), measure_incident_beam(scan)
    zoom = Zoom(incident.good.shape, whole.instrument.binning)
    accumulator = Accumulator(incident, scan.instrument.axis, zoom, len(scan.exposures))
    for n in (9, 2, 5):
        accumulator.accumulate(n, scan.exposures[n].binned(zoom.binning(n, incident.good)))
    partial = accumulator.finalize()
    assert np.flatnonzero(~partial.beam_off).tolist() == [2, 5, 9]
    assert np.array_equal(partial.signal, whole.signal[[2, 5, 9]])


OFF_AXIS = {
    "phases": ["Fe-alpha"], "grains": 3, "diameter_mm": 3, "height_mm": 3, "offset_mm": (5, 1, -3),
    "field_mm": 18, "pixels": 64, "counts": 60,
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{}, {"mirrored": True, "axis_shift_mm": 0.8, "pinhole_m": 5}])
def test_a_small_sample_off_the_axis_keeps_the_detectors_own_pixels(analyse, fault):
    result, truth = analyse(settings={"memory_gb": 0.025}, **OFF_AXIS | fault)
    assert result.quality.pixel_binning == 1  # the whole detector fits only when binned by 3
    for grain, true in zip(assert_found(result, truth, 0.03), truth, strict=True):
        assert grain.position == pytest.approx(true.position, abs=0.15)
        assert grain.volume == pytest.approx(true.volume, rel=0.2)
        assert not grain.leaves_view


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "reads"), [(0, 1), (4, 2)])
def test_a_sample_that_stays_in_place_is_read_about_once(analyse, monkeypatch, offset, reads):
    binned, read = StoredExposure.binned, []
    monkeypatch.setattr(StoredExposure, "binned", lambda *a: read.append(a[0]) or binned(*a))
    scan = OFF_AXIS | {"offset_mm": (offset, 0, 0), "angles_deg": list(range(0, 360, 6))}
    result, truth = analyse(settings={"memory_gb": 0.1}, **scan)
    assert result.quality.pixel_binning == 1
    assert len(read) // 60 == reads
    for grain, true in zip(assert_found(result, truth, 0.03), truth, strict=True):
        assert grain.volume == pytest.approx(true.volume, rel=0.2)
        assert not grain.leaves_view


@given(seed=st.integers(0, 99), side=st.integers(8, 40))
def test_a_shadow_is_seen_to_its_thin_edges_however_much_of_the_detector_it_covers(seed, side):
    across = np.linspace(-1, 1, side + 2)[1:-1]
    shade = np.pad(np.tile(np.sqrt(1 - across**2), (6, side, 1)), ((0, 0), *[(4, 44 - side)] * 2))
    images, lit = (
        80 * shade + np.random.default_rng(seed).normal(size=shade.shape),
        np.ones((48, 48), bool),
    )
    seen = _stands_out(_in_sigmas(images, lit), lit)
    assert seen[shade > 0].all()
    assert seen[shade == 0].mean() < 0.01


def test_time_bins_finer_than_the_dips_are_merged_before_the_pixels(analyse):
    def blind(entry):
        entry[COUNTS][:, 1000:1010] = 0

    scan = {"bins": 3000, "pixels": 12, "resolution": 0.004, "counts": 60, "edit": blind}
    result, truth = analyse(settings={"memory_gb": 0.014}, **scan)
    assert_found(result, truth)
    assert result.quality.pixel_binning == 1
    assert len(result.patterns.wavelength_edges) <= 1501
    assert result.patterns.wavelength_edges[[0, -1]] == pytest.approx([1.4, 4.3])
    assert result.masked.gap_bins.tolist() == list(range(1000, 1010))


@given(
    st.integers(1, 4), st.integers(0, 8), st.integers(0, 8), st.integers(1, 12), st.integers(0, 11)
)
def test_a_window_bins_alike_from_blocks_and_from_events(factor, row, column, size, split):
    rng = np.random.default_rng(0)
    counts, good = rng.integers(0, 9, (1, 20, 20)).astype("u2"), rng.random((20, 20)) > 0.1
    binning = Binning(factor, good, (row, column, size, size))
    expected = Binning(factor, good[row:, column:][:size, :size]).apply(
        counts[0, row:, column:][:size, :size]
    )
    binned = np.zeros((1, *binning.shape), "f4")
    binning.add(counts[:, :split], 0, 0, binned)
    binning.add(counts[:, split:, :7], split, 0, binned)
    binning.add(counts[:, split:, 7:], split, 7, binned)
    assert np.array_equal(binned[0], expected)
    events = np.bincount(binning.targets + 1, counts.ravel(), expected.size + 1)[1:]
    assert np.array_equal(events, expected.ravel())
