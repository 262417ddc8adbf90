"""What one more scan costs in a results folder of 100 and of 10,000, and what a sweep costs."""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

import braggdip
from braggdip.configuration import configure
from braggdip.facility.archive.ledger import Ledger, state_of
from braggdip.facility.archive.overview import write_overview
from braggdip.schemas import Summary

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from helpers import cli, run, small
from serving import Site, variant

SIZES, ROUNDS = (100, 10_000), 30
COPPER = braggdip.Settings(phases=["Cu"])


def up_to_date_archive(folder, count):
    """The ledger is real. The files are empty, which nothing notices, since none is opened."""
    ledger, configuration = Ledger(folder / "results"), configure(COPPER)
    for n in range(count):
        scan, result = folder / f"scans/{n // 20}/{n}.nxs", ledger.results / f"{n}.{n:012x}.nxs"
        for path in (scan, result, result.with_suffix(".html")):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        verdict = "Found 1 grain of Cu, oriented to 0.003°."
        summary = Summary(scan=scan, status="done", result=result, verdict=verdict, phases=["Cu"])
        ledger.record(summary, [], state_of(scan, [], COPPER), configuration)
    write_overview(ledger.results)


def cost_of(work, *arguments):
    """Seconds, and the megabytes that this process read and wrote."""
    before, start = psutil.Process().io_counters(), time.perf_counter()
    work(*arguments)
    seconds, after = time.perf_counter() - start, psutil.Process().io_counters()
    moved = after.read_chars + after.write_chars - before.read_chars - before.write_chars
    return seconds, moved / 1e6


def measure(folder, site):
    os.environ.update(site.api.env, PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL="CRITICAL")
    from braggdip.flows import process_scan

    routes = {
        "flow": lambda scan, results: process_scan(scan, results=results, settings=COPPER),
        "--direct": lambda scan, results: cli(
            "process", scan, "--results", results, "--phase", "Cu", "--direct"
        ),
    }
    for size in SIZES:
        up_to_date_archive(folder / str(size), size)
    for route, work in routes.items():
        costs = {size: [] for size in SIZES}
        for n in range(ROUNDS + 1):  # in turn, and the first round only warms up
            for size in SIZES[:: (-1) ** n]:
                scan = variant(site.source, folder / f"new/{route}-{size}-{n}.nxs")
                costs[size].append(cost_of(work, scan, folder / f"{size}/results"))
        for size, (_, *measured) in costs.items():
            seconds, megabytes = map(statistics.median, zip(*measured, strict=True))
            print(f"a scan by {route} among {size:,}: {seconds:.3f} s, {megabytes:.1f} MB")
    for size in SIZES:
        flags = "--results", folder / f"{size}/results", "--phase", "Cu"
        seconds, _ = cost_of(run, "braggdip", "reprocess", folder / f"{size}/scans", *flags)
        print(f"a sweep of {size:,} up-to-date scans: {seconds:.1f} s")


def main():
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        del os.environ[name]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        os.environ["BRAGGDIP_CACHE"] = str(folder / "cache")
        tiny = small(pixels=1, bins=300, counts=3000, angles_deg=list(range(0, 360, 45)))
        braggdip.simulate(folder / "tiny.nxs", tiny)
        with Site(folder, folder / "tiny.nxs").serving_copper() as site:
            measure(folder, site)


if __name__ == "__main__":
    main()
