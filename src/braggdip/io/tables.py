"""Read tables that people type or export: any separator, either decimal mark, titles and blanks."""

import csv
import math
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip._helpers.text import listed, read_text
from braggdip._helpers.units import Quantity, conversion
from braggdip.io.formats import is_text, other_format

Row = tuple[int, list[str]]  # line number and cells

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_FLAGS = "true", "false", "yes", "no", "ok", "good", "bad"
_PAIR_OR_DECIMAL = re.compile(r"[+-]?\d+,\d+")
# A spreadsheet's failed formula, in any language, is no comment.
_FAILED_FORMULA = re.compile(r'\s*"?#([A-ZÄÖÜ¡¿/]{2,}0?[!?]|N/?[AVD]|N/D|NAME\?)"?\s*($|[,;\t| ])')
_SUMMARY_ROW = re.compile(
    r'[\s",;|]*(grand )?(totals?|sum|summe|gesamt|somme|mean|average|mittelwert)\b', re.IGNORECASE
)
_UNIT_IN_HEADING = re.compile(r"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|/\s*(\S+))")


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]  # lower case, with underscores, without units; empty without a header
    units: list[str]  # as given in brackets in the header, or ""
    rows: list[Row]

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the header has."""
        return next((self.names.index(name) for name in names if name in self.names), None)

    def warnings_of_unused(self, used: Iterable[int | None]) -> list[str]:
        """Of the other columns that hold numbers or flags. The rest are remarks."""
        others = [
            self.names[n] or f"column {n + 1}" if self.names else f"column {n + 1}"
            for n in sorted(set(range(self.width)) - set(used))
            if self.holds_numbers(n) or self.texts(n)[0].lower() in _FLAGS
        ]
        return [f"Of {self.path.name}, not used: {listed(others, 9)}."] * bool(others)

    def holds_numbers(self, column: int) -> bool:
        return any(map(_is_value, self.texts(column)))

    def split_by(self, column: int) -> dict[str, "Table"]:
        """The rows that share each of its texts, without that column."""
        names, units = ([*one[:column], *one[column + 1 :]] for one in (self.names, self.units))
        parts: dict[str, Table] = {}
        for line, cells in self.rows:
            part = parts.setdefault(cells[column], Table(self.path, names, units, []))
            part.rows.append((line, [*cells[:column], *cells[column + 1 :]]))
        return parts

    def transposed(self) -> "Table":
        """One row as one column."""
        ((line, cells),) = self.rows
        return Table(self.path, [], [], [(line, [cell]) for cell in cells])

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


def read_table(
    path: Path, headings: Collection[str] = (), last_heading_is_shared: bool = False
) -> Table:
    """The rows of a table. One of the `headings` marks its header; else the numbers' start does."""
    if not is_text(path) and (other := other_format(path)):
        raise other
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\N{MINUS SIGN}", "-")
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;\0")]
    while len(lines) > 1 and _SUMMARY_ROW.match(lines[-1][1]):
        lines.pop()
    content = {
        n: line for n, line in lines if line.lstrip()[0] != "#" or _FAILED_FORMULA.match(line)
    }
    if not content:
        raise InputError(path, "the file is empty", "Give a table with one row per line")
    separator = _separator(path, list(content.values()))
    split = [
        (n, _cells(line if n in content else line.lstrip("# "), separator, path))
        for n, line in lines
    ]
    rows = [(n, cells) for n, cells in split if n in content]
    first = _first_line_of_numbers(path, rows)
    header_line, header = _header([row for row in split if row[0] < first], rows[-1][1], headings)
    rows = [row for row in rows if row[0] > (header_line if header else first - 1)]
    below = next((row for row in split if row[0] > header_line), rows[0])
    if header and _holds_units(below[1]):
        units = [cell.strip("()[]-") for cell in below[1]] + [""] * len(header)
        header = [(name, unit or under) for (name, unit), under in zip(header, units, strict=False)]
        rows = [row for row in rows if row[0] > below[0]]
    widest = max(len(cells) for _, cells in rows)
    width = len(header) or widest
    may_be_decimals = separator == "," and not any("." in "".join(cells) for _, cells in rows)
    if last_heading_is_shared and widest > width and not may_be_decimals:
        header, width = header + header[-1:] * (widest - width), widest
    for n, cells in rows:
        if len(cells) > width:
            raise InputError(
                path,
                f"line {n} has {len(cells)} values under {width} headings",
                "If the commas are decimal marks, separate the columns with semicolons"
                if may_be_decimals
                else "Give each column a heading",
            )
    _check_decimal_marks(path, rows)
    padded = [(n, cells + [""] * (width - len(cells))) for n, cells in rows]
    return Table(path, [name for name, _ in header], [unit for _, unit in header], padded)


def _first_line_of_numbers(path: Path, rows: list[Row]) -> int:
    """The first row that has numbers in most of the columns where the last row has them."""
    numeric = [at for at, cell in enumerate(rows[-1][1]) if _NUMBER.fullmatch(cell)]
    if not numeric:
        cause = f"line {rows[-1][0]} holds no number, but '{' '.join(rows[-1][1])[:40]}'"
        raise InputError(path, cause, "End the table with its last row")
    return next(
        n
        for n, cells in rows
        if 2 * sum(_is_value(cell) for at, cell in enumerate(cells) if at in numeric)
        >= len(numeric)
    )


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _FAILED_FORMULA.match(cell))


def _header(
    above: list[Row], last: list[str], known: Collection[str]
) -> tuple[int, list[tuple[str, str]]]:
    """Its line, and each column's name and unit. Any other line above the numbers is a title."""
    for n, cells in reversed(above):
        header = [_heading(cell) for cell in cells]
        if any(name in known for name, _ in header) and len(cells) >= min(len(last), 2):
            return n, header
    if above and len(above[-1][1]) == len(last):
        return above[-1][0], [_heading(cell) for cell in above[-1][1]]
    return 0, []


def _holds_units(cells: list[str]) -> bool:
    """Beside those that we know, such a row may have others, like counts."""
    words = [cell.strip("()[]") for cell in cells]
    if all(_is_unit(word) or word in ("", "-") for word in words):
        return True
    return any(_is_unit(word) for word in words if len(word) > 1) and not any(map(_is_value, words))


def _is_unit(word: str) -> bool:
    return any(conversion(word, quantity) for quantity in get_args(Quantity))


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


def _check_decimal_marks(path: Path, rows: list[Row]) -> None:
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
    if stem and not unit and _is_unit(suffix):
        return stem, suffix
    return name, unit
