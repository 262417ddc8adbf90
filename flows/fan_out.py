"""Run `process-scan` for many scans, a few at a time, in other processes."""

import contextvars
import os
import queue
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prefect import get_client, get_run_logger, tags, task
from prefect.cache_policies import NO_CACHE
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect.task_runners import ProcessPoolTaskRunner, TaskRunner

from braggdip._helpers.errors import InputError
from braggdip._helpers.orphans import die_with_parent
from braggdip._helpers.threads import map_in_threads
from braggdip.facility.events import OUR_TAG
from braggdip.flows.recovery import MOST_ATTEMPTS, UNDER_WAY, died_too_often, mark_dead, runs_in
from braggdip.flows.request import as_part_of_batch
from braggdip.flows.scan import process_scan
from braggdip.schemas import Summary
from braggdip.tasks.labels import current_run

if TYPE_CHECKING:
    from braggdip.tasks.announce import Announcer


@task(name="scan-of-batch", cache_policy=NO_CACHE, persist_result=False)
def scan_of_batch(scan: Path, shared: Mapping[str, Any]) -> Summary:
    try:
        with as_part_of_batch(), tags(OUR_TAG):  # the crash automation knows our runs by the tag
            return process_scan(scan, **shared)
    except Exception as error:
        return Summary.of_failure(scan, error)


def fan_out(
    scans: Sequence[Path],
    shared: Mapping[str, Any],
    lanes: int,
    dask_address: str | None,
    announcer: "Announcer",
) -> dict[Path, Summary]:
    """Each lane has a task runner of its own, so a process that dies takes only its own scan."""
    waiting: queue.SimpleQueue[Path] = queue.SimpleQueue()
    for scan in scans:
        waiting.put(scan)
    outcomes: dict[Path, Summary] = {}
    deaths: Counter[Path] = Counter()

    def work_until_a_death(runner: TaskRunner[Any]) -> None:
        while True:
            scan = waiting.get_nowait()
            try:
                future = runner.submit(scan_of_batch, {"scan": scan, "shared": shared})
                outcomes[scan] = future.result()
            except Exception as error:
                get_run_logger().warning("The process for %s died: %r", scan, error)
                _settle_run_of(scan)
                deaths[scan] += 1
                if deaths[scan] < MOST_ATTEMPTS:
                    waiting.put(scan)
                else:
                    outcomes[scan] = died_too_often(scan, MOST_ATTEMPTS)
                    announcer.failures([outcomes[scan]])
                return

    def work() -> None:
        with suppress(queue.Empty):
            while not waiting.empty():
                with _task_runner(dask_address) as runner:
                    work_until_a_death(runner)

    # A temporary server is known only to this process, and each worker would start its own.
    with (
        get_client(sync_client=True) as client,
        temporary_settings({PREFECT_API_URL: str(client.api_url)}),
    ):
        contexts = [contextvars.copy_context() for _ in range(lanes)]
        try:
            map_in_threads(lambda context: context.run(work), contexts, lanes)
        except OSError as error:
            if not dask_address:
                raise
            raise InputError(
                dask_address, "no Dask scheduler answers there", "Start it, or clear dask_address"
            ) from error
    return outcomes


def _settle_run_of(scan: Path) -> None:
    inner = runs_in(UNDER_WAY, parent_flow_run_id={"any_": [current_run().id]})
    mark_dead(run for run in inner if run.parameters.get("scan") == str(scan))


def _task_runner(dask_address: str | None) -> TaskRunner[Any]:
    if not dask_address:
        return ProcessPoolTaskRunner(
            max_workers=1, initializer=die_with_parent, initargs=(os.getpid(),)
        )
    try:
        from prefect_dask.task_runners import DaskTaskRunner
    except ImportError as error:
        raise InputError(
            dask_address, "prefect-dask is not installed", "Install braggdip with its dask extra"
        ) from error
    return DaskTaskRunner(address=dask_address)
