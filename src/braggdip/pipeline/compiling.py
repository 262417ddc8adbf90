"""Compile the kernels ahead and on every core, so that no scan waits for them.

`make kernels` lists them, with the types that they are called with.
"""

import gc
import json
import subprocess
import sys
import tempfile
from importlib import import_module, resources
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock

from braggdip._helpers.compiled import cache_state
from braggdip._helpers.threads import thread_count

LISTING = resources.files("braggdip.pipeline") / "kernels.jsonl"
_MOST_WORKERS = 6  # each takes 0.3 GB, and more would only wait for the slowest kernel


def compile_ahead() -> bool:
    """False if it had been done for this installation and processor."""
    folder, state = cache_state()
    done = folder / f"compiled-{state}"
    with FileLock(folder / "compiling.lock"):
        if done.exists():
            return False
        count = min(thread_count(None), _MOST_WORKERS)
        with tempfile.TemporaryDirectory() as claims:
            calls = (
                f"import {__name__} as it; it.compile_share{n, count, claims}" for n in range(count)
            )
            workers = [subprocess.Popen([sys.executable, "-P", "-c", call]) for call in calls]
            for worker in workers:
                worker.wait()
        for worker in workers:
            if worker.returncode:
                raise subprocess.CalledProcessError(worker.returncode, worker.args)
        done.touch()
    return True


def compile_share(worker: int, workers: int, claims: str) -> None:
    """Each starts elsewhere in the list or goes the other way, since neighbours share parts."""
    gc.disable()  # the compiler makes millions of objects, and this process soon ends
    rows = list(enumerate(map(json.loads, LISTING.read_text().splitlines())))
    start = worker // 2 * len(rows) // -(-workers // 2)
    rows = rows[start:] + rows[:start]
    for n, (name, *arguments) in reversed(rows) if worker % 2 else rows:
        try:
            Path(claims, str(n)).touch(exist_ok=False)
        except FileExistsError:
            continue
        _named(name).compile(tuple(numba.typeof(_example(one)) for one in arguments))
    gc.freeze()


def _named(name: str) -> Any:
    module, _, member = name.rpartition(".")
    return getattr(import_module(f"braggdip.{module}"), member)


def _example(kind: str | list[Any]) -> object:
    """Of a number "f8", an array "f4[2]" with its dimensions, or a named tuple [name, *fields]."""
    if isinstance(kind, list):
        return _named(kind[0])(*map(_example, kind[1:]))
    dtype, _, dimensions = kind.rstrip("]").partition("[")
    return np.zeros([2] * int(dimensions or 0), dtype)[()]
