"""The server that `braggdip serve` starts outlasts a locked database, and stops quietly."""

import asyncio
import os

import pytest

from braggdip.facility.service.own_server import patient

from helpers import run
from prefect_api import free_port

# Prefect keeps one application for each process, so this needs a process of its own.
AUTOMATION = """
import asyncio, sqlite3
import sqlalchemy
from prefect.server.api.clients import OrchestrationClient
from braggdip.facility.service.own_server import patient_server

refusals = list(range(20))

@patient_server().api_app.post("/write")
def write(body: dict):
    if refusals:
        refusals.pop()
        locked = sqlite3.OperationalError("database is locked")
        raise sqlalchemy.exc.OperationalError("insert", None, locked)
    return body

async def act():
    async with OrchestrationClient() as client:
        answer = await client._http_client.post("/write", json={"scan": "rod"})
    print(answer.status_code, answer.json()["scan"], len(refusals))

asyncio.run(act())
"""
# One request fails. The next is still giving its connection back when the server is stopped.
STOP = """
import asyncio, contextlib, os, signal, socket, sys, threading, time
import httpx, sqlalchemy
from sqlalchemy.ext.asyncio import create_async_engine
import braggdip.flows  # which settles the settings, and so which application Prefect keeps
from braggdip.facility.service.own_server import main, patient_server

application = patient_server().api_app
engine = create_async_engine(f"sqlite+aiosqlite:///{sys.argv[3]}.db")

@sqlalchemy.event.listens_for(engine.sync_engine, "reset")
def linger(connection, *_):
    os.kill(os.getpid(), signal.SIGTERM)
    try:
        connection.run_async(lambda _: asyncio.sleep(60))
    finally:
        print("cut short by", sys.exception().__class__.__name__, flush=True)

@application.get("/fail")
def fail():
    return 1 / 0

@application.get("/linger")
async def connect():
    async with engine.connect() as connection:
        await connection.close()

def ask():
    api = f"http://127.0.0.1:{sys.argv[1]}/api"
    for route in ("fail", "linger"):
        while True:
            with contextlib.suppress(httpx.ConnectError):
                httpx.get(f"{api}/{route}", auth=("me", "mine"), timeout=None, trust_env=False)
                break
            time.sleep(0.1)

threading.Thread(target=ask, daemon=True).start()
main(str(socket.create_server(("127.0.0.1", int(sys.argv[1]))).detach()), *sys.argv[2:])
"""


@pytest.mark.slow
def test_an_automations_own_request_is_repeated_while_the_database_is_locked():
    env = {"PREFECT_CLIENT_MAX_RETRIES": "0", "PREFECT_SERVER_UI_ENABLED": "false"}
    done = run("python", "-c", AUTOMATION, env=env)
    assert done.stdout.split() == ["200", "rod", "0"], done.stderr


@pytest.mark.slow
def test_a_fault_is_logged_but_not_the_work_that_a_stop_cancels(tmp_path):
    env = {"PREFECT_HOME": str(tmp_path), "PREFECT_SERVER_UI_ENABLED": "false"}
    env["PREFECT_API_AUTH_STRING"] = "me:mine"
    done = run("python", "-c", STOP, free_port(), os.getpid(), tmp_path / "lock", env=env)
    assert "cut short by CancelledError" in done.stdout, done.stderr
    assert "ZeroDivisionError" in done.stderr
    assert "CancelledError" not in done.stderr


@pytest.mark.parametrize(("last", "served"), [("http.request", 1), ("http.disconnect", 0)])
def test_a_request_whose_client_died_half_way_is_dropped(last, served):
    messages, scopes = [{"type": "http.request", "more_body": True}, {"type": last}], []

    async def receive():
        return messages.pop(0)

    async def application(scope, receive, send):
        scopes.append(scope)

    asyncio.run(patient(application)({"type": "http"}, receive, None))
    assert len(scopes) == served
