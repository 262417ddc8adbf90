"""The cache of compiled code, and the algebra that stands in for numpy's within it."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from braggdip._helpers.algebra import inverse, median_in_place, product, rotation_near
from braggdip._helpers.lanes import LANES, correlate
from braggdip.crystal.orientation import nearest_rotation

from helpers import run

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
CALLER = """
from braggdip._helpers.compiled import kernel
from callee import OFFSET, part
@kernel
def whole(x):
    return part(x) + OFFSET
print(whole(10), len(whole.stats.cache_hits))
"""
TYPED = """
from collections import namedtuple
from braggdip._helpers.compiled import kernel

{0} = namedtuple("{0}", "x y")

@kernel
def total(pair):
    return pair.x + pair.y

print(total({0}(1, 2)))
"""
CALLEE = """
from braggdip._helpers.compiled import part_of_kernel
OFFSET = {}
@part_of_kernel
def part(x):
    return {} * x
"""


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_what_it_uses_from_another_file_changes(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)

    def run(offset, factor):
        (tmp_path / "callee.py").write_text(CALLEE.format(offset, factor))
        return subprocess.check_output([sys.executable, "-B", tmp_path / "caller.py"]).split()

    assert [run(1, 2), run(1, 2), run(1, 3)] == [[b"21", b"0"], [b"21", b"1"], [b"31", b"0"]]


@pytest.mark.slow
def test_the_cache_outlives_a_type_that_it_was_filled_with(tmp_path):
    for name in ("Earlier", "Later"):
        (tmp_path / "typed.py").write_text(TYPED.format(name))
        assert subprocess.check_output([sys.executable, "-B", tmp_path / "typed.py"]) == b"3\n"


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_an_emptied_cache_is_filled_again(tmp_path, pattern):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(1, 2))
    command, env = (sys.executable, tmp_path / "caller.py"), {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run(*command, env=env).stdout == "21 0\n"
    for path in tmp_path.rglob(pattern):
        path.write_bytes(b"")
    assert [run(*command, env=env).stdout for _ in range(2)] == ["21 0\n", "21 1\n"]


@pytest.mark.slow
def test_a_full_disk_only_costs_the_time_to_compile(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    (tmp_path / "caller.py").write_text(full + CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(1, 2))
    done = run(sys.executable, tmp_path / "caller.py", env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert done.stdout == "21 0\n", done.stderr


@given(rng=seeds, least=st.sampled_from([1, 0.5, 0, -0.3]), second=st.sampled_from([1, 1e-2]))
def test_the_nearest_rotation_is_that_of_the_singular_vectors(rng, least, second):
    left, right = nearest_rotation(rng.normal(size=(2, 3, 3)))
    matrix = left @ np.diag([1, second, least * second]) @ right * 10 ** rng.uniform(-6, 6)
    assert rotation_near.py_func(matrix) == pytest.approx(left @ right, abs=1e-9)


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=30))
def test_the_median_is_numpys(values):
    assert median_in_place.py_func(np.array(values, float)) == np.median(values)


@given(rng=seeds, size=st.integers(1, 9))
def test_the_inverse_undoes_the_product(rng, size):
    rows = rng.normal(size=(size, 3 * size))
    matrix = product.py_func(rows, rows.T)
    assert inverse.py_func(matrix) @ rows @ rows.T == pytest.approx(np.eye(size), abs=1e-8)


@numba.njit
def correlated(out, taps, line, count, start, step):
    correlate(out, 3, taps, 2, count, line, start, step)


@given(rng=seeds, count=st.integers(0, 20), step=st.sampled_from([-1, 1, 7]))
def test_the_vectors_of_a_short_convolution_are_numpys(rng, count, step):
    taps, line = rng.normal(size=(2, 200)).astype("f4")
    out, stretches = np.full(LANES + 6, 9, "f4"), 25 + step * np.c_[:count] + np.arange(LANES)
    correlated(out, taps, line, count, 25, step)
    assert out == pytest.approx(
        [9] * 3 + list(taps[2 : 2 + count] @ line[stretches]) + [9] * 3, abs=1e-4
    )


@pytest.mark.slow
def test_a_library_compiles_only_what_is_called(tmp_path):
    script = """
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    import braggdip.crystal.orix_bridge
from orix.quaternion import Rotation
print(len(compiled.buffer), Rotation.from_euler([0, 0, 0]).angle[0])
"""
    done = run(sys.executable, "-c", script, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert done.stdout == "0 0.0\n", done.stderr


@pytest.mark.slow
def test_workers_that_share_a_cache_compile_once_between_them(tmp_path, crystal_scan):
    env = {"NUMBA_CACHE_DIR": str(tmp_path)}
    with ThreadPoolExecutor() as pool:
        said = pool.map(lambda _: run("braggdip", "compile", env=env).stdout, range(3))
    assert sorted(said) == ["Compiled.\n", *["It was compiled already.\n"] * 2]
    flags = "--phase", "Cu", "--direct", "--out", tmp_path / "result.nxs"
    assert "Found 1 grain" in run("braggdip", "process", crystal_scan[0], *flags, env=env).stdout
