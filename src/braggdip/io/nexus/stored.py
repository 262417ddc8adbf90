"""Exposures stored in an HDF5 field, with its dimensions in any order."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.files import fingerprint
from braggdip.io.checksums import digest
from braggdip.io.counts import Block, BlockExposure, check_unwrapped
from braggdip.io.limits import BLOCK_VALUES
from braggdip.io.nexus.chunks import chunk_reader
from braggdip.io.nexus.links import holders_of
from braggdip.io.nexus.live import FrameSignatures
from braggdip.io.nexus.opening import open_hdf5
from braggdip.io.quantities import transmission_of_logarithm

FRAME, TIME, ROW, COLUMN = "frame", "time", "row", "column"


@dataclass(frozen=True)
class Meaning:
    """From stored numbers to counts or transmission."""

    offset: float = 0.0
    factor: float = 1.0  # on the sum of that and the stored values
    least: float = -math.inf  # of the stored values that are valid
    most: float = math.inf
    fill: int | None = None  # a stored value that marks what was never written
    is_logarithm: bool = False  # −ln of the transmission

    def of(self, values: Array) -> Array:
        """NaN where they are not valid."""
        if (self.least, self.most, self.fill) != (-math.inf, math.inf, None):
            invalid = (values < self.least) | (values > self.most)
            invalid |= False if self.fill is None else values == self.fill
            values = np.where(invalid, np.nan, values) if invalid.any() else values
        if (self.offset, self.factor) != (0, 1):
            values = (values.astype(float) + self.offset) * self.factor
        return transmission_of_logarithm(values) if self.is_logarithm else values


@dataclass(frozen=True)
class StoredExposure(BlockExposure):
    file: Path
    field: str
    roles: tuple[str, ...]  # of the field's dimensions
    sizes: tuple[int, ...]
    frame: int
    signatures: FrameSignatures
    meaning: Meaning
    live: bool = False  # whether the file may still be growing
    is_reversed: bool = False  # with the longest wavelength first

    @property
    def shape(self) -> tuple[int, int, int]:
        return self._pick(self.sizes, missing=1)

    def mark(self) -> str:
        with open_hdf5(self.file, self.live) as file:
            counts = file[self.field]
            if FRAME in self.roles and counts.maxshape[self.roles.index(FRAME)] != 1:
                state = self.signatures.of(counts, self.roles.index(FRAME), self.frame)
            else:
                state = fingerprint([self.file, *holders_of(counts)])
        return digest(self.file, self.field, self.roles, self.frame, self.meaning, state)

    def blocks(self) -> Iterator[Block]:
        kept = [role for role in self.roles if role != FRAME]
        kept += [role for role in (TIME, ROW, COLUMN) if role not in kept]
        order = [kept.index(role) for role in (TIME, ROW, COLUMN)]
        with open_hdf5(self.file, self.live) as file:
            dataset = file[self.field]
            read_chunk = chunk_reader(dataset) if self._frames_are_apart(dataset) else None
            steps = dataset.chunks if read_chunk else self._block_shape(dataset)
            starts = [
                [self.frame] if role == FRAME else range(0, size, step)
                for role, size, step in zip(self.roles, self.sizes, steps, strict=True)
            ]
            for corner in itertools.product(*starts):
                if read_chunk:
                    values = read_chunk(corner)
                else:
                    box = (slice(at, at + step) for at, step in zip(corner, steps, strict=True))
                    values = dataset[tuple(box)]
                sizes = [
                    n for role, n in zip(self.roles, values.shape, strict=True) if role != FRAME
                ]
                values = values.reshape(*sizes, *[1] * (3 - len(sizes)))
                values = self.meaning.of(values).transpose(order)
                check_unwrapped(values, self.file)
                first, row, column = self._pick(corner, missing=0)
                if self.is_reversed:
                    first, values = self.shape[0] - first - len(values), values[::-1]
                yield Block((first, row, column), values)

    def _pick(self, per_dimension: tuple[int, ...], missing: int) -> tuple[int, int, int]:
        by_role = dict(zip(self.roles, per_dimension, strict=True))
        return by_role.get(TIME, missing), by_role.get(ROW, missing), by_role.get(COLUMN, missing)

    def _frames_are_apart(self, dataset: h5py.Dataset) -> bool:
        chunks = dict(zip(self.roles, dataset.chunks or self.sizes, strict=True))
        return chunks.get(FRAME, 1) == 1

    def _block_shape(self, dataset: h5py.Dataset) -> list[int]:
        """Whole chunks, so that none is unpacked twice, grown from the fastest dimension on."""
        chunks = dataset.chunks or [1] * len(self.sizes)
        steps = [1 if role == FRAME else n for role, n in zip(self.roles, chunks, strict=True)]
        for dimension in reversed(range(len(steps))):
            if self.roles[dimension] != FRAME:
                room = max(1, BLOCK_VALUES // math.prod(steps))
                steps[dimension] = min(self.sizes[dimension], steps[dimension] * room)
        return steps
