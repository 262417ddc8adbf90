"""Find the configured Prefect server, or start one on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import httpx
from filelock import FileLock, Timeout
from prefect import get_client
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from braggdip._helpers.errors import InputError
from braggdip._helpers.files import unwritable
from braggdip.facility.service.database import check_database
from braggdip.facility.service.own_server import STOP_SECONDS

_START_SECONDS = 180  # a first start migrates the database


def loopback_api(port: int) -> str:
    return f"http://127.0.0.1:{port}/api"


def state_folder() -> Path:
    folder = get_current_settings().home / "braggdip"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(folder, error) from error
    return folder


def check_reachable() -> None:
    """Of a configured server, or else of the database. Prefect's own errors run to a page."""
    settings = get_current_settings().api
    if not settings.url:
        check_database()
        return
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
            raise InputError(settings.url, cause, cure) from error


@contextlib.contextmanager
def prefect_server(port: int) -> Iterator["subprocess.Popen[bytes] | None"]:
    """Within this, clients reach a server. Gives its process if it had to be started."""
    if get_current_settings().api.url:
        check_reachable()
        yield None
        return
    lock = state_folder() / f"server-{port}.lock"
    # The server of a service that was just killed may still be shutting down.
    with contextlib.suppress(Timeout), FileLock(lock, timeout=STOP_SECONDS + 2):
        pass
    _check_free(port)
    check_database()
    api = loopback_api(port)
    defaults = {"PREFECT_SERVER_UI_API_URL": api}
    # Prefect would copy its UI into the installation, which may be read-only.
    if not get_current_settings().server.ui.static_directory:
        defaults["PREFECT_SERVER_UI_STATIC_DIRECTORY"] = str(state_folder())
    ours = {
        "PREFECT_API_URL": api,
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_SERVER_LOGGING_LEVEL": "ERROR",
    }
    program = [sys.executable, "-m", "braggdip.facility.service.own_server"]
    process = subprocess.Popen(
        [*program, str(port), str(os.getpid()), lock],
        env=defaults | dict(os.environ) | ours,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        # Ctrl-C must not reach it before the runs have told it how they ended.
        start_new_session=True,
    )
    try:
        _wait_until_up(process, api)
        with temporary_settings({PREFECT_API_URL: api}):
            check_reachable()
            yield process
    finally:
        process.terminate()
        try:
            process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)


def _check_free(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise InputError(
            f"port {port}",
            f"cannot be used ({error.strerror})",
            "Choose another with --port, or set PREFECT_API_URL to use a server that is running",
        ) from error


def _wait_until_up(process: "subprocess.Popen[bytes]", api: str) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(httpx.HTTPError):
            if httpx.get(f"{api}/health", trust_env=False).is_success:
                return
        time.sleep(0.25)
    raise InputError(api, "the Prefect server did not start", "See its messages above")
