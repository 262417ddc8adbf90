import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip._helpers.progress import silent
from braggdip.configuration import Configuration
from braggdip.crystal.reflections import list_reflections
from braggdip.fitting.overview import Overview
from braggdip.instrument.detector import project
from braggdip.instrument.goniometer import rotation_about
from braggdip.io.assemble import read_scan
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain
from braggdip.model.occupancy import Moments
from braggdip.model.sight import sight_of
from braggdip.pipeline import stages
from braggdip.pipeline.cache import reduce_or_recall
from braggdip.refine.bodies import Seed
from braggdip.refine.fit import fit
from braggdip.refine.profiles import Free
from braggdip.search.apertures import refined, search_everywhere, searchable_reflections
from braggdip.search.peeling import Peeler
from braggdip.simulation.specimen import make_specimen

from helpers import assert_found, random_rotation, small

IRON = {"phases": ["Fe-alpha"], "pixels": 20, "counts": 100}


@pytest.mark.parametrize(("degrees", "twinned"), [(60, True), (0.7, False)])
def test_twins_and_subgrains_are_each_found_once(analyse, degrees, twinned):
    first = random_rotation(5)
    pair = [first, first @ rotation_about(np.ones(3), degrees)]
    result, truth = analyse(grains=2, orientations=pair, **IRON)
    assert_found(result, truth)
    assert result.neighbours.grains.tolist() == [[0, 1]]
    assert result.neighbours.misorientation[0] == pytest.approx(degrees, abs=0.02)
    assert result.neighbours.sigma3[0] == twinned


def test_each_grain_gets_the_phase_that_fits(analyse):
    result, truth = analyse(**IRON | {"phases": ["Fe-alpha", "Fe-gamma"]}, grains=4)
    assert_found(result, truth)
    assert "2 grains of Fe-alpha and 2 grains of Fe-gamma" in result.verdict


def test_a_phase_that_was_not_named_is_left_unexplained(analyse):
    result, truth = analyse(
        phase="Fe-alpha", **IRON | {"phases": ["Fe-alpha", "Fe-gamma"]}, grains=4
    )
    assert_found(result, truth[::2])
    assert result.quality.poor
    assert any("explain only" in warning for warning in result.warnings)


def test_a_point_detector_finds_several_grains_but_no_places(analyse):
    result, truth = analyse(
        grains=2, pixels=1, counts=5000, seed=2, height_mm=1, angles_deg=list(range(0, 360, 10))
    )
    assert np.isnan([grain.position for grain in assert_found(result, truth)]).all()


def test_a_detector_that_is_not_where_it_was_said_to_be_spoils_no_orientation(analyse):
    result, truth = analyse(grains=3, settings={"flip_x": True}, **IRON)
    assert_found(result, truth)
    assert "mirrored" in result.warnings[0]


@pytest.mark.slow
def test_the_thread_count_changes_no_number(tmp_path, monkeypatch):
    braggdip.simulate(tmp_path / "scan.nxs", small(**IRON | {"pixels": 28}, grains=14))
    batches, peel = [], Peeler.peel

    def counted(peeler, seeds):
        batches.append(peel(peeler, seeds))
        return batches[-1]

    monkeypatch.setattr(Peeler, "peel", counted)
    one, four = (
        braggdip.process(
            tmp_path / "scan.nxs", "Fe-alpha", settings=braggdip.Settings(threads=n, cache_gb=0)
        )
        for n in (1, 4)
    )
    assert max(sum(map(bool, batch)) for batch in batches) >= 2
    assert np.array_equal([g.ub_matrix for g in one.grains], [g.ub_matrix for g in four.grains])
    assert np.array_equal(one.grain_map.grain, four.grain_map.grain)
    assert one.provenance.identity == four.provenance.identity


def with_regions(result, file):
    return braggdip.process(result.scan, "Fe-alpha", settings=braggdip.Settings(regions=file))


def test_regions_as_points(polycrystal, tmp_path):
    result, _, truth = polycrystal
    points = [truth[2].position, truth[0].position, truth[0].position + 0.1, [0, 30, 0]]
    lines = [
        f"p{n};{x:.2f};{y:.2f};{z:.2f}".replace(".", ",") for n, (x, y, z) in enumerate(points)
    ]
    (file := tmp_path / "points.csv").write_text("\n".join(["Name;X (mm);Y (mm);Z (mm)", *lines]))
    given = with_regions(result, file)
    assert_found(given, [truth[2], truth[0]])
    assert given.regions.name.tolist() == ["p0", "p1", "p2", "p3"]
    assert given.regions.grain.tolist() == [0, 1, 1, -1]
    assert set(given.sinusoids.region) == {0, 1, 2}


