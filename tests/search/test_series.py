"""Scans of one sample, each of which starts from the result of the one before."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import braggdip
from braggdip import InputError, Settings
from braggdip.pipeline.tables.renumbering import renumbered
from braggdip.results.write import write_result
from braggdip.search.examining import Examiner

from helpers import ROOT, assert_found, cli, opened, random_rotation, small

SIX = {"phases": ["Fe-alpha"], "grains": 6, "pixels": 24, "counts": 200, "seed": 5}
TURNS = np.array([random_rotation(n) for n in range(6)])


def step(folder, name, turns=TURNS, start=None, **changes):
    """The result, and its grains in the order of the truth."""
    truth = braggdip.simulate(folder / f"{name}.nxs", small(**SIX | changes), turns)
    out, settings = folder / f"{name}.result.nxs", Settings(start_from=start)
    result = braggdip.process(folder / f"{name}.nxs", "Fe-alpha", out=out, settings=settings)
    return result, assert_found(result, truth)


def numbers(grains):
    return [grain.number for grain in grains]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    return folder / "first.result.nxs", *step(folder, "first")


@pytest.fixture(scope="module")
def replaced(tmp_path_factory, first):
    """A step in which another crystal has taken the place of grain 1."""
    folder, turns, row = (
        tmp_path_factory.mktemp("replaced"),
        TURNS.copy(),
        numbers(first[2]).index(1),
    )
    turns[row] = random_rotation(99)
    return folder / "next.result.nxs", *step(folder, "next", turns, first[0], strain=3e-4), row


@pytest.mark.slow
def test_strained_grains_are_recognised_and_keep_their_numbers(first, tmp_path, monkeypatch):
    recognise, seen = Examiner._recognised, []
    monkeypatch.setattr(Examiner, "_recognised", lambda *a: seen.append(recognise(*a)) or seen[-1])
    result, grains = step(tmp_path, "loaded", start=first[0], strain=5e-4, counts=150)
    assert numbers(first[1].grains) == numbers(result.grains) == list(range(6))
    assert numbers(grains) == numbers(first[2])
    assert list(map(bool, seen)) == [True] * 6
    assert first[0] in [file.path for file in result.provenance.inputs]
    for ours, fresh in zip(
        grains, step(tmp_path, "fresh", strain=5e-4, counts=150)[1], strict=True
    ):
        assert ours.strain == pytest.approx(fresh.strain, abs=3e-5)
        assert ours.position == pytest.approx(fresh.position, abs=0.05)
        assert ours.volume == pytest.approx(fresh.volume, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("move", [{}, {"offset_mm": (0, 0.5, 0)}])
def test_grains_that_turn_by_many_dip_widths_keep_their_numbers(first, tmp_path, move):
    turns = Rotation.from_rotvec(np.random.default_rng(0).normal(size=(6, 3)), degrees=True)
    _, grains = step(tmp_path, "turned", turns.as_matrix() @ TURNS, first[0], **move)
    assert numbers(grains) == numbers(first[2])


@pytest.mark.slow
def test_a_grain_that_is_gone_is_not_reported_and_its_number_is_not_used_again(
    first, replaced, tmp_path
):
    file, result, grains, row = replaced
    assert numbers(braggdip.load_result(file).grains) == [0, 2, 3, 4, 5, 6]
    assert grains[row].number == 6
    assert result.warnings == (
        "Not found again: grain 1.",
        "New since the earlier result: grain 6.",
    )
    assert numbers(step(tmp_path, "back", start=file)[0].grains) == [0, 2, 3, 4, 5, 7]


@pytest.mark.slow
def test_the_report_and_the_exports_go_by_the_numbers(replaced, browser, tmp_path):
    result, kept = replaced[1], ["0", "2", "3", "4", "5", "6"]
    braggdip.export(result, tmp_path / "grains.csv")
    with (tmp_path / "grains.csv").open(encoding="utf-8-sig") as table:
        assert [row["grain"] for row in csv.DictReader(table)] == kept
    braggdip.export(result, tmp_path / "new.mat", grain=6)
    with pytest.raises(InputError, match="no grain 1"):
        braggdip.export(result, tmp_path / "gone.mat", grain=1)
    braggdip.write_report(result, tmp_path / "report.html")
    page, trouble = opened(browser, tmp_path / "report.html")
    assert page.locator("#grains tbody td:first-child").all_inner_texts() == kept
    page.locator("#grains tbody tr").last.click()
    page.wait_for_selector("#chosen:text('Grain 6')")
    assert not trouble


def test_a_comparison_goes_by_the_numbers(first, replaced, tmp_path):
    assert cli("compare", replaced[0], first[0], replaced[0], "--out", tmp_path / "c.csv")[0] == 0
    with (tmp_path / "c.csv").open(encoding="utf-8-sig") as table:
        pairs = [(row["grain"], row["match"]) for row in csv.DictReader(table)]
    assert pairs == [*((n, n) for n in "02345"), ("6", ""), *((n, n) for n in "023456")]


@pytest.mark.slow
def test_the_result_of_another_sample_lends_no_grain(first, tmp_path):
    others = np.array([random_rotation(n) for n in range(10, 16)])
    assert numbers(step(tmp_path, "other", others, first[0])[0].grains) == list(range(6, 12))
    braggdip.simulate(tmp_path / "empty.nxs", small(**SIX | {"grains": 0}))
    settings = Settings(start_from=first[0])
    assert not braggdip.process(tmp_path / "empty.nxs", "Fe-alpha", settings=settings).grains


@pytest.mark.slow
def test_a_start_from_far_away_or_from_an_old_release_does_no_harm(first, tmp_path):
    grid, far = first[1].grain_map, tmp_path / "far.nxs"
    write_result(replace(first[1], grain_map=replace(grid, y=grid.y + 40)), far)
    assert numbers(step(tmp_path, "near", start=far)[1]) == numbers(first[2])
    old = ROOT / "tests/data/result-v1.nxs"
    used = numbers(braggdip.load_result(old).grains)
    assert used == list(range(len(used)))
    assert min(numbers(step(tmp_path, "new", start=old)[1])) == len(used)


@pytest.mark.slow
def test_a_misaligned_beamline_is_searched_once_and_may_be_put_right(tmp_path, monkeypatch):
    faults = {"tilt_error_deg": 0.6, "time_offset_error_us": 150.0, "axis_shift_mm": 0.6}
    before, start = step(tmp_path, "off", **faults)[1], tmp_path / "off.result.nxs"
    with monkeypatch.context() as patch:
        patch.delattr("braggdip.pipeline.start.propose_regions")
        result, grains = step(tmp_path, "still", start=start, strain=3e-4, **faults)
    assert numbers(grains) == numbers(before)
    assert result.quality.used_tilt - result.quality.recorded_tilt == pytest.approx(0.6, abs=0.02)
    result, grains = step(tmp_path, "mended", start=start)
    assert numbers(grains) == numbers(before)
    assert result.quality.used_tilt == result.quality.recorded_tilt


@given(order=st.permutations(range(6)), kept=st.integers(0, 6))
def test_renumbering_keeps_each_grain_with_its_voxels_and_neighbours(first, order, kept):
    result = first[1]
    earlier = tuple(replace(result.grains[row], number=n) for n, row in enumerate(order[:kept]))
    new = renumbered(result, replace(result, grains=earlier))
    rows = np.array(
        [[one.region for one in result.grains].index(g.region) for g in new.grains] + [-1]
    )
    assert rows[:kept].tolist() == order[:kept]
    assert numbers(new.grains) == [*range(kept), *range(6, 12 - kept)]
    assert np.array_equal(rows[new.grain_map.grain], result.grain_map.grain)
    assert np.array_equal(rows[new.regions.grain], result.regions.grain)
    assert np.array_equal(np.sort(rows[new.neighbours.grains]), result.neighbours.grains)


@pytest.mark.slow
def test_a_batch_goes_by_its_scans_numbers_and_passes_over_a_broken_one(tmp_path):
    for n in (8, 10, 11):
        scan = small(**SIX | {"grains": 2, "pixels": 10, "strain": n * 1e-5})
        braggdip.simulate(tmp_path / f"load/step{n}.nxs", scan)
    (tmp_path / "load/step9.nxs").write_bytes((tmp_path / "load/step8.nxs").read_bytes()[:4000])
    arguments = "process", tmp_path / "load", "--phase", "Fe-alpha", "--series", "--direct"
    arguments += "--results", tmp_path / "results"
    assert "3 done, 0 skipped, 1 failed" in cli(*arguments)[1]
    files = [next(tmp_path.glob(f"results/step{n}.*.nxs")) for n in (8, 10, 11)]
    starts = [braggdip.load_result(one).provenance.settings.start_from for one in files]
    assert starts == [None, *files[:2]]
    assert "0 done, 3 skipped, 1 failed" in cli(*arguments)[1]
    braggdip.simulate(tmp_path / "load/step10.nxs", scan.model_copy(update={"counts": 300}))
    assert "2 done, 1 skipped, 1 failed" in cli(*arguments)[1]


def test_what_is_no_result_is_refused_and_the_start_is_never_replaced(first, tmp_path):
    scan, flags = first[1].scan, ("--phase", "Fe-alpha", "--direct", "--start-from")
    for start, out, cause in (
        (scan, tmp_path / "r.nxs", "not a braggdip result"),
        (tmp_path / "none.nxs", tmp_path / "r.nxs", "none.nxs"),
        (first[0], first[0], "one of the inputs"),
    ):
        code, said = cli("process", scan, *flags, start, "--out", out)
        assert (code, said.count("\n"), cause in said) == (1, 1, True)
