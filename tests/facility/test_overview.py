"""What a results folder lists, through runs by hand, renamings and sweeps, without Prefect."""

import logging
import os
import shutil
import threading
from unittest import mock

import psutil
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from braggdip.configuration import Configuration
from braggdip.facility.archive import locks, overview
from braggdip.facility.archive.ledger import Ledger
from braggdip.facility.archive.names import follow_renaming
from braggdip.results.listing import ALL_NAME, SUMMARY_NAME
from braggdip.results.report.markdown import Links
from braggdip.schemas import Summary

from helpers import cli, eventually
from serving import listed, variant


@pytest.fixture
def scan(crystal_scan, tmp_path):
    return variant(crystal_scan[0], tmp_path / "data/scan.nxs")


@pytest.fixture
def command(scan, tmp_path):
    """Gives its output, and each listed scan's outcome."""

    def call(name, place, phase, *flags):
        said = cli(
            name, place, "--results", tmp_path / "results", "--phase", phase, "--direct", *flags
        )[1]
        return said, {name: row["outcome"] for name, row in listed(tmp_path / "results").items()}

    return call


@pytest.mark.slow
def test_a_scan_keeps_its_own_settings_until_it_is_given_the_usual_ones(scan, command):
    assert command("reprocess", scan.parent, "Mg")[1] == {"scan.nxs": "no-grain"}
    assert command("process", scan, "Cu")[1] == {"scan.nxs": "good"}
    assert command("process", scan, "Cuu")[1] == {"scan.nxs": "good"}
    assert command("process", scan, "Cu", "--angles", "absent.csv")[1] == {"scan.nxs": "good"}
    renamed = scan.rename(scan.with_name("renamed.nxs"))
    assert command("reprocess", scan.parent, "Mg")[1] == {"renamed.nxs": "good"}
    (calibration := scan.with_name("beamline.toml")).write_text("time_offset_us = 2")
    said, outcomes = command("reprocess", scan.parent, "Mg", "--settings", calibration)
    assert ("1 done" in said, outcomes) == (True, {"renamed.nxs": "good"})
    assert command("process", renamed, "Mg")[1] == {"renamed.nxs": "no-grain"}
    said, outcomes = command("reprocess", scan.parent, "Cu")
    assert "It was no-grain. Its result is stale: phases went from ['Mg'] to ['Cu']." in " ".join(
        said.split()
    )
    assert "1 with another outcome" in said


@pytest.mark.slow
def test_a_moved_scan_is_listed_once_and_a_copy_or_a_deleted_one_stays(scan, command):
    command("process", scan, "Cu")
    renamed = scan.rename(scan.with_name("renamed.nxs"))
    assert command("process", renamed, "Cu")[1] == {"renamed.nxs": "good"}
    moved = shutil.copy(renamed, scan.with_name("moved.nxs"))  # as to another disk
    assert command("reprocess", scan.parent, "Cu")[1].keys() == {"renamed.nxs", "moved.nxs"}
    renamed.unlink()
    assert command("reprocess", scan.parent, "Cu")[1].keys() == {"moved.nxs"}
    moved.rename(scan.parent.with_name("on-tape.nxs"))
    assert command("reprocess", scan.parent, "Cu")[1].keys() == {"moved.nxs"}


def test_no_result_is_made_twice_without_the_ledger(scan, command, tmp_path):
    command("process", scan, "Cu")
    shutil.rmtree(tmp_path / "results/.braggdip")
    assert "1 skipped" in command("process", shutil.copy(scan, scan.with_name("a.nxs")), "Cu")[0]


def test_a_scan_lists_no_folder_of_the_archive(scan, crystal_scan, command, tmp_path, monkeypatch):
    def noting(lister):
        return lambda folder=".": (seen.append(str(folder)), lister(folder))[1]

    command("process", scan, "Cu")
    other, seen = variant(crystal_scan[0], scan.with_name("other.nxs")), []
    for name in ("scandir", "listdir"):
        monkeypatch.setattr(os, name, noting(getattr(os, name)))
    assert command("process", other, "Cu")[1] == {"scan.nxs": "good", "other.nxs": "good"}
    assert not [folder for folder in seen if folder.startswith(str(tmp_path / "results"))]


def test_an_overview_that_was_saved_by_a_spreadsheet_is_made_anew(scan, command, tmp_path):
    command("process", scan, "Cu")
    table = tmp_path / "results/summary.csv"
    table.write_text(table.read_text().replace(",", ";"), "utf-8-sig")
    assert command("process", scan, "Cu")[1] == {"scan.nxs": "good"}


