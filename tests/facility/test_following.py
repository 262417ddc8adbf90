"""Scans that grow, without Prefect."""

import contextlib
import os
import shutil
import subprocess
import sys
import threading

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip import Settings
from braggdip.configuration import configure
from braggdip.facility.archive.claim import Claim
from braggdip.facility.archive.following import follow_in
from braggdip.facility.archive.ledger import Ledger
from braggdip.facility.archive.once import ensure_result
from braggdip.facility.archive.sweep import take_stock
from braggdip.facility.archive.watcher import Watcher
from braggdip.io.nexus import live
from braggdip.io.nexus.live import whole_frames
from braggdip.io.nexus.stored import StoredExposure
from braggdip.pipeline import stages
from braggdip.pipeline.running import Runner
from braggdip.schemas.progress import Goal
from braggdip.simulation.acquisition import acquire, acquisition
from braggdip.simulation.beamline import SimulatedBeamline

from acquiring import SPREAD_ANGLES, Notes, finish, follow_simulated, follow_steps
from helpers import assert_found, cli, eventually, small
from layouts import counts, write_events, write_frames, write_run

THREE_GRAINS = small(grains=3, pixels=14, counts=100, angles_deg=SPREAD_ANGLES[:10])
COPPER, AFRESH = Settings(phases=["Cu"]), Settings(cache_gb=0)
COUNTS = "entry/instrument/detector/data"
# The command, but it notes each exposure that it reads: in one write, since threads do so at once.
TELLING = """
import os
from braggdip.cli import main
from braggdip.io.nexus.stored import StoredExposure
blocks = StoredExposure.blocks
def noted(self):
    os.write(1, f"\\nread {self.file.name} {self.frame}\\n".encode())
    return blocks(self)
StoredExposure.blocks = noted
main()
"""


def assert_same(followed, processed):
    assert not followed.provisional
    assert followed.provenance.identity == processed.provenance.identity
    assert followed.grains
    for name in ("ub_matrix", "position", "strain_errors"):
        ours, theirs = ([getattr(g, name) for g in one.grains] for one in (followed, processed))
        assert np.array_equal(ours, theirs, equal_nan=True)
    assert np.array_equal(followed.grain_map.grain, processed.grain_map.grain)


def angles_in(out):
    return len(braggdip.load_result(out).spectra.beam) if out.exists() else 0


@contextlib.contextmanager
def following(scan, out, idle):
    arguments = "follow", scan, "--out", out, "--phase", "Cu", "--idle", idle, "--direct"
    command = [sys.executable, "-c", TELLING, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def half_written(scan, beamline, step):
    """Within this, that step is under way, with all but its last time bins written."""
    if scan.is_dir():
        (file := scan / f"run_{step:04}.nxs").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(3000))
        yield
        assert file.exists()
        return
    with h5py.File(scan, "r+", libver="latest") as file:
        field = file[COUNTS]
        field.resize(step + 2, axis=0)
        field[step + 1, :400] = beamline.counts(step)[:400]
        field.flush()
    yield


@pytest.mark.parametrize("name", ["scan", "scan.nxs"])
@pytest.mark.slow
def test_a_scan_is_followed_through_a_half_written_exposure_and_a_kill(tmp_path, name):
    scan, out, beamline = tmp_path / name, tmp_path / "result.nxs", SimulatedBeamline(THREE_GRAINS)
    with contextlib.ExitStack() as writing:
        take = writing.enter_context(acquisition(scan, beamline))
        with following(scan, out, idle=600) as first:
            take(0)
            eventually(lambda: angles_in(out) == 1, 400)
            for step in range(1, 7):
                take(step)
            with half_written(scan, beamline, 7):
                eventually(lambda: angles_in(out) == 7, 400)
                first.kill()
                provisional = braggdip.load_result(out)
                assert provisional.provisional
                assert provisional.verdict.startswith("Provisional, after 7 angles. Found 3")
                assert_found(provisional, beamline.specimen.grains)
        for step in range(7, 9):
            take(step)
        with following(scan, out, idle=600) as second:
            eventually(lambda: angles_in(out) == 9, 400)
            take(9)
            eventually(lambda: angles_in(out) == 10, 400)
            second.kill()
            printed = second.stdout.read()
    with following(scan, out, idle=0) as last:
        printed += last.communicate(timeout=400)[0]
    assert last.returncode == 0
    read = [line.split(maxsplit=1)[1] for line in printed.splitlines() if line.startswith("read")]
    new = [f"run_{n:04}.nxs 0" if scan.is_dir() else f"{name} {n + 1}" for n in (7, 8, 9)]
    assert sorted(read, key=lambda one: (len(one), one)) == new
    assert_same(braggdip.load_result(out), braggdip.process(scan, "Cu", settings=AFRESH))
    assert provisional.provenance.identity != braggdip.load_result(out).provenance.identity


