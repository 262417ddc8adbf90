"""Raw counts, streamed one exposure at a time however a file stores them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip._helpers.errors import InputError

_AS_THEY_ARE = np.dtype(np.uint8), np.dtype(np.uint16)
_NEAR_END = 0.8  # of a type's range


@dataclass(frozen=True, eq=False)
class Binning:
    """Sum squares of `factor` pixels, leaving out those that are not `good` [row, column]."""

    factor: int
    good: Array
    window: tuple[int, int, int, int] | None = None  # first row and column, height and width

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self._good.shape
        return -(-rows // self.factor), -(-columns // self.factor)

    @cached_property
    def targets(self) -> Array:
        """For each raw pixel in turn, the flat index of its binned pixel, or −1."""
        rows, columns = (np.arange(size) // self.factor for size in self._good.shape)
        targets = np.full(self.good.shape, -1, np.int32)
        targets[self._box] = np.where(self._good, rows[:, None] * self.shape[1] + columns, -1)
        return targets.ravel()

    def apply(self, image: Array) -> Array:
        binned = np.zeros((1, *self.shape), np.float32)
        self.add(image.astype(np.float32)[None], 0, 0, binned)
        return binned[0]

    def add(self, values: Array, row: int, column: int, binned: Array) -> None:
        """Counts [bin, row, column] that begin at that raw pixel."""
        rows, columns = (
            slice(max(box.start - at, 0), max(box.stop - at, 0))
            for box, at in zip(self._box, (row, column), strict=True)
        )
        if (inside := values[:, rows, columns]).size:
            top, left = max(row - self._box[0].start, 0), max(column - self._box[1].start, 0)
            _add_binned(_compilable(inside), self._good, self.factor, top, left, binned)

    @cached_property
    def _box(self) -> tuple[slice, slice]:
        row, column, height, width = self.window or (0, 0, *self.good.shape)
        return slice(row, row + height), slice(column, column + width)

    @cached_property
    def _good(self) -> Array:
        return np.ascontiguousarray(self.good[self._box])


class Block(NamedTuple):
    """Counts [bin, row, column] and the index of their first element in the exposure."""

    corner: tuple[int, int, int]
    values: Array


class Exposure(ABC):
    """The counts of one exposure. It holds no open file, so it can cross threads and processes."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """Time bins, rows, columns."""

    @abstractmethod
    def binned(self, binning: Binning) -> Array:
        """Counts [bin, binned row, binned column] as float32."""

    @abstractmethod
    def totals(self) -> tuple[Array, Array]:
        """Counts summed to a spectrum [bin] and to an image [row, column]."""

    def mark(self) -> str | None:
        """A digest that changes with these counts, and not as the scan grows. None if unknown."""
        return None

    def known_total(self) -> float | None:
        """All its counts, if that takes no reading."""
        return None

    def rebinned(self, time_edges_us: Array) -> "Exposure | None":
        """The same counts on other evenly spaced bins, which only events allow."""
        return None


class BlockExposure(Exposure):
    """An exposure that is read in blocks. Subclasses give `shape` and `blocks`."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Blocks that cover the exposure once, each small enough to hold."""

    def binned(self, binning: Binning) -> Array:
        # Fresh pages of `np.zeros` would each be mapped twice, when read and then when written.
        binned = np.full((self.shape[0], *binning.shape), 0, np.float32)
        for (first, row, column), values in self.blocks():
            binning.add(values, row, column, binned[first : first + len(values)])
        return binned

    def totals(self) -> tuple[Array, Array]:
        spectrum, image = np.zeros(self.shape[0]), np.zeros(self.shape[1:])
        for (first, row, column), values in self.blocks():
            _add_totals(_compilable(values), row, column, spectrum[first:], image)
        return spectrum, image


@dataclass(frozen=True, eq=False)
class Summed(Exposure):
    """Several exposures taken as one."""

    parts: Sequence[Exposure]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.parts[0].shape

    def binned(self, binning: Binning) -> Array:
        total = self.parts[0].binned(binning)
        for part in self.parts[1:]:
            total += part.binned(binning)
        return total

    def totals(self) -> tuple[Array, Array]:
        spectrum, image = self.parts[0].totals()
        for more_spectrum, more_image in (part.totals() for part in self.parts[1:]):
            spectrum, image = spectrum + more_spectrum, image + more_image
        return spectrum, image


def check_unwrapped(values: Array, source: Path) -> None:
    """Counts that outgrow a signed type lie at both of its ends."""
    if values.dtype.kind == "i" and values.dtype.itemsize <= 2 and values.size:
        top = np.iinfo(values.dtype).max
        if values.min() < -_NEAR_END * top and values.max() > _NEAR_END * top:
            cause = f"its counts wrapped at {top:,} and turned negative, as they are stored signed"
            raise InputError(source, cause, "Store them unsigned, or with more bits")


def _compilable(values: Array) -> Array:
    """One of three array types, so that the kernels are compiled only three times."""
    if values.dtype in _AS_THEY_ARE and values.flags.carray:
        return values
    small = values.dtype.kind == "u" and values.dtype.itemsize <= 2
    with np.errstate(over="ignore", invalid="ignore"):
        return np.require(values, np.uint16 if small else np.float32, ["C", "W", "A"])


@kernel
def _add_binned(
    values: Array, good: Array, factor: int, first_row: int, first_column: int, binned: Array
) -> None:
    bins, rows, columns = values.shape
    line = np.zeros(binned.shape[2] * factor, np.float32)
    # Unsigned and without views, which cost as much as the sums in rows this short.
    top, left, wide = np.uint64(first_row), np.uint64(first_column), np.uint64(factor)
    for b in range(bins):
        target, due = first_row // factor, factor - first_row % factor
        for y in range(np.uint64(rows)):
            for x in range(np.uint64(columns)):
                count = np.float32(values[b, y, x])  # read even if masked, so that this vectorises
                line[left + x] += count if good[top + y, left + x] else np.float32(0)
            due -= 1
            if not due or y == rows - 1:
                for offset in range(wide):
                    for x in range(np.uint64(binned.shape[2])):
                        binned[b, np.uint64(target), x] += line[x * wide + offset]
                for x in range(np.uint64(columns)):
                    line[left + x] = 0
                target, due = target + 1, factor


@kernel
def _add_totals(
    values: Array, first_row: int, first_column: int, spectrum: Array, image: Array
) -> None:
    bins, rows, columns = values.shape
    for b in range(bins):
        total = 0.0
        for y in range(rows):
            counts, sums = values[b, y], image[first_row + y][first_column:]
            for x in range(columns):
                sums[x] += counts[x]
                total += counts[x]
        spectrum[b] += total
