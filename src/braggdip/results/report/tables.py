"""The grain table as people read it, for the terminal, the artifact and the page."""

import math
from itertools import zip_longest

import numpy as np

from braggdip._helpers.text import direction_label
from braggdip.crystal.orientation import euler_angles_of
from braggdip.results.model import Candidates, Regions, Result
from braggdip.results.numbering import numbers_of
from braggdip.results.readings import all_euler_angles

GRAIN_HEADINGS = (
    "grain", "phase", "φ₁ (°)", "Φ (°)", "φ₂ (°)", "± (°)", "x (mm)", "y (mm)", "z (mm)",
    "volume (mm³)", "± (mm³)", "mosaic (°)", "spread (°)", "complete", "residual (mÅ)",
)  # fmt: skip
NARROW = slice(9)  # the columns that an artifact or an 80-column terminal has room for
DIRECTION_HEADINGS = (
    "region", "phase", "beam in the crystal", "± (°)", "mosaic (°)", "λ scale", "correlation",
    "next best",
)  # fmt: skip
REJECTED_HEADINGS = (
    "phase", "φ₁ (°)", "Φ (°)", "φ₂ (°)", "x (mm)", "y (mm)", "z (mm)", "significance", "reason",
)  # fmt: skip


def rejected_rows(result: Result) -> list[list[str]]:
    table = result.rejected
    return [
        [
            phase.name,
            *(f"{angle:.2f}" for angle in euler_angles_of(table.ub_matrix[n], phase)),
            *(_known(value, ".2f") for value in table.position[n]),
            _known(table.significance[n], ".1f"),
            str(table.reason[n]),
        ]
        for n, phase in enumerate(result.phases[row] for row in table.phase)
    ]


def direction_rows(result: Result) -> list[list[str]]:
    """Of a scan with one beam direction. A star marks a region whose next best fits as well."""
    regions, candidates = result.regions, result.candidates
    stated = np.flatnonzero(np.isfinite(regions.beam_direction_errors)).tolist()
    is_second = candidates.accepted & (np.diff(candidates.region, prepend=-1) == 0)
    # Among many regions with a crystal, the others' doubts are only clutter.
    further = np.flatnonzero(is_second | (~candidates.accepted & (len(stated) < 2))).tolist()
    rows = [
        (n, "*" * int(regions.ambiguous[n]), _direction_cells(result, regions, n)) for n in stated
    ]
    for n in further:
        mark = ", second" if is_second[n] else ", doubtful"
        rows.append((int(candidates.region[n]), mark, _direction_cells(result, candidates, n)))
    rows.sort(key=lambda row: row[0])
    return [[f"{regions.name[region]}{mark}", *cells] for region, mark, cells in rows]


def _direction_cells(result: Result, table: Regions | Candidates, n: int) -> list[str]:
    return [
        result.phases[table.phase[n]].name,
        direction_label(table.beam_direction[n]),
        f"{table.beam_direction_errors[n]:.3f}",
        _known(table.mosaic_spread[n], ".2f"),
        _known(table.wavelength_scale[n], ".4f"),
        _known(table.correlation[n], ".2f"),
        _known(table.rival_correlation[n], ".2f"),
    ]


def grain_rows(result: Result) -> list[list[str]]:
    """After a grain's number, a star marks it as ambiguous, and a dagger as leaving the view.

    Each of its angles has one line for each orientation that fits.
    """
    return [
        [
            f"{n}{'*' * grain.ambiguous}{'†' * grain.leaves_view}",
            grain.phase.name,
            *("\n".join(f"{angle:.3f}" for angle in own) for own in all_euler_angles(grain).T),
            f"{grain.orientation_errors:.4f}",
            *(_known(place, ".2f") for place in grain.position),
            _known(grain.volume, ".3g"),
            _known(grain.volume_errors, ".2g"),
            f"{grain.mosaic_spread:.2f}",
            _known(grain.orientation_spread, ".2f"),
            f"{grain.completeness:.0%}",
            f"{1e3 * grain.residual:.2f}",
        ]
        for n, grain in zip(numbers_of(result), result.grains, strict=True)
    ]


def grain_lines(result: Result) -> list[list[str]]:
    """The same with one line to a row, for a table whose cells hold no more."""
    return [
        list(line)
        for row in grain_rows(result)
        for line in zip_longest(*(cell.split("\n") for cell in row), fillvalue="")
    ]


def alignment_rows(result: Result) -> list[list[str]]:
    """Quantity, unit, recorded, refined and used."""
    table = result.alignment
    return [
        [
            name,
            unit,
            _known(recorded, "z.6g"),
            _known(refined, "z.6g") + ("" if math.isnan(error) else f" ± {error:.2g}"),
            _known(used, "z.6g"),
        ]
        for name, unit, recorded, refined, error, used in zip(*vars(table).values(), strict=True)
    ]


def _known(value: float, form: str) -> str:
    return "–" if math.isnan(value) else format(value, form)
