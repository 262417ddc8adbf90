"""Chunks that we unpack ourselves, against HDF5's own filters."""

import h5py
import hdf5plugin
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from braggdip.io.nexus.bitshuffle import byte_planes
from braggdip.io.nexus.chunks import chunk_reader
from braggdip.io.nexus.opening import UnsafeChunkError

from helpers import run

FILTERS = [
    {"compression": "gzip"}, {"compression": "gzip", "shuffle": True},
    hdf5plugin.Bitshuffle(), hdf5plugin.Bitshuffle(nelems=64), hdf5plugin.Bitshuffle(nelems=2**18),
]  # fmt: skip


def in_memory():
    return h5py.File("memory", "w", driver="core", backing_store=False)


@given(
    dtype=st.sampled_from(["u1", "i1", "<u2", ">u2", "<i2", "<u4", "<i4", ">i4", "<i8", "<f4"]),
    packing=st.sampled_from(FILTERS), spare=st.integers(0, 17), usual=st.sampled_from([1, 6, 100]),
    odd=st.sampled_from([0, 127, 200, 300, 70_000, -1]), where=st.integers(-20, 20_000),
)  # fmt: skip
def test_chunks_unpack_as_hdf5_unpacks_them(dtype, packing, spare, usual, odd, where):
    size = 2**16 + spare
    values = np.random.default_rng(spare).integers(usual, size=size + 100)
    values[where % size] = odd
    with in_memory() as file:
        field = file.create_dataset("x", data=values.astype(dtype), chunks=(size,), **packing)
        read, expected = chunk_reader(field), field[()]
        assert np.array_equal(np.r_[read((0,)), read((size,))], expected)


@given(
    kind=st.sampled_from(["STD_U16LE", "STD_I16BE", "STD_U32LE", "STD_I32LE"]),
    packing=st.sampled_from(FILTERS), spare=st.integers(0, 6), offset=st.integers(0, 8),
)  # fmt: skip
def test_integers_that_fill_some_of_their_bits_are_read_as_hdf5_reads_them(
    kind, packing, spare, offset
):
    stored = getattr(h5py.h5t, kind).copy()
    stored.set_precision(stored.get_precision() - spare)
    stored.set_offset(min(offset, spare))
    with in_memory() as file:
        stored.commit(file.id, b"stored")
        field = file.create_dataset("x", (2**16,), file["stored"], chunks=(2**16,), **packing)
        field[:] = np.arange(2**16) % 200 - 100
        read = chunk_reader(field)
        assert read or spare
        assert read is None or np.array_equal(read((0,)), field[()])


@given(dtype=st.sampled_from(["u1", "<u2", "<i4", "<f8"]), spare=st.integers(0, 3000))
def test_a_block_size_of_zero_is_the_usual_one(dtype, spare):
    values = np.random.default_rng(spare).poisson(90, 2**16 + spare).astype(dtype)
    with in_memory() as file:
        field = file.create_dataset("x", data=values, chunks=values.shape, **FILTERS[2])
        packed = field.id.read_direct_chunk((0,))[1]
        field.id.write_direct_chunk((0,), packed[:8] + bytes(4) + packed[12:])
        assert np.array_equal(field[()], values)
        assert np.array_equal(chunk_reader(field)((0,)), values)


def test_small_counts_are_not_widened():
    with in_memory() as file:
        for n, packing in enumerate(FILTERS[1:]):
            field = file.create_dataset(
                str(n), data=np.ones(2**16, "i4"), chunks=(2**16,), **packing
            )
            assert chunk_reader(field)((0,)).dtype == np.uint8


@given(random=st.randoms(use_true_random=False))
def test_a_damaged_chunk_is_refused_or_keeps_its_size(random):
    with in_memory() as file:
        values = np.random.default_rng(0).poisson(2, 10_003).astype("u2")
        field = file.create_dataset("x", data=values, chunks=values.shape, **FILTERS[2])
        packed = bytearray(field.id.read_direct_chunk((0,))[1])
    with pytest.raises(UnsafeChunkError):
        byte_planes(bytes(packed[: random.randrange(12, len(packed))]), values.nbytes, 2)
    packed[random.randrange(random.choice([20, len(packed)]))] = random.randrange(256)
    try:
        planes = byte_planes(bytes(packed), values.nbytes, 2)
    except UnsafeChunkError:
        return
    assert planes.shape[1] == len(values)


READ_AT_ONCE = """
import sys, h5py, numpy as np
from concurrent.futures import ThreadPoolExecutor
from braggdip.io.nexus.chunks import chunk_reader

with h5py.File(sys.argv[1], "w") as file:
    file.create_dataset("counts", data=np.ones((8, 2**16), "u1"), chunks=(1, 2**16), compression=1)

def total(n):
    with h5py.File(sys.argv[1]) as file:
        return sum(chunk_reader(file["counts"])((row, 0)).sum() for row in range(8))

with ThreadPoolExecutor(4) as pool:
    print(*set(pool.map(total, range(300))))
"""


def test_threads_that_read_chunks_do_not_enter_hdf5_together(tmp_path):
    done = run("python", "-c", READ_AT_ONCE, tmp_path / "counts.h5")
    assert (done.returncode, done.stdout) == (0, f"{2**19}\n"), done.stderr
