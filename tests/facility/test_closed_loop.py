"""Following under `braggdip serve`, through real Prefect events."""

import pytest

import braggdip
from braggdip import Settings
from braggdip.facility.archive.claim import Claim
from braggdip.facility.archive.ledger import Ledger
from braggdip.simulation.acquisition import acquisition
from braggdip.simulation.beamline import SimulatedBeamline

from acquiring import SPREAD_ANGLES
from helpers import assert_found, eventually, run, small
from serving import Site

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory, crystal_scan):
    with Site(tmp_path_factory.mktemp("following"), crystal_scan[0]).serving_copper() as site:
        yield site


def progress_at(site, scan, angles):
    def sent():
        payloads = (one["payload"] for one in site.api.events("braggdip.scan.progress", scan))
        return next((one for one in payloads if one["angles"] == angles), None)

    return eventually(sent)


def the_one_result(site, scan):
    (file,) = site.results.glob(f"{scan.stem}.*.nxs")
    result = braggdip.load_result(file)
    processed = braggdip.process(scan, "Cu", settings=Settings(cache_gb=0))
    assert (result.provisional, result.provenance.identity) == (
        False,
        processed.provenance.identity,
    )
    return result


def test_an_acquisition_takes_the_advised_angles_and_stops_on_enough(site):
    scan, goal = site.data / "steered", 0.0032
    beamline = SimulatedBeamline(small(grains=2, pixels=12, counts=40, angles_deg=[0]))
    site.api.send(
        "braggdip.scan.started", {"path": str(scan), "precision_deg": goal, "explained": 0.9}
    )
    eventually(
        lambda: site.api.post("/flow_runs/count", {"flows": {"name": {"any_": ["follow-scan"]}}})
    )
    with acquisition(
        scan, beamline
    ) as take:  # under the eyes of the watcher, which must not end it
        take(0)
        for angles in range(1, 25):
            progress = progress_at(site, scan, angles)
            if progress["enough"]:
                break
            take(beamline.add_step(progress["next_angles_deg"][0]))
        (enough,) = eventually(lambda: site.api.events("braggdip.scan.enough", scan))
        assert 'steered,done,2,"Provisional' in (site.results / "summary.csv").read_text()
    site.api.announce(scan)
    runs = site.api.finished_runs(scan.name, 2)
    assert enough["payload"]["angles"] == len(beamline.angles_deg) > 6
    assert enough["payload"]["worst_precision_deg"] <= goal
    result = the_one_result(site, scan)
    assert_found(result, beamline.specimen.grains)
    assert all("outcome:good" in one["tags"] for one in runs)
    artifacts = site.api.of_run("artifacts", {"id": result.provenance.flow_run_id})
    (text,) = (one["data"] for one in artifacts if one["description"] == "Angle by angle")
    for part in ("That is enough", "data:image/png", "tilt\\_deg", "| 1 | 0 |"):
        assert part in text


def test_the_blocks_setting_gives_a_folder_one_run_and_one_result_across_a_restart(site):
    block = site.api.block()
    edited = block["data"] | {"follow": True}
    site.api.request("PATCH", f"/block_documents/{block['id']}", {"data": edited})
    site.stop()
    site.start()
    scan, beamline = site.data / "rod", SimulatedBeamline(small(angles_deg=SPREAD_ANGLES[:8]))
    with acquisition(scan, beamline) as take:
        for step in range(6):
            take(step)
        progress_at(site, scan, 6)
        site.kill()
        take(6)
        site.start()
        progress_at(site, scan, 7)
        take(7)
        progress_at(site, scan, 8)
    (following,) = site.api.runs_in("rod")
    site.api.announce(scan)
    runs = site.api.finished_runs("rod", 2, types=["COMPLETED", "FAILED"])
    assert [one["state_name"] for one in runs] == ["Completed"] * 2
    result = the_one_result(site, scan)
    assert (result.provenance.flow_run_id, len(result.spectra.beam)) == (following["id"], 8)
    assert len(eventually(lambda: site.api.events("braggdip.result.written", scan))) == 1


SCAN_OF_A_BATCH = """
import sys
from pathlib import Path
from braggdip import Settings
from braggdip.flows.fan_out import scan_of_batch

scan, results = map(Path, sys.argv[1:])
print(scan_of_batch(scan, {"results": results, "settings": Settings(phases=["Cu"])}).status)
"""


def test_a_batch_leaves_a_scan_that_was_claimed_after_it_was_listed(site, crystal_scan, tmp_path):
    claim = Claim(Ledger(tmp_path), crystal_scan[0])
    claim.stake(600)
    done = run("python", "-c", SCAN_OF_A_BATCH, crystal_scan[0], tmp_path, env=site.api.env)
    assert done.stdout.split() == ["skipped"], done.stderr
    assert not claim.renew()  # which is true once the scan is declared finished
    assert not list(tmp_path.glob("*.nxs"))


def test_the_command_follows_through_the_flow(site, crystal_scan, tmp_path):
    flags = "--phase", "Cu", "--out", tmp_path / "result.nxs", "--idle", 0, "--precision", 1
    done = run("braggdip", "follow", crystal_scan[0], *flags, env=site.api.env)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Provisional, after 15 angles. Found 1 grain" in done.stdout
    assert "That is enough" in done.stdout
    result = braggdip.load_result(tmp_path / "result.nxs")
    assert result.provenance.flow_run_id
    assert not result.provisional
