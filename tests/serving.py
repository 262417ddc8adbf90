"""A real `braggdip serve` that can be fed, killed and started again."""

import contextlib
import csv
import os
import shutil
import signal
import subprocess
from pathlib import Path

import h5py
import psutil

import braggdip

from helpers import BIN, eventually
from prefect_api import FINAL, Api, free_port


def variant(source, path, **fields):
    """A copy of a scan with an identity of its own."""
    path.parent.mkdir(parents=True, exist_ok=True)
    hidden = shutil.copy(source, path.with_name(".copying"))
    with h5py.File(hidden, "r+") as file:
        file["entry/title"] = path.name
        for name, value in fields.items():
            file[f"entry/sample/{name}"][()] = value
    return hidden.rename(path)


def processes_with(name, value, parent):
    """Those under `parent` that have this in their environment."""
    found = []
    with contextlib.suppress(psutil.Error):
        for process in psutil.Process(parent).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if process.environ().get(name) == value:
                    found.append(process)
    return found


def is_alive(process):
    with contextlib.suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def listed(results):
    with (results / "summary.csv").open() as file:
        return {Path(row["scan"]).name: row for row in csv.DictReader(file)}


def ui_page(browser, site, path):
    """In a browser that has logged in."""
    page = browser.new_page(viewport={"width": 1280, "height": 1250})
    page.set_default_timeout(60_000)
    page.route(lambda url: not url.startswith((site.api.ui, "data:")), lambda route: route.abort())
    page.goto(site.api.ui)
    page.locator("input[type=password]").fill(site.password)
    page.keyboard.press("Enter")
    page.get_by_text("Logout").wait_for()
    open_in_ui(page, site.api, path)
    return page


def open_in_ui(page, api, path):
    page.goto(f"{api.ui}/v2/{path}")
    page.get_by_text("Logout").wait_for()  # it logs out if it is left while it checks the password


class Site:
    def __init__(self, folder, source):
        self.folder, self.source, self.api = folder, source, Api(free_port())
        self.data, self.results, self.log = folder / "data", folder / "results", folder / "log"
        self.env = {"PREFECT_HOME": str(folder / "prefect"), "TMPDIR": str(folder / "tmp")}
        self.api.env["PREFECT_HOME"] = self.env["PREFECT_HOME"]  # where commands find the password
        self.password_file = folder / "prefect/braggdip/password"
        self.arguments = "serve", "--watch", self.data, "--results", self.results
        self.arguments += "--port", self.api.port, "--settle", 1
        self.process = None
        self.data.mkdir()
        (folder / "tmp").mkdir()

    @contextlib.contextmanager
    def serving_copper(self, report=False):
        braggdip.process(self.source, "Cu")  # compiles, so that the runs need not
        (settings := self.folder / "settings.toml").write_text("" if report else "report = false")
        try:
            self.start("--phase", "Cu", "--settings", settings)
            # So that its first sweep takes no scan that a test adds.
            sweeps = {"flows": {"name": {"any_": ["reprocess"]}}}
            ended = {"flow_runs": {"state": {"type": {"any_": FINAL}}}}
            eventually(lambda: self.api.post("/flow_runs/count", sweeps | ended))
            yield self
        finally:
            self.stop()

    def start(self, *flags, env=None):
        """Gives what it has said by the time that it watches."""
        with self.log.open("a") as output:
            earlier = output.tell()
            self.process = subprocess.Popen(
                [BIN / "braggdip", *map(str, self.arguments + flags)], cwd=self.folder,
                env=os.environ | self.env | (env or {}),
                stdout=output, stderr=subprocess.STDOUT, start_new_session=True,
            )  # fmt: skip
        eventually(
            lambda: (
                b"Watching" in self.log.read_bytes()[earlier:] or self.process.poll() is not None
            )
        )
        assert self.process.poll() is None, self.log.read_text()
        if self.password_file.exists():
            self.api.http.auth = tuple(self.password.split(":"))
        return self.log.read_bytes()[earlier:].decode()

    def restart(self, *flags):
        self.stop()
        return self.start(*flags)

    @property
    def password(self):
        return self.password_file.read_text().strip()

    def listed(self):
        return listed(self.results)

    def kill(self, whole_group=True):
        """Gives the processes that it had started."""
        family = psutil.Process(self.process.pid).children(recursive=True)
        (os.killpg if whole_group else os.kill)(self.process.pid, signal.SIGKILL)
        self.process.wait()
        return family

    def stop(self):
        if self.process and self.process.poll() is None:
            self.process.terminate()
            try:
                self.process.wait(120)
            except subprocess.TimeoutExpired:
                self.kill()

    def add(self, name, /, watched=False, source=None, **fields):
        # The watcher does not look into hidden folders.
        path = self.data / ("" if watched else ".unwatched") / name
        return variant(source or self.source, path, **fields)

    def processes_of(self, flow_run):
        return processes_with("PREFECT__FLOW_RUN_ID", flow_run["id"], self.process.pid)
