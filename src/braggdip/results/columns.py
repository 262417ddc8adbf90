"""Describe a stored column once, for the writer, the reader, the NXDL file and the manual."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from braggdip._helpers.arrays import Array

DIMENSIONLESS = "dimensionless"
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
        return np.full((rows, *self.shape), blank, object if self.dtype is str else self.dtype)

    def stacked(self, rows: Any) -> Array:
        """As it is stored."""
        data: Array = np.asarray(rows, self.dtype)
        return data.reshape(-1, *self.shape) if data.ndim else data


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
    doc: str, units: str | None, shape: tuple[int, ...] = (), dtype: type = float, since: int = 2
) -> Any:
    """A column that a public type gained in a later version, and that callers may leave out."""
    stored = Column(doc, units, dtype, shape, since)
    return field(
        default_factory=lambda: stored.unknown(1)[0] if shape else stored.unknown(1).item(),
        metadata={"column": stored},
    )


def columns_of(table: Any) -> dict[str, Column]:
    return {item.name: item.metadata["column"] for item in fields(table) if item.metadata}


def empty(table: type[Table]) -> Table:
    return table(**{name: one.unknown(0) for name, one in columns_of(table).items()})
