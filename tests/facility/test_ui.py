"""A scientist's edits in the Prefect UI, in a real browser, and what a restart leaves of them."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from playwright.sync_api import expect

import braggdip

from helpers import eventually, small
from prefect_api import FINAL
from serving import Site, open_in_ui, ui_page

pytestmark = pytest.mark.slow
STARTED = {"flow_runs": {"start_time": {"is_null_": False}}}


@pytest.fixture(scope="module")
def site(tmp_path_factory, crystal_scan):
    site = Site(tmp_path_factory.mktemp("ui"), crystal_scan[0])
    braggdip.simulate(site.folder / "iron.nxs", small(phases=["Fe-alpha"]))
    site.add("iron.nxs", watched=True, source=site.folder / "iron.nxs")
    site.arguments += "--sweep", "0 2 * * *"
    with site.serving_copper(report=True):
        site.api.finished_runs("iron.nxs")
        yield site


@pytest.fixture(scope="module")
def logged_in(site, browser):
    return ui_page(browser, site, "")


@pytest.fixture
def ui(site, logged_in):
    return Ui(site, logged_in)


class Ui:
    def __init__(self, site, page):
        self.api, self.page = site.api, page

    def open(self, path):
        open_in_ui(self.page, self.api, path)

    def open_deployment(self, flow, part=""):
        self.open(f"deployments/deployment/{self.api.deployment(f'{flow}/default')['id']}{part}")

    def open_block(self, name="default"):
        self.open(f"blocks/block/{self.api.block(name)['id']}/edit")

    def below(self, title, role, name=None):
        """The first control of that kind that follows a field's title."""
        following = self.page.get_by_text(title).first.locator("xpath=following::*")
        return following.and_(self.page.get_by_role(role, name=name, exact=True)).first

    def add_item(self, title, text):
        adding = self.below(title, "button", "Add item")
        adding.click()
        adding.locator("xpath=preceding::textarea[1]").fill(text)

    def saving(self, control):
        with self.page.expect_response(lambda one: one.request.method == "PATCH") as saved:
            control.click()
        assert saved.value.ok

    def save(self):
        self.saving(self.page.get_by_role("button", name="Save"))

    def set_cron(self, cron):
        self.open_deployment("reprocess")
        self.page.get_by_role("complementary").get_by_role("button", name="Open menu").click()
        self.page.get_by_role("menuitem", name="Edit").click()
        expect(value := self.page.get_by_role("textbox", name="Value")).not_to_be_empty()
        value.fill(cron)
        self.save()

    def switch_automation(self, words):
        self.open("automations")
        self.saving(self.page.get_by_role("listitem").filter(has_text=words).get_by_role("switch"))

    def run_scan(self, scan, phase=None, flip_x=None):
        self.open_deployment("process-scan", "/run")
        self.page.get_by_role("textbox", name="Scan", exact=True).fill(str(scan))
        if phase or flip_x:
            self.below("Settings (Optional)", "tab", "set").click()
        if phase:
            self.below("Phases", "tab", "set").click()
            self.add_item("Phases", phase)
        if flip_x:
            self.below("Flip x", "tab", flip_x).click()
        with self.page.expect_response("**/create_flow_run") as made:
            self.page.get_by_role("button", name="Submit").click()
        return self.api.ended(made.value.json())


def sweep(site):
    ended = site.api.ended(site.api.start_run("reprocess"))
    assert ended["state_type"] == "COMPLETED", ended["state"]["message"]
    return ended


def restart(site):
    return site.restart("--phase", "Cu", "--settings", site.folder / "settings.toml")