@pytest.mark.parametrize("kind", ["boxes", "labels"])
def test_regions_on_the_detector_that_follow_a_grain(polycrystal, tmp_path, kind):
    result, _, truth = polycrystal
    scan = read_scan(result.scan, Configuration())
    places = project(scan.instrument.projection_matrices, truth[1].position).round().astype(int)
    labels, lines = (
        np.zeros((len(places), 20, 20), np.uint8),
        ["name,angle,first row,last row,first column,last column"],
    )
    for image, angle, (row, column) in zip(labels, scan.instrument.angles_deg, places, strict=True):
        image[row - 1 : row + 2, column - 1 : column + 2] = 7
        lines.append(f"a,{angle},{row - 1},{row + 1},{column - 1},{column + 1}")
    (tmp_path / "boxes.csv").write_text("\n".join(lines))
    tifffile.imwrite(tmp_path / "labels.tif", labels)
    (grain,) = assert_found(with_regions(result, next(tmp_path.glob(f"{kind}.*"))), [truth[1]])
    assert grain.position == pytest.approx(truth[1].position, abs=0.3)


@pytest.mark.slow
def test_a_fixed_region_keeps_its_sinusoids_when_the_phase_is_wrong(analyse, tmp_path):
    np.save(tmp_path / "labels.npy", np.ones((4, 4), int))
    result, _ = analyse(
        phase="Mg",
        settings={"regions": tmp_path / "labels.npy"},
        angles_deg=list(range(0, 360, 12)),
    )
    assert not result.grains
    assert 2 / np.linalg.norm(result.sinusoids.g, axis=1).min() == pytest.approx(4.174, abs=0.02)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2.5", "neither points nor boxes"),
        ("first_row,last_row,first_column,last_column\n0,3,2,99", "line 2 is not within"),
        ("first_row,last_row,first_column,last_column,angle\n0,3,2,3,1.5", "lacks the angle"),
        ("x,y,z\n0,0,900", "far outside"),
    ],
)
def test_bad_regions_are_refused(crystal_scan, tmp_path, text, cause):
    (file := tmp_path / "regions.csv").write_text(text)
    with pytest.raises(braggdip.InputError, match=rf"regions\.csv.*{cause}"):
        braggdip.process(crystal_scan[0], "Cu", settings=braggdip.Settings(regions=file))


@pytest.mark.parametrize("seed", range(3))
def test_noise_cannot_confirm_a_crystal_by_choosing_its_own_pixels(tmp_path, seed):
    braggdip.simulate(tmp_path / "scan.nxs", small(grains=0, pixels=16, seed=seed))
    scan, settings = read_scan(tmp_path / "scan.nxs", Configuration()), braggdip.Settings()
    overview = Overview.of(reduce_or_recall(scan, settings, silent), settings)
    copper = list_reflections(braggdip.load_phase("Cu"), *scan.instrument.axis.band)
    ub = random_rotation(seed) @ copper.phase.reciprocal_basis
    imagined = Grain(copper, ub, DipShape(1.0, 1e-3))
    place = Seed(overview.footprint, *sight_of(overview.instrument).ball)
    examiner = Peeler(overview, [copper], settings).examiner()
    assert examiner.confirm(imagined, overview.pattern.flattened(), place).verdict.significance < 3


@pytest.mark.slow
def test_specks_of_noise_on_a_large_detector_make_no_grain_at_eight_angles(tmp_path):
    noise = small(grains=0, pixels=96, bins=400, counts=60, angles_deg=list(range(0, 360, 45)))
    braggdip.simulate(tmp_path / "scan.nxs", noise)
    scan, settings = read_scan(tmp_path / "scan.nxs", Configuration()), braggdip.Settings()
    overview = Overview.of(reduce_or_recall(scan, settings, silent), settings)
    iron = list_reflections(braggdip.load_phase("Fe-alpha"), *scan.instrument.axis.band)
    place = Seed(overview.footprint, *sight_of(overview.instrument).ball)
    examiner, pattern = Peeler(overview, [iron], settings).examiner(), overview.pattern.flattened()
    for seed in range(4):
        imagined = Grain(
            iron, random_rotation(seed) @ iron.phase.reciprocal_basis, DipShape(0.5, 1e-3)
        )
        assert examiner.confirm(imagined, pattern, place).verdict.significance < 3


