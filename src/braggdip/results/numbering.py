"""The numbers by which people know the grains. In a series they outlast a grain's row."""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip._helpers.text import count_of
from braggdip.results.model import Result


def numbers_of(result: Result) -> Array:
    """[grain]. One that was built without a number goes by its row."""
    return np.array(
        [n if one.number < 0 else one.number for n, one in enumerate(result.grains)], int
    )


def in_numbers(result: Result, rows: Array) -> Array:
    """The numbers of rows in its grains, where −1 stays −1."""
    return np.r_[numbers_of(result), -1][rows]


def row_of(result: Result, number: int) -> int:
    numbers = numbers_of(result).tolist()
    if number not in numbers:
        cure = "Choose one by its number in the table of grains, which counts from 0"
        cause = f"its result has {count_of(len(numbers), 'grain')}, and no grain {number}"
        raise InputError(result.scan, cause, cure)
    return numbers.index(number)
