"""The server that `braggdip serve` starts outlasts a locked database, and clients that die."""

import asyncio

import pytest

from braggdip.facility.service.own_server import patient

from helpers import run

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


@pytest.mark.slow
def test_an_automations_own_request_is_repeated_while_the_database_is_locked():
    env = {"PREFECT_CLIENT_MAX_RETRIES": "0", "PREFECT_SERVER_UI_ENABLED": "false"}
    done = run("python", "-c", AUTOMATION, env=env)
    assert done.stdout.split() == ["200", "rod", "0"], done.stderr


@pytest.mark.parametrize(("last", "served"), [("http.request", 1), ("http.disconnect", 0)])
def test_a_request_whose_client_died_half_way_is_dropped(last, served):
    messages, scopes = [{"type": "http.request", "more_body": True}, {"type": last}], []

    async def receive():
        return messages.pop(0)

    async def application(scope, receive, send):
        scopes.append(scope)

    asyncio.run(patient(application)({"type": "http"}, receive, None))
    assert len(scopes) == served
