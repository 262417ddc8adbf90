"""Identities, locks, sweeps and the watcher, without Prefect."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import psutil
import pytest

import braggdip
from braggdip import InputError, Settings
from braggdip.configuration import configure
from braggdip.facility.archive.discovery import Finder
from braggdip.facility.archive.ledger import Ledger
from braggdip.facility.archive.once import ensure_result
from braggdip.facility.archive.overview import write_overview
from braggdip.facility.archive.retry import with_retries
from braggdip.facility.archive.sweep import take_stock
from braggdip.facility.archive.watcher import Watcher
from braggdip.io.checksums import digest
from braggdip.pipeline import cache
from braggdip.pipeline.running import Runner
from braggdip.schemas import Summary

from helpers import ROOT, cli, held_open, run
from layouts import counts, write_frames, write_histogram, write_run
from serving import listed

COPPER = Settings(phases=["Cu"])


@pytest.fixture
def scan(crystal_scan, tmp_path):
    (tmp_path / "data").mkdir()
    return shutil.copy(crystal_scan[0], tmp_path / "data/scan.nxs")


@pytest.fixture
def results(tmp_path):
    return tmp_path / "results"


def ensure(scan, results, **changes):
    return ensure_result(scan, results, configure(COPPER.model_copy(update=changes)), Runner())[0]


def bytes_read():
    return psutil.Process().io_counters().read_chars


def test_simultaneous_runs_compute_once(scan, results):
    copy = shutil.copy(scan, scan.with_name("copy.nxs"))
    with ThreadPoolExecutor(4) as pool:
        summaries = list(pool.map(lambda path: ensure(path, results), [scan, copy] * 2))
    assert sorted(summary.status for summary in summaries) == ["done", *["skipped"] * 3]
    assert {summary.result for summary in summaries} == set(results.glob("*.nxs"))
    assert len(list(results.glob("*.nxs"))) == 1


def test_a_new_identity_keeps_the_old_result_and_says_how_grains_moved(scan, results):
    first = ensure(scan, results)
    scan.touch()
    assert ensure(scan, results, threads=1).status == "skipped"
    second = ensure(scan, results, time_offset_us=5.0)
    assert second.status == "done"
    assert first.result.exists()
    assert second.result != first.result
    assert f"Against {first.result.name}: 1 moved by 0.00" in second.movement


def test_a_changed_cif_or_a_deleted_result_is_due_again(scan, results, tmp_path):
    (cif := tmp_path / "cu.cif").write_text(braggdip.load_phase("Cu").as_cif())
    settings = Settings(phases=[str(cif)])
    ensure(scan, results, phases=settings.phases).result.unlink()
    assert take_stock([scan], results, configure(settings))[0].status == "due"
    ensure(scan, results, phases=settings.phases)
    assert take_stock([scan], results, configure(settings))[0].status == "skipped"
    cif.write_text(cif.read_text().replace("3.6149", "3.615"))
    assert take_stock([scan], results, configure(settings))[0].status == "due"


def test_a_sweep_reads_no_unchanged_scan_and_retries_no_hopeless_one(scan, results):
    (broken := scan.with_name("broken.nxs")).write_text("rubbish")
    arguments = "reprocess", scan.parent, "--results", results, "--phase", "Cu", "--direct"
    assert "2 due, 0 skipped, 0 failed" in cli(*arguments, "--dry-run")[1]
    assert not results.exists()
    code, output = cli(*arguments)
    assert (code, "1 done, 0 skipped, 1 failed" in output) == (1, True)
    before = bytes_read()
    stock = take_stock([scan.parent], results, configure(COPPER))
    assert bytes_read() - before < scan.stat().st_size
    assert [one.status for one in stock] == ["failed", "skipped"]
    broken.write_text("mended")
    assert [one.status for one in take_stock([scan.parent], results, configure(COPPER))] == [
        "due",
        "skipped",
    ]
    assert "broken.nxs,failed" in (results / "summary.csv").read_text()


def test_a_run_is_repeated_from_its_result_alone(scan, tmp_path):
    (cif := tmp_path / "cu.cif").write_text(braggdip.load_phase("Cu").as_cif())
    first = braggdip.process(
        scan, cif, out=tmp_path / "first.nxs", settings=Settings(time_offset_us=3)
    )
    cif.unlink()
    arguments = (
        "reprocess",
        "--repeat",
        tmp_path / "first.nxs",
        "--out",
        tmp_path / "again.nxs",
        "--direct",
    )
    assert "moved by 0.0000°" in cli(*arguments)[1]
    again = braggdip.load_result(tmp_path / "again.nxs")
    assert np.array_equal(again.grains[0].ub_matrix, first.grains[0].ub_matrix)
    assert again.provenance.identity == first.provenance.identity
    with h5py.File(scan, "r+") as file:
        file["entry/title"] = "edited"
    assert "scan.nxs has changed" in cli(*arguments)[1]


@pytest.mark.slow
def test_a_process_killed_while_writing_leaves_no_result_and_no_lock(scan, results):
    script = """
