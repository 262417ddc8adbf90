"""The service recovers by itself: a real server, and real kills."""

import contextlib
import csv
import shutil

import httpx
import psutil
import pytest

import braggdip
from braggdip.facility.archive.ledger import Ledger
from braggdip.results.listing import SUMMARY_NAME

from helpers import eventually, run
from prefect_api import background
from serving import Site, is_alive

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory, crystal_scan):
    with Site(tmp_path_factory.mktemp("recovery"), crystal_scan[0]).serving_copper() as site:
        yield site


def held_at_its_end(site):
    """Within this, a run writes its result but cannot finish."""
    return Ledger(site.results).lock(SUMMARY_NAME)


def results_of(site, scan):
    return list(site.results.glob(f"{scan.stem}.*.nxs"))


def kill(processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def under_way(site, scan):
    site.api.announce(scan)
    eventually(lambda: results_of(site, scan))
    (flow_run,) = site.api.runs_in(scan.name, "Running")
    return flow_run


def assert_ends_well(site, scan):
    (flow_run,) = site.api.finished_runs(scan.name, types=["COMPLETED", "FAILED"])
    assert flow_run["state_name"] == "Completed", flow_run["state"]["message"]
    assert braggdip.load_result(*results_of(site, scan)).grains
    assert len(eventually(lambda: site.api.events("braggdip.result.written", scan))) == 1
    assert not site.api.events("braggdip.scan.failed", scan)
    assert "Grains" in {one["description"] for one in site.api.of_run("artifacts", flow_run)}


def test_a_killed_run_is_resubmitted_and_its_result_announced_once(site):
    scan = site.add("killed.nxs")
    with held_at_its_end(site):
        flow_run = under_way(site, scan)
        kill(site.processes_of(flow_run))
    assert_ends_well(site, scan)
    assert site.api.history(flow_run).count("Resubmitted") == 1


def test_a_run_that_always_dies_is_given_up_and_announced(site):
    scan = site.add("doomed.nxs")
    site.api.announce(scan)
    (flow_run,) = eventually(lambda: site.api.runs_in(scan.name, "Running"))

    def has_failed():
        kill(site.processes_of(flow_run))
        return site.api.runs_in(scan.name, "Failed")

    assert "died 4 times" in eventually(has_failed)[0]["state"]["message"]
    assert site.api.history(flow_run).count("Crashed") == 4
    assert len(eventually(lambda: site.api.events("braggdip.scan.failed", scan))) == 1
    assert "doomed.nxs,failed" in (site.results / SUMMARY_NAME).read_text()


def test_only_a_runs_own_deaths_count_against_it():
    from prefect.states import State

    from braggdip.flows.recovery import SERVICE_DIED, _deaths

    def history(*steps):
        return [State(type=kind, message=why) for kind, _, why in (s.partition(" ") for s in steps)]

    killed, queued = ("RUNNING", "CRASHED -9"), ("SCHEDULED", "CRASHED No answer.")
    restarted = "PENDING", f"CRASHED {SERVICE_DIED}"
    assert _deaths(history(*killed, *queued, *restarted, *queued, *killed)) == (2, 1)


def test_a_task_that_outlives_its_run_is_settled(site):
    ended = {"flow_runs": {"state": {"type": {"any_": ["COMPLETED"]}}}}
    flow_run = eventually(lambda: site.api.post("/flow_runs/filter", ended))[0]
    task = {"flow_run_id": flow_run["id"], "task_key": "late", "dynamic_key": "0"}
    made = site.api.post("/task_runs/", task | {"state": {"type": "RUNNING"}})
    eventually(
        lambda: site.api.request("GET", f"/task_runs/{made['id']}")["state_type"] == "CRASHED"
    )


def test_waiting_holds_no_slot(site):
    late, good = [site.data / f".unwatched/late{n}.nxs" for n in range(3)], site.add("good.nxs")
    for scan in late:
        site.api.announce(scan)
    for scan in late:
        eventually(lambda: site.api.runs_in(scan.name, "Waiting"))  # noqa: B023
    site.api.announce(good)
    assert_ends_well(site, good)
    for scan in late:  # each run is still there for its file
        shutil.copy(good, scan.with_name(".copying")).rename(scan)
    for scan in late:
        assert site.api.finished_runs(scan.name)[0]["state_name"] == "Completed"


def test_a_repeat_waits_for_the_first_run_without_a_slot(site):
    scan = site.add("repeated.nxs")
    with Ledger(site.results).lock(scan):
        site.api.announce(scan)
        (flow_run,) = eventually(lambda: site.api.runs_in(scan.name, "Waiting"))
    assert "another run" in flow_run["state"]["message"]
    assert_ends_well(site, scan)


def test_a_path_that_never_comes_fails_when_its_time_is_up_and_is_announced_once(site):
    scan = site.data / "mistyped.nxs"
    for _ in range(2):
        site.api.start_run("process-scan", scan=str(scan), wait_seconds=3)
    for flow_run in site.api.finished_runs(scan.name, 2):
        assert flow_run["state"]["message"] == f"{scan}: no such file or folder. Check the path."
    assert len(eventually(lambda: site.api.events("braggdip.scan.failed", scan))) == 1


def test_an_event_without_a_usable_path_fails_visibly(site):
    for payload in ({}, {"path": None}, {"path": "../..", "results": 7}):
        site.api.send("braggdip.scan.finished", payload)
    for flow_run in site.api.finished_runs("(no path)", 2):
        assert flow_run["state_name"] == "Failed"
        assert "names no scan" in flow_run["state"]["message"]
    assert "is not under" in site.api.finished_runs("..")[0]["state"]["message"]
    assert eventually(lambda: site.api.events("braggdip.scan.failed", "(no path)"))


def test_the_block_can_always_be_saved_while_the_service_polls(site):
    block = site.api.block()
    edited = block["data"] | {"settings": block["data"]["settings"] | {"flight_path_m": 40.0}}
    # As the UI does it: once, with no second try.
    address, body = f"/block_documents/{block['id']}", {"data": edited}
    assert {site.api.http.patch(address, json=body).status_code for _ in range(300)} == {204}


def test_a_second_service_is_refused(site):
    done = run("braggdip", *site.arguments, env=site.env)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "is served there already" in done.stderr


@pytest.mark.parametrize("ending", ["group", "parent", "stop"])
def test_a_restart_finishes_what_was_under_way_and_keeps_the_blocks_edits(site, ending):
    block = site.api.block()
    settings = block["data"]["settings"] | {"flight_path_m": 40.0, "phases": ["Cu", "Ni"]}
    edited = block["data"] | {"settings": settings, "concurrency": 3}
    site.api.request("PATCH", f"/block_documents/{block['id']}", {"data": edited})
    scan = site.add(f"{ending}.nxs")
    # As a run is left that was killed before its first heartbeat.
    unheard = {"state": {"type": "RUNNING"}, "name": f"unheard {ending}", "tags": ["braggdip"]}
    flow = site.api.deployment("process-scan/default")["flow_id"]
    site.api.post("/flow_runs/", unheard | {"flow_id": flow})
    with held_at_its_end(site):
        under_way(site, scan)
        family = psutil.Process(site.process.pid).children(recursive=True)
        if ending == "stop":
            site.stop()
        else:
            site.kill(whole_group=ending == "group")
        if ending == "parent":
            eventually(lambda: not any(map(is_alive, family)))
    (same := site.folder / "same.toml").write_text("phases = ['Cu', 'Ni']\nthreads = 1")
    site.start("--settings", same)
    assert not any(map(is_alive, family))
    assert_ends_well(site, scan)
    assert site.api.runs_in(unheard["name"], "Crashed")
    block = site.api.block()
    assert block["data"] == edited | {"settings": settings | {"threads": 1}}
    assert not list((site.folder / "tmp").glob("*/*"))


def test_a_phase_flag_changes_the_phase_alone(site):
    before = site.api.block()
    assert "Changed phases from ['Cu', 'Ni'] to ['Cu']." in site.restart("--phase", "Cu")
    block = site.api.block()
    assert block["data"]["settings"] == before["data"]["settings"] | {"phases": ["Cu"]}


def test_a_sweep_outlives_the_death_of_its_worker_and_its_own(site):
    folder = site.data / ".swept"
    scan = site.add("../.swept/swept.nxs").resolve()
    with Ledger(site.results).lock(scan):
        sweep = site.api.start_run("reprocess", folders=[str(folder)])
        eventually(lambda: site.api.runs_in(scan.name, "Running"))
        kill(one for one in site.processes_of(sweep) if "spawn_main" in " ".join(one.cmdline()))
        eventually(lambda: site.api.runs_in(scan.name, "Crashed"))
        eventually(lambda: site.api.runs_in(scan.name, "Running"))
        family = site.processes_of(sweep)
        kill(one for one in family if one.ppid() == site.process.pid)
        eventually(lambda: not any(map(is_alive, family)))
    (sweep,) = eventually(
        lambda: [one for one in [site.api.ended(sweep)] if one["state_type"] != "CRASHED"]
    )
    assert sweep["state"]["message"] == "1 done, 0 skipped, 0 failed"
    states = sorted(one["state_name"] for one in site.api.runs_in(scan.name))
    assert states == ["Completed", "Crashed", "Crashed"]
    with (site.results / SUMMARY_NAME).open() as file:
        (row,) = (row for row in csv.DictReader(file) if row["scan"] == str(scan))
    assert row["outcome"] == "good"


def test_a_silent_run_is_marked_crashed_but_a_long_one_is_not(site, tmp_path):
    scans = [site.add("long.nxs"), site.add("cut.nxs")]
    results, flags = tmp_path / "results", ("--phase", "Cu", "--results", tmp_path / "results")
    env = site.api.env | {"PREFECT_FLOWS_HEARTBEAT_FREQUENCY": "600"}
    with contextlib.ExitStack() as stack:
        long = stack.enter_context(
            background(tmp_path / "long.log", "braggdip", "process", scans[0], *flags, env=env)
        )
        with Ledger(results).lock(scans[0]), Ledger(results).lock(scans[1]):
            (healthy,) = eventually(lambda: site.api.runs_in("long.nxs", "Running"))
            cut = stack.enter_context(
                background(tmp_path / "cut.log", "braggdip", "process", scans[1], *flags, env=env)
            )
            eventually(lambda: site.api.runs_in("cut.nxs", "Running"))
            cut.kill()
            eventually(lambda: site.api.runs_in("cut.nxs", "Crashed"), 300)
        assert long.wait(120) == 0
    assert site.api.history(healthy) == ["Pending", "Running", "Completed"]
    logs = site.api.post("/logs/filter", {"logs": {"flow_run_id": {"any_": [healthy["id"]]}}})
    assert any(f"Waiting for {scans[0]}, since another process" in one["message"] for one in logs)


def test_nothing_logged_a_traceback(site):
    site.stop()
    assert "Traceback" not in site.log.read_text()
    with pytest.raises(httpx.ConnectError):
        site.api.http.get("/health")
