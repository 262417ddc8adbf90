"""Describe a stored column once, for the writer, the reader, the NXDL file and the manual."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from braggdip._helpers.arrays import Array

DIMENSIONLESS = "dimensionless"
ANY = -1  # the first size in a row's shape, where it varies. The file pads short rows with NaN
Table = TypeVar("Table")


@dataclass(frozen=True)
class Column:
    doc: str
    units: str | None  # None for text, flags and indices
    dtype: type
    shape: tuple[int, ...]  # of one row
    since: int = 1  # the format version that added it

    def unknown(self, rows: int) -> Array:
        """Its rows where nothing is known, as in a file from before that version."""
        blank = {str: "", int: -1, bool: False}.get(self.dtype, np.nan)
        shape = rows, *(max(size, 0) for size in self.shape)
        return np.full(shape, blank, object if self.dtype is str else self.dtype)

    def stacked(self, rows: Any) -> Array:
        """As it is stored."""
        if self.shape[:1] != (ANY,):
            data: Array = np.asarray(rows, self.dtype)
            return data.reshape(-1, *self.shape) if data.ndim else data
        data = np.full((len(rows), max(map(len, rows), default=0), *self.shape[1:]), np.nan)
        for padded, row in zip(data, rows, strict=True):
            padded[: len(row)] = row
        return data

    def unpadded(self, row: Any) -> Any:
        if self.shape[:1] != (ANY,):
            return row
        return row[~np.isnan(row).all(axis=tuple(range(1, row.ndim)))]


def column(
    doc: str,
    units: str | None = None,
    dtype: type = float,
    shape: tuple[int, ...] = (),
    since: int = 1,
) -> Any:
    """A dataclass field that is stored under its own name."""
    return field(metadata={"column": Column(doc, units, dtype, shape, since)})


def later_column(
    doc: str, units: str | None, shape: tuple[int, ...] = (), dtype: type = float, *, since: int
) -> Any:
    """Declare a column that is unknown until a later step fills it in, or in an older file."""
    stored = Column(doc, units, dtype, shape, since)
    return field(
        default_factory=lambda: stored.unknown(1)[0] if shape else stored.unknown(1).item(),
        metadata={"column": stored},
    )


def columns_of(table: Any) -> dict[str, Column]:
    return {item.name: item.metadata["column"] for item in fields(table) if item.metadata}


def empty(table: type[Table]) -> Table:
    return table(**{name: one.unknown(0) for name, one in columns_of(table).items()})
