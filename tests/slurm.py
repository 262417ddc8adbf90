"""A real SLURM of one node, on loopback, with daemons and a key of its own."""

import contextlib
import getpass
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from helpers import eventually
from prefect_api import free_port

# The last option makes the daemons bind the address of the host's name, and not every address.
# Tracking by parent would lose a worker once its script has died, and let it outlive its job.
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/pgid
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MailProg=/bin/true
KillWait=2
NodeName=node NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=spare Nodes=node Default=YES
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
"""


class Slurm:
    def __init__(self, configuration):
        self.env, self.daemons = {"SLURM_CONF": str(configuration)}, []

    def call(self, *command):
        done = subprocess.run(command, env=os.environ | self.env, capture_output=True, text=True)
        return done.stdout.split()

    def jobs(self, states="pending,running"):
        return self.call("squeue", "--noheader", "--format=%A", f"--states={states}")


def listening(pids):
    """The addresses on which those processes and their children accept connections."""
    found = set()
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            for process in (parent := psutil.Process(pid), *parent.children(recursive=True)):
                with contextlib.suppress(psutil.Error):
                    sockets = process.net_connections()
                    found |= {one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN}
    return found


@contextlib.contextmanager
def running_slurm():
    programs = [shutil.which(name, path="/usr/sbin") for name in ("munged", "slurmctld", "slurmd")]
    if not all(programs):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("No SLURM")
    host = socket.gethostname()
    if not socket.gethostbyname(host).startswith("127."):
        pytest.skip("SLURM would listen beyond loopback, since this host's name leads there")
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as ending:
        folder, ports = Path(name), (free_port(), free_port())
        text = CONFIGURATION.format(
            host=host.partition(".")[0], ports=ports, user=getpass.getuser(), folder=folder
        )
        (folder / "slurm.conf").write_text(text.replace("127.0.0.1", socket.gethostbyname(host)))
        (folder / "munge.key").write_bytes(secrets.token_bytes(64))
        slurm = Slurm(folder / "slurm.conf")

        def start(*command):
            log = ending.enter_context((folder / f"{Path(command[0]).name}.log").open("w"))
            daemon = subprocess.Popen(command, env=os.environ | slurm.env, stdout=log, stderr=log)
            ending.callback(daemon.wait)
            ending.callback(daemon.terminate)
            slurm.daemons.append(daemon.pid)

        files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed"))
        start(programs[0], "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        eventually((folder / "munge.socket").exists)
        start(programs[1], "-D")
        start(programs[2], "-D", "-N", "node")
        eventually(lambda: slurm.call("sinfo", "--noheader", "--format=%T") == ["idle"])
        try:
            yield slurm
        finally:
            slurm.call("scancel", "--partition=spare")
            eventually(lambda: not slurm.jobs("pending,running,completing"))
