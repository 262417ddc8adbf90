"""Batches on workers that a real SLURM starts."""

import os
import sys
from pathlib import Path

import dask
import httpx
import psutil
import pytest
from distributed import Client, Security
from distributed.comm.core import FatalCommClosedError
from pydantic import ValidationError

import braggdip
from braggdip._helpers.errors import InputError
from braggdip.facility.archive.ledger import Ledger
from braggdip.flows import Beamline
from braggdip.flows.cluster import running_cluster
from braggdip.flows.workers import workers_of

from helpers import assert_found, eventually, small
from prefect_api import FINAL, background, free_port
from serving import Site, variant
from slurm import listening, running_slurm

SLURM, JOB = "dask_jobqueue.SLURMCluster", {"cores": 1, "memory": "4GB", "queue": "spare"}
SWEEP = """
from braggdip.flows import Beamline, reprocess
Beamline(**{block!r}).save({name!r})
print("Ended:", reprocess(beamline={name!r}, return_state=True).message)
"""


@pytest.fixture(scope="module")
def slurm():
    with running_slurm() as running:
        yield running


@pytest.fixture(scope="module")
def site(tmp_path_factory, crystal_scan):
    with Site(tmp_path_factory.mktemp("cluster"), crystal_scan[0]).serving_copper() as serving:
        yield serving


@pytest.fixture
def sweep(site, slurm, tmp_path):
    """Starts one in the background, over so many new scans."""
    tiny = small(pixels=1, bins=300, counts=3000, angles_deg=list(range(0, 360, 45)))
    truth = braggdip.simulate(tmp_path / "tiny.nxs", tiny)

    def start(name, count, concurrency, **job):
        for n in range(count):
            variant(tmp_path / "tiny.nxs", tmp_path / f"data/{name}{n}.nxs")
        block = {
            "data_folders": [str(tmp_path / "data")], "results_folder": str(tmp_path / "results"),
            "settings": {"phases": ["Cu"]}, "concurrency": concurrency, "cluster_class": SLURM,
            "cluster_kwargs": JOB | job,
        }  # fmt: skip
        script, env = SWEEP.format(block=block, name=name), site.api.env | slurm.env
        return background(tmp_path / "log", sys.executable, "-c", script, env=env)

    start.truth = truth
    return start


def ending(process, folder):
    process.wait(400)
    log = (folder / "log").read_text()
    assert "Ended: " in log, log
    return log.rpartition("Ended: ")[2].splitlines()[0]


@pytest.mark.slow
def test_twenty_scans_each_get_one_result_though_jobs_are_cancelled(site, slurm, sweep, tmp_path):
    results = tmp_path / "results"
    with sweep("queued", 20, concurrency=3) as batch:  # of which the node runs two
        eventually(lambda: len(list(results.glob("*.nxs"))) >= 2)
        running, (waiting,) = slurm.jobs("running"), slurm.jobs("pending")
        pids = slurm.call("scontrol", "listpids")[5::5]
        assert listening([batch.pid, *slurm.daemons, *map(int, pids)]) <= {"127.0.0.1", "127.0.1.1"}
        for worker in (
            one for one in map(psutil.Process, map(int, pids)) if "--nthreads" in one.cmdline()
        ):
            assert "--tls-key" in worker.cmdline()
            assert worker.environ()["DASK_DISTRIBUTED__WORKER__HTTP__ROUTES"] == "[]"
        slurm.call("scancel", waiting)
        slurm.call("scancel", running[0])
        eventually(lambda: len({*slurm.jobs()} - {waiting, *running}) == 2)
        assert ending(batch, tmp_path).endswith(", 0 failed")
    assert not slurm.jobs()
    assert not list(results.glob(".*partial"))
    for n in range(20):
        (result,) = results.glob(f"queued{n}.*.nxs")
        assert_found(braggdip.load_result(result), sweep.truth, degrees=0.05)
        assert (
            len(site.api.events("braggdip.result.written", tmp_path / f"data/queued{n}.nxs")) <= 1
        )
        assert all(run["state_type"] in FINAL for run in site.api.runs_in(f"queued{n}.nxs"))