@pytest.mark.slow
def test_each_angle_is_read_once_and_refines_the_grains(tmp_path, monkeypatch):
    read, blocks = [], StoredExposure.blocks
    monkeypatch.setattr(StoredExposure, "blocks", lambda one: read.append(one.file) or blocks(one))
    notes, truth = follow_simulated(tmp_path, THREE_GRAINS, goal=Goal(precision_deg=0.1))
    finish(tmp_path / "scan", tmp_path / "result.nxs", phases=["Cu"])
    assert sorted(read) == sorted((tmp_path / "scan").iterdir())
    assert [one.angles for one in notes.updates[-1].history] == list(range(1, 11))
    assert all(grain.ambiguous for grain in notes.results[1].grains)
    for result in notes.results[2:]:
        assert not any(grain.ambiguous for grain in assert_found(result, truth))
    assert notes.updates[-1].precision_deg < notes.updates[5].precision_deg
    assert notes.events == [("braggdip.scan.enough", 6)]
    assert all(len(one.next_angles_deg) == 3 for one in notes.updates)


@pytest.mark.slow
def test_the_search_goes_on_in_what_the_known_grains_leave(tmp_path, monkeypatch):
    from braggdip.search.continuing import ContinuingSearch

    learn = ContinuingSearch.learn

    def forgetful(search, *arguments):
        if (learnt := learn(search, *arguments)) and len(search.rest.signal) == 7:
            search._keep([True, True, False])
        return learnt

    monkeypatch.setattr(ContinuingSearch, "learn", forgetful)
    simulation = THREE_GRAINS.model_copy(update={"angles_deg": SPREAD_ANGLES[:8]})
    notes, truth = follow_simulated(tmp_path, simulation)
    assert_found(notes.results[-1], truth)


@pytest.mark.parametrize(
    "fault",
    [
        {"tilt_error_deg": 3, "time_offset_error_us": 100, "axis_shift_mm": 0.8},
        {"bend_deg": 1, "grains": 1},
    ],
)
@pytest.mark.slow
def test_a_misaligned_instrument_or_a_bent_crystal_is_followed(tmp_path, fault):
    simulation = THREE_GRAINS.model_copy(update=fault)
    beamline = SimulatedBeamline(simulation)
    with acquisition(tmp_path / "scan", beamline) as take:

        def steps(notes):
            yield [take(step) for step in range(8)]
            yield from map(take, (8, 9))

        notes = follow_steps(steps, tmp_path / "scan", tmp_path / "result.nxs", phases=["Cu"])
    assert [one.angles for one in notes.updates] == [8, 9, 10]  # caught up in one go
    for result in notes.results:
        assert_found(result, beamline.specimen.grains, degrees=0.1)
    assert notes.updates[-1].alignment["tilt_deg"] == pytest.approx(simulation.tilt_deg, abs=0.1)


@pytest.mark.slow
def test_a_wrong_phase_is_warned_of_once(tmp_path):
    beamline = SimulatedBeamline(small(angles_deg=SPREAD_ANGLES[:7]))
    with acquisition(tmp_path / "scan", beamline) as take:

        def steps(notes):
            yield [take(step) for step in range(2)]
            yield [take(step) for step in range(2, 6)]
            yield take(6)

        notes = follow_steps(steps, tmp_path / "scan", tmp_path / "r.nxs", phases=["Fe-alpha"])
    assert notes.events == [("braggdip.scan.nothing-indexed", 6)]
    assert "No grain yet" in notes.updates[0].verdict
    assert "The likeliest cause" in notes.updates[-1].verdict


@pytest.mark.slow
def test_frames_are_followed_with_a_planned_table_a_cut_frame_and_a_late_open_beam(tmp_path):
    data, scan = counts(), tmp_path / "scan"
    settings = {"phases": ["Cu"], "flight_path_m": data.flight_path, "tilt_deg": data.tilt}
    scan.mkdir()
    np.savetxt(scan / "angles.csv", data.angles)

    def take(n):
        return write_frames(scan / f"Run_{n}", data.stack[n], data.edges_us[:-1])

    def steps(notes):
        for n in range(6):
            take(n)
        (take(6) / "run_00399.tif").unlink()
        yield
        shutil.rmtree(scan / "Run_6")
        os.truncate(take(6) / "run_00200.tif", 20)
        yield
        shutil.rmtree(scan / "Run_6")
        yield take(6), take(7)
        yield write_frames(scan / "OB", data.flat, data.edges_us[:-1])

    notes = follow_steps(steps, scan, tmp_path / "result.nxs", **settings)
    assert [one.angles for one in notes.updates] == [6, 8, 8]
    for result in notes.results:
        assert_found(result, data.truth, degrees=0.1)
    final = finish(scan, tmp_path / "result.nxs", **settings)
    assert_same(final, braggdip.process(scan, settings=Settings(**settings, cache_gb=0)))


