"""The product as a facility runs it, on one real server that `braggdip serve` starts."""

import csv
import itertools
import re
import shutil
import signal
import socket
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml
from playwright.sync_api import expect

import braggdip
from braggdip.results.report.markdown import escaped
from braggdip.simulation.write import closest_found

import spectrum_samples
from helpers import ROOT, assert_found, eventually, opened, run, small
from layouts import transmission_file
from serving import Site, ui_page, variant

pytestmark = pytest.mark.slow
MEASURED_COPPER = ROOT.parent / "shared/outside/exfor/copper.csv"


@pytest.fixture(scope="module")
def site(tmp_path_factory, crystal_scan):
    site = Site(tmp_path_factory.mktemp("site"), crystal_scan[0])
    site.add("while-down.nxs", watched=True)
    with site.serving_copper(report=True):
        yield site


def result_of(site, scan):
    """Waits for the scan's run, and gives its one result."""
    (flow_run, *_) = site.api.finished_runs(scan.name)
    assert flow_run["state"]["type"] == "COMPLETED", flow_run["state"]["message"]
    (path,) = site.results.glob(f"{scan.stem}.*.nxs")
    return braggdip.load_result(path)


def parents(node):
    return {parent["id"] for parent in node["parents"]}


def test_the_sweep_finds_a_scan_that_arrived_while_the_service_was_down(site, crystal_scan):
    assert_found(result_of(site, site.data / "while-down.nxs"), crystal_scan[1])


def test_the_flow_runs_each_stage_as_a_task_and_gives_the_direct_numbers(
    site, polycrystal, tmp_path
):
    direct = polycrystal[0]
    arguments = "process", direct.scan, "--phase", "Fe-alpha", "--out", tmp_path / "flow.nxs"
    done = run("braggdip", *arguments, env=site.api.env | {"BRAGGDIP_CACHE": str(tmp_path)})
    assert (done.returncode, done.stderr) == (0, "")
    assert direct.verdict in done.stdout
    result = braggdip.load_result(tmp_path / "flow.nxs")
    assert np.array_equal(
        [g.ub_matrix for g in result.grains], [g.ub_matrix for g in direct.grains]
    )
    assert np.array_equal(result.grain_map.grain, direct.grain_map.grain)

    def task_ids():
        tasks = site.api.of_run("task_runs", {"id": result.provenance.flow_run_id})
        ids = {task["name"].rsplit("-", 1)[0]: task["id"] for task in tasks}
        return "publish-summary" in ids and ids

    ids = eventually(task_ids)
    assert set(ids) == {stage.name for stage in direct.provenance.stages} | {"publish-summary"}
    assert all(ids[stage.name] == stage.task_run_id for stage in result.provenance.stages)
    nodes = dict(
        site.api.http.get(f"/flow_runs/{result.provenance.flow_run_id}/graph-v2").json()["nodes"]
    )
    assert parents(nodes[ids["index-grains"]]) == {ids["fit-sinusoids"]}


