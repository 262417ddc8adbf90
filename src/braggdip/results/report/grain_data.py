"""For the page: each grain's numbers, colours and poles, the map, and the radiographs."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, Normalize, hsv_to_rgb, to_hex
from scipy import ndimage

from braggdip._helpers.arrays import SIGMAS_PER_MEDIAN, Array, spread_indices
from braggdip.crystal.orientation import orientation_of
from braggdip.results.model import ReportedGrain, Result
from braggdip.results.numbering import numbers_of
from braggdip.results.readings import all_euler_angles
from braggdip.results.report import maps
from braggdip.results.report.canvas import data_uri
from braggdip.results.report.encoding import decimals_for, packed, rounded, with_error
from braggdip.results.report.strain_maps import DIVERGING, reach_of
from braggdip.results.strain import (
    FIELD_COMPONENTS,
    component_of,
    of_voxels,
    stress_about_mean,
    von_mises,
    von_mises_stress,
)

_VIEWS, _MOST_VOXELS = 12, 4e6  # which keeps the page to a few megabytes
_NOT_AN_OUTLIER, _UNKNOWN = 0.99, "#bbbbbb"
_LEVELS = 65  # of a colour scale: odd, so that zero has one. The next stands for unknown
_NUMBER_SHADES = np.array([(0.65, 0.95), (0.9, 0.7), (0.35, 0.98)])  # saturation and value


def grains_data(result: Result) -> list[dict[str, Any]]:
    neighbours: dict[int, list[tuple[int, str]]] = defaultdict(list)
    table = result.neighbours
    for row in np.argsort(-table.area, kind="stable"):
        one, other = table.grains[row].tolist()
        error = np.hypot(*(result.grains[n].orientation_errors for n in (one, other)))
        text = with_error(table.misorientation[row], error) + " Σ3" * int(table.sigma3[row])
        neighbours[one].append((other, text))
        neighbours[other].append((one, text))
    return [
        {
            "number": number,
            "phase": result.phases.index(grain.phase),
            "ub": rounded(grain.ub_matrix, 7),
            "ambiguous": grain.ambiguous,
            "position": rounded(grain.position, 3),
            "numbers": grain_numbers(grain),
            "neighbours": neighbours[n],
        }
        for n, (number, grain) in enumerate(
            zip(numbers_of(result).tolist(), result.grains, strict=True)
        )
    ]


def grain_numbers(grain: ReportedGrain) -> dict[str, list[list[str]]]:
    """Rows of text, by the id of their table."""
    turn, decimals = grain.orientation_errors, decimals_for(np.radians(grain.orientation_errors))

    def tensor(values: Array, errors: Array) -> list[list[str]]:
        return [list(map(with_error, *row)) for row in zip(values, errors, strict=True)]

    mean = with_error(1e6 * grain.hydrostatic_strain, 1e6 * grain.hydrostatic_strain_errors)
    return {
        "euler": [[with_error(angle, turn) for angle in own] for own in all_euler_angles(grain)],
        "matrix": [
            [f"{value:z.{decimals}f}" for value in row]
            for orientation in orientation_of(grain.ub_matrices, grain.phase)
            for row in orientation
        ],
        "cell": [
            list(map(with_error, grain.cell_lengths, grain.cell_lengths_errors)),
            list(map(with_error, grain.cell_angles, grain.cell_angles_errors)),
        ],
        "strain": tensor(1e6 * grain.deviatoric_strain, 1e6 * grain.deviatoric_strain_errors),
        "hydrostatic": [[mean + ", uncalibrated" * (not grain.hydrostatic_calibrated)]],
        "stress": tensor(grain.stress, grain.stress_errors),
        "deviatoric-stress": tensor(grain.deviatoric_stress, grain.deviatoric_stress_errors),
        "von-mises": [[with_error(grain.von_mises_stress, grain.von_mises_stress_errors)]],
    }


def colourings(result: Result) -> dict[str, dict[str, Any]]:
    """By name: each grain's colour, and a key. A `field` colours the map voxel by voxel."""
    grains, grid = result.grains, result.grain_map
    ways: dict[str, dict[str, Any]] = {"grain": {"colours": _distinct(numbers_of(result))}}
    key = data_uri(maps.colour_keys(result), 100)
    for axis in "xyz":
        colours = list(map(to_hex, maps.grain_colours(result.grains, axis)))
        ways[f"inverse pole figure along {axis}"] = {"colours": colours, "picture": key}
    of_phase = dict(zip(result.phases, _distinct(np.arange(len(result.phases))), strict=True))
    ways["phase"] = {
        "colours": [of_phase[grain.phase] for grain in grains],
        "names": [(phase.name, colour) for phase, colour in of_phase.items()],
    }
    equivalent = np.array([von_mises(grain.deviatoric_strain) for grain in grains])
    ways["strain, von Mises"] = _scaled(1e6 * equivalent, "× 10⁻⁶")
    spreads = np.array([grain.orientation_spread for grain in grains])
    turns = grid.misorientation if (spreads > 0).any() else None
    ways["local misorientation"] = _scaled(spreads, "° from the grain's mean", turns)
    is_uneven = any(grain.strain_spread > 0 for grain in grains)
    if np.isfinite(stresses := np.array([grain.von_mises_stress for grain in grains])).any():
        field = None
        if is_uneven:
            field = of_voxels(result, "deviatoric_stress") + stress_about_mean(result)
            field = von_mises_stress(field)
        ways["stress, von Mises"] = _scaled(stresses, "MPa", field)
    if is_uneven:
        fields = {name: component_of(grid.strain, name) for name in FIELD_COMPONENTS}
        reach, unit = max(map(reach_of, fields.values())), "× 10⁻⁶, less the grain's mean"
        for name, values in fields.items():
            scale = _shaded(np.zeros(len(grains)), unit, 1e6 * values, (-reach, reach), DIVERGING)
            ways[f"strain inside, {name}"] = scale
    return ways


