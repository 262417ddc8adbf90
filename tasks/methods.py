"""The paper's single methods as tasks, for flows of a facility's own."""

from collections.abc import Callable

from prefect import Task
from prefect.cache_policies import NO_CACHE

from braggdip.crystal import beams
from braggdip.fitting.indexing import vectors
from braggdip.fitting.lattice import bravais
from braggdip.fitting.spectra import matching, picking, voting
from braggdip.pipeline.running import Arguments, Outcome
from braggdip.planning import plan


def as_task(function: Callable[Arguments, Outcome]) -> Task[Arguments, Outcome]:
    name = function.__name__.replace("_", "-")
    return Task(function, name=name, cache_policy=NO_CACHE, persist_result=False)


continue_scan = as_task(plan.continue_scan)
find_lattices = as_task(bravais.find_lattices)
index_profile = as_task(matching.index_profile)
index_spectrum = as_task(voting.index_spectrum)
index_vectors = as_task(vectors.index_vectors)
orient_from_beams = as_task(beams.orient_from_beams)
pick_dips = as_task(picking.pick_dips)
plan_scan = as_task(plan.plan_scan)
