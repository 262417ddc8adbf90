"""The main table of docs/speed.md. Each figure is the median of five, timed in turn.

python benchmarks/speed.py --cases FOLDER [ROW ...]

FOLDER holds the named scans of docs/accuracy.md, each as NAME*/scan.nxs beside its phase.cif.
Without it, the rows that make their own scans are measured.
"""

import argparse
import io
import multiprocessing
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from run import COMMAND, measure_scan, timed

import braggdip
from braggdip.pipeline import stages
from braggdip.simulation.acquisition import acquisition
from braggdip.simulation.beamline import SimulatedBeamline

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from acquiring import SPREAD_ANGLES, follow_steps

REPEATS, EARLIER_RELEASE = 5, "80552ed"
HUNDRED = braggdip.Simulation(grains=100, pixels=96, angles_deg=SPREAD_ANGLES[:20])
LOADED = braggdip.Simulation(grains=60, pixels=48, bins=1200)
MISALIGNED = {"tilt_error_deg": 0.5, "time_offset_error_us": 150.0, "axis_shift_mm": 0.5}
SAMPLES_PER_SECOND = 300


def in_turn(*measures):
    """[measure, repeat], so that a drift of the machine's speed falls on all alike."""
    return np.transpose([[measure() for measure in measures] for _ in range(REPEATS)])


def compare(label, ours, theirs, against):
    ratios = ours / theirs
    print(
        f"{label}: {np.median(ours):.1f} s against {np.median(theirs):.1f} s {against}, "
        f"ratio {np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
        flush=True,
    )


def case(options, name):
    folders = [one for one in options.cases.glob(f"{name}*") if name in (one.name, one.name[:-9])]
    newest = max(folders, key=lambda one: (one / "scan.nxs").stat().st_mtime)
    return newest / "scan.nxs", newest / "phase.cif"


def process(scan, phase, folder, **how):
    out = folder / "result.nxs"
    return timed("process", scan, "--phase", phase, "--out", out, "--direct", **how)[0]


def over_a_read(name, options, folder):
    print(name, end=": ")
    measure_scan(*case(options, name), folder, REPEATS)


def deformed(options, folder):
    root = Path(__file__).parent.parent
    packed = subprocess.check_output(["git", "-C", root, "archive", EARLIER_RELEASE])
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    for part in ("flows", "tasks", "schemas"):
        shutil.move(folder / part, folder / "src/braggdip")
    now = partial(process, *case(options, "deformed"), folder)
    before = partial(now, env={"PYTHONPATH": str(folder / "src")})
    before()  # which compiles it
    compare("deformed", *in_turn(now, before), f"at {EARLIER_RELEASE}")


def no_grain(options, folder):
    six = braggdip.Simulation(grains=6, pixels=32, bins=1200, angles_deg=list(range(0, 360, 6)))
    for count in (6, 1, 0):
        braggdip.simulate(folder / f"{count}.nxs", six.model_copy(update={"grains": count}))
    runs = [(0, "Fe-alpha"), (6, "Fe-alpha"), (6, "Mg"), (1, "Fe-alpha"), (1, "Mg")]
    none, *others = in_turn(
        *(partial(process, folder / f"{n}.nxs", one, folder) for n, one in runs)
    )
    for grains, right, wrong in (("six grains", *others[:2]), ("one crystal", *others[2:])):
        compare("no dips", none, right, f"with {grains}")
        compare("a wrong phase", wrong, right, f"with the right one, for {grains}")


def searcher(scan, phase):
    """A function from the number of threads to the seconds of the search."""
    settings = braggdip.Settings(phases=[str(phase)], cache_gb=0)
    reduced = stages.reduce_scan(stages.read_scan(scan, settings))

    def search(threads):
        reduced.settings = settings.model_copy(update={"threads": threads})
        return stages.find_regions(reduced).record[-1].seconds

    search(2)  # loads the kernels
    return search


def threads(options, folder):
    """Two processes share nothing, so they show what the machine's two cores can give."""
    search = searcher(*case(options, "rod-108"))

    def beside_another():
        other = multiprocessing.get_context("fork").Process(target=search, args=[1])
        other.start()
        seconds = search(1)
        other.join()
        return seconds

    one, two, beside = in_turn(partial(search, 1), partial(search, 2), beside_another)
    print(
        f"the search: {np.median(one):.1f} s on one thread. Two are {np.median(one / two):.2f} "
        f"times as fast, and two processes do {np.median(2 * one / beside):.2f} times the work: "
        f"{np.median(beside / two / 2):.0%} of that"
    )