def test_the_manuals_own_flow_runs_and_the_server_knows_its_arrows(site, tmp_path):
    duplex = small(phases=["Fe-alpha", "Fe-gamma"], grains=4, pixels=20, counts=100)
    truth = braggdip.simulate(tmp_path / "duplex.nxs", duplex)
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-flows.md").read_text(), re.S)
    (tmp_path / "own.py").write_text(f"{example}\nduplex_steel('duplex.nxs', 'out')")
    done = run(sys.executable, "own.py", env=site.api.env, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    alpha, gamma, upper = map(braggdip.load_result, sorted((tmp_path / "out").iterdir()))
    assert_found(alpha, truth[::2])
    assert_found(gamma, truth[1::2])
    assert upper.regions.name.tolist() == ["upper half"]
    assert min(closest_found(true, upper.grains)[1] for true in truth) < 0.02
    assert alpha.provenance.stages[1] == gamma.provenance.stages[1]  # reduced once

    def graph():
        nodes = site.api.http.get(f"/flow_runs/{alpha.provenance.flow_run_id}/graph-v2").json()
        return len(nodes["nodes"]) == 19 and dict(nodes["nodes"])

    nodes = eventually(graph)
    for result in (alpha, gamma, upper):
        for before, after in itertools.pairwise(result.provenance.stages):
            assert parents(nodes[after.task_run_id]) == {before.task_run_id}


def test_the_examples_of_tasks_and_flows_hold(site, tmp_path):
    done = run(sys.executable, ROOT / "tests/examples.py", env=site.api.env, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_command_calibrates_and_repeats_through_the_flows(site, polycrystal, crystal_scan):
    done = run("braggdip", "calibrate", crystal_scan[0], "--phase", "Cu", env=site.api.env)
    assert tomllib.loads(done.stdout)["flight_path_m"] == pytest.approx(40, abs=0.02)
    done = run("braggdip", "reprocess", "--repeat", polycrystal[1], env=site.api.env)
    assert "1 done" in done.stdout, done.stderr


def test_the_watcher_starts_a_run(site):
    scan = site.add("watched.nxs", watched=True)
    assert result_of(site, scan).grains
    (flow_run,) = site.api.finished_runs(scan.name)
    assert {"beamline:default", "sample:simulated Cu"} <= set(flow_run["tags"])
    kinds = {
        artifact["type"]: artifact["data"] for artifact in site.api.of_run("artifacts", flow_run)
    }
    assert kinds.keys() == {"progress", "markdown"}
    assert kinds["progress"] == 100
    (written,) = eventually(lambda: site.api.events("braggdip.result.written", scan))
    assert written["payload"]["grains"] == 1


def test_the_command_starts_a_run(site):
    scan = site.add("it's {{ odd }} & 100%.nxs")
    notify = "braggdip", "notify", scan, "--port", site.api.port
    assert "asks for a password" in run(*notify).stderr  # as another account
    assert (
        "nothing there serves the beamline 'other'"
        in run(*notify, "--beamline", "other", env=site.env).stderr
    )
    assert run(*notify, env=site.env).returncode == 0
    assert result_of(site, scan).grains


def test_the_same_event_five_times_gives_one_result(site):
    scan = site.add("five.nxs")
    for _ in range(5):
        site.api.announce(scan)
    runs = site.api.finished_runs(scan.name, 5)
    assert {flow_run["state"]["type"] for flow_run in runs} == {"COMPLETED"}
    assert result_of(site, scan).grains
    assert len(eventually(lambda: site.api.events("braggdip.result.written", scan))) == 1

    site.api.announce(shutil.copy(scan, scan.with_name("copy.nxs")))
    (result,) = site.results.glob("five.*.nxs")
    for flow_run in (*runs, *site.api.finished_runs("copy.nxs")):
        assert "outcome:good" in flow_run["tags"]
        artifacts = site.api.of_run("artifacts", flow_run)
        assert any(result.name in str(one["data"]) for one in artifacts)


def test_a_late_file_is_waited_for_and_a_poor_result_is_announced(site, polycrystal):
    scan = site.data / ".unwatched/late.nxs"
    site.api.announce(scan)
    retrying = {"logs": {"level": {"ge_": 30}}}
    eventually(
        lambda: any("late.nxs" in log["message"] for log in site.api.post("/logs/filter", retrying))
    )
    site.add(scan.name, source=polycrystal[0].scan)
    assert not result_of(site, scan).grains
    assert eventually(lambda: site.api.events("braggdip.result.poor-quality", scan))


def test_wrong_files_and_forbidden_paths_fail_with_their_cause(site, crystal_scan, tmp_path):
    (wrong := site.add("wrong.nxs")).write_text("rubbish")
    (link := wrong.with_name("link.nxs")).symlink_to(crystal_scan[0])
    (short := site.add("short.nxs")).write_bytes(crystal_scan[0].read_bytes()[:4000])
    site.api.announce(wrong)
    site.api.announce(short)
    site.api.announce(link)
    site.api.announce(site.add("escape.nxs"), results=f"{site.results}/../elsewhere")
    causes = {"wrong.nxs": "not HDF5", "link.nxs": "is not under", "escape.nxs": "is not under"}
    for name, cause in (causes | {"short.nxs": "damaged"}).items():
        (flow_run,) = site.api.finished_runs(name)
        assert flow_run["state"]["type"] == "FAILED"
        assert cause in flow_run["state"]["message"]
        logs = site.api.post("/logs/filter", {"logs": {"flow_run_id": {"any_": [flow_run["id"]]}}})
        assert not any("Traceback" in log["message"] for log in logs)
    assert not (site.results.parent / "elsewhere").exists()
    assert eventually(lambda: site.api.events("braggdip.scan.failed", wrong))


def test_the_runs_list_and_the_overviews_tell_outcomes_apart(site, browser, tmp_path):
    for name, phases in {"poor": ["Cu", "Fe-alpha"], "none": ["Fe-alpha"]}.items():
        braggdip.simulate(tmp_path / name, small(phases=phases, grains=len(phases), pixels=12))
        site.add(f"glance-{name}.nxs", source=tmp_path / name)
    site.add("glance-<i>#1.nxs")
    site.add("glance-broken.nxs").write_text("rubbish")
    expected = {
        "glance-<i>#1.nxs": ("Completed", "good"),
        "glance-poor.nxs": ("Poor", "poor"),
        "glance-none.nxs": ("NoGrain", "no-grain"),
        "glance-broken.nxs": ("Failed", "failed"),
    }
    for name in expected:
        site.api.announce(site.data / ".unwatched" / name)
    runs = {name: site.api.finished_runs(name)[0] for name in expected}
    with (site.results / "summary.csv").open() as file:
        rows = {Path(row["scan"]).name: row for row in csv.DictReader(file)}
    keyed = {"artifacts": {"key": {"any_": ["braggdip-scans-default"]}}}
    (artifact,) = site.api.post("/artifacts/filter", keyed)
    listing, (index, trouble) = (
        ui_page(browser, site, "runs"),
        opened(browser, site.results / "index.html"),
    )
    for name, (state, outcome) in expected.items():
        card = listing.locator("[data-slot=card]").filter(has_text=name).last
        expect(card.get_by_text(state, exact=True)).to_be_visible(timeout=60_000)
        tags = [tag for tag in runs[name]["tags"] if tag.startswith("outcome:")]
        assert tags == [f"outcome:{outcome}"] * (outcome != "failed")
        assert (rows[name]["outcome"], rows[name]["verdict"]) == (
            outcome, runs[name]["state"]["message"],
        )  # fmt: skip
        assert f"| {escaped(name)} | {outcome} |" in artifact["data"]
        row = index.get_by_role("row").filter(has_text=name)
        assert row.locator(".outcome").inner_text() == outcome
    row = index.get_by_role("row").filter(has_text="glance-<i>#1.nxs")
    assert row.locator("td").all_inner_texts()[2:4] == ["1", "Cu"]
    row.get_by_role("link", name="report").click()
    assert "Found 1 grain of Cu" in index.locator("#verdict").inner_text()
    assert not trouble


def test_the_blocks_form_starts_with_what_a_scientist_edits_and_saves(site, browser):
    block = site.api.block()
    page = ui_page(browser, site, f"blocks/block/{block['id']}/edit")
    names = "Phases", "Tilt (°)", "Flight path (m)", "Time offset (µs)", "Pixel size (mm)"
    tops = [page.get_by_text(name).first.bounding_box(timeout=60_000)["y"] for name in names]
    assert tops == sorted(tops)
    assert tops[-1] < page.viewport_size["height"]
    with page.expect_response(lambda response: response.request.method == "PATCH") as saving:
        page.get_by_role("button", name="Save").click()
    assert saving.value.ok
    assert site.api.block()["data"] == block["data"]


def test_the_ui_shows_the_runs_pictures(site, browser, tmp_path):
    truth = braggdip.simulate(tmp_path / "two.nxs", small(grains=2, pixels=12))
    scan = site.add("pictured.nxs", source=tmp_path / "two.nxs", name="<b>bold</b> **x**")
    site.api.announce(scan)
    assert_found(result_of(site, scan), truth)
    (flow_run,) = site.api.finished_runs(scan.name)
    page = ui_page(browser, site, f"runs/flow-run/{flow_run['id']}?tab=Artifacts")
    (artifact,) = (
        one for one in site.api.of_run("artifacts", flow_run) if one["type"] == "markdown"
    )
    page.locator(f"a[href*='{artifact['id']}']").first.dispatch_event("click")
    page.wait_for_function(
        "[...document.images].filter(image => image.src.startsWith('data:image/png') "
        "&& image.naturalWidth > 500).length == 2"
    )
    assert page.get_by_text("<b>bold</b> **x**").count()


@pytest.mark.skipif(not MEASURED_COPPER.exists(), reason="the measured spectrum is not at hand")
def test_measured_copper_goes_through_the_flow_and_gives_its_direction(site, tmp_path):
    transmission_file(tmp_path / "s.nxs", *np.loadtxt(MEASURED_COPPER, delimiter=",", skiprows=1).T)
    site.api.announce(scan := site.add("measured.nxs", source=tmp_path / "s.nxs"))
    result = result_of(site, scan)
    flow_run = site.api.finished_runs(scan.name)[0]
    assert site.api.request("GET", f"/flows/{flow_run['flow_id']}")["name"] == "process-scan"
    assert result.provenance.flow_run_id == flow_run["id"]
    true, found = np.array([0.9993, 0.0325, 0.0181]), result.regions.beam_direction[0]
    degrees = spectrum_samples.degrees_between(found, true / np.linalg.norm(true), result.phases[0])
    assert degrees < 0.3


def test_a_single_spectrum_goes_through_both_flows_and_shows_its_profile(site, tmp_path):
    sample = spectrum_samples.crystal(3, braggdip.load_phase("Cu"))
    source, errors = tmp_path / "source.nxs", np.full(len(sample.wavelengths), 0.003)
    transmission_file(source, sample.wavelengths, sample.transmission, errors)
    scan = site.add("one-angle.nxs", source=source)
    site.api.announce(scan)
    direction = result_of(site, scan).regions.beam_direction[0]
    assert spectrum_samples.degrees_between(direction, sample.beam, sample.phase) < 0.05

    script = (
        "from braggdip import Settings; from braggdip.flows import index_spectrum\n"
        f"state = index_spectrum({str(scan)!r}, Settings(phases=['Cu']), return_state=True)\n"
        "print(state.state_details.flow_run_id, *state.result()['beam_direction'])"
    )
    run_id, *printed = run(sys.executable, "-c", script, env=site.api.env).stdout.split()
    assert np.array(printed, float) == pytest.approx(direction, abs=1e-3)
    for flow_run in (*site.api.finished_runs(scan.name), {"id": run_id}):
        (text,) = (
            one["data"]
            for one in site.api.of_run("artifacts", flow_run)
            if one["type"] == "markdown"
        )
        assert "The beam is along" in text
        assert "![The measured and the fitted profile](data:image/png" in text


def test_a_batch_of_fifty_with_three_broken(site, tmp_path):
    braggdip.simulate(
        tmp_path / "tiny.nxs",
        small(pixels=1, bins=300, counts=3000, angles_deg=list(range(0, 360, 45))),
    )
    scans = [
        variant(tmp_path / "tiny.nxs", tmp_path / f"data/{n // 10}/scan{n}.nxs") for n in range(50)
    ]
    for broken in scans[7::20]:
        broken.write_bytes(broken.read_bytes()[:4000])
    arguments = "process", tmp_path / "data", "--results", tmp_path / "results", "--phase", "Cu"
    first = run("braggdip", *arguments, env=site.api.env)
    assert "47 done, 0 skipped, 3 failed" in first.stdout, first.stderr
    assert all(
        f"{broken}: the file is damaged" in (tmp_path / "results/summary.csv").read_text()
        for broken in scans[7::20]
    )
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("results/*.nxs")}
    assert (first.returncode, len(written)) == (1, 47)
    assert "0 done, 47 skipped, 3 failed" in run("braggdip", *arguments, env=site.api.env).stdout
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.glob("results/*.nxs")}


