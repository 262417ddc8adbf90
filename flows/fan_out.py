"""Run `process-scan` for many scans, a few at a time, in other processes."""

import contextvars
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prefect import get_client, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect.task_runners import TaskRunner

from braggdip._helpers.errors import InputError
from braggdip._helpers.threads import map_in_threads
from braggdip.facility.events import path_as_text
from braggdip.flows.recovery import MOST_ATTEMPTS, UNDER_WAY, died_too_often, mark_dead, runs_in
from braggdip.flows.request import Whole, as_part_of
from braggdip.flows.scan import process_scan
from braggdip.flows.workers import Workers
from braggdip.schemas import Summary
from braggdip.tasks.labels import current_run

if TYPE_CHECKING:
    from braggdip.tasks.announce import Announcer

_CHECKING_SECONDS = 2.0


@task(name="scan-of-batch", cache_policy=NO_CACHE, persist_result=False)
def scan_of_batch(
    scan: Path, shared: Mapping[str, Any], whole: Whole = "batch", ticket: str = ""
) -> Summary:
    from braggdip.pipeline.compiling import compile_ahead

    with _only_once(ticket) if ticket else nullcontext():
        try:
            compile_ahead()  # one worker does it, and the others wait
            with as_part_of(whole):
                return process_scan(scan, **shared)
        except Exception as error:
            return Summary.of_failure(scan, error)


def fan_out(
    scans: Sequence[Path],
    parameters: Callable[[Iterable[Summary]], Mapping[str, Any]],
    lanes: int,
    workers: Workers,
    announcer: "Announcer",
    whole: Whole,
) -> dict[Path, Summary]:
    """Each lane has a task runner of its own, so a process that dies takes only its own scan.

    `parameters` gives a scan's from the outcomes so far. A single lane keeps the scans' order.
    """
    waiting = deque(scans)
    outcomes: dict[Path, Summary] = {}
    deaths: Counter[Path] = Counter()

    def work_until_a_death(runner: TaskRunner[Any]) -> None:
        while True:
            try:
                scan = waiting.popleft()
            except IndexError:
                return
            ticket = uuid.uuid4().hex if workers.repeats_tasks else ""
            try:
                given = {
                    "scan": scan,
                    "shared": parameters(outcomes.values()),
                    "whole": whole,
                    "ticket": ticket,
                }
                outcomes[scan] = _result(runner.submit(scan_of_batch, given), workers)
            except InputError:
                raise
            except Exception as error:
                get_run_logger().warning("The process for %s died: %r", scan, error)
                _settle_run_of(scan)
                deaths[scan] += 1
                if deaths[scan] < MOST_ATTEMPTS:
                    waiting.appendleft(scan)
                else:
                    outcomes[scan] = died_too_often(scan, MOST_ATTEMPTS)
                    announcer.failures([outcomes[scan]])
                return

    def work() -> None:
        while waiting:
            with workers.runner() as runner:
                work_until_a_death(runner)

    # A temporary server is known only to this process, and each worker would start its own.
    with (
        get_client(sync_client=True) as client,
        temporary_settings({PREFECT_API_URL: str(client.api_url)}),
        workers.started(lambda: min(lanes, len(scans) - len(outcomes))),
    ):
        contexts = [contextvars.copy_context() for _ in range(lanes)]
        map_in_threads(lambda context: context.run(work), contexts, lanes)
    return outcomes


def _settle_run_of(scan: Path) -> None:
    inner = runs_in(UNDER_WAY, parent_flow_run_id={"any_": [current_run().id]})
    mark_dead(run for run in inner if run.parameters.get("scan") == path_as_text(scan))


def _result(future: PrefectFuture[Summary], workers: Workers) -> Summary:
    while True:
        began = time.monotonic()
        try:
            return future.result(timeout=_CHECKING_SECONDS)
        except TimeoutError:
            if time.monotonic() - began < _CHECKING_SECONDS / 2:  # so it is the task's own
                raise
        workers.check()


@contextmanager
def _only_once(ticket: str) -> Iterator[None]:
    """Dask hands a lost worker's task to another, without end if each runs out of time."""
    from distributed import Event

    begun = Event(ticket)
    if begun.is_set():
        begun.clear()
        raise ChildProcessError("its worker was lost")
    begun.set()
    yield
    begun.clear()  # or the scheduler keeps it
