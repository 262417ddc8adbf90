"""Start a Dask cluster of any class. Whoever reaches one can run code on it, so unless the block
or the site's own configuration says otherwise, it has keys of its own and serves no page."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed import LocalCluster, Security
from distributed.deploy.cluster import Cluster
from prefect.utilities.importtools import from_qualified_name

from braggdip._helpers.errors import InputError
from braggdip.facility.access import LOOPBACK

# Dask always opens a port for its pages, also without a dashboard, and asks for no key there.
_UNUSED_PORT = f"{LOOPBACK}:0"
_NO_PAGES: dict[str, Any] = {
    f"distributed.{role}.http.routes": [] for role in ("scheduler", "worker")
}


@contextmanager
def running_cluster(name: str, arguments: dict[str, Any], shared: Path) -> Iterator[Any]:
    """`shared` is a folder that all its nodes see, where jobs can fetch their keys."""
    try:
        kind = from_qualified_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        cure = "Install its package, or correct cluster_class in the Beamline block"
        raise InputError(name, "this class cannot be imported", cure) from error
    if not (isinstance(kind, type) and issubclass(kind, Cluster)):
        cure = "Give one such as dask_jobqueue.SLURMCluster as cluster_class"
        raise InputError(name, "this is no class of Dask cluster", cure)
    with ExitStack() as stack:
        try:
            has_dashboard = True
            if hasattr(kind, "job_script"):
                arguments, has_dashboard = _for_jobs(kind, arguments, shared)
            elif issubclass(kind, LocalCluster):
                arguments, has_dashboard = _for_one_machine(arguments)
            stack.enter_context(dask.config.set({} if has_dashboard else _NO_PAGES))
            cluster = stack.enter_context(kind(**arguments))
        except Exception as error:
            cause = f"it did not start ({str(error).partition(chr(10))[0].rstrip('.:')})"
            raise InputError(name, cause, "Correct cluster_kwargs in the Beamline block") from error
        yield cluster


def _security(given: dict[str, Any]) -> Any:
    """The site's certificates if it has any, or else temporary ones."""
    if "security" in given or not str(given.get("protocol") or "tls").startswith("tls"):
        return given.get("security") or None
    return Security() if dask.config.get("distributed.comm.tls.ca-file") else True


def _for_one_machine(given: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    has_dashboard = bool(given.get("dashboard_address"))
    scheduler = {} if has_dashboard else {"dashboard": False, "dashboard_address": _UNUSED_PORT}
    ours = {
        "security": _security(given),
        "scheduler_kwargs": scheduler | given.get("scheduler_kwargs", {}),
    }
    return given | ours, has_dashboard


def _for_jobs(kind: Any, given: dict[str, Any], shared: Path) -> tuple[dict[str, Any], bool]:
    """Each job takes one scan at a time, with all its cores."""
    if given.get("processes", 1) != 1:
        raise ValueError("processes must be 1, since each job takes one scan at a time")
    section = given.get("config_name") or kind.job_cls.default_config_name()

    def chosen(name: str) -> Any:
        """An argument would replace the whole of what the site's `jobqueue.yaml` has for it."""
        return given.get(name) or dask.config.get(f"jobqueue.{section}.{name}", None)

    scheduler = chosen("scheduler_options") or {}
    has_dashboard = bool(scheduler.get("dashboard_address"))
    quiet = {"dashboard": has_dashboard, "dashboard_address": _UNUSED_PORT}
    if not (chosen("interface") or {"interface", "host"} & {*scheduler}):
        quiet["host"] = LOOPBACK
    shared.mkdir(parents=True, exist_ok=True)
    ours = {
        "processes": 1,
        "security": _security(scheduler | given),
        "shared_temp_directory": chosen("shared_temp_directory") or str(shared),
        "scheduler_options": quiet
        | {key: one for key, one in scheduler.items() if one is not None},
        "job_script_prologue": [
            "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'",
            *(chosen("job_script_prologue") or []),
        ],
        "worker_extra_args": [
            *("--nthreads", "1", "--no-dashboard", "--dashboard-address", _UNUSED_PORT),
            *(chosen("worker_extra_args") or []),
        ],
    }
    # A nanny would have the allocator give back all freed memory at once, which is slow.
    return {"nanny": False} | given | ours, has_dashboard