def test_a_result_made_by_hand_outlasts_a_slip_and_a_sweep_and_its_links_open(site, ui):
    assert site.listed()["iron.nxs"]["outcome"] == "no-grain"
    made = ui.run_scan("iron.nxs", phase="Fe-alpha")
    assert made["state_name"] == "Completed"
    row = site.listed()["iron.nxs"]
    slip = ui.run_scan("iron.nxs", phase="Fe-alfa")
    assert "Did you mean Fe-alpha?" in slip["state"]["message"]
    assert sweep(site)["state"]["message"] == "0 done, 1 skipped, 0 failed"
    assert site.listed()["iron.nxs"] == row
    assert (row["outcome"], row["phase"]) == ("good", "Fe-alpha")
    assert not site.api.events("braggdip.scan.failed", site.data / "iron.nxs")

    page = ui.page
    (artifact,) = (one for one in site.api.of_run("artifacts", made) if one["type"] == "markdown")
    ui.open(f"runs/flow-run/{made['id']}?tab=Artifacts")
    page.locator(f"a[href*='{artifact['id']}']").first.dispatch_event("click")
    with page.expect_download() as download:
        page.get_by_role("link", name="result", exact=True).click()
    assert braggdip.load_result(download.value.path()).phases[0].name == "Fe-alpha"
    page.get_by_role("link", name="report").click()
    expect(page.locator("body[aria-busy=false] #verdict")).to_contain_text("1 grain of Fe-alpha")
    assert page.evaluate("origin") == "null"  # so it cannot read the UI's password
    page.go_back()
    page.get_by_role("link", name="all scans").click()
    expect(page.get_by_role("row").last).to_contain_text("It keeps its own phases.")
    page.get_by_role("link", name="report").click()
    expect(page.locator("#verdict")).to_contain_text("1 grain of Fe-alpha")


def test_a_mistyped_path_fails_at_once_and_is_not_listed(site, ui):
    failed = ui.run_scan("irno.nxs")
    assert "no such file or folder" in failed["state"]["message"]
    assert "Waiting" not in site.api.history(failed)
    assert "irno.nxs" not in site.listed()


def test_the_form_can_switch_off_what_the_block_has_on(site, ui):
    def flipped(**given):
        assert ui.run_scan(scan, **given)["state_type"] == "COMPLETED"
        return braggdip.load_result(site.listed()[scan.name]["result"]).provenance.settings.flip_x

    scan, settings = site.add("mirrored.nxs"), site.api.block()["data"]["settings"]
    site.api.edit_block(settings=settings | {"flip_x": True})
    assert [flipped(phase="Cu"), flipped(flip_x="off")] == [True, False]
    site.api.edit_block(settings=settings)


def test_the_alert_calls_its_webhook_once_for_each_thing_that_went_wrong(site, ui):
    calls = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            calls.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    assert not site.api.automation("alert")["enabled"]
    with HTTPServer(("127.0.0.1", 0), Hook) as hook:
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        ui.open_block("braggdip-alert-default")
        ui.page.get_by_label("Webhook URL").fill(f"http://127.0.0.1:{hook.server_port}/")
        ui.save()
        ui.switch_automation("alert for poor")
        (broken := site.add('"broken".nxs')).write_text("rubbish")
        poor = site.add("poor.nxs", source=site.folder / "iron.nxs", name="other")
        for scan in (poor, broken, site.add("good.nxs"), poor, broken):
            site.api.announce(scan)
        site.api.ended(site.api.start_run("reprocess", settings={"phases": ["Cuu"]}))
        for scan in (poor, broken):
            site.api.finished_runs(scan.name, 2)
        eventually(lambda: len(calls) >= 3)
        ui.switch_automation("alert for poor")
        hook.shutdown()
    texts = {call["event"].removeprefix("braggdip."): call["text"] for call in calls}
    assert len(calls) == len(texts) == 3
    assert texts["result.poor-quality"].startswith(f"no-grain: {poor}.")
    assert texts["scan.failed"].startswith(f"failed: {broken}.")
    assert "Did you mean Cu?" in texts["sweep.failed"]


