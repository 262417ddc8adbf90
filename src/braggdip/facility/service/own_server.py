"""The process of a Prefect server that braggdip starts: SOCKET_FD PARENT_PID LOCK_FILE.

With an empty name for the lock it is a temporary server.
"""

import asyncio
import contextlib
import logging
import os
import re
import socket
import sys
import time

from filelock import FileLock
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from braggdip._helpers.orphans import die_with_parent

STOP_SECONDS = 20  # to close its database, before it is killed
_DRAIN_SECONDS = 3  # an open UI never hangs up by itself
_BUSY, _PATIENCE_SECONDS, _PAUSE_SECONDS = 503, 30.0, 0.05  # a locked SQLite is soon free again
# A stop cancels the work under way, which these would log as a fault, with a page of traceback.
_ALARMISTS = "sqlalchemy.pool.impl.AsyncAdaptedQueuePool", "uvicorn.error"


def patient(app: ASGIApp) -> ASGIApp:
    """Repeat a request that SQLite turned away. Prefect's UI never does, and clients give up.

    A transaction that reads and then writes is rolled back if another wrote in between, and a
    runner writes at every poll.
    """

    async def handle(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        request = [await receive()]
        while request[-1].get("more_body"):
            request.append(await receive())
        if request[-1]["type"] == "http.disconnect":  # its client died, and wants no answer
            return None
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while await _is_refused(app, scope, [*request], receive, send, deadline):
            await asyncio.sleep(_PAUSE_SECONDS)
        return None

    return handle


async def _is_refused(
    application: ASGIApp,
    scope: Scope,
    request: list[Message],
    receive: Receive,
    send: Send,
    deadline: float,
) -> bool:
    """Pass the answer on, unless it is a refusal that there is still time to overcome."""
    refused = False

    async def replay() -> Message:
        return request.pop(0) if request else await receive()

    async def relay(message: Message) -> None:
        nonlocal refused
        refused = refused or (message.get("status") == _BUSY and time.monotonic() < deadline)
        if not refused:
            await send(message)

    try:
        await application(dict(scope), replay, relay)
    except Exception:  # the framework raises what it has just answered
        if not refused:
            raise
    return refused


def patient_server(is_temporary: bool = False) -> ASGIApp:
    """Automations call the application itself, past any wrapper, so the patience goes inside."""
    from prefect.server.api.server import create_app

    server = create_app(ephemeral=is_temporary)
    server.add_middleware(patient)
    return server


def terse(app: ASGIApp) -> ASGIApp:
    """If it cannot start, it prints the cause for its parent and ends, with no traceback."""

    async def handle(scope: Scope, receive: Receive, send: Send) -> None:
        async def relay(message: Message) -> None:
            if message["type"] == "lifespan.startup.failed":
                print(*re.findall(r"(?m)^[\w.]+: (.+)", message["message"])[-1:], flush=True)
                os._exit(1)
            await send(message)

        await app(scope, receive, relay if scope["type"] == "lifespan" else send)

    return handle


def _is_no_cancellation(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def main(listener: str, parent: str, lock: str) -> None:
    die_with_parent(int(parent), STOP_SECONDS)
    for name in _ALARMISTS:
        logging.getLogger(name).addFilter(_is_no_cancellation)
    with FileLock(lock) if lock else contextlib.nullcontext():
        import uvicorn
        from prefect.settings import get_current_settings

        from braggdip.facility.service.results_site import with_results

        application = patient_server(is_temporary=not lock)
        configuration = uvicorn.Config(
            terse(with_results(application) if lock else application),
            log_level="error",
            timeout_keep_alive=get_current_settings().server.api.keepalive_timeout,
            timeout_graceful_shutdown=_DRAIN_SECONDS,
        )
        uvicorn.Server(configuration).run([socket.socket(fileno=int(listener))])


if __name__ == "__main__":
    main(*sys.argv[1:])
