"""Read the text files that people type or save, and write text that stays text."""

import csv
import difflib
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from braggdip._helpers.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20  # a larger file is data, given by mistake
# Code pages differ only in names and comments, never in a number or a key.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "cp1252", "latin_1"]


class Remark(NamedTuple):
    """A warning or, if any beamline gives the like and the user need do nothing, a note."""

    text: str
    is_routine: bool = False


def read_text(path: Path) -> str:
    """The file's text with plain line ends, whichever encoding an editor chose."""
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(path, "the file is over 64 MB", "Check that it is the file you meant")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(
            path, f"cannot read the file ({error.strerror})", "Check the path and its permissions"
        ) from error
    return decoded(raw).replace("\r\n", "\n").replace("\r", "\n")


def decoded(raw: bytes) -> str:
    return str(
        charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf).best()
    )


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` is most likely a slip for."""
    by_lower_case = {name.lower(): name for name in known}
    matches = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    return by_lower_case[matches[0]] if matches else None


def printable(text: str) -> str:
    """On one line, and with no character that a terminal would obey."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def direction_label(direction: Iterable[float], digits: int = 4) -> str:
    return f"[{' '.join(f'{component:z.{digits}f}' for component in direction)}]"


def csv_text(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([headings, *([_cell(value) for value in row] for row in rows)])
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.9g}"
    text = "" if value is None else str(value)
    # A spreadsheet would run such text as a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def count_of(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few, and how many more there are."""
    names = [str(item) for item in items]
    names = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
