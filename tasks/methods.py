"""The paper's single methods as tasks, for flows of a facility's own."""

from collections.abc import Callable

from prefect import Task
from prefect.cache_policies import NO_CACHE

import braggdip
from braggdip.pipeline import Arguments, Outcome


def as_task(function: Callable[Arguments, Outcome]) -> Task[Arguments, Outcome]:
    name = function.__name__.replace("_", "-")
    return Task(function, name=name, cache_policy=NO_CACHE, persist_result=False)


continue_scan = as_task(braggdip.continue_scan)
find_lattices = as_task(braggdip.find_lattices)
index_spectrum = as_task(braggdip.index_spectrum)
index_vectors = as_task(braggdip.index_vectors)
orient_from_beams = as_task(braggdip.orient_from_beams)
pick_dips = as_task(braggdip.pick_dips)
plan_scan = as_task(braggdip.plan_scan)
