"""The process of the Prefect server that `braggdip serve` starts: PORT PARENT_PID LOCK_FILE."""

import asyncio
import logging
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


def patient_server() -> ASGIApp:
    """Automations call the application itself, past any wrapper, so the patience goes inside."""
    from prefect.server.api.server import create_app

    server = create_app(final=True)
    server.add_middleware(patient)
    return server


def _is_no_cancellation(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def main(port: str, parent: str, lock: str) -> None:
    die_with_parent(int(parent), STOP_SECONDS)
    for name in _ALARMISTS:
        logging.getLogger(name).addFilter(_is_no_cancellation)
    with FileLock(lock):
        import uvicorn
        from prefect.settings import get_current_settings

        uvicorn.run(
            patient_server(),
            host="127.0.0.1",
            port=int(port),
            log_level="error",
            timeout_keep_alive=get_current_settings().server.api.keepalive_timeout,
            timeout_graceful_shutdown=_DRAIN_SECONDS,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