import os, signal, sys
from nexusformat.nexus import NXFile
from braggdip.cli import main
write = NXFile.writefile
NXFile.writefile = lambda *given: (write(*given), os.kill(os.getpid(), signal.SIGKILL))
main()
"""
    arguments = "process", scan, "--phase", "Cu", "--results", results, "--direct"
    assert (
        subprocess.run([sys.executable, "-c", script, *arguments], check=False).returncode
        == -signal.SIGKILL
    )
    assert not list(results.glob("*.nxs"))
    assert list(results.glob(".*partial"))
    assert ensure(scan, results).status == "done"
    assert not list(results.glob(".*partial"))


@pytest.mark.slow
def test_a_full_disk_fails_clearly_and_harms_no_earlier_result(scan, tmp_path):
    out = tmp_path / "out/result.nxs"
    braggdip.process(scan, "Cu", out=out)
    before = out.read_bytes()

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    done = run(
        "braggdip",
        "process",
        scan,
        "--phase",
        "Cu",
        "--out",
        out,
        "--direct",
        preexec_fn=little_room,
    )
    assert done.returncode == 1
    assert done.stderr.startswith(f"Error: {out}: cannot be written")
    assert (list(out.parent.iterdir()), out.read_bytes()) == ([out], before)


def test_a_read_only_folder_fails_clearly_and_is_no_fault_of_the_scan(scan, results):
    earlier = ensure(scan, results).result
    # Permissions do not bind root unless it gives that power up.
    unprivileged = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    command = [
        sys.executable,
        "-m",
        "braggdip",
        "process",
        scan,
        "--phase",
        "Ni",
        "--results",
        results,
        "--direct",
    ]
    results.chmod(0o555)
    try:
        done = subprocess.run(
            [*unprivileged, *command], capture_output=True, text=True, check=False
        )
    finally:
        results.chmod(0o755)
    assert (done.returncode, "cannot be written (Permission denied)" in done.stderr) == (1, True)
    assert list(results.glob("*.nxs")) == [earlier]
    assert take_stock([scan], results, configure(Settings(phases=["Ni"])))[0].status == "due"


def test_the_cache_spares_the_raw_counts(scan, tmp_path, monkeypatch):
    monkeypatch.setenv("BRAGGDIP_CACHE", str(tmp_path / "cache"))
    first = braggdip.process(scan, "Ni")
    with mock.patch.object(cache, "reduce_closely", side_effect=AssertionError):
        second = braggdip.process(scan, "Cu")
    assert (len(first.grains), len(second.grains)) == (0, 1)
    assert second.provenance.inputs == first.provenance.inputs


def test_the_cache_saves_a_large_array_as_numpy_does(tmp_path):
    values = np.arange(2**24, dtype="f4").reshape(4, -1)
    cache._save(tmp_path / "large.npy", values)
    assert np.array_equal(np.load(tmp_path / "large.npy"), values)


def test_the_cache_drops_the_entry_that_was_used_longest_ago(crystal_scan, tmp_path, monkeypatch):
    monkeypatch.setenv("BRAGGDIP_CACHE", str(tmp_path))

    def entries_after(offset):
        settings = Settings(time_offset_us=offset, cache_gb=9e-4)
        assert braggdip.process(crystal_scan[0], "Cu", settings=settings).grains
        return {signal.parent for signal in tmp_path.glob("*/signal.npy")}

    (first,) = entries_after(0)
    (second,) = entries_after(1) - {first}
    assert entries_after(0) == {first, second}
    (third,) = entries_after(2) - {first}
    assert third != second

    (third / "signal.npy").write_text("damaged")
    assert entries_after(2) == {first, third}
    assert np.load(third / "signal.npy").size


def test_scans_of_every_layout_are_found_in_an_archive(scan, results):
    data, root = counts(), scan.parent
    (root / "per_angle").mkdir()
    for n in range(3):
        write_histogram(root / f"per_angle/{n}.h5", data.stack[[n]], [n])
        write_frames(root / f"mcp/Ang_{n}", data.stack[n, :20], data.edges_us[:20])
    write_run(root / "ipts", "nexus", 1, data.stack[0], 0.0)
    (root / ".partial.nxs").touch()
    (root / "notes.txt").touch()
    ensure(scan, root)  # results among the scans
    found = Finder(results, COPPER).find([root, root / "*.nxs"])
    assert found == [root / "ipts/nexus", root / "mcp", root / "per_angle", scan]


def test_the_watcher_waits_until_a_file_is_whole(scan, results):
    watcher, whole = Watcher(scan.parent, results, COPPER, settle_seconds=3600), scan.read_bytes()
    (new := scan.with_name("new.nxs")).write_bytes(whole)
    assert watcher.look()[1] == []
    watcher.settle_seconds = 0
    assert watcher.look()[1] == [new]
    watcher.mark_announced(new)
    assert watcher.look()[1] == []

    new.touch()
    with held_open(new):
        assert watcher.look()[1] == []
    assert watcher.look()[1] == [new]


@pytest.mark.slow
def test_a_late_and_growing_file_is_retried_but_a_wrong_one_is_not(scan, results):
    late, whole, waits = scan.with_name("late.nxs"), scan.read_bytes(), []

    def arrive_in_parts(seconds, reason):
        waits.append(str(reason))
        if len(waits) == 1:
            late.write_bytes(whole[:5000])
            threading.Timer(2, late.write_bytes, [whole]).start()
        time.sleep(seconds)

    assert with_retries(lambda: ensure(late, results), late, 60, arrive_in_parts).grains == 1
    assert "no such file" in waits[0]
    waits.clear()
    late.write_text("rubbish")
    with pytest.raises(InputError, match="not HDF5"):
        with_retries(lambda: ensure(late, results), late, 60, arrive_in_parts)
    assert not waits


def test_announcing_the_data_folder_itself_hides_no_scan(scan, results):
    assert ensure(scan.parent, results).status == "done"
    assert Finder(results, COPPER).find([scan.parent]) == [scan]


@pytest.mark.slow
def test_the_overview_keeps_each_scan_once_with_its_current_result(scan, results):
    other = shutil.copy(scan, scan.with_name("=1+1 <b>.nxs"))
    flags = "--results", results, "--phase", "Cu", "--direct"
    cli("process", scan, *flags)
    first = listed(results)[scan.name]
    cli("process", other, scan.with_name("missing.nxs"), *flags)
    cli("process", scan, *flags, "--time-offset", 5, "--report")
    rows = listed(results)
    outcomes = {name: (row["outcome"], row["phase"]) for name, row in rows.items()}
    good = "good", "Cu"
    assert outcomes == {scan.name: good, other.name: good, "missing.nxs": ("failed", "")}
    assert rows[other.name]["result"] == first["result"] != rows[scan.name]["result"]
    page = (results / "index.html").read_text()
    assert f'href="{Path(rows[scan.name]["report"]).name}"' in page
    assert "<b>" not in page

    Path(first["result"]).unlink()
    ledger = Ledger(results)
    mistyped = ledger.entry(scan.with_name("missing.nxs"))
    ledger.save(mistyped.model_copy(update={"time": mistyped.time - timedelta(days=8)}))
    write_overview(results)
    outcomes = {name: row["outcome"] for name, row in listed(results).items()}
    assert outcomes == {scan.name: "good", other.name: "due"}


def test_a_results_folder_of_the_first_release_is_listed(scan, results):
    (results / ".braggdip").mkdir(parents=True)
    result = str(shutil.copy(ROOT / "tests/data/result-v1.nxs", results / "scan.0123456789ab.nxs"))
    summary = {
        "scan": str(scan), "status": "done", "result": result, "grains": 2, "verdict": "Found 2.",
        "warnings": [], "poor": True, "movement": "",
    }  # fmt: skip
    entry = {"summary": summary, "last_result": result, "others": [], "state": "0" * 64}
    (results / f".braggdip/{digest(str(scan))[:32]}.json").write_text(json.dumps(entry))
    write_overview(results)
    row = listed(results)[scan.name]
    assert (row["outcome"], row["grains"], row["result"]) == ("poor", "2", result)
    assert row["time"].startswith("20")
    assert "Against scan.0123456789ab.nxs" in ensure(scan, results).movement


def test_a_failure_does_not_replace_a_result_that_another_run_made_meanwhile(scan, results):
    done, ledger = ensure(scan, results), Ledger(results)
    assert ledger.note_failure(Summary.of_failure(scan, MemoryError()), configure(COPPER)) is None
    assert ledger.settled(scan, configure(COPPER)) == done
