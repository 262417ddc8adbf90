"""docs/production.md, on a PostgreSQL cluster of the test's own, with a password and a worker."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
import yaml

import braggdip
from braggdip.facility.archive.ledger import Ledger
from braggdip.results.listing import SUMMARY_NAME

from helpers import BIN, ROOT, assert_found, eventually, run
from prefect_api import Api, free_port
from serving import processes_with, variant

pytestmark = pytest.mark.slow

# There is no systemd here, and no user to change to.
STAND_INS = """
set -e
runuser() { shift 3; "$@"; }
systemctl() {
    unit=$3.service
    setsid env -i PATH="$PATH" bash -c "set -a; . $(sed -n 's/^EnvironmentFile=//p' $unit)
        echo \\$\\$ > $3.pid; exec $(sed -n 's/^ExecStart=//p' $unit)" > $3.log 2>&1 < /dev/null &
}
"""


@pytest.fixture(scope="module")
def database_port():
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=0
    )
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("No PostgreSQL")
    programs, port = Path(found).resolve().parent, str(free_port())
    owner = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if owner:
            shutil.chown(folder, owner)

        def call(program, *arguments):
            options = {"user": owner, "cwd": folder, "stdout": subprocess.DEVNULL, "check": True}
            subprocess.run([programs / program, *arguments], **options)

        call("initdb", "-D", "cluster", "--auth-local=trust", "--auth-host=scram-sha-256")
        listening = f"-h 127.0.0.1 -p {port} -k {folder}"
        call("pg_ctl", "-D", "cluster", "-l", "log", "-o", listening, "--wait", "start")
        try:
            local = "-h", folder, "-p", port
            call("psql", *local, "postgres", "-c", "CREATE USER prefect PASSWORD 'stored'")
            call("createdb", *local, "--owner", "prefect", "prefect")
            call("psql", *local, "prefect", "-c", "CREATE EXTENSION pg_trgm")
            yield port
        finally:
            call("pg_ctl", "-D", "cluster", "--mode=immediate", "stop")


@pytest.fixture(scope="module")
def site(tmp_path_factory, database_port, crystal_scan):
    folder, api = tmp_path_factory.mktemp("production"), Api(free_port(), ("braggdip", "se$ret"))
    places = {
        "/opt/braggdip/bin": BIN, "/etc/braggdip": folder, "/var/lib/braggdip": folder / "state",
        "4200": api.port, "5432": database_port, "DATABASE_PASSWORD": "stored",
        "API_PASSWORD": "se$ret", "NUMBA_CACHE_DIR": "#",  # which would compile all again
    }  # fmt: skip

    def here(text):
        return re.sub("|".join(places), lambda found: str(places[found[0]]), text)

    for file in (*ROOT.glob("deployments/*.yaml"), *ROOT.glob("deployments/systemd/*")):
        (folder / file.name).write_text(here(file.read_text()))
    page = (ROOT / "docs/production.md").read_text()
    steps = here(re.search(r"## Deploy\s+```sh\n(.*?)```", page, re.S)[1])
    env = api.env | {"PREFECT_API_AUTH_STRING": "braggdip:se$ret"}
    data, results = folder / "data", folder / "results"
    block = (
        "from braggdip.flows import Beamline\n"
        f"Beamline(data_folders=['{data}'], results_folder='{results}', "
        "settings={'phases': ['Cu']}).save('default')"
    )
    braggdip.process(crystal_scan[0], "Cu")  # compiles, so that the runs need not
    try:
        done = run(shutil.which("bash"), "-c", STAND_INS + steps)
        assert done.returncode == 0, done.stdout + done.stderr
        assert run(sys.executable, "-c", block, env=env).returncode == 0
        yield SimpleNamespace(api=api, env=env, folder=folder, data=data, results=results)
    finally:
        for file in folder.glob("*.pid"):
            with contextlib.suppress(psutil.NoSuchProcess):
                leader = psutil.Process(int(file.read_text()))
                for process in (leader, *leader.children(recursive=True)):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.send_signal(signal.SIGKILL)


def test_the_ui_is_served_from_outside_the_installation_and_the_api_needs_the_password(site):
    assert httpx.get(f"{site.api.ui}/v2/", trust_env=False).status_code == 200
    assert (site.folder / "state/ui/v2/index.html").exists()
    assert httpx.post(f"{site.api.ui}/api/flows/filter", trust_env=False).status_code == 401
    assert not list(site.folder.rglob("prefect.db"))
    foreign = site.api.http.get("/health", headers={"Origin": "https://elsewhere.invalid"})
    assert "access-control-allow-origin" not in foreign.headers


def test_the_forms_are_titled_and_the_alert_is_there(site):
    deployment = site.api.deployment("process-scan/default")
    assert "Args" not in deployment["description"]
    assert (
        deployment["parameter_openapi_schema"]["properties"]["wait_seconds"]["title"] == "Wait (s)"
    )
    assert not site.api.automation("alert")["enabled"]


def test_a_wrong_or_missing_password_is_named(site):
    for password, cause in (
        ("braggdip:wrong", "password was refused"),
        ("", "asks for a password"),
    ):
        done = run(
            "braggdip", "notify", "scan", env=site.env | {"PREFECT_API_AUTH_STRING": password}
        )
        assert (done.returncode, done.stderr.count("\n")) == (1, 1)
        assert cause in done.stderr


def test_a_worker_waits_for_a_scan_and_its_killed_run_is_resubmitted(site, crystal_scan):
    scan = site.data / "worked.nxs"
    assert run("braggdip", "notify", scan, env=site.env).returncode == 0
    (flow_run,) = eventually(lambda: site.api.runs_in(scan.name, "Waiting"))
    worker = int((site.folder / "braggdip-worker.pid").read_text())
    with Ledger(site.results).lock(SUMMARY_NAME):  # which keeps the run from finishing
        variant(crystal_scan[0], scan)
        (result,) = eventually(lambda: list(site.results.glob("worked.*.nxs")))
        # Within the crash automation's 90 s, where Prefect's own pace would take 180.
        beats = site.api.heartbeats(flow_run)
        eventually(lambda: site.api.heartbeats(flow_run) > beats, 85)
        for process in processes_with("PREFECT__FLOW_RUN_ID", flow_run["id"], worker):
            process.kill()
    (flow_run,) = site.api.finished_runs(scan.name, types=["COMPLETED", "FAILED"])
    assert "outcome:good" in flow_run["tags"]
    assert site.api.history(flow_run).count("Resubmitted") == 1
    assert_found(braggdip.load_result(result), crystal_scan[1])


def test_an_event_without_a_path_fails_there_too(site):
    site.api.send("braggdip.scan.finished", {})
    (flow_run,) = site.api.finished_runs("(no path)")
    assert "names no scan" in flow_run["state"]["message"]
    assert "Traceback" not in (site.folder / "braggdip-worker.log").read_text()


def test_the_deployments_are_those_of_the_service():
    from braggdip.facility.events import SWEEP_CRON, deployment_tags
    from braggdip.facility.service.automations import trigger_of
    from braggdip.facility.service.deployments import FLOWS

    shipped = yaml.safe_load((ROOT / "deployments/prefect.yaml").read_text())["deployments"]
    by_entrypoint = {one["entrypoint"]: one for one in shipped}
    assert by_entrypoint["braggdip.flows.batch.reprocess"]["schedules"] == [{"cron": SWEEP_CRON}]
    for flow in FLOWS:
        written = by_entrypoint.pop(f"{flow.fn.__module__}.{flow.fn.__name__}")
        assert written["parameters"] == {"beamline": "default"}
        assert written["tags"] == deployment_tags("default")
        served = trigger_of(flow.name, "default", uuid.uuid4())
        assert [(one["name"], one["parameters"]) for one in written.get("triggers", [])] == (
            [(served.name, served.actions[0].parameters)] if served else []
        )
    assert list(by_entrypoint) == ["braggdip.flows.recovery.recover"]
