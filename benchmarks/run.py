"""Measure speed and memory. The figures in docs/speed.md come from here.

python benchmarks/run.py                       # all the parts that make their own scans
python benchmarks/run.py events peers          # some of them
python benchmarks/run.py --scan SCAN --phase PHASE
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import time
import tracemalloc
from datetime import datetime
from pathlib import Path

import h5py
import httpx
import numpy as np

import braggdip
from braggdip.configuration import configure
from braggdip.io.assemble import read_scan
from braggdip.io.counts import Binning
from braggdip.io.events.exposure import EventExposure, EventSource

from peers import compare_with_peers

COMMAND = Path(sys.executable).with_name("braggdip")
IRON = braggdip.Simulation(grains=1, pixels=16, bins=1200, angles_deg=list(range(0, 360, 6)))


def timed(*arguments, env=None):
    """Seconds and peak GB of one command, with an empty cache of reduced scans."""
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        child = subprocess.Popen(
            [COMMAND, *map(str, arguments)],
            env=os.environ | {"BRAGGDIP_CACHE": cache} | (env or {}),
            stdout=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        sys.exit(f"braggdip {arguments[0]} failed")
    return seconds, usage.ru_maxrss * 1024 / 1e9


def best_of(count, *arguments, env=None):
    return min(timed(*arguments, env=env) for _ in range(count))


def read_floor(scan):
    """Seconds that h5py takes merely to read the counts, chunk by chunk on one thread."""
    exposure = read_scan(scan, configure()).exposures[0]
    with h5py.File(exposure.file) as file:
        counts, start = file[exposure.field], time.perf_counter()
        for box in counts.iter_chunks() if counts.chunks else range(len(counts)):
            counts[box]
        return time.perf_counter() - start


def measure_scan(scan, phase, folder, repeats=3):
    """The command and the floor in turn, so that a drift of the machine's speed falls on both."""
    out, floors, runs = folder / "result.nxs", [read_floor(scan)], []
    for _ in range(repeats):
        runs.append(timed("process", scan, "--phase", phase, "--out", out, "--direct"))
        floors.append(read_floor(scan))
    (times, peaks), result = np.transpose(runs), braggdip.load_result(out)
    seconds, ratios = np.median(times), 2 * times / np.add(floors[1:], floors[:-1])
    print(
        f"{scan.name}: {len(result.grains)} grains in {times.round(1)} s and {peaks.max():.2f} GB; "
        f"floor {np.round(floors, 2)} s, median ratio {np.median(ratios):.2f}"
    )
    stages = (f"{s.name} {s.seconds:.2f}" for s in result.provenance.stages if s.seconds)
    print("   ", ", ".join(stages), flush=True)
    return seconds


def simulated(folder, name, **changes):
    braggdip.simulate(folder / f"{name}.nxs", IRON.model_copy(update=changes))
    return folder / f"{name}.nxs"


def start_up(folder):
    print(f"braggdip --help: {best_of(5, '--help')[0]:.2f} s")
    measure_scan(simulated(folder, "one-crystal"), "Fe-alpha", folder)


def scaling(folder):
    base = {"grains": 4, "pixels": 24, "bins": 800, "angles_deg": list(range(0, 360, 15))}
    plain = measure_scan(simulated(folder, "base", **base), "Fe-alpha", folder)
    for name, change in (
        ("angles", {"angles_deg": list(np.arange(0, 360, 1.5))}),
        ("pixels", {"pixels": 76}),
    ):
        seconds = measure_scan(simulated(folder, name, **base | change), "Fe-alpha", folder)
        print(f"ten times the {name}: {seconds / plain:.1f} times the time")


