import ast
import importlib
import inspect
import pkgutil
import shutil
import sys
import zipfile
from collections import Counter

import cloudpickle
import prefect
import pytest

import braggdip
from braggdip import flows, plots, readers, schemas, tasks
from braggdip.pipeline.compiling import LISTING

from helpers import ROOT, cli, run
from surface import surface

PUBLIC = {
    braggdip: """Grain InputError Phase Result Settings Simulation calibrate compare continue_scan
        export find_lattices fit_sinusoid index_profile index_spectrum index_vectors load_phase
        load_result orient_from_beams pick_dips plan_scan process simulate write_report""",
    flows: "Beamline calibrate follow_scan index_spectrum process_batch process_scan reprocess",
    plots: """changes expected_pattern grain_map local_orientation pattern pole_figures residuals
        spectrum strain strain_map""",
    readers: "Block BlockExposure Reader Recording",
    schemas: "BatchSummary Calibration Settings Simulation Summary",
    tasks: """align_instrument find_regions fit_sinusoids index_grains map_grains place_regions
        read_scan reduce_scan write_result""",
}


def test_the_public_names_are_these_and_are_documented():
    for module, names in PUBLIC.items():
        assert sorted(module.__all__) == names.split()
        assert all(inspect.getdoc(getattr(module, name)) for name in names.split())


def test_all_that_any_release_s_manual_showed_is_still_there():
    released = set((ROOT / "tests/data/surface.txt").read_text("utf-8").splitlines())
    assert "braggdip.process" in released
    assert released <= surface()


def test_every_flow_and_task_can_be_sent_to_another_process():
    sent = {
        cloudpickle.loads(cloudpickle.dumps(member)).name
        for package in (flows, tasks)
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
        for member in vars(importlib.import_module(module.name)).values()
        if isinstance(member, prefect.Flow | prefect.Task)
    }
    assert {"process-scan", "scan-of-batch", "read-scan"} <= sent


def test_help_loads_nothing_heavy():
    script = "import sys, braggdip.cli; print({'numpy', 'prefect', 'pydantic'} & set(sys.modules))"
    assert run(sys.executable, "-c", script).stdout == "set()\n"


def test_the_wheel_holds_every_module(tmp_path):
    folders = {"src/braggdip": "", "flows": "flows/", "tasks": "tasks/", "schemas": "schemas/"}
    for name in (*folders, "pyproject.toml", "README.md", "LICENSE"):
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, tmp_path)
    expected = {
        f"braggdip/{inside}{file.relative_to(tmp_path / folder)}"
        for folder, inside in folders.items()
        for file in (tmp_path / folder).rglob("*.*")
    }
    built = run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=tmp_path)
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("braggdip/")} == expected


def test_the_demo_runs_on_a_temporary_server(tmp_path):
    done = run("braggdip", "demo", cwd=tmp_path, env={"PREFECT_HOME": str(tmp_path / "prefect")})
    assert (done.returncode, done.stderr) == (0, "")
    assert "Found 6 grains" in done.stdout
    assert "missed" not in done.stdout
    assert braggdip.load_result(tmp_path / "demo/result.nxs").provenance.flow_run_id
    assert (tmp_path / "demo/pattern.png").stat().st_size > 10_000


def test_simulate_writes_a_scan_and_its_truth(tmp_path):
    flags = "--grains", 1, "--pixels", 2, "--angles", "0:360:60", "--phase", "Ni"
    assert cli("simulate", "--out", tmp_path / "s.nxs", *flags)[0] == 0
    assert '"phase": "Ni"' in (tmp_path / "s.truth.json").read_text()
    assert "6 from 0° to 300°" in cli("inspect", tmp_path / "s.nxs")[1]


def test_after_compiling_ahead_a_scan_compiles_nothing(polycrystal):
    assert run("braggdip", "compile").returncode == 0
    assert run("braggdip", "compile").stdout == "It was compiled already.\n"
    script = f"""
import braggdip
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    result = braggdip.process({str(polycrystal[0].scan)!r}, "Fe-alpha")
print(len(result.grains), len(compiled.buffer))
"""
    assert run(sys.executable, "-c", script).stdout == "4 0\n"


@pytest.mark.slow
def test_every_kernel_that_a_scan_needs_is_listed_for_compiling_ahead():
    needed = run(sys.executable, ROOT / "tests/list_kernels.py")
    assert len(needed.stdout.splitlines()) > 50, needed.stderr
    missing = set(needed.stdout.splitlines()) - set(LISTING.read_text().splitlines())
    assert not missing, "run `make kernels`"


def test_no_two_classes_share_a_name():
    files = (
        file for top in ("src", "flows", "tasks", "schemas") for file in (ROOT / top).rglob("*.py")
    )
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text())))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_without_our_symbols_escapes_them(crystal_scan, tmp_path, encoding):
    options = {"env": {"PYTHONIOENCODING": encoding}, "encoding": encoding}
    flags = "--phase", "Cu", "--direct", "--out", tmp_path / "Prüfung-試料.nxs"
    done = run("braggdip", "process", crystal_scan[0], *flags, **options)
    assert (done.returncode, done.stderr) == (0, "")
    assert ("Found 1 grain" in done.stdout, r"\u8a66\u6599.nxs" in done.stdout) == (True, True)
    options["errors"] = "replace"  # click writes UTF-8 to a stream that claims to be ASCII
    assert run("braggdip", "plan", "--help", **options).returncode == 0
    assert run("braggdip", "inspect", "試料", **options).stderr.startswith("Error: ")