NAMES = st.sampled_from(["a", 'b,"', "c\r\n", "<é>", "caf\udce9", "f"])
STEPS = st.lists(st.tuples(NAMES, NAMES | st.sampled_from(["done", "failed"]), st.booleans()))


def lists_in(results):
    """Their lines in any order, since a scan that is renamed keeps its time."""
    return [sorted((results / name).read_bytes().splitlines()) for name in (SUMMARY_NAME, ALL_NAME)]


@given(STEPS)
@example([(name, "done", False) for name in ("a", "f", "<é>")] + [("a", 'b,"', True)])
def test_rewriting_the_ends_gives_what_making_all_anew_gives(tmp_path_factory, steps):
    """Each step gives a scan an outcome or another name, alone or in a batch."""
    data, ledger = tmp_path_factory.mktemp("data"), Ledger(tmp_path_factory.mktemp("results"))
    with mock.patch.object(overview, "_NEWEST", 2):
        for n, (name, change, in_batch) in enumerate(steps):
            (scan := data / name).touch()
            with ledger.lock(scan):
                follow_renaming(ledger, scan)
                if change in ("done", "failed"):
                    summary = Summary(scan=scan, status=change, verdict="long " * (n % 5))
                    ledger.record(summary, [], "", Configuration())
                elif not (data / change).exists():
                    follow_renaming(ledger, scan := scan.rename(data / change))
            overview.write_overview(ledger.results, [scan], in_batch=in_batch)
        seen = []
        overview.write_overview(ledger.results, [], lambda tally, newest: seen.append(tally))
        kept = lists_in(ledger.results)
        overview.write_overview(ledger.results, None, lambda tally, newest: seen.append(tally))
    assert (kept, seen[0]) == (lists_in(ledger.results), seen[1])


@pytest.mark.slow
def test_a_new_scan_reads_and_writes_as_much_among_few_as_among_many(tmp_path):
    def bytes_for_one_more(count):
        ledger = Ledger(tmp_path / str(count))
        for n in range(count + 1):
            if n == count:
                overview.write_overview(ledger.results)
            failure = Summary(scan=tmp_path / f"{n:04}.nxs", status="failed", verdict="")
            ledger.record(failure, [], "", Configuration())
        before = psutil.Process().io_counters()
        overview.write_overview(ledger.results, [failure.scan])
        after = psutil.Process().io_counters()
        page = (ledger.results / "index.html").read_text()
        assert f"{count + 1} failed. These are the newest 100." in page
        assert len(listed(ledger.results)) == count + 1
        return after.read_chars + after.write_chars - before.read_chars - before.write_chars

    assert bytes_for_one_more(400) == pytest.approx(bytes_for_one_more(101), rel=0.02)


@pytest.mark.parametrize(("folder", "lock"), [(0o755, 0o600), (0o775, 0o660), (0o777, 0o666)])
def test_only_those_who_may_write_results_can_hold_a_lock(tmp_path, folder, lock):
    ledger = Ledger(tmp_path)
    (file := ledger.note_of("scan", "lock")).parent.mkdir()
    file.parent.chmod(folder)
    file.touch()
    file.chmod(0o666)  # as 0.3.0 left it
    with ledger.lock("scan"):
        assert file.stat().st_mode & 0o777 == lock


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_lock_that_root_made_is_the_folders_owners(tmp_path):
    ledger = Ledger(tmp_path)
    (file := ledger.note_of("scan", "lock")).parent.mkdir()
    os.chown(file.parent, 4321, 4321)
    with ledger.lock("scan"):
        assert file.stat().st_uid == 4321


def test_a_wait_for_a_lock_names_it(tmp_path, monkeypatch, caplog):
    def wait():
        with Ledger(tmp_path).lock("scan"):
            pass

    monkeypatch.setattr(locks, "_SILENT_SECONDS", 0.01)
    monkeypatch.setattr(logging.getLogger("braggdip"), "handlers", [caplog.handler])
    with Ledger(tmp_path).lock("scan"):
        (waiter := threading.Thread(target=wait)).start()
        eventually(lambda: f"another process holds {tmp_path}" in caplog.text)
    waiter.join()


def test_links_lead_to_a_facilitys_own_address(tmp_path):
    (result := tmp_path / "a (1)].nxs").touch()
    summary = Summary(scan="a", status="done", result=result, verdict="")
    links = Links(tmp_path, "https://data.example.org/my results/")
    assert links.of(summary) == "[result](https://data.example.org/my%20results/a%20%281%29%5D.nxs)"
    assert Links(tmp_path / "other", links.address).of(summary) == Links(tmp_path).of(summary) == ""