def events(folder):
    rng, side, edges = np.random.default_rng(0), 64, np.linspace(0, 7e4, 1201)
    binning, seconds = Binning(1, np.ones((side, side), bool)), []
    for count in (10**7, 10**7, 10**8):
        ids, times = rng.integers(0, side**2, count, "i4"), rng.integers(0, 7 * 10**7, count, "i4")
        with h5py.File(folder / "events.h5", "w") as file:
            file["ids"], file["times"] = ids, times
        source = EventSource(
            folder / "events.h5", "ids", "times", 1e-3, (side, side), 0, None, 0, 0
        )
        exposure = EventExposure(source, np.array([[0, count]]), edges, np.zeros(1))
        tracemalloc.start()
        start = time.perf_counter()
        ours = exposure.binned(binning)
        seconds.append(time.perf_counter() - start)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        if len(seconds) > 1:  # the first run loads the compiled code
            print(f"{count:.0e} events read: {count / seconds[-1] / 1e6:.0f} M/s, {peak:.0f} MB")
        if len(seconds) == 2:
            start = time.perf_counter()
            theirs, _ = np.histogramdd((times * 1e-3, ids), (edges, np.arange(side**2 + 1)))
            theirs_seconds = time.perf_counter() - start
            assert np.abs(theirs - ours.reshape(theirs.shape)).sum() < 1e-4 * count
            print(f"numpy.histogramdd from memory: {count / theirs_seconds / 1e6:.1f} M/s")
    print(f"ten times the events: {seconds[2] / seconds[1]:.1f} times the time")


def prefect(folder):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    scan, env = simulated(folder, "served"), {"PREFECT_HOME": str(folder / "prefect")}
    (folder / "empty").mkdir()
    serve = [
        COMMAND,
        "serve",
        "--watch",
        folder / "empty",
        "--results",
        folder / "none",
        "--port",
        str(port),
    ]
    with subprocess.Popen(
        serve, env=os.environ | env, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as service:
        try:
            next(line for line in service.stdout if line.startswith(b"Watching"))
            time.sleep(10)  # its first sweep
            env["PREFECT_API_URL"] = f"http://127.0.0.1:{port}/api"
            arguments = "process", scan, "--phase", "Fe-alpha", "--out", folder / "result.nxs"
            direct, through = (
                best_of(3, *arguments, *more, env=env)[0] for more in (["--direct"], [])
            )
            print(f"a live server adds {through - direct:.1f} s to {direct:.1f} s")
            print(f"from an event to its run's start: {event_latency(folder, scan, env):.1f} s")
        finally:
            service.terminate()


def event_latency(folder, scan, env):
    """The median of three. The scans lie in a hidden folder, which the watcher leaves alone."""
    (folder / "empty/.hidden").mkdir()
    login = tuple((folder / "prefect/braggdip/password").read_text().strip().split(":"))
    api, delays = httpx.Client(base_url=env["PREFECT_API_URL"], trust_env=False, auth=login), []
    for n in range(3):
        link = folder / f"empty/.hidden/event{n}.nxs"
        link.hardlink_to(scan)
        timed("notify", link, env=env)
        time.sleep(15)
        announced = {"filter": {"event": {"name": ["braggdip.scan.finished"]}}}
        event = api.post("/events/filter", json=announced).json()["events"][0]
        (run,) = api.post(
            "/flow_runs/filter", json={"flow_runs": {"name": {"any_": [link.name]}}}
        ).json()
        delays.append(
            datetime.fromisoformat(run["start_time"]) - datetime.fromisoformat(event["occurred"])
        )
    return sorted(delays)[1].total_seconds()


PARTS = {
    "start-up": start_up,
    "scaling": scaling,
    "events": events,
    "prefect": prefect,
    "peers": compare_with_peers,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--scan", type=Path, help="measure this NeXus scan in place of the parts")
    parser.add_argument("--phase", default="Fe-alpha")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["BRAGGDIP_CACHE"] = f"{scratch}/cache"
        if options.scan:
            measure_scan(options.scan, options.phase, Path(scratch), repeats=5)
        for part in options.parts or ([] if options.scan else PARTS):
            PARTS[part](Path(scratch))
