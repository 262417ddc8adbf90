"""Keep a Dask cluster at one worker for each scan under way."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from distributed.deploy.adaptive import Adaptive

_ROUNDS = 3  # of jobs that all come to nothing, after which no more are asked for
# The queue is asked after this share of the time so far, so that a long wait does not burden it.
_ASKING_SHARE, _LONGEST_SILENCE = 0.1, 60.0


class Keeper(Adaptive):
    """Dask replaces a worker that it loses, but would wait for ever for one that never came."""

    def __init__(self, cluster: Any, wanted: Callable[[], int], **options: Any) -> None:
        super().__init__(cluster, **options)
        self.hopeless = ""  # why, once it is
        self._wanted, self._failures, self._refusal = wanted, 0, ""
        self._began = self._next_asking = time.monotonic()

    async def target(self) -> int:
        if self.hopeless:
            return 0
        cluster: Any = self.cluster
        if ended := await self._ended_jobs():
            await cluster.scale_down(ended)
        self._failures = 0 if self.observed else self._failures + len(ended)
        if self._failures > _ROUNDS * max(self._wanted(), 1):
            self.hopeless = self._refusal or "its jobs end before their workers connect"
        return self._wanted()

    async def scale_up(self, n: Any) -> None:
        try:
            await super().scale_up(n)  # type: ignore[no-untyped-call]
            await self.cluster
        except (RuntimeError, OSError) as error:
            said = " ".join(str(error).rpartition("stderr:")[2].split())
            self._refusal = f"its jobs are refused ({said})"

    async def _ended_jobs(self) -> list[str]:
        """Of those without a worker: any that was refused, and any that SLURM no longer lists."""
        jobs = getattr(self.cluster, "workers", {})
        absent = {
            name: job
            for name, job in jobs.items()
            if hasattr(job, "job_id") and name not in self.observed
        }
        ended = [name for name, job in absent.items() if job.job_id is None]
        asked = {
            name: job.job_id
            for name, job in absent.items()
            if job.job_id and job.submit_command == "sbatch"
        }
        if asked and (now := time.monotonic()) >= self._next_asking:
            self._next_asking = now + min(_ASKING_SHARE * (now - self._began), _LONGEST_SILENCE)
            if (listed := await _slurm_jobs()) is not None:
                ended += [name for name, number in asked.items() if number not in listed]
        return ended


async def _slurm_jobs() -> list[str] | None:
    """None if it does not answer."""
    pipe = asyncio.subprocess.PIPE
    asking = await asyncio.create_subprocess_exec(
        "squeue", "--me", "--all", "--noheader", "--format=%A", stdout=pipe, stderr=pipe
    )
    listed, _ = await asking.communicate()
    return None if asking.returncode else listed.decode().split()
