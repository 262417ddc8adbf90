import gc
import os
import shutil
import tempfile
from pathlib import Path

import certifi
import h5py
import pytest
from hypothesis import HealthCheck, settings
from playwright.sync_api import sync_playwright
from threadpoolctl import threadpool_limits

import braggdip

from helpers import SMALL, small

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")
gc.set_threshold(200_000, 50, 100)  # as the command does


def pytest_configure(config):
    """Before any test's module imports a flow, which makes a password in Prefect's home."""
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        del os.environ[name]
    home = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    config.add_cleanup(home.cleanup)
    os.environ["PREFECT_HOME"] = home.name


@pytest.fixture(scope="session", autouse=True)
def own_environment(tmp_path_factory):
    """Nothing of the user's is touched, and no server of theirs is reached."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BRAGGDIP_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
        patch.setenv("DO_NOT_TRACK", "1")
        # Each of Prefect's many clients would parse every certificate, and none uses TLS.
        bundle, end = Path(certifi.where()).read_text(), "-----END CERTIFICATE-----\n"
        (one := tmp_path_factory.mktemp("tls") / "one.pem").write_text(bundle.split(end)[0] + end)
        patch.setenv("SSL_CERT_FILE", str(one))
        # Idle BLAS threads spin, on the cores that the other workers need.
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        with threadpool_limits(1, "blas"):
            yield


@pytest.fixture(scope="session")
def crystal_scan(tmp_path_factory):
    """A small scan of one copper crystal, and its truth."""
    path = tmp_path_factory.mktemp("crystal") / "crystal.nxs"
    return path, braggdip.simulate(path, SMALL)


@pytest.fixture(scope="session")
def polycrystal(tmp_path_factory):
    """Four strained grains of iron: the result, its file, and the truth."""
    folder = tmp_path_factory.mktemp("polycrystal")
    simulation = small(phases=["Fe-alpha"], grains=4, pixels=20, strain=5e-4, counts=100, seed=3)
    truth = braggdip.simulate(folder / "scan.nxs", simulation)
    result = braggdip.process(folder / "scan.nxs", "Fe-alpha", out=folder / "result.nxs")
    return result, folder / "result.nxs", truth


@pytest.fixture(scope="session")
def empty(crystal_scan, tmp_path_factory):
    """A result without a grain, and its file."""
    path = tmp_path_factory.mktemp("empty") / "result.nxs"
    return braggdip.process(crystal_scan[0], "Mg", out=path), path


@pytest.fixture
def analyse(tmp_path):
    """Simulate a variation on the small scan and process it. Gives the result and the truth."""

    def run(phase=None, settings=None, orientations=None, edit=None, **changes):
        simulation, path = small(**changes), tmp_path / "scan.nxs"
        truth = braggdip.simulate(path, simulation, orientations)
        if edit:
            with h5py.File(path, "r+") as file:
                edit(file["entry"])
        phases = simulation.phases if phase is None else phase
        return braggdip.process(path, phases, settings=braggdip.Settings(**settings or {})), truth

    return run


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            "Chromium is not installed"
        )
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)