@pytest.mark.slow
def test_a_small_weak_grain_beside_large_ones_is_found(tmp_path, monkeypatch):
    """In a needle of aluminium its dip power is lost in the noise, but it weakens the beam."""

    def with_a_small_tip(simulation, orientations):
        specimen = make_specimen(simulation, orientations)
        labels = specimen.labels
        labels[labels == 3] = 1
        height = np.flatnonzero(labels.any(axis=(0, 2)))
        tip = labels[: len(labels) // 2, height[-len(height) // 30] :]
        tip[tip > 0] = 3
        assert (labels == 3).sum() < 0.02 * np.count_nonzero(labels)
        return specimen

    monkeypatch.setattr("braggdip.simulation.beamline.make_specimen", with_a_small_tip)
    needle = small(
        phases=["Al"], grains=3, diameter_mm=2, height_mm=10, pixels=40, counts=60,
        angles_deg=list(range(0, 360, 12)),
    )  # fmt: skip
    truth = braggdip.simulate(tmp_path / "scan.nxs", needle)
    assert_found(braggdip.process(tmp_path / "scan.nxs", "Al"), truth, degrees=0.1)
    for left_out in ("_search_holes", "_search_gaps"):  # either finds it without the other
        with monkeypatch.context() as patch:
            patch.setattr(f"braggdip.search.apertures.{left_out}", lambda *_: False)
            assert_found(braggdip.process(tmp_path / "scan.nxs", "Al"), truth, degrees=0.1)
    monkeypatch.setattr("braggdip.search.apertures._search_holes", lambda *_: False)
    monkeypatch.setattr("braggdip.search.apertures._search_gaps", lambda *_: False)
    assert len(braggdip.process(tmp_path / "scan.nxs", "Al").grains) == 2


@pytest.mark.slow
def test_patterns_are_taken_when_the_neighbours_leave_the_least(tmp_path):
    braggdip.simulate(tmp_path / "scan.nxs", small(grains=12, pixels=20, counts=300))
    reduced = stages.reduce_scan(
        stages.read_scan(tmp_path / "scan.nxs", braggdip.Settings(phases=["Cu"]))
    )
    overview = reduced.overview
    phases = searchable_reflections(overview.instrument, reduced.scan.phases)
    peeler = Peeler(overview, phases, reduced.settings)
    search_everywhere(peeler, overview, silent)
    early = peeler.patterns()
    regions = refined(peeler, overview, overview.instrument, silent).regions

    def misfit(pattern, grain):
        overlay = fit(pattern.flattened(), grain, Free.GRAIN).overlay
        return np.mean(pattern.weight * overlay.residual**2)

    shares = [
        misfit(late.pattern, late.grain) / misfit(pattern, late.grain)
        for pattern, late in zip(early[:3], regions, strict=False)
    ]
    assert np.mean(shares) < 0.9
    assert np.array_equal(regions[0].pattern.signal, peeler.patterns()[0].signal)


@pytest.mark.slow
def test_neither_memory_nor_threads_change_a_number(tmp_path, monkeypatch):
    braggdip.simulate(tmp_path / "scan.nxs", small(grains=12, pixels=20, counts=100))
    roomy = braggdip.process(tmp_path / "scan.nxs", "Cu", settings=braggdip.Settings(threads=1))
    monkeypatch.setattr("braggdip._helpers.spilling._NEVER_SPILLED_BYTES", 0)
    monkeypatch.setattr("braggdip.reduction.reduced.Reduction.spare_bytes", lambda *_: -1)
    tight = braggdip.process(tmp_path / "scan.nxs", "Cu", settings=braggdip.Settings(threads=5))
    assert len(roomy.grains) == 12
    assert np.array_equal(*([grain.ub_matrix for grain in one.grains] for one in (roomy, tight)))
    assert np.array_equal(roomy.patterns.transmission, tight.patterns.transmission)
    assert np.array_equal(roomy.grain_map.grain, tight.grain_map.grain)


@given(seed=st.integers(0, 2**32 - 1), pixels=st.floats(0, 3))
def test_a_centre_leaves_the_map_s_only_where_the_shadows_disagree_and_at_most_halfway(
    seed, pixels
):
    shadows = Moments(np.array([3.0, -1, 2]), np.full(3, 0.05), np.eye(3), 0.1)
    mapped = shadows.centre + pixels * random_rotation(seed)[0]
    centre, errors = shadows.centre_beside(mapped)
    moved, left = np.linalg.norm([centre - mapped, centre - shadows.centre], axis=1)
    assert moved + left == pytest.approx(pixels, abs=1e-9)
    assert moved <= left + 1e-9 <= np.linalg.norm(errors)
    if pixels < 0.19:
        assert moved == 0
    if pixels > 0.5:
        assert moved > 0.4 * pixels