def test_a_batch_on_dask_and_the_other_flows(site, crystal_scan, tmp_path):
    for n in range(3):
        variant(crystal_scan[0], tmp_path / f"data/scan{n}.nxs")
    (tmp_path / "dips.txt").write_text("2.0\n2.5\n")
    (tmp_path / "flows.py").write_text(f"""
from distributed import LocalCluster
from braggdip import Settings
from braggdip.flows import Beamline, calibrate, index_spectrum, process_batch
from braggdip.tasks import methods

if __name__ == "__main__":
    copper = Settings(phases=["Cu"], flight_path_m=40.1)
    options = dict(host="127.0.0.1", dashboard_address=None, threads_per_worker=1)
    with LocalCluster(n_workers=2, **options) as cluster:
        Beamline(
            data_folders=[{str(tmp_path / "data")!r}], results_folder={str(tmp_path / "results")!r},
            settings=copper, dask_address=cluster.scheduler_address,
        ).save("dask")
        print("batch:", process_batch([], beamline="dask"))
        print("on Dask:", bool(cluster.scheduler.task_prefixes))
    calibrate("scan0.nxs", beamline="dask", save=True)
    print(f"flight path: {{Beamline.load('dask').settings.flight_path_m:.1f}}")
    print("direction:", index_spectrum("dips.txt", copper)["beam_direction"])
    print("lattices:", methods.find_lattices([[1, 0, 0]]))
""")
    done = run(sys.executable, "flows.py", env=site.api.env, cwd=tmp_path)
    expected = [
        "batch: 3 done, 0 skipped, 0 failed",
        "on Dask: True",
        "flight path: 40.0",
        "direction: None",
        "lattices: []",
    ]
    assert done.stdout.splitlines() == expected, done.stderr


