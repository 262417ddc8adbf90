"""Where a batch's scans run: in local processes, on a running Dask cluster, or on its own."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from prefect.task_runners import ProcessPoolTaskRunner, TaskRunner

from braggdip._helpers.errors import InputError
from braggdip._helpers.orphans import die_with_parent
from braggdip._helpers.threads import thread_count
from braggdip.facility.beamline import Beamline
from braggdip.results.listing import LEDGER_FOLDER


class Workers:
    """Local processes."""

    repeats_tasks = False  # by itself, when their process dies

    def threads(self, lanes: int) -> int | None:
        """For each of so many scans at once; None to leave it to the worker."""
        return max(1, thread_count(None) // lanes)

    @contextmanager
    def started(self, wanted: Callable[[], int]) -> Iterator[None]:
        """`wanted` says at any moment how many could be kept busy."""
        yield

    def runner(self) -> TaskRunner[Any]:
        return ProcessPoolTaskRunner(
            max_workers=1, initializer=die_with_parent, initargs=(os.getpid(),)
        )

    def check(self) -> None:
        """Raises if it is no use to wait any longer."""


class RunningCluster(Workers):
    repeats_tasks = True

    def __init__(self, name: str) -> None:
        if not find_spec("prefect_dask"):
            cure = "Install braggdip with its dask extra"
            raise InputError(name, "prefect-dask is not installed", cure)
        self._name, self._connection = name, dict[str, Any](address=name)

    def threads(self, lanes: int) -> int | None:
        return None

    def runner(self) -> TaskRunner[Any]:
        from prefect_dask.task_runners import DaskTaskRunner

        return DaskTaskRunner(**self._connection)

    @contextmanager
    def started(self, wanted: Callable[[], int]) -> Iterator[None]:
        from distributed import Client

        try:
            Client(self._name, set_as_default=False).close()
        except OSError as error:
            raise InputError(
                self._name, "no Dask scheduler answers there", "Start it, or clear dask_address"
            ) from error
        yield


class OwnCluster(RunningCluster):
    """Started for one batch, and given back worker by worker as the scans run out."""

    def __init__(self, name: str, arguments: dict[str, Any], shared: Path) -> None:
        super().__init__(name)
        self._arguments, self._shared = arguments, shared

    def threads(self, lanes: int) -> int | None:
        """A queue need not hide the node's other cores from a job."""
        cores = self._arguments.get("cores")
        return cores if isinstance(cores, int) else None

    @contextmanager
    def started(self, wanted: Callable[[], int]) -> Iterator[None]:
        from braggdip.flows.cluster import running_cluster
        from braggdip.flows.keeper import Keeper

        with running_cluster(self._name, self._arguments, self._shared) as cluster:
            self._connection = {"cluster": cluster}
            self._keeper = cluster.adapt(Adaptive=Keeper, wanted=wanted)
            yield

    def check(self) -> None:
        if cause := self._keeper.hopeless:
            cure = "Correct cluster_kwargs in the Beamline block, and see the jobs' logs"
            raise InputError(self._name, cause, cure)


def workers_of(block: Beamline | None, dask_address: str | None, results: Path) -> Workers:
    if address := dask_address or (block and block.dask_address):
        return RunningCluster(address)
    if block and block.cluster_class:
        return OwnCluster(block.cluster_class, block.cluster_kwargs, results / LEDGER_FOLDER)
    return Workers()
