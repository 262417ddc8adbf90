"""Reading never stands in a writer's way, and a writer is noticed all the same."""

import contextlib
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import h5py
import pytest

import braggdip
from braggdip import Settings
from braggdip._helpers.errors import NotReadyError
from braggdip.facility.archive.watcher import Watcher
from braggdip.io.nexus.opening import open_hdf5
from braggdip.io.nexus.writers import Writer, writer_of

from helpers import assert_found, cli, held_open, run

COUNTS, AFRESH = "entry/instrument/detector/data", Settings(cache_gb=0)
# With HDF5's usual locks, as an acquisition has them. It counts its successes and its failures.
REOPENING = """
import select, sys, h5py
opened = refused = 0
print(flush=True)
while not select.select([sys.stdin], [], [], 0.01)[0]:
    for path in sys.argv[1:]:
        try:
            with h5py.File(path, "r+") as file:
                file.attrs["visits"] = opened = opened + 1
        except OSError:
            refused += 1
print(opened, refused)
"""


@pytest.fixture
def scan(crystal_scan, tmp_path):
    (tmp_path / "data").mkdir()
    return shutil.copy(crystal_scan[0], tmp_path / "data/scan.nxs")


@contextlib.contextmanager
def reopened_again_and_again(*paths):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", REOPENING, *paths], **pipes) as writer:
        writer.stdout.readline()
        try:
            yield
        finally:
            opened, refused = map(int, writer.communicate(b"\n")[0].split())
    assert (opened > 0, refused) == (True, 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "link", "virtual"])
def test_a_writer_opens_a_file_that_is_being_read(scan, kind):
    part = shutil.copy(scan, scan.with_name("part.h5"))
    with h5py.File(scan, "r+") as file:
        if kind != "plain":
            layout = h5py.VirtualLayout(file[COUNTS].shape, file.pop(COUNTS).dtype)
            layout[...] = h5py.VirtualSource(part.name, COUNTS, layout.shape)
        if kind == "link":
            file[COUNTS] = h5py.ExternalLink(part.name, COUNTS)
        if kind == "virtual":
            file.create_virtual_dataset(COUNTS, layout)
    with open_hdf5(scan) as file:
        counts = file[COUNTS]
        assert counts[1].any()
        with held_open(scan), held_open(part):
            assert writer_of(scan) is writer_of(part) is Writer.LOCKING
    with held_open(part if kind != "plain" else scan), pytest.raises(NotReadyError, match="locked"):
        braggdip.process(scan, "Cu")


@pytest.mark.slow
def test_a_writer_comes_and_goes_while_process_reads(scan, crystal_scan):
    with reopened_again_and_again(scan):
        for _ in range(20):
            with contextlib.suppress(NotReadyError):  # and no other error
                assert_found(braggdip.process(scan, "Cu", settings=AFRESH), crystal_scan[1])
    assert_found(braggdip.process(scan, "Cu", settings=AFRESH), crystal_scan[1])


@pytest.mark.slow
def test_a_writer_comes_and_goes_while_the_watcher_reads(scan, tmp_path):
    watcher = Watcher(scan.parent, tmp_path / "results", Settings(), settle_seconds=0)
    with reopened_again_and_again(scan):
        for _ in range(50):
            watcher.look()
            time.sleep(0.01)
    assert watcher.look() == ([], [scan])


@pytest.mark.slow
def test_a_writer_comes_and_goes_while_follow_reads(scan, tmp_path, crystal_scan):
    out = tmp_path / "result.nxs"
    flags = "--phase", "Cu", "--idle", 3, "--out", out, "--direct"
    with ThreadPoolExecutor() as pool, reopened_again_and_again(scan):
        following = pool.submit(cli, "follow", scan, *flags)
        time.sleep(3)
    code, output = following.result()
    assert (code, "damaged" in output) == (0, False), output
    assert_found(braggdip.load_result(out), crystal_scan[1])
    assert not braggdip.load_result(out).provisional


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_the_caller_may_have_the_scan_open(scan, crystal_scan, mode):
    with h5py.File(scan, mode):
        assert_found(braggdip.process(scan, "Cu", settings=AFRESH), crystal_scan[1])


def test_a_writer_without_a_lock_is_waited_for_and_then_named(scan, tmp_path, monkeypatch):
    watcher = Watcher(scan.parent, tmp_path / "results", Settings(), settle_seconds=1)
    with monkeypatch.context() as patch, contextlib.ExitStack() as writing:
        patch.setenv("HDF5_USE_FILE_LOCKING", "FALSE")
        writing.enter_context(held_open(scan))
        assert writer_of(scan) is Writer.UNSEEN
        assert not watcher._is_complete(scan, still_seconds=2)
        assert watcher._is_complete(scan, still_seconds=60)
        assert "The writer of scan.nxs has not closed it" in cli("inspect", scan)[1]
    assert watcher._is_complete(scan, still_seconds=2)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="such a file system is imitated in C")
def test_a_file_system_without_locks_serves_even_where_the_site_asks_for_them(scan, tmp_path):
    source, library = tmp_path / "none.c", tmp_path / "none.so"
    source.write_text("#include <errno.h>\nint flock(int f, int h) { errno = ENOLCK; return -1; }")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    site = {"LD_PRELOAD": str(library), "HDF5_USE_FILE_LOCKING": "TRUE"}
    flags = "--phase", "Cu", "--direct", "--out", tmp_path / "result.nxs"
    done = run("braggdip", "process", scan, *flags, env=site)
    assert (done.returncode, done.stderr) == (0, "")
    assert len(braggdip.load_result(tmp_path / "result.nxs").grains) == 1