def _distinct(numbers: Array) -> list[str]:
    """Hues by the golden ratio, which keeps any run of them apart, in three shades."""
    hues, shades = (0.58 + 0.381966 * numbers) % 1, numbers // 5 % 3
    return list(map(to_hex, hsv_to_rgb(np.c_[hues, _NUMBER_SHADES[shades]])))


def _scaled(values: Array, unit: str, field: Array | None = None) -> dict[str, Any]:
    pool = np.r_[values, [] if field is None else field[field > 0]]
    pool = pool[np.isfinite(pool)]
    highest = float(f"{np.quantile(pool, _NOT_AN_OUTLIER):.2g}") if len(pool) else 0.0
    return _shaded(values, unit, field, (0, highest or 0.1), colormaps["viridis"])


def _shaded(
    values: Array, unit: str, field: Array | None, limits: tuple[float, float], colours: Colormap
) -> dict[str, Any]:
    """From each grain's value, and any `field` [z, y, x]."""
    share = Normalize(*limits)
    way = {
        "colours": [_UNKNOWN if np.isnan(v) else to_hex(colours(share(v))) for v in values],
        "scale": list(map(to_hex, colours(np.linspace(0, 1, _LEVELS)))),
        "lowest": limits[0],
        "highest": limits[1],
        "unit": unit,
    }
    if field is None or not field.size:
        return way
    levels = np.rint(np.interp(_thinned(field), limits, (0, _LEVELS - 1)))
    return way | {"field": packed(np.nan_to_num(levels, nan=_LEVELS).astype(np.uint8), False)}


def map_data(result: Result) -> dict[str, Any] | None:
    grid = result.grain_map
    if not grid.grain.size:
        return None
    labels = _thinned(grid.grain)
    return {
        "labels": packed((labels + 1).astype("<u2"), False),
        "unclaimed": packed(_thinned(grid.unclaimed).astype(np.uint8), False),
        "unclaimedColour": maps.UNCLAIMED,
        "shape": labels.shape[::-1],
        "origin": [grid.x[0], grid.y[0], grid.z[0]],
        "voxel": (grid.x[1] - grid.x[0]) * _stride(grid.grain),
    }


def _stride(volume: Array) -> int:
    return int(np.ceil(np.cbrt(volume.size / _MOST_VOXELS)))


def _thinned(volume: Array) -> Array:
    return volume[(slice(None, None, _stride(volume)),) * 3]


def poles_data(result: Result) -> list[dict[str, Any]]:
    return [
        {"title": title, "grains": rows, "points": rounded(points, 3)}
        for phase in dict.fromkeys(grain.phase for grain in result.grains)
        for title, rows, points in maps.poles_of(result.grains, phase)
    ]


def radiographs_data(result: Result) -> dict[str, Any] | None:
    """A few views. The dip power that is left has the scale of all the dip power."""
    images = result.radiographs
    if min(images.transmission.shape[1:]) < 4:
        return None
    order = np.argsort(result.spectra.rotation_angle, kind="stable")
    views = order[spread_indices(len(order), _VIEWS)]
    through = np.nan_to_num(images.transmission[views], nan=1)
    whole, left = (
        ndimage.gaussian_filter(power[views], (0, 0.7, 0.7))
        for power in (images.dip_power, images.unexplained)
    )
    # Noise must not be stretched to look like signal.
    noise = SIGMAS_PER_MEDIAN * np.median(np.abs(left - np.median(left)))
    brightest = max(np.quantile(whole, 0.995), 10 * noise, 1e-12)
    darkest = min(float(np.quantile(through, 0.005)), 0.95)
    shares = (1 - through) / (1 - darkest), whole / brightest, left / brightest
    return {
        "images": packed(np.rint(255 * np.clip(shares, 0, 1)).astype(np.uint8)),
        "shape": through.shape[1:],
        "darkest": round(darkest, 2),
        "angles": rounded(result.spectra.rotation_angle[views], 3),
        "projections": rounded(result.spectra.projection[views], 5),
    }
