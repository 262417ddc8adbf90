"""Find the configured Prefect server, or start one on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import IO

import httpx
from filelock import FileLock, Timeout
from prefect import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogHandler
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from braggdip._helpers.errors import InputError
from braggdip.facility.access import (
    LOOPBACK,
    password_for,
    server_lock,
    server_settings,
    state_folder,
)
from braggdip.facility.service.own_server import STOP_SECONDS

_START_SECONDS = 180  # a first start migrates the database


def loopback_api(port: int) -> str:
    return f"http://{LOOPBACK}:{port}/api"


@contextlib.contextmanager
def connected_to(api: str) -> Iterator[None]:
    """To a server that is running."""
    with temporary_settings({PREFECT_API_URL: api, PREFECT_API_AUTH_STRING: password_for(api)}):
        _check_reachable()
        yield


def _check_reachable() -> None:
    """Prefect's own errors run to a page."""
    settings = get_current_settings().api
    with get_client(sync_client=True) as client:
        try:
            client.read_flows(limit=1)
        except httpx.HTTPError as error:
            status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else 0
            if status == httpx.codes.UNAUTHORIZED:
                cause = (
                    "the password was refused" if settings.auth_string else "it asks for a password"
                )
                cure = "Set PREFECT_API_AUTH_STRING to the server's user:password"
            else:
                cause = f"no Prefect server accepts us there ({status or type(error).__name__})"
                cure = "Start it, or check PREFECT_API_URL"
            raise InputError(str(settings.url), cause, cure) from error


@contextlib.contextmanager
def prefect_server(port: int = 0) -> Iterator["subprocess.Popen[bytes] | None"]:
    """Within this, clients reach a server. Gives its process if it had to be started.

    Without a port it is a temporary one, which has no UI and acts on no schedule.
    """
    if configured := get_current_settings().api.url:
        with connected_to(configured):
            yield None
        return
    if port:  # the server of a service that was just killed may still be shutting down
        with contextlib.suppress(Timeout), FileLock(server_lock(port), timeout=STOP_SECONDS + 2):
            pass
    with tempfile.TemporaryFile() as complaint:
        # Bound here, so that no other program can take the port and be sent the password.
        with _listening(port) as listener:
            api = loopback_api(listener.getsockname()[1])
            process = _start(listener, api, str(server_lock(port)) if port else "", complaint)
        try:
            _wait_until_up(api, complaint)
            with connected_to(api):
                try:
                    yield process
                finally:
                    APILogHandler().flush()
                    EventsWorker.drain_all(timeout=STOP_SECONDS)
        finally:
            process.terminate()
            try:
                process.wait(STOP_SECONDS)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)


def _listening(port: int) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise InputError(
            f"port {port}",
            f"cannot be used ({error.strerror})",
            "Choose another with --port, or set PREFECT_API_URL to use a server that is running",
        ) from error


def _start(
    listener: socket.socket, api: str, lock: str, output: IO[bytes]
) -> "subprocess.Popen[bytes]":
    # The UI finds the API beside itself, under any name or tunnel. A list of scans may be long.
    defaults = {"PREFECT_SERVER_UI_API_URL": "/api", "PREFECT_SERVER_API_MAX_PARAMETER_SIZE": "0"}
    # Prefect would copy its UI into the installation, which may be read-only.
    if not get_current_settings().server.ui.static_directory:
        defaults["PREFECT_SERVER_UI_STATIC_DIRECTORY"] = str(state_folder())
    ours = {
        "PREFECT_API_URL": api,
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_SERVER_LOGGING_LEVEL": "ERROR",
    }
    program = [sys.executable, "-m", "braggdip.facility.service.own_server"]
    return subprocess.Popen(
        [*program, str(listener.fileno()), str(os.getpid()), lock],
        env=defaults | dict(os.environ) | server_settings() | ours,
        stdin=subprocess.DEVNULL,
        stdout=output,
        pass_fds=[listener.fileno()],
        umask=0o077,  # for its database
        # Ctrl-C must not reach it before the runs have told it how they ended.
        start_new_session=True,
    )


def _wait_until_up(api: str, complaint: IO[bytes]) -> None:
    """The request waits at the port, until the server answers or its process ends."""
    try:
        httpx.get(f"{api}/health", trust_env=False, timeout=_START_SECONDS).raise_for_status()
    except httpx.HTTPError as error:
        complaint.seek(0)
        said = complaint.read().decode(errors="replace").strip() or type(error).__name__
        raise InputError(
            get_current_settings().home,
            f"the Prefect server did not start ({said})",
            "If the database there is damaged or of another Prefect, set PREFECT_HOME to another "
            "folder, or give --direct",
        ) from error