def lock(options, folder):
    """py-spy samples a search on one thread, and keeps the samples in which it holds the lock."""
    script = "import speed, sys\nsearch = speed.searcher(*sys.argv[1:])\n"
    for n in range(REPEATS):
        script += f"def timed_{n}(): print('took', search(1), flush=True)\ntimed_{n}()\n"
    spy = [COMMAND.with_name("py-spy"), "record", "--gil", "--nonblocking", "--format", "raw"]
    spy += ["--rate", str(SAMPLES_PER_SECOND), "--output", folder / "samples", "--"]
    command = [*spy, sys.executable, "-c", script, *case(options, "rod-108")]
    said = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True).stdout
    seconds = [float(line.split()[1]) for line in said.splitlines() if line.startswith("took")]
    stacks = [line.rsplit(" ", 1) for line in (folder / "samples").read_text().splitlines()]
    held = [
        sum(int(count) for stack, count in stacks if f"timed_{n} " in stack) for n in range(REPEATS)
    ]
    share = np.median(np.divide(held, seconds)) / SAMPLES_PER_SECOND
    print(f"the lock is held for {share:.0%} of the search")


def follow(options, folder):
    """From the arrival of the 20th file. The first 17 come at once, which shortens the wait."""
    beamline, scan = SimulatedBeamline(HUNDRED), folder / "scan"

    def update():
        shutil.rmtree(scan, ignore_errors=True)
        with acquisition(scan, beamline) as take:

            def steps(_):
                yield [take(step) for step in range(17)]
                yield from map(take, range(17, 20))

            notes = follow_steps(steps, scan, folder / "result.nxs", phases=["Fe-alpha"])
        return notes.times[-1] - notes.arrivals[-1]

    def whole():
        start, settings = time.perf_counter(), braggdip.Settings(cache_gb=0)
        braggdip.process(scan, "Fe-alpha", out=folder / "whole.nxs", settings=settings)
        return time.perf_counter() - start

    compare("the 20th update", *in_turn(update, whole), "for a whole analysis")


def first_use(options, folder):
    def compiling():
        with tempfile.TemporaryDirectory() as empty:
            return timed("compile", env={"NUMBA_CACHE_DIR": empty})[0]

    (seconds,) = in_turn(compiling)
    print(f"compile: {np.median(seconds):.1f} s ({seconds.min():.1f} to {seconds.max():.1f})")


def series(options, folder):
    """The later scan has other counts, and each grain a strain of its own."""

    def search(**start):
        settings = braggdip.Settings(cache_gb=0, **start)
        result = braggdip.process(folder / "later.nxs", "Fe-alpha", settings=settings)
        assert len(result.grains) == LOADED.grains
        searching = "find-regions", "align-instrument"
        return sum(one.seconds for one in result.provenance.stages if one.name in searching)

    for beamline, faults in (("an aligned", {}), ("a misaligned", MISALIGNED)):
        first = LOADED.model_copy(update=faults)
        braggdip.simulate(folder / "first.nxs", first)
        braggdip.simulate(
            folder / "later.nxs", first.model_copy(update={"strain": 5e-4, "counts": 50})
        )
        braggdip.process(folder / "first.nxs", "Fe-alpha", out=folder / "earlier.nxs")
        times = in_turn(partial(search, start_from=folder / "earlier.nxs"), search)
        compare(f"a series at {beamline} beamline", *times, "for a fresh search")


OWN_ROWS = {"no-grain": no_grain, "follow": follow, "compile": first_use, "series": series}
OVER_A_READ = "rod-108", "full-frame", "rod-108-perpendicular"
ROWS = {
    **{name: partial(over_a_read, name) for name in OVER_A_READ},
    "deformed": deformed, "threads": threads, "lock": lock, **OWN_ROWS,
}  # fmt: skip

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help=", ".join(ROWS))
    parser.add_argument("--cases", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    if not given.cases and set(given.rows) - set(OWN_ROWS):
        parser.error("those rows need --cases")
    for row in given.rows or (ROWS if given.cases else OWN_ROWS):
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["BRAGGDIP_CACHE"] = f"{scratch}/cache"
            ROWS[row](given, Path(scratch))
