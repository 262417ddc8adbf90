"""The readings of an ambiguous grain: the orientations that fit its dips equally well."""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip._helpers.text import count_of
from braggdip.crystal.orientation import euler_angles_of
from braggdip.crystal.phase import SAME_CELL
from braggdip.crystal.symmetry import symmetry_of
from braggdip.results.model import ReportedGrain, Result


def all_euler_angles(grain: ReportedGrain) -> Array:
    """[reading, 3] in degrees."""
    return np.array([euler_angles_of(ub, grain.phase) for ub in grain.ub_matrices])


def reading_prefixes(result: Result) -> list[str]:
    """For the names of columns and arrays: one for each reading, and at least two."""
    most = max((len(grain.ub_matrices) for grain in result.grains), default=1)
    return ["", "alternative_", *(f"further_{n}_" for n in range(1, most - 1))]


def chosen_readings(result: Result, grains: list[ReportedGrain], chosen: int | None) -> list[Array]:
    """The UB matrices for a format that has room for one. A grain with fewer gives its last."""
    counts = [len(grain.ub_matrices) for grain in grains]
    most = max(counts, default=1)
    if chosen is None and most > 1:
        ambiguous = count_of(sum(count > 1 for count in counts), "grain")
        raise InputError(
            result.scan,
            f"several orientations fit {ambiguous}, and this format has room for one",
            f"Choose with --orientation, from 0 to {most - 1}, or export all as .csv or .vti",
        )
    if not 0 <= (chosen := chosen or 0) < most:
        raise InputError(result.scan, f"it has no orientation {chosen}", f"Give 0 to {most - 1}")
    return [grain.ub_matrices[: chosen + 1][-1] for grain in grains]


def turn_to_reading(result: Result, row: int, ub: Array) -> Array:
    """The rotation that takes a grain's field to the reading of a UB matrix; NaN if none does."""
    grain, beams = result.grains[row], result.spectra.beam
    axis = np.linalg.eigh(beams.T @ beams)[1][:, 0]  # across all the beams, if any is
    for turn in (np.eye(3), 2 * np.outer(axis, axis) - np.eye(3)):
        own = turn @ grain.ub_matrix @ symmetry_of(grain.phase).laue
        if np.abs(own @ np.linalg.inv(ub) - np.eye(3)).max(axis=(1, 2)).min() < SAME_CELL:
            return turn
    return np.full((3, 3), np.nan)


def is_mirror_open(result: Result) -> bool:
    """Whether the image was read as mirrored though no setting says so.

    In the other reading the whole map is mirrored too.
    """
    table = result.alignment
    flips = np.isin(table.quantity, ("transpose", "flip_x", "flip_y"))
    return bool((table.recorded != table.used)[flips].sum() % 2)
