"""The tags and values of a CIF, read as forgivingly as files in use need.

gemmi's parser refuses a whole file for a slip in a line that nobody reads.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from braggdip._helpers.errors import InputError

_TEXT_FIELD = re.compile(r"^;(.*?)^;", re.MULTILINE | re.DOTALL)
_TOKEN = re.compile(r"""#.*|'(.*?)'(?=\s|$)|"(.*?)"(?=\s|$)|(\S+)""")
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)(?:\(\d*\))?|([+-]?\d+)/([1-9]\d*)"
)
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " "} | {
    "\N{LEFT SINGLE QUOTATION MARK}": "'", "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{LEFT DOUBLE QUOTATION MARK}": '"', "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
})  # fmt: skip
Row = dict[str, str]  # by tag; what is unknown is left out


@dataclass
class DataBlock:
    """Tags are in lower case, without their first underscore, and with `_` for `.`."""

    path: Path
    name: str
    # Tags and values: of each loop, and of each single item as a loop of one row.
    loops: list[tuple[list[str], list[str]]] = field(default_factory=list)

    def rows(self, *tags: str) -> list[Row]:
        """Of the loop that has the first of these tags, or the single items as one row."""
        for tag in tags:
            for names, values in (loop for loop in self.loops if tag in loop[0]):
                if len(names) == len(values) == 1:
                    return [_known({one[0]: its[0] for one, its in self.loops if len(its) == 1})]
                if len(values) % len(names):
                    cause = f"its loop with _{tag} has {len(values)} values for {len(names)} tags"
                    raise InputError(self.path, cause, "Complete or remove the broken row")
                starts = range(0, len(values), len(names))
                return [_known(dict(zip(names, values[at:], strict=False))) for at in starts]
        return []

    def text(self, *tags: str) -> str:
        """The first known value of any of these tags, or ""."""
        return next((value for tag in tags for value in self._values(tag)), "")

    def number(self, tag: str) -> float | None:
        """NaN if its value is no number."""
        numbers = {as_number(value) for value in self._values(tag)}
        if len(numbers) > 1:
            raise InputError(self.path, f"it gives _{tag} twice, and differently", "Keep one")
        return next(iter(numbers), None)

    def _values(self, tag: str) -> list[str]:
        found = (its[one.index(tag)] for one, its in self.loops if tag in one[: len(its)])
        return [value for value in found if value not in ("", "?", ".")]


def as_number(text: str) -> float:
    """With or without its uncertainty in brackets, or as a fraction. NaN for anything else."""
    if not (match := _NUMBER.fullmatch(text.strip().lower())):
        return float("nan")
    value = float(match[1].replace("d", "e")) if match[1] else float(match[2]) / float(match[3])
    return value if abs(value) < 1e12 else float("nan")


def read_blocks(text: str, path: Path) -> list[DataBlock]:
    blocks = [DataBlock(path, "")]
    tags: list[str] = []
    values: list[str] = []
    in_loop, line_of_tag = False, 0
    for line, word, is_bare in _words(text):
        keyword = word.lower() if is_bare else ""
        if keyword.startswith("data_"):
            blocks.append(DataBlock(path, word[5:]))
            tags, values, in_loop = [], [], False
        elif keyword == "loop_" or (keyword.startswith("_") and (values or not in_loop)):
            tags, values, in_loop = [], [], keyword == "loop_"
            blocks[-1].loops.append((tags, values))
        elif not keyword.startswith("_") and tags:
            if in_loop or not values:
                values.append(word)
                line_of_tag = line
            elif line == line_of_tag:  # several words that lack their quotes
                values[0] += f" {word}"
        if keyword.startswith("_"):
            tags.append(keyword[1:].replace(".", "_"))
    return blocks


def _words(text: str) -> Iterator[tuple[int, str, bool]]:
    """Each with a number for its line, and whether it stood without quotes."""
    line = 0
    for n, part in enumerate(_TEXT_FIELD.split(text.translate(_PLAIN))):
        if n % 2:
            yield (line := line + 1), part.strip(), False
            continue
        for words in part.split("\n"):
            line += 1
            for match in _TOKEN.finditer(words):
                if match.lastindex:
                    yield line, match[match.lastindex].strip(), match.lastindex == 3


def _known(row: Row) -> Row:
    return {tag: value for tag, value in row.items() if value not in ("", "?", ".")}
