"""Who may reach the servers that we start, and which files a run may name."""

import os
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from helpers import eventually, run
from serving import Site, variant

pytestmark = pytest.mark.slow
SECRET = "not for the service's users"

# Each leaves a server running until it is sent a line.
IN_PYTHON = """
import prefect
from braggdip.flows import Beamline
Beamline(data_folders=["/a"], results_folder="/b").save("mine")
print(prefect.get_client(sync_client=True).api_url, flush=True)
input()
"""
FOR_A_COMMAND = """
from braggdip.cli.terminal import through_prefect
with through_prefect():
    import prefect
    print(prefect.get_client(sync_client=True).api_url, flush=True)
    input()
"""
WITHOUT_ANALYTICS = """
import os, sys
def look(event, arguments):
    if event == "import" and arguments[0] == "prefect":
        print(os.environ.get("DO_NOT_TRACK"), os.environ.get("PREFECT_SERVER_ANALYTICS_ENABLED"))
        os._exit(0)
del os.environ["DO_NOT_TRACK"], os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"]
sys.addaudithook(look)
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory, crystal_scan):
    with Site(tmp_path_factory.mktemp("access"), crystal_scan[0]).serving_copper() as site:
        yield site


def assert_closed(api, password):
    def status(auth):
        return httpx.post(f"{api}/flows/filter", auth=auth, trust_env=False).status_code

    assert [status(None), status(("braggdip", "guess")), status(tuple(password.split(":")))] == [
        401,
        401,
        200,
    ]
    foreign = httpx.get(f"{api}/health", headers={"Origin": "http://127.0.0.1:1"}, trust_env=False)
    assert "access-control-allow-origin" not in foreign.headers


def test_the_service_and_its_results_ask_for_the_password_which_only_its_owner_can_read(site):
    assert_closed(f"{site.api.ui}/api", site.password)
    assert site.password not in site.log.read_text()
    for file in (site.password_file, site.folder / "prefect/prefect.db"):
        assert file.stat().st_mode & 0o077 == 0
    eventually((site.results / "index.html").exists)
    address = f"{site.api.ui}/results/default/"
    assert httpx.get(address, trust_env=False).status_code == 401
    assert httpx.get(address, auth=("braggdip", "guess"), trust_env=False).status_code == 401
    assert "<h1>Scans</h1>" in site.api.http.get(address).text
    (site.results / "link.html").symlink_to(site.password_file)
    for name in (
        "link.html",
        "%2E%2E/log",
        f"/{site.log}",
        ".braggdip/usual.settings",
        "%00",
        "absent",
    ):
        assert site.api.http.get(address + name).status_code == 404
    assert site.api.http.get(f"{site.api.ui}/results/other/").status_code == 404


@pytest.mark.parametrize(
    ("script", "given"),
    [(IN_PYTHON, {}), (FOR_A_COMMAND, {}), (FOR_A_COMMAND, {"PREFECT_API_AUTH_STRING": "me:mine"})],
    ids=["python", "command", "given"],
)
def test_a_temporary_server_asks_for_the_password(script, given):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], env=os.environ | given, **pipes) as owner:
        api = owner.stdout.readline().strip().rstrip("/")
        kept = Path(os.environ["PREFECT_HOME"], "braggdip/password")
        assert_closed(api, given.get("PREFECT_API_AUTH_STRING") or kept.read_text().strip())
        owner.communicate("\n")
    assert owner.returncode == 0


@pytest.mark.parametrize(
    "line", ["flows import process_scan", "flows import Beamline", "tasks.methods import pick_dips"]
)
def test_analytics_are_off_before_prefect_is_imported(line):
    done = run("python", "-u", "-c", f"{WITHOUT_ANALYTICS}from braggdip.{line}")
    assert done.stdout == "1 false\n", done.stderr


def test_the_plugin_gives_prefects_own_programs_no_password(tmp_path):
    script = (
        "from prefect.plugins import load_prefect_collections as load\n"
        "from prefect.settings import get_current_settings as settings\n"
        "print(load()['braggdip'].Beamline.__name__, settings().server.api.auth_string)"
    )
    done = run("python", "-c", script, env={"PREFECT_HOME": str(tmp_path)})
    assert done.stdout == "Beamline None\n", done.stderr


def test_a_run_names_no_file_beyond_the_blocks_folders(site):
    scan, outside = site.add("confined.nxs"), site.folder / "private.txt"
    outside.write_text(SECRET)
    (site.data / "link.csv").symlink_to(outside)
    (site.data / "leading-out.toml").write_text("regions = '../private.txt'")
    attempts = [
        {"beamline": None, "scan": str(site.source)},
        {"beamline": None, "out": str(site.folder / "out.nxs")},
        {"settings_file": str(outside)},
        {"settings_file": "leading-out.toml"},
        {"settings": {"angles": "link.csv"}},
        {"settings": {"start_from": str(outside)}},
        {"settings": {"phases": [outside.name]}},  # which is in the service's working directory
    ]
    runs = [site.api.start_run("process-scan", **{"scan": str(scan)} | one) for one in attempts]
    runs.append(site.api.start_run("process-batch", scans=[], settings={"open_beam": str(outside)}))
    runs.append(site.api.start_run("calibrate", scan=str(site.source), beamline=None))
    for one in runs:
        message = site.api.ended(one)["state"]["message"]
        assert "is not under" in message, one["parameters"]
        assert SECRET not in message
    assert not (site.folder / "out.nxs").exists()

    (site.data / "own.toml").write_text("time_offset_us = 1")
    allowed = site.api.start_run("process-scan", scan=str(scan), settings_file="own.toml")
    assert site.api.ended(allowed)["state_name"] == "Completed"


def test_a_name_that_is_not_utf8_is_processed_and_holds_up_no_other(site):
    good, broken = (site.data / os.fsdecode(name) for name in (b"a caf\xe9.nxs", b"b caf\xe9.nxs"))
    variant(site.source, site.data / ".unwatched/latin.nxs").rename(good)
    broken.write_text("rubbish")
    site.add("plain.nxs", watched=True)
    states = [
        site.api.finished_runs(name)[0]["state_name"]
        for name in ("a caf?.nxs", "b caf?.nxs", "plain.nxs")
    ]
    assert states == ["Completed", "Failed", "Completed"]
    assert eventually(lambda: site.api.events("braggdip.result.written", site.data / "a caf?.nxs"))
    assert eventually(lambda: site.api.events("braggdip.scan.failed", site.data / "b caf?.nxs"))
    good.touch()
    swept = site.api.ended(site.api.start_run("reprocess", results="again"))
    assert swept["state"]["message"] == "2 done, 0 skipped, 1 failed"
    assert eventually(lambda: site.api.history(swept)[-1] == "SomeFailed")
    assert "a caf?.nxs" in site.api.markdown_of(swept)
    assert "Traceback" not in site.log.read_text()


def test_a_batch_of_7000_paths_runs_and_one_of_nothing_but_failures_is_red(site, tmp_path):
    (broken := tmp_path / "broken.nxs").write_text("rubbish")
    script = f"""
from braggdip.flows import process_batch
paths = [f"/data/{{n:080}}.nxs" for n in range(7000)]
print(process_batch(paths, {str(tmp_path)!r}, dry_run=True))
print(process_batch([{str(broken)!r}], {str(tmp_path)!r}).scans[0].verdict)
"""
    done = run("python", "-c", script, env=site.api.env | {"PREFECT_CLIENT_MAX_RETRIES": "0"})
    counted, cause = done.stdout.splitlines()
    assert (counted, "not HDF5" in cause) == ("7000 due, 0 skipped, 0 failed", True)
    (long,) = (one for one in site.api.post("/flow_runs/filter") if "6998 more" in one["name"])
    assert len(str(long["parameters"])) < 512_000  # as a facility's own server demands
    assert site.api.runs_in("batch of broken.nxs", "Failed")