def test_a_series_goes_through_the_batch_flow_in_its_order(site, crystal_scan, tmp_path):
    scans = [variant(crystal_scan[0], tmp_path / f"{name}.nxs") for name in ("warm", "hot", "cold")]
    arguments = "process", *scans, "--results", tmp_path / "results", "--phase", "Cu", "--series"
    assert "3 done" in run("braggdip", *arguments, env=site.api.env).stdout
    files = [next(tmp_path.glob(f"results/{scan.stem}.*.nxs")) for scan in scans]
    starts = [braggdip.load_result(one).provenance.settings.start_from for one in files]
    assert starts == [None, *files[:2]]
    assert "0 done, 3 skipped" in run("braggdip", *arguments, env=site.api.env).stdout


def test_the_automations_are_those_that_are_shipped(site):
    crash, alert = yaml.safe_load((ROOT / "deployments/automations.yaml").read_text())
    for shipped in (crash, alert):
        served = site.api.automation(shipped["name"])
        assert served["enabled"] == shipped.get("enabled", True)
        for key, value in shipped["trigger"].items():
            found = served["trigger"][key]
            assert set(found) == set(value) if isinstance(value, list) else found == value
    assert crash["actions"][0].items() <= site.api.automation("crashed")["actions"][0].items()


def test_a_signal_stops_the_service_and_its_server(site):
    site.process.send_signal(signal.SIGTERM)
    assert site.process.wait(120) == 0
    assert site.log.read_text().endswith("Stopped.\n")
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", site.api.port))
    done = run("braggdip", "notify", site.data, "--port", site.api.port)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