@pytest.mark.slow
def test_run_files_are_followed_once_their_frames_are_there(tmp_path):
    data, scan = counts(), tmp_path / "nexus"

    def steps(notes):
        yield  # not even the folder is there
        for n in range(7):
            write_run(tmp_path, "nexus", n, data.stack[n], data.angles[n])
        late = (tmp_path / "images/Run_6").rename(tmp_path / "late")
        yield
        yield late.rename(tmp_path / "images/Run_6")

    settings = {"phases": ["Cu"], "flight_path_m": data.flight_path, "tilt_deg": data.tilt}
    notes = follow_steps(steps, scan, tmp_path / "result.nxs", **settings)
    assert "no such file or folder" in notes.reasons[0]
    assert [one.angles for one in notes.updates] == [6, 7]
    assert_found(notes.results[-1], data.truth, degrees=0.1)


@pytest.mark.slow
def test_events_count_once_the_motor_has_moved_on(tmp_path):
    data, scan = counts(), tmp_path / "scan.nxs"

    def steps(notes):
        for count in (7, 8):
            yield write_events(scan, data.stack[:count], data.angles[:count])

    notes = follow_steps(steps, scan, tmp_path / "r.nxs", phases=["Cu"], tilt_deg=data.tilt)
    assert [one.angles for one in notes.updates] == [6, 7]
    assert_found(notes.results[-1], data.truth, degrees=0.1)


@given(
    whole=st.integers(1, 4), bins=st.integers(0, 15), spare=st.integers(1, 3), packed=st.booleans(),
    chunks=st.sampled_from([None, (1, 20, 3, 3), (1, 4, 3, 3), (2, 20, 3, 3)]),
)  # fmt: skip
def test_a_frame_counts_only_when_it_is_whole(whole, bins, spare, chunks, packed):
    with h5py.File("memory", "w", driver="core", backing_store=False) as file:
        packing = "gzip" if packed and chunks else None
        field = file.create_dataset(
            "x", (whole + spare, 20, 3, 3), "u2", chunks=chunks, compression=packing
        )
        field[:whole], field[whole, :bins] = 7, 7
        assert whole_frames(field, 0) == whole


@pytest.mark.slow
def test_an_exposure_that_is_written_again_is_read_again(tmp_path):
    scan, out = tmp_path / "scan.nxs", tmp_path / "result.nxs"
    acquire(scan, small(angles_deg=SPREAD_ANGLES[:7]), 0)
    follow_steps(lambda notes: [None], scan, out, phases=["Cu"])
    with h5py.File(scan, "r+") as file:
        file[COUNTS][3] = np.random.default_rng(0).poisson(file[COUNTS][3])
    assert_same(finish(scan, out, phases=["Cu"]), braggdip.process(scan, "Cu", settings=AFRESH))


@pytest.mark.slow
def test_a_file_that_stays_open_keeps_its_provisional_result(tmp_path):
    scan, out = tmp_path / "scan.nxs", tmp_path / "result.nxs"
    with acquisition(scan, SimulatedBeamline(small(angles_deg=SPREAD_ANGLES[:6]))) as take:
        for step in range(6):
            take(step)
        with following(scan, out, idle=1) as process:
            assert "The result stays provisional" in process.communicate(timeout=400)[0]
    assert (process.returncode, braggdip.load_result(out).provisional) == (0, True)
    assert "it is provisional" in cli("reprocess", "--repeat", out, "--direct")[1]


@pytest.mark.slow
def test_sweeps_and_the_watcher_leave_a_followed_scan_alone_until_it_ends(tmp_path):
    data, results, configuration = tmp_path / "data", tmp_path / "results", configure(COPPER)
    data.mkdir()
    watcher, scan, notes = (
        Watcher(data, results, COPPER, 0, idle_seconds=600),
        data / "rod",
        Notes(),
    )
    acquire(scan, small(angles_deg=SPREAD_ANGLES[:6]), 0)
    (scan / "run_0006.nxs").write_text("only begun")
    assert watcher.look() == ([scan], [])
    watcher.mark_announced(scan, is_followed=True)
    arguments = scan, results, configuration, Runner(), Goal(), 600, notes
    follower = threading.Thread(target=follow_in, args=arguments, daemon=True)
    follower.start()
    eventually(lambda: notes.updates)
    (scan / "run_0006.nxs").unlink()
    claim = Claim(Ledger(results), scan)
    assert watcher.look() == ([], [])
    assert [one.status for one in take_stock([tmp_path], results, configure(COPPER))] == ["skipped"]
    assert braggdip.load_result(claim.provisional).provisional
    assert Ledger(results).settled(scan, configure(COPPER)) is None

    claim.declare_finished()
    (final,) = results.glob("*.nxs")
    assert_same(braggdip.load_result(final), braggdip.process(scan, "Cu", settings=AFRESH))
    assert watcher.look() == ([], [])


