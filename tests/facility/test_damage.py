"""What is kept is checked when it is read, and no output replaces another kind of file."""

import os
import shutil

import h5py
import pytest

import braggdip
from braggdip import InputError, Settings
from braggdip.configuration import configure
from braggdip.facility.archive.once import ensure_result
from braggdip.facility.archive.sweep import take_stock
from braggdip.pipeline.running import Runner

from helpers import assert_found, cli, small

COPPER = Settings(phases=["Cu"])


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def blank(path):
    """As a crash leaves a file whose blocks were never written."""
    status, kept = path.stat(), path.read_bytes()[:256]
    path.write_bytes(kept[: status.st_size // 2].ljust(status.st_size, b"\0"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


DAMAGES = pytest.mark.parametrize("damage", [truncate, blank, lambda path: path.write_bytes(b"")])


@pytest.fixture
def scan(crystal_scan, tmp_path, monkeypatch):
    monkeypatch.setenv("BRAGGDIP_CACHE", str(tmp_path / "cache"))
    return shutil.copy(crystal_scan[0], tmp_path / "run1.nxs")


def ensure(scan):
    return ensure_result(scan, scan.parent / "results", configure(COPPER), Runner())[0]


@DAMAGES
@pytest.mark.parametrize("pattern", ["signal.npy", "*.json", "*"])
def test_a_damaged_cache_only_costs_time(scan, crystal_scan, damage, pattern):
    first = braggdip.process(scan, "Cu")
    files = [path for path in (scan.parent / "cache").rglob(pattern) if path.is_file()]
    assert files
    for path in files:
        damage(path)
    second = braggdip.process(scan, "Cu")
    assert_found(second, crystal_scan[1])
    assert second.provenance.inputs == first.provenance.inputs


@DAMAGES
def test_a_damaged_result_is_due_and_is_made_again(scan, crystal_scan, damage):
    damage(result := ensure(scan).result)
    assert take_stock([scan], result.parent, configure(COPPER))[0].status == "due"
    assert ensure(scan).status == "done"
    assert_found(braggdip.load_result(result), crystal_scan[1])


def test_another_scan_of_the_same_size_and_time_gives_its_own_grains(scan, tmp_path):
    truth = braggdip.simulate(tmp_path / "other.nxs", small(seed=9))
    size = max(path.stat().st_size for path in (scan, tmp_path / "other.nxs"))
    os.truncate(scan, size)
    status, first = scan.stat(), ensure(scan)
    scan.write_bytes((tmp_path / "other.nxs").read_bytes().ljust(size, b"\0"))
    os.utime(scan, ns=(status.st_atime_ns, status.st_mtime_ns))
    second = ensure(scan)
    assert second.result != first.result
    assert_found(braggdip.load_result(second.result), truth)


def test_a_result_replaces_only_a_result(scan):
    other = shutil.copy(scan, scan.with_name("run2.nxs"))
    before = other.read_bytes()
    code, said = cli("process", "--direct", "--phase", "Cu", "--out", other, scan)
    assert (code, other.name in said, other.read_bytes() == before) == (1, True, True)
    for phase, count in (("Mg", 0), ("Cu", 1)):
        braggdip.process(scan, phase, out=scan.with_name("r.nxs"))
        assert len(braggdip.load_result(scan.with_name("r.nxs")).grains) == count


def test_a_result_of_the_archive_is_not_replaced_by_name(scan):
    before = (result := ensure(scan).result).read_bytes()
    with pytest.raises(InputError, match="belongs to a results folder"):
        braggdip.process(scan, "Mg", out=result)
    assert result.read_bytes() == before


def test_no_other_output_replaces_a_measured_scan_or_a_user_s_page(scan, polycrystal):
    with h5py.File(measured := scan.with_name("measured.nxs"), "w") as file:
        file["entry/counts"] = [1, 2, 3]
    (page := scan.with_name("logbook.html")).write_text("<p>Mounted the sample.</p>")
    before = measured.read_bytes(), page.read_bytes()
    for write in (
        lambda: braggdip.simulate(measured, small()),
        lambda: braggdip.write_report(polycrystal[0], measured),
        lambda: braggdip.write_report(polycrystal[0], page),
    ):
        with pytest.raises(InputError, match=r"logbook|measured"):
            write()
    assert (measured.read_bytes(), page.read_bytes()) == before
