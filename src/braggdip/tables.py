"""Read tables that people type or export: any separator, either decimal mark, titles and blanks."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np

from braggdip.arrays import Array
from braggdip.errors import InputError
from braggdip.text import read_text
from braggdip.units import Quantity, conversion

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_PAIR_OR_DECIMAL = re.compile(r"[+-]?\d+,\d+")
_UNIT_IN_HEADING = re.compile(r"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|/\s*(\S+))")


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]  # lower case, with underscores, without units; empty without a header
    units: list[str]  # as given in brackets in the header, or ""
    rows: list[tuple[int, list[str]]]  # line number and cells

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the header has."""
        return next((self.names.index(name) for name in names if name in self.names), None)

    def texts(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.rows]

    def numbers(self, column: int, allow_nan: bool = False) -> Array:
        values = []
        for line, cells in self.rows:
            cell = cells[column] or "nan"
            value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None
            if value is None or not (allow_nan or math.isfinite(value)):
                raise InputError(
                    self.path,
                    f"line {line} has '{cells[column][:40]}' where a number should be",
                    "Correct that line, and use no thousands separator",
                )
            values.append(value)
        return np.array(values)

    def measured(
        self, column: int, quantity: Quantity, default_unit: str = "", allow_nan: bool = False
    ) -> Array:
        """A column in µs, mm or degrees, by the unit in its heading."""
        unit = (self.units[column] if self.units else "") or default_unit
        factor = conversion(unit, quantity)
        if factor is None:
            raise InputError(
                self.path,
                f"column {column + 1} has no unit of {quantity}"
                + (f" but '{unit}'" if unit else ""),
                "Put the unit in brackets after the column's name",
            )
        return self.numbers(column, allow_nan) * factor


def read_table(path: Path) -> Table:
    """The rows that hold numbers, and the header just above them if there is one."""
    text = read_text(path).replace("\N{MINUS SIGN}", "-").replace("\0", "")
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;\xa0")]
    content = [line for _, line in lines if not line.lstrip().startswith("#")]
    if not content:
        raise InputError(path, "the file is empty", "Give a table with one row per line")
    separator = _separator(path, content)
    split = [(n, line, _cells(line.lstrip("# "), separator, path)) for n, line in lines]
    rows = [(n, cells) for n, line, cells in split if not line.lstrip().startswith("#")]
    last = rows[-1][1]
    numeric = [at for at, cell in enumerate(last) if _NUMBER.fullmatch(cell)]
    if not numeric:
        raise InputError(
            path, f"line {rows[-1][0]} holds no number", "Remove what follows the table"
        )

    def is_data(cells: list[str]) -> bool:
        found = sum(at < len(cells) and bool(_NUMBER.fullmatch(cells[at])) for at in numeric)
        return 2 * found >= len(numeric)

    rows = rows[next(at for at, (_, cells) in enumerate(rows) if is_data(cells)) :]
    above = [cells for n, _, cells in split if n < rows[0][0]]
    header = above[-1] if above and len(above[-1]) >= min(len(last), 2) else []
    width = max(len(cells) for _, cells in rows) if not header else len(header)
    is_sentence = any(" " in cell for cell in header) and len(header) < len(last)
    if header and (is_sentence or (separator is None and len(header) != len(last))):
        header, width = [], max(len(cells) for _, cells in rows)  # it was a title
    for n, cells in rows:
        if len(cells) > width:
            raise InputError(
                path,
                f"line {n} has {len(cells)} values under {width} headings",
                "If the commas are decimal marks, separate the columns with semicolons",
            )
    _check_decimal_marks(path, rows)
    names, units = zip(*map(_heading, header), strict=True) if header else ((), ())
    padded = [(n, cells + [""] * (width - len(cells))) for n, cells in rows]
    return Table(path, list(names), list(units), padded)


def _separator(path: Path, lines: list[str]) -> str | None:
    """None stands for white space."""
    last = re.sub(r'"[^"]*"', "", lines[-1].strip())
    for separator in ";\t|":
        if separator in last:
            return separator
    spaced = " " in last and ", " not in last and all(map(_NUMBER.fullmatch, last.split()))
    if "," not in last or spaced:
        return None
    values = [line.strip() for line in lines if re.match(r"\s*[+-]?\d", line)]
    if not all(_PAIR_OR_DECIMAL.fullmatch(line) or line.isdigit() for line in values):
        return ","
    headings = [line for line in lines if not re.match(r"\s*[+-]?\d", line)]
    if not headings:
        raise InputError(
            path,
            f"'{last}' may be one number or two",
            "Add a header line, or write decimal points",
        )
    return "," if "," in headings[-1] else ";"


def _cells(line: str, separator: str | None, path: Path) -> list[str]:
    if separator is None:
        # A unit in brackets belongs to the heading before it.
        return [cell.strip('"') for cell in re.sub(r"\s+(?=[(\[])", "", line).split()]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(path, f"not a table ({error})", "Save it as CSV") from error
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _check_decimal_marks(path: Path, rows: list[tuple[int, list[str]]]) -> None:
    numbers = [(n, cell) for n, cells in rows for cell in cells if _NUMBER.fullmatch(cell)]
    with_comma = next(((n, cell) for n, cell in numbers if "," in cell), None)
    if with_comma and any("." in cell for _, cell in numbers):
        raise InputError(
            path,
            f"line {with_comma[0]} has '{with_comma[1]}' while other numbers have a point",
            "Use one decimal mark, and no thousands separator",
        )


def _heading(cell: str) -> tuple[str, str]:
    match = _UNIT_IN_HEADING.fullmatch(cell)
    name, unit = (match[1], match[2] or match[3] or "") if match else (cell, "")
    name = re.sub(r"[\s-]+", "_", name.strip().lower())
    stem, _, suffix = name.rpartition("_")
    if stem and not unit and any(conversion(suffix, kind) for kind in get_args(Quantity)):
        return stem, suffix
    return name, unit
