"""Read the user's own regions: points in the sample, or boxes or labels on the detector."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.instrument.detector import PixelGrid
from braggdip.io.tables import Table, read_table

MAX_REGIONS = 2000  # each keeps a whole pattern in the result
_BOX_COLUMNS = "first_row", "last_row", "first_column", "last_column"
_SAME_ANGLE_DEG = 0.01  # as people round them


@dataclass(frozen=True, eq=False)
class PointRegion:
    name: str
    centre: Array  # [3] sample frame, mm
    radius: float | None  # mm


@dataclass(frozen=True, eq=False)
class BoxRegion:
    name: str
    shape: tuple[int, int]
    boxes: Array  # [box, 4] first and last row, first and last column, in raw pixels
    applies: Array  # [box, exposure]

    def mask(self, exposure: int) -> Array:
        inside = np.zeros(self.shape, bool)
        for top, bottom, left, right in self.boxes[self.applies[:, exposure]]:
            inside[top : bottom + 1, left : right + 1] = True
        return inside


@dataclass(frozen=True, eq=False)
class LabelRegion:
    name: str
    labels: Array  # [exposure, row, column], or one image for all
    value: int

    def mask(self, exposure: int) -> Array:
        return self.labels[exposure % len(self.labels)] == self.value


@dataclass(frozen=True, eq=False)
class MaskRegion:
    """One that a flow chose on the reduced scan."""

    name: str
    weights: Array  # [spectrum, binned row, binned column]


GivenRegion = PointRegion | BoxRegion | LabelRegion | MaskRegion


def read_regions(
    path: Path, pixels: PixelGrid, angles_deg: Array
) -> tuple[tuple[GivenRegion, ...], list[str]]:
    """And warnings."""
    regions: list[GivenRegion]
    warnings = []
    if path.suffix.lower() in (".npy", ".tif", ".tiff"):
        regions = _labelled(path, pixels.shape, len(angles_deg))
    elif {*"xyz"} <= {*(table := read_table(path, ("x", *_BOX_COLUMNS))).names}:
        regions = _points(table, pixels)
        warnings = table.warnings_of_unused(map(table.find, (*"xyz", "radius", "name")))
    elif all(name in table.names for name in _BOX_COLUMNS):
        regions = _boxes(table, pixels.shape, angles_deg)
        warnings = table.warnings_of_unused(map(table.find, (*_BOX_COLUMNS, "angle", "name")))
    else:
        raise InputError(
            path,
            "the header names neither points nor boxes",
            f"Head the columns x, y, z or else {', '.join(_BOX_COLUMNS)}",
        )
    if not 0 < len(regions) <= MAX_REGIONS:
        raise InputError(path, f"it has {len(regions)} regions", f"Give 1 to {MAX_REGIONS}")
    return tuple(regions), warnings


def _names(table: Table) -> list[str]:
    column = table.find("name")
    given = [""] * len(table.rows) if column is None else table.texts(column)
    return [name or f"region {n}" for n, name in enumerate(given)]


def _points(table: Table, pixels: PixelGrid) -> list[GivenRegion]:
    if not pixels.in_mm:
        raise InputError(table.path, "points need the pixel size", "Give --pixel-size")

    def millimetres(name: str) -> Array:
        return table.measured(table.names.index(name), "length", "mm", allow_nan=name == "radius")

    centres = np.stack([millimetres(name) for name in "xyz"], axis=1)
    radii = millimetres("radius") if "radius" in table.names else np.zeros(len(centres))
    reach = 10 * pixels.pitch * max(pixels.shape) + np.abs(pixels.origin).max()
    if np.abs(centres).max() > reach or (radii > reach).any():
        raise InputError(table.path, "a region lies far outside the detector's view", "Give mm")
    return [
        PointRegion(name, centre, float(radius) if radius > 0 else None)
        for name, centre, radius in zip(_names(table), centres, radii, strict=True)
    ]


def _boxes(table: Table, shape: tuple[int, int], angles_deg: Array) -> list[GivenRegion]:
    boxes = np.stack([table.numbers(table.names.index(name)) for name in _BOX_COLUMNS], axis=1)
    column = table.find("angle")
    angles = (
        np.full(len(boxes), np.nan)
        if column is None
        else table.measured(column, "angle", "deg", True)
    )
    applies = ~(np.abs(angles[:, None] - angles_deg) > _SAME_ANGLE_DEG)
    for (line, _), (top, bottom, left, right), used in zip(table.rows, boxes, applies, strict=True):
        if not (0 <= top <= bottom < shape[0] and 0 <= left <= right < shape[1]):
            raise InputError(
                table.path,
                f"the box on line {line} is not within the {shape[0]} × {shape[1]} pixels",
                "Count rows and columns from 0, with the last one included",
            )
        if not used.any():
            raise InputError(
                table.path, f"the scan lacks the angle on line {line}", "Give its angles in degrees"
            )
    names = np.array(_names(table))
    return [
        BoxRegion(str(name), shape, boxes[names == name].astype(int), applies[names == name])
        for name in dict.fromkeys(names)
    ]


def _labelled(path: Path, shape: tuple[int, int], exposures: int) -> list[GivenRegion]:
    import tifffile

    try:
        labels = np.load(path, "r") if path.suffix.lower() == ".npy" else tifffile.imread(path)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(path, f"cannot be read ({error})", "Save the labels again") from error
    if labels.shape not in (shape, (exposures, *shape)):
        raise InputError(
            path,
            f"the labels have shape {labels.shape}",
            f"Give one image of {shape}, or one for each of the {exposures} angles",
        )
    values = np.unique(labels)
    if values.dtype.kind not in "iubf" or (values != np.round(values.astype(float))).any():
        raise InputError(path, "the labels are not whole numbers", "Number the regions from 1")
    labels = np.array(labels).reshape(-1, *shape)
    return [LabelRegion(f"label {int(value)}", labels, int(value)) for value in values[values > 0]]
