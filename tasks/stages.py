"""One task for each stage of the pipeline."""

import functools
import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from prefect import Task, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run, task_run

from braggdip._helpers.errors import InputError
from braggdip.pipeline import stages, writing
from braggdip.pipeline.running import STAGE_NAMES, Arguments, Outcome, called_by, caller


def _without_traceback(record: logging.LogRecord) -> bool:
    """The message of bad input says all."""
    if record.exc_info and isinstance(record.exc_info[1], InputError):
        record.exc_info = None
    return True


logging.getLogger("prefect.task_runs").addFilter(_without_traceback)


@functools.cache
def _task_of(step: Callable[..., object]) -> Task[..., Any]:
    name = STAGE_NAMES[step]

    @functools.wraps(step)
    def as_task_run(*args: object, **kwargs: object) -> object:
        who = replace(caller(), flow_run_id=flow_run.id or "", task_run_id=task_run.id or "")
        start = time.perf_counter()
        outcome = called_by(who, step, *args, **kwargs)
        get_run_logger().info("%s took %.1f s", name, time.perf_counter() - start)
        return outcome

    # Prefect's default would hash gigabytes of input, and can return a changed file's old result.
    return Task(as_task_run, name=name, cache_policy=NO_CACHE, persist_result=False)


def task_of(step: Callable[Arguments, Outcome]) -> Task[Arguments, Outcome]:
    return cast(Task[Arguments, Outcome], _task_of(step))


read_scan = task_of(stages.read_scan)
reduce_scan = task_of(stages.reduce_scan)
find_regions = task_of(stages.find_regions)
place_regions = task_of(stages.place_regions)
align_instrument = task_of(stages.align_instrument)
fit_sinusoids = task_of(stages.fit_sinusoids)
index_grains = task_of(stages.index_grains)
map_grains = task_of(stages.map_grains)
write_result = task_of(writing.write_result)
