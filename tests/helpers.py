import contextlib
import importlib
import io
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.spatial.transform import Rotation

from braggdip import Simulation
from braggdip.cli import main
from braggdip.crystal.phase import Phase, Site
from braggdip.simulation.write import closest_found

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
HOSTILE = '=1+1 <script>alert("x")</script> **b** [l](u) $\\frac$ | `c`'
SMALL = Simulation(
    phases=["Cu"], grains=1, pixels=4, bins=600, counts=300, shortest_wavelength=1.4,
    longest_wavelength=4.3, angles_deg=list(np.arange(0.0, 360, 24)),
)  # fmt: skip

# A general cell and one position for each of the eleven Laue classes, with its number of rotations.
LAUE_CLASSES = {
    "-1": ((3.4, 4.1, 4.7, 81, 103, 96), "P -1", 1),
    "2/m": ((3.6, 4.2, 4.9, 90, 104, 90), "P 1 21/m 1", 2),
    "mmm": ((3.7, 4.3, 5.1, 90, 90, 90), "P n n m", 4),
    "4/m": ((5.2, 5.2, 4.1, 90, 90, 90), "I 4/m", 4),
    "4/mmm": ((4.4, 4.4, 3.3, 90, 90, 90), "P 42/m n m", 8),
    "-3": ((5.5, 5.5, 7.3, 90, 90, 120), "R -3", 3),
    "-3m": ((4.2, 4.2, 4.9, 90, 90, 120), "P -3 1 m", 6),
    "6/m": ((4.9, 4.9, 3.6, 90, 90, 120), "P 63/m", 6),
    "6/mmm": ((3.9, 3.9, 5.3, 90, 90, 120), "P 6/m m m", 12),
    "m-3": ((4.8, 4.8, 4.8, 90, 90, 90), "P a -3", 12),
    "m-3m": ((5.1, 5.1, 5.1, 90, 90, 90), "I m -3 m", 24),
}


def laue_phase(name):
    cell, group, _ = LAUE_CLASSES[name]
    sites = Site("Ni", 0.13, 0.31, 0.22), Site("Fe", 0.41, 0.07, 0.36, 0.5)
    return Phase("test", tuple(map(float, cell)), group, sites)


def small(**changes):
    return Simulation(**SMALL.model_dump() | changes)


def random_rotation(seed):
    return Rotation.random(rng=np.random.default_rng(seed)).as_matrix()


def assert_found(result, truth, degrees=0.02):
    """Every true grain once, and no other. Gives the found grains in the order of the truth."""
    matches = [closest_found(true, result.grains) for true in truth]
    assert len(result.grains) == len(truth), result.verdict
    assert max(angle for _, angle in matches) < degrees
    return [grain for grain, _ in matches]


def right_and_false(result, truth, degrees=0.3):
    """How many of the grains are a true one's closest, and how many are not."""
    matches = [closest_found(true, result.grains) for true in truth]
    right = len({id(grain) for grain, angle in matches if angle < degrees})
    return right, len(result.grains) - right


def read_ang(path):
    importlib.import_module("braggdip.crystal.orix_bridge")  # which imports orix safely
    return importlib.import_module("orix.io").load(path)


def cli(*arguments):
    """Run a command in this process. Gives its exit code and all that it printed."""
    output = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["braggdip", *map(str, arguments)]),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
    ):
        try:
            main()
        except SystemExit as stop:
            return stop.code or 0, output.getvalue()
    return 0, output.getvalue()


def run(program, *arguments, env=None, **options):
    """Run an installed program in a process of its own."""
    command = [BIN / program, *map(str, arguments)]
    options = {"capture_output": True, "text": True, "timeout": 400, "check": False} | options
    return subprocess.run(command, env=os.environ | (env or {}), **options)


def eventually(condition, seconds=180):
    """The condition's first true value. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.5)
    return value


@contextlib.contextmanager
def held_open(path):
    """Another process has the file open for writing, as an acquisition program would."""
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as writer:
        writer.stdout.readline()
        try:
            yield
        finally:
            writer.communicate(b"\n")


def opened(browser, path):
    page, trouble = browser.new_page(), []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("dialog", trouble.append)
    page.on(
        "request",
        lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url),
    )
    page.goto(path.as_uri())
    page.wait_for_selector("body:not([aria-busy=true])")
    return page, trouble
