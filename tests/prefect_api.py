"""Programs in the background, and plain HTTP to look into a real Prefect server."""

import contextlib
import os
import signal
import socket
import subprocess
import uuid
from datetime import UTC, datetime

import httpx

from helpers import BIN, eventually

FINAL = "COMPLETED", "FAILED", "CRASHED", "CANCELLED"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def background(log, program, *arguments, env=None):
    with log.open("w") as output:
        process = subprocess.Popen(
            [BIN / program, *map(str, arguments)], env=os.environ | (env or {}), cwd=log.parent,
            stdout=output, stderr=subprocess.STDOUT, start_new_session=True,
        )  # fmt: skip
        try:
            yield process
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(60)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


class Api:
    def __init__(self, port, auth=None):
        self.port, self.ui = port, f"http://127.0.0.1:{port}"
        self.env = {"PREFECT_API_URL": f"{self.ui}/api"}
        self.http = httpx.Client(base_url=f"{self.ui}/api", trust_env=False, timeout=60, auth=auth)

    def post(self, path, body=None):
        return self.request("POST", path, body or {})

    def request(self, method, path, body=None):
        def answered():  # 503 means that SQLite is busy, and Prefect's own client tries again too
            response = self.http.request(method, path, json=body)
            return response.status_code != 503 and response

        response = eventually(answered).raise_for_status()
        return response.json() if response.content else None

    def announce(self, path, beamline="default", **payload):
        self.send("braggdip.scan.finished", {"path": str(path), **payload}, beamline)

    def send(self, name, payload, beamline="default"):
        event = {
            "id": str(uuid.uuid4()),
            "occurred": datetime.now(UTC).isoformat(),
            "event": name,
            "resource": {"prefect.resource.id": f"braggdip.beamline.{beamline}"},
            "payload": payload,
        }
        self.post("/events", [event])

    def finished_runs(self, name, count=1, types=FINAL):
        """Waits until that many runs of this name have ended."""

        def ended():
            runs = [run for run in self.runs_in(name) if run["state_type"] in types]
            return len(runs) >= count and runs

        return eventually(ended)

    def runs_in(self, name, state=None):
        runs = self.post("/flow_runs/filter", {"flow_runs": {"name": {"any_": [name]}}})
        return [run for run in runs if state in (None, run["state_name"])]

    def history(self, run):
        states = self.request("GET", f"/flow_run_states/?flow_run_id={run['id']}")
        return [state["name"] for state in states]

    def of_run(self, kind, run):
        return self.post(f"/{kind}/filter", {"flow_runs": {"id": {"any_": [run["id"]]}}})

    def events(self, name, scan):
        found = self.post("/events/filter", {"filter": {"event": {"name": [name]}}})["events"]
        return [event for event in found if event["payload"]["scan"] == str(scan)]

    def deployment(self, name):
        return self.http.get(f"/deployments/name/{name}").raise_for_status().json()

    def start_run(self, flow, **parameters):
        address = f"/deployments/{self.deployment(f'{flow}/default')['id']}/create_flow_run"
        return self.post(address, {"parameters": parameters})

    def ended(self, run):
        def state():
            now = self.request("GET", f"/flow_runs/{run['id']}")
            return now["state_type"] in FINAL and now

        return eventually(state)

    def markdown_of(self, run):
        (text,) = (
            one["data"] for one in self.of_run("artifacts", run) if one["type"] == "markdown"
        )
        return text

    def block(self, name="default"):
        wanted = {"block_documents": {"name": {"any_": [name]}}}
        (block,) = self.post("/block_documents/filter", wanted)
        return block

    def edit_block(self, name="default", /, **data):
        self.request("PATCH", f"/block_documents/{self.block(name)['id']}", {"data": data})

    def automation(self, words):
        (found,) = (one for one in self.post("/automations/filter") if words in one["name"])
        return found

    def heartbeats(self, run):
        wanted = {
            "event": {"name": ["prefect.flow-run.heartbeat"]},
            "resource": {"id": [f"prefect.flow-run.{run['id']}"]},
            "related": {"id": ["prefect.tag.braggdip"]},
        }
        return self.post("/events/filter", {"filter": wanted})["total"]
