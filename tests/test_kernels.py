"""The cache of compiled code, and the algebra that stands in for numpy's within it."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from braggdip._helpers.algebra import inverse, median_in_place, product, rotation_near
from braggdip.crystal.orientation import nearest_rotation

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


def test_a_kernel_is_compiled_again_when_what_it_uses_from_another_file_changes(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)

    def run(offset, factor):
        (tmp_path / "callee.py").write_text(CALLEE.format(offset, factor))
        return subprocess.check_output([sys.executable, "-B", tmp_path / "caller.py"]).split()

    assert [run(1, 2), run(1, 2), run(1, 3)] == [[b"21", b"0"], [b"21", b"1"], [b"31", b"0"]]


def test_the_cache_outlives_a_type_that_it_was_filled_with(tmp_path):
    for name in ("Earlier", "Later"):
        (tmp_path / "typed.py").write_text(TYPED.format(name))
        assert subprocess.check_output([sys.executable, "-B", tmp_path / "typed.py"]) == b"3\n"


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
