"""Describe a stored column once, for the writer, the reader, the NXDL file and the manual."""

from dataclasses import dataclass, field, fields
from typing import Any

DIMENSIONLESS = "dimensionless"


@dataclass(frozen=True)
class Column:
    doc: str
    units: str | None  # None for text, flags and indices
    dtype: type
    shape: tuple[int, ...]  # of one row


def column(
    doc: str, units: str | None = None, dtype: type = float, shape: tuple[int, ...] = ()
) -> Any:
    """A dataclass field that is stored under its own name."""
    return field(metadata={"column": Column(doc, units, dtype, shape)})


def columns_of(table: Any) -> dict[str, Column]:
    return {item.name: item.metadata["column"] for item in fields(table) if item.metadata}