def test_an_edited_schedule_fires_after_a_restart_and_says_what_the_new_phase_changed(site, ui):
    scan = site.add("second.nxs", watched=True, source=site.folder / "iron.nxs", name="second")
    assert eventually(lambda: site.api.runs_in(scan.name, "NoGrain"))
    ui.open_block()
    ui.add_item("Phases", "Fe-alpha")
    ui.save()
    ui.set_cron("* * * * *")
    said = restart(site)
    assert "Kept phases at ['Cu', 'Fe-alpha'], as in the UI" in said
    assert "Kept --sweep at * * * * *" in said
    assert "Changed" not in said

    sweeps = {"deployments": {"id": {"any_": [site.api.deployment("reprocess/default")["id"]]}}}
    fired = {"tags": {"all_": ["auto-scheduled"]}, "state": {"type": {"any_": FINAL}}}
    (run, *_) = eventually(
        lambda: site.api.post("/flow_runs/filter", sweeps | {"flow_runs": fired})
    )
    assert (run["state_name"], run["name"][:11]) == ("Completed", "sweep of 20")
    ui.set_cron("0 5 * * *")

    def changing():
        runs = site.api.post("/flow_runs/filter", sweeps)
        return [one for one in runs if "1 with another outcome" in (one["state"]["message"] or "")]

    text = site.api.markdown_of(eventually(changing)[0]).replace("\\", "")
    assert "| no-grain → good |" in text
    assert "phases went from ['Cu'] to ['Cu', 'Fe-alpha']" in text
    assert {site.listed()[name]["outcome"] for name in ("iron.nxs", scan.name)} == {"good"}


def test_pauses_last_and_the_ui_comes_up_with_a_block_that_is_not_valid(site, ui):
    ui.open_deployment("reprocess")
    ui.saving(ui.page.get_by_role("switch", name="toggle At 05:00 AM"))
    batch = site.api.deployment("process-batch/default")["id"]
    # The UI offers to pause a deployment once it has more than three schedules.
    yearly = [{"schedule": {"cron": f"0 0 29 2 {day}", "day_or": False}} for day in range(4)]
    site.api.post(f"/deployments/{batch}/schedules", yearly)
    ui.open_deployment("process-batch")
    ui.saving(ui.page.get_by_role("switch", name="Pause or resume all schedules"))
    ui.switch_automation("follow each started")
    ui.open_block()
    ui.below("Flight path (m)", "tab", "number").click()
    ui.below("Flight path (m)", "spinbutton").fill("0")
    ui.save()
    block, runs = site.api.block()["data"], site.api.post("/flow_runs/count", STARTED)

    assert "its settings.flight_path_m is not valid" in restart(site)
    assert site.api.block()["data"] == block
    (schedule,) = site.api.deployment("reprocess/default")["schedules"]
    assert (schedule["schedule"]["cron"], schedule["active"]) == ("0 5 * * *", False)
    paused = site.api.deployment("process-batch/default")
    assert (paused["paused"], len(paused["schedules"])) == (True, 4)
    assert not site.api.automation("follow each started")["enabled"]
    assert site.api.automation("process each finished")["enabled"]

    ui.open_block()
    ui.below("Flight path (m)", "spinbutton").fill("40")
    ui.save()
    scan = site.add("mended.nxs", watched=True)
    assert site.api.finished_runs(scan.name)[0]["state_name"] == "Completed"
    assert site.api.post("/flow_runs/count", STARTED) == runs + 1  # and no sweep


def test_a_flag_that_has_changed_acts_and_says_so(site):
    said = site.restart("--phase", "Ni", "--sweep", "0 6 * * *", "--wait", 60)
    assert "Changed phases from ['Cu', 'Fe-alpha'] to ['Ni']." in said
    assert "Changed --sweep from 0 5 * * * to 0 6 * * *." in said
    (schedule,) = site.api.deployment("reprocess/default")["schedules"]
    assert (schedule["schedule"]["cron"], schedule["active"]) == ("0 6 * * *", False)
    assert site.api.block()["data"]["settings"]["flight_path_m"] == 40
    (action,) = site.api.automation("process each finished")["actions"]
    assert action["parameters"]["wait_seconds"] == 60
    assert "Traceback" not in site.log.read_text()