@pytest.mark.slow
def test_a_scan_whose_job_runs_out_of_time_goes_to_the_next(site, slurm, sweep, tmp_path):
    with sweep("timed", 1, concurrency=1) as batch:
        with Ledger(tmp_path / "results").lock(tmp_path / "data/timed0.nxs"):  # so that it lasts
            eventually(lambda: site.api.runs_in("timed0.nxs", "Running"))
            (job,) = slurm.jobs()
            slurm.call("scontrol", "update", f"JobId={job}", "EndTime=now+1seconds")
            eventually(lambda: job in slurm.jobs("timeout") and not slurm.jobs("completing"))
        assert ending(batch, tmp_path) == "1 done, 0 skipped, 0 failed"
    assert sorted(run["state_type"] for run in site.api.runs_in("timed0.nxs")) == [
        "COMPLETED",
        "CRASHED",
    ]
    assert len(list(tmp_path.glob("results/*.nxs"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "job", "cause"),
    [
        ("refused", {"queue": "mistyped"}, "invalid partition specified: mistyped"),
        ("stillborn", {"python": "/bin/false"}, "its jobs end before their workers connect"),
    ],
)
def test_jobs_that_bring_no_worker_end_the_batch(slurm, sweep, tmp_path, name, job, cause):
    with sweep(name, 1, concurrency=1, **job) as batch:
        assert cause in ending(batch, tmp_path)
    assert not slurm.jobs()


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("dask_jobqueue.SlurmCluster", JOB, "cannot be imported"),
        ("pathlib.Path", {}, "no class of Dask cluster"),
        (SLURM, {}, "cores and memory"),
        (SLURM, JOB | {"partition": "spare"}, "unexpected keyword argument 'partition'"),
        (SLURM, JOB | {"processes": 2}, "processes must be 1"),
    ],
)
def test_a_cluster_that_cannot_start_says_why(name, arguments, cause, tmp_path):
    with pytest.raises(InputError, match=cause), running_cluster(name, arguments, tmp_path):
        pass


def assert_closed(address, port):
    """To a client without the key, or with one of its own, and to a browser."""
    assert address.startswith("tls://")
    for target, key in ((address.replace("tls:", "tcp:"), None), (address, Security.temporary())):
        with pytest.raises((OSError, FatalCommClosedError)):
            Client(target, security=key, timeout=1, set_as_default=False)
    for page in ("status", "json/identity.json", "info/main/logs.html", "metrics", "health"):
        assert httpx.get(f"http://127.0.0.1:{port}/{page}", trust_env=False).status_code == 404


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"), [("distributed.LocalCluster", {"n_workers": 1}), (SLURM, JOB)]
)
def test_a_scheduler_admits_only_its_own_and_shows_nothing(name, arguments, tmp_path):
    with running_cluster(name, arguments, tmp_path) as cluster:
        assert_closed(cluster.scheduler_address, cluster.scheduler.http_server.port)
        assert listening([os.getpid()]) <= {"127.0.0.1", "127.0.1.1"}
        with Client(cluster, set_as_default=False) as client:
            workers = client.scheduler_info()["workers"]
        assert len(workers) == arguments.get("n_workers", 0)
        for address, worker in workers.items():
            assert_closed(address, worker["services"]["dashboard"])
        assert all(key.stat().st_mode & 0o077 == 0 for key in tmp_path.iterdir())


def test_the_sites_own_configuration_reaches_scheduler_and_workers(tmp_path):
    site = {
        "interface": "lo",
        "scheduler-options": {"idle_timeout": "7h"},
        "worker-extra-args": ["--lifetime", "5h"],
        "job-script-prologue": ["module load braggdip"],
        "shared-temp-directory": str(tmp_path),
    }
    with (
        dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}),
        running_cluster(SLURM, JOB, tmp_path / "other") as cluster,
    ):
        options, script = cluster.scheduler_spec["options"], cluster.job_script()
    assert (options["interface"], options["idle_timeout"], "host" in options) == ("lo", "7h", False)
    for part in ("--interface lo", "--lifetime 5h", "module load", f"--tls-key {tmp_path}/."):
        assert part in script


def test_a_scheduler_that_is_not_there_is_named():
    workers = workers_of(None, f"tcp://127.0.0.1:{free_port()}", Path())
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        pytest.raises(InputError, match="no Dask scheduler answers"),
        workers.started(lambda: 1),
    ):
        pass


def test_a_block_names_one_cluster_at_most():
    with pytest.raises(ValidationError, match="not both"):
        Beamline(data_folders=["/a"], results_folder="/b", dask_address="c:1", cluster_class=SLURM)
