"""The events on which a facility's automations rest, on a real server."""

from collections import Counter

import pytest

import braggdip
from braggdip.facility.archive.claim import Claim
from braggdip.facility.archive.ledger import Ledger
from braggdip.simulation.acquisition import acquisition
from braggdip.simulation.beamline import SimulatedBeamline

from acquiring import SPREAD_ANGLES
from helpers import eventually, run, small
from serving import Site

pytestmark = pytest.mark.slow

STATES = "Completed", "Poor", "NoGrain", "Provisional", "Skipped"
OURS = "result.written", "result.poor-quality", "scan.progress"
WAITING = """
import sys
from pathlib import Path
from prefect import flow, get_client
from prefect.deployments import run_deployment
from prefect.futures import PrefectFlowRunFuture
from prefect.runtime import flow_run
from braggdip import Settings
from braggdip.flows import process_scan

started = run_deployment("process-scan/default", parameters={"scan": sys.argv[1]}, timeout=0)
future = PrefectFlowRunFuture(started.id)
future.wait()
print(future.state.type.value)

given = *map(Path, sys.argv[1:]), None, Settings(phases=["Cu"])
print(process_scan(*given, return_state=True).name)

@flow
def theirs():
    process_scan.fn(*given)
    print(get_client(sync_client=True).read_flow_run(flow_run.id).state.name)

theirs()
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory, crystal_scan):
    with Site(tmp_path_factory.mktemp("events"), crystal_scan[0]).serving_copper() as site:
        for name, phases in {"poor": ["Cu", "Fe-alpha"], "none": ["Fe-alpha"]}.items():
            simulation = small(phases=phases, grains=len(phases), pixels=12)
            braggdip.simulate(site.folder / name, simulation)
        yield site


def automate(site, event, **trigger):
    trigger |= {"type": "event", "posture": "Reactive", "expect": [event], "threshold": 1}
    actions = [{"type": "do-nothing"}]
    site.api.post("/automations/", {"name": event, "trigger": trigger, "actions": actions})


def firings(site):
    wanted = {"filter": {"event": {"name": ["prefect.automation.triggered"]}}}
    events = site.api.post("/events/filter", wanted)["events"]
    names = (event["resource"]["prefect.resource.name"] for event in events)
    return Counter(name.split(".", 1)[1] for name in names if not name.startswith("braggdip:"))


def test_each_ending_fires_the_usual_automation_once_and_its_own_once(site):
    deployments = (site.api.deployment(f"{name}-scan/default") for name in ("process", "follow"))
    ours = {"prefect.resource.id": [f"prefect.deployment.{one['id']}" for one in deployments]}
    for state in STATES:
        automate(site, f"prefect.flow-run.{state}", match_related=ours)
    for event in OURS:
        automate(site, f"braggdip.{event}")

    scans = [site.add(f"{name}.nxs", source=site.folder / name) for name in ("poor", "none")]
    for scan in [*scans, site.add("good.nxs")]:
        site.api.announce(scan)
    followed, live = site.add("followed.nxs"), site.data / ".unwatched/live.nxs"
    beamline = SimulatedBeamline(small(angles_deg=SPREAD_ANGLES[:7]))
    with Claim(Ledger(site.results), followed).held(), acquisition(live, beamline) as take:
        for step in range(7):
            take(step)
        for scan in (followed, live):
            site.api.send("braggdip.scan.started", {"path": str(scan), "idle_seconds": 1})
        for name, state in zip(("good", "poor", "none", "live", "followed"), STATES, strict=True):
            (ended,) = eventually(lambda n=name, s=state: site.api.runs_in(f"{n}.nxs", s))
            assert site.api.history(ended).count("Completed") == 1

    expected = {f"flow-run.{state}": 1 for state in STATES} | {"flow-run.Completed": 5}
    expected |= dict(zip(OURS, (3, 2, 1), strict=True))
    eventually(lambda: firings(site).total() >= sum(expected.values()))
    assert firings(site) == expected


def test_a_future_returns_for_a_run_without_grains(site, tmp_path):
    scan = site.add("awaited.nxs", source=site.folder / "none")
    done = run("python", "-c", WAITING, scan, tmp_path / "result.nxs", env=site.api.env)
    assert done.stdout.split() == ["COMPLETED", "NoGrain", "Running"], done.stderr
