"""Serve one beamline until a signal comes."""

import asyncio
import contextlib
import logging
import os
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Any

from filelock import FileLock, Timeout
from prefect.runner import Runner
from prefect.settings import get_current_settings

from braggdip._helpers.errors import InputError
from braggdip.facility.access import (
    given_password,
    is_ours,
    kept_password,
    password_file,
    state_folder,
)
from braggdip.facility.service.automations import add_missing
from braggdip.facility.service.block import update_beamline
from braggdip.facility.service.deployments import FLOWS, deploy
from braggdip.facility.service.flags import Flags
from braggdip.facility.service.server import loopback_api, prefect_server
from braggdip.facility.service.submitting import Lookout, catch_up
from braggdip.flows.definition import SERVICE_PID
from braggdip.flows.follow import follow_scan
from braggdip.flows.recovery import resubmit_cancelled, resubmit_crashed
from braggdip.io.checksums import digest

_POLL_SECONDS = 1.0  # at least; a slow folder is looked at less often
_logger = logging.getLogger("prefect.braggdip")


@dataclass(frozen=True)
class Service:
    beamline: str
    flags: Mapping[str, Any]  # as JSON: `--watch` and the like, and the settings that were named
    port: int
    settle_seconds: float


def serve(service: Service, say: Callable[[str], None]) -> None:
    # While it is at its limit, the runner would say so twice a second.
    logging.getLogger("prefect.runner").setLevel(logging.WARNING)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    beamline = service.beamline
    with (
        contextlib.suppress(KeyboardInterrupt),
        _sole_service(service),
        _compiling() as compiler,
        prefect_server(service.port) as server,
    ):
        if compiler.wait():
            _logger.warning("Compiling ahead failed, so the first scan will take a minute longer")
        flags = Flags(beamline, service.flags, say)
        block = update_beamline(beamline, flags, serves_results=is_ours(_ui_address()))
        lookout = Lookout(beamline, block, Path(flags.given["--watch"]), service.settle_seconds)
        # One slot more, so that a long sweep holds up no fresh scan. Followers, which last for
        # hours, have slots of their own.
        runners = [
            _runner(beamline, block.concurrency + 1, 0.5),
            _runner(f"{beamline}-following", block.concurrency, 2),
        ]
        for flow in FLOWS:
            deploy(flow, beamline, flags, runners[flow is follow_scan].add_deployment)
        add_missing(beamline, say)
        flags.remember()
        catch_up(beamline, owns_server=server is not None)
        os.environ[SERVICE_PID] = str(os.getpid())
        if server and given_password() == kept_password():
            say(f"To log in, give the whole line in {password_file()}")
        say(f"Watching {lookout.folder}. The Prefect UI is at {_ui_address()}")
        asyncio.run(_run(runners, lookout, beamline, server))
    say("Stopped.")


@contextlib.contextmanager
def _compiling() -> Iterator["Popen[bytes]"]:
    """In a process of its own, while the server starts. What a stop cuts short is done later."""
    with Popen([sys.executable, "-m", "braggdip", "compile"], stdout=DEVNULL) as compiler:
        try:
            yield compiler
        finally:
            compiler.terminate()


def _runner(name: str, slots: int, poll_seconds: float) -> Runner:
    return Runner(
        f"braggdip-{name}",
        query_seconds=poll_seconds,
        prefetch_seconds=0,  # a run fetched early would wait in its slot
        limit=slots,
        pause_on_shutdown=False,
        webserver=False,
    )


@contextlib.contextmanager
def _sole_service(service: Service) -> Iterator[None]:
    """A second one would take the first one's runs for leftovers."""
    api = get_current_settings().api.url or loopback_api(service.port)
    scratch = state_folder() / f"{service.beamline}-{digest(api)[:8]}"
    lock = FileLock(f"{scratch}.lock")
    try:
        lock.acquire(timeout=2)
    except Timeout:
        cause = f"the beamline '{service.beamline}' is served there already"
        raise InputError(api, cause, "Stop that service, or choose another --port") from None
    # The runner's temporary folder goes where the next start finds it, should this one be killed.
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(exist_ok=True)
    usual, tempfile.tempdir = tempfile.tempdir, str(scratch)
    try:
        yield
    finally:
        tempfile.tempdir = usual
        shutil.rmtree(scratch, ignore_errors=True)
        lock.release()


def _ui_address() -> str:
    settings = get_current_settings()
    return str(settings.api.url).rstrip("/").removesuffix("/api")


async def _run(
    runners: list[Runner], lookout: Lookout, beamline: str, server: "Popen[bytes] | None"
) -> None:
    running = [asyncio.create_task(runner.start()) for runner in runners]
    while not all(one.started for one in runners) and not any(one.done() for one in running):
        await asyncio.sleep(0.05)
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    chores = asyncio.gather(
        _repeat(lookout.announce, stop),
        _repeat(lambda: resubmit_crashed(beamline), stop),
    )
    try:
        while not stop.is_set() and not any(one.done() for one in running):
            if server and server.poll() is not None:
                raise InputError(
                    _ui_address(), "the Prefect server has stopped", "See its messages"
                )
            await asyncio.sleep(0.1)
        stopping = datetime.now(UTC)
    finally:
        stop.set()
        await asyncio.gather(*(runner.astop() for runner in runners if runner.started))
        await asyncio.gather(*running, chores)
    # The runner has cancelled the runs that were under way, but nobody meant that.
    await asyncio.to_thread(resubmit_cancelled, beamline, stopping)


async def _repeat(chore: Callable[[], None], stop: asyncio.Event) -> None:
    while not stop.is_set():
        start = time.monotonic()
        try:
            await asyncio.to_thread(chore)
        except Exception:  # an outage of the server or the file system must not end the service
            _logger.exception("The service will try this again")
        # A large archive is slow to list, and polling must not take over its file server.
        pause = max(_POLL_SECONDS, 4 * (time.monotonic() - start))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), pause)
