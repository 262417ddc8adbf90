"""Unpack chunks of the bitshuffle filter with LZ4.

The filter's own routine spends most of its time on the upper bits, which counts seldom use.
"""

import ctypes
import struct
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import hdf5plugin
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.io.nexus.opening import UnsafeChunkError

_HEADER = struct.Struct(">QI")  # the bytes of the whole chunk, and of a block
_USUAL_BLOCK_BYTES, _LEAST_BLOCK = 8192, 128  # what a block size of 0 stands for; values
# Swaps that transpose a word as 8 × 8 bits: how far each moves its bits, and which.
_SWAPS = tuple(
    (np.uint64(distance), np.uint64(mask))
    for distance, mask in ((7, 0x00AA00AA00AA00AA), (14, 0x0000CCCC0000CCCC), (28, 0xF0F0F0F0))
)


@cache
def lz4_routine() -> Callable[..., int] | None:
    """From hdf5plugin's library, if this system shows it."""
    try:
        library = next(Path(hdf5plugin.PLUGIN_PATH).glob("*h5bshuf*"))
        routine = ctypes.CDLL(str(library)).LZ4_decompress_safe
    except (StopIteration, OSError, AttributeError):
        return None
    routine.argtypes, routine.restype = [ctypes.c_void_p] * 2 + [ctypes.c_int] * 2, ctypes.c_int
    return routine


def byte_planes(packed: bytes, size: int, width: int) -> Array:
    """[place in the value, value] of a chunk of `size` bytes, up to the last place that is used."""
    stated_size, block_bytes = _HEADER.unpack_from(packed)
    body, places = np.frombuffer(packed, np.uint8, offset=_HEADER.size), 0
    planes = np.empty((width, size // width), np.uint8)
    block = block_bytes // width or max(_USUAL_BLOCK_BYTES // width // 8 * 8, _LEAST_BLOCK)
    if stated_size == size and not block % 8:
        places = _unpack(lz4_routine(), body, min(block, size // width) // 8, planes)
    if not places:
        raise UnsafeChunkError("a compressed chunk is damaged")
    return planes[:places]


@kernel
def _unpack(lz4: Any, body: Array, block_words: int, planes: Array) -> int:
    """Fill the planes as far as they are used, and say how many those are; 0 for damage.

    A block holds `block_words` times eight values, as one row for each of their bits.
    """
    width, count = planes.shape
    block, words = np.empty(8 * width * block_words, np.uint8), np.empty(block_words, np.uint64)
    at, done, places = 0, 0, 1
    while done + 8 <= count:
        length, row = 0, min(block_words, (count - done) // 8)
        for byte in body[at : at + 4]:
            length = 256 * length + int(byte)
        at, size = at + 4 + length, 8 * width * row
        if at > len(body):
            return 0
        if lz4(body[at - length :].ctypes.data, block.ctypes.data, length, size) != size:
            return 0
        while places < width and _any(block[8 * row * places : size]):
            _clear(planes[places, :done])
            places += 1
        for place in range(places):
            _transpose(block[8 * row * place :], words[:row])
            plane, found = planes[place, done:], words.view(np.uint8)
            for n in range(8 * row):
                plane[n] = found[n]
        done += 8 * row
    # The last few values are stored as they are.
    if at + (count - done) * width > len(body):
        return 0
    for place in range(width if done < count else 0):
        if place >= places:
            _clear(planes[place])
        for n in range(count - done):
            planes[place, done + n] = body[at + n * width + place]
    return width if done < count else places


@part_of_kernel
def _transpose(bits: Array, words: Array) -> None:
    """From eight rows of bits to the bytes that they make, eight to a word."""
    row = np.uint64(len(words))
    for n in range(row):
        word = np.uint64(0)
        for bit in range(np.uint64(8)):
            word |= np.uint64(bits[bit * row + n]) << np.uint64(8 * bit)
        for distance, mask in _SWAPS:
            moved = (word ^ (word >> distance)) & mask
            word ^= moved ^ (moved << distance)
        words[n] = word


@part_of_kernel
def _any(values: Array) -> bool:
    found = np.uint64(0)
    words = values.view(np.uint64)
    for n in range(len(words)):
        found |= words[n]
    return bool(found)


@part_of_kernel
def _clear(values: Array) -> None:
    for n in range(len(values)):
        values[n] = 0