@pytest.mark.slow
def test_a_sweep_replaces_the_provisional_result_of_a_follower_that_is_gone(tmp_path):
    scan, results = tmp_path / "rod", tmp_path / "results"
    acquire(scan, small(angles_deg=SPREAD_ANGLES[:6]), 0)
    claim = Claim(Ledger(results), scan)
    claim.stake(600)
    follow_steps(lambda notes: [None], scan, claim.provisional, phases=["Cu"])
    os.utime(Ledger(results).note_of(scan, "following"), (0, 0))
    assert [one.status for one in take_stock([scan], results, configure(COPPER))] == ["due"]
    summary, _ = ensure_result(scan, results, configure(COPPER), Runner())
    assert (summary.status, list(results.glob("*.nxs"))) == ("done", [summary.result])


def test_slips_are_refused_before_any_wait(tmp_path):
    scan = tmp_path / "rod"
    flags = "--grains", 1, "--pixels", 2, "--angles", "0:360:120", "--pace", 0.1
    assert cli("simulate", "--out", scan, *flags)[0] == 0
    assert len(list(scan.iterdir())) == 4
    for slip, cause in (
        (("--out", scan / "result.nxs"), "a part of the scan"),
        (("--out", tmp_path / "r.nxs", "--phase", "Cuu"), "Cuu"),
        (("--out", tmp_path / "r.nxs", "--explained", 90), "explained = 90"),
    ):
        code, output = cli("follow", scan, "--direct", *slip)
        assert (code, cause in output) == (1, True)


def test_the_chunks_are_listed_once_for_all_the_marks_of_a_scan(crystal_scan, monkeypatch):
    listings, listed = [], live._chunks_by_frame
    monkeypatch.setattr(live, "_chunks_by_frame", lambda *it: listings.append(it) or listed(*it))
    marks = {one.mark() for one in stages.read_scan(crystal_scan[0]).scan.exposures}
    assert (len(marks), len(listings)) == (15, 1)


@pytest.mark.slow
def test_a_lifted_rod_gains_its_grains_height_by_height(tmp_path):
    angles = SPREAD_ANGLES[:7]
    rod = small(
        grains=4, diameter_mm=4, height_mm=12, field_mm=7, pixels=14, counts=150, tilt_deg=20,
        angles_deg=2 * angles, shifts_mm=[(0, y) for y in (-3.5, 3.5) for _ in angles],
    )  # fmt: skip
    notes, truth = follow_simulated(tmp_path, rod)
    assert not notes.reasons[1:]
    assert 0 < notes.updates[6].grains < 4
    for grain, true in zip(assert_found(notes.results[-1], truth), truth, strict=True):
        assert np.linalg.norm(grain.position - true.position) < 0.5


# Takes a step of a scan on the move for each line that it reads.
MOVING_WRITER = """
import sys
from pathlib import Path
from braggdip import Simulation
from braggdip.simulation.acquisition import moving_acquisition
from braggdip.simulation.events import MovingScan
scan = MovingScan(Simulation.model_validate_json(sys.argv[2]))
with moving_acquisition(Path(sys.argv[1]), scan) as take:
    for step, _ in enumerate(sys.stdin):
        take(step)
        print(flush=True)
"""


@pytest.mark.slow
def test_events_are_followed_while_their_motor_runs_and_their_writer_writes(tmp_path):
    moving = small(
        pixels=1, bins=400, mosaic_deg=0.5, counts=6000, step_seconds=300,
        angles_deg=[0, 30, 60, 90, 120],
    )  # fmt: skip
    scan, out = tmp_path / "scan.nxs", tmp_path / "result.nxs"
    command = [sys.executable, "-c", MOVING_WRITER, scan, moving.model_dump_json()]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:

        def steps(notes):
            for _ in range(4):
                writer.stdin.write(b"\n")
                writer.stdin.flush()
                yield writer.stdout.readline()

        notes = follow_steps(steps, scan, out, phases=["Cu"], sweep_deg=2)
        writer.communicate()
    assert [one.angles for one in notes.updates] == [14, 29, 44, 59]
    assert not notes.reasons
    assert not notes.updates[-1].next_angles_deg
    assert_found(notes.results[-1], SimulatedBeamline(moving).specimen.grains)
    given = {"phases": ["Cu"], "sweep_deg": 2}
    assert_same(finish(scan, out, **given), braggdip.process(scan, settings=Settings(**given)))
