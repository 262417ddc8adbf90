"""A beamline that ran 0.3.0, taken from this repository's history, upgrades with all it had."""

import shutil
import subprocess

import pytest

import braggdip

from helpers import ROOT, eventually
from serving import Site

pytestmark = pytest.mark.slow
RELEASE = "014646d"


@pytest.fixture
def released(tmp_path):
    """The environment in which `braggdip` is that release."""
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        pytest.skip("this copy has no history")
    (tmp_path / "0.3.0.tar").write_bytes(archive.stdout)
    shutil.unpack_archive(tmp_path / "0.3.0.tar", source := tmp_path / "0.3.0", filter="data")
    for part in ("flows", "tasks", "schemas"):
        (source / part).rename(source / "src/braggdip" / part)
    return {"PYTHONPATH": str(source / "src")}


def test_block_schedule_runs_and_results_are_whole(tmp_path, crystal_scan, released):
    site = Site(tmp_path, crystal_scan[0])
    api, flags = site.api, ("--phase", "Cu", "--wait", 77)
    scan = site.add("earlier.nxs", watched=True)
    try:
        site.start(*flags, env=released)
        (earlier,) = api.finished_runs(scan.name)
        (result,) = site.results.glob("*.nxs")
        content, artifact = result.read_bytes(), api.markdown_of(earlier)
        assert braggdip.load_result(result).provenance.version == "0.3.0"
        edited = {"phases": ["Cu", "Ni"], "flip_x": True}
        api.edit_block(settings=api.block()["data"]["settings"] | edited, concurrency=3)
        block, sweep = api.block()["data"], api.deployment("reprocess/default")
        # As its dialog stores a schedule: a blank beamline, and every setting's default.
        defaults = sweep["parameter_openapi_schema"]["definitions"]["Settings"]["properties"]
        stored = {
            "beamline": None,
            "settings": {key: one["default"] for key, one in defaults.items()},
        }
        schedule = {"schedule": {"cron": "0 4 * * *"}, "parameters": stored}
        api.request(
            "PATCH", f"/deployments/{sweep['id']}/schedules/{sweep['schedules'][0]['id']}", schedule
        )
        api.request(
            "PATCH", f"/automations/{api.automation('follow each')['id']}", {"enabled": False}
        )

        assert "Changed" not in site.restart(*flags)
        now = api.block()["data"]
        assert block.pop("settings").items() <= now["settings"].items()
        assert block.items() <= now.items()
        assert "results_url" in api.block()["block_schema"]["fields"]["properties"]
        (kept,) = api.deployment("reprocess/default")["schedules"]
        assert (kept["schedule"]["cron"], kept["parameters"]) == ("0 4 * * *", stored)
        assert not api.automation("follow each")["enabled"]
        assert api.automation("process each")["actions"][0]["parameters"]["wait_seconds"] == 77
        assert api.deployment("process-scan/default")["parameters"] == {"beamline": "default"}
        assert (api.ended(earlier)["state_name"], api.markdown_of(earlier)) == (
            "Completed",
            artifact,
        )

        eventually(lambda: site.listed()[scan.name]["result"] != str(result))
        assert f"Against {result.name}" in site.listed()[scan.name]["movement"]
        assert result.read_bytes() == content
        nightly = api.ended(api.start_run("reprocess", **stored))
        assert nightly["state"]["message"] == "0 done, 1 skipped, 0 failed"
        api.announce(later := site.add("later.nxs"))
        assert [one["state_name"] for one in api.finished_runs(later.name)] == ["Completed"]
    finally:
        site.stop()
