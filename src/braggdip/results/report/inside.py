"""Figures of how the lattice turns inside crystals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from braggdip._helpers.arrays import Array, unit
from braggdip.crystal.symmetry import symmetry_of
from braggdip.results.model import BeamMap, Result
from braggdip.results.report.canvas import new_figure
from braggdip.results.report.maps import ipf_colours, slices_of

_NOT_AN_OUTLIER, _ONE_CRYSTAL_DEG = 0.99, 4  # so that strays do not set a colour scale


def has_local_orientation(result: Result) -> bool:
    return bool(len(result.beam_map.cell)) or any(g.orientation_spread > 0 for g in result.grains)


def local_orientation(result: Result) -> Figure:
    """The three middle slices of the lattice's turn, its size, and its change from voxel to voxel.

    For a scan with one beam direction: maps over the detector of that direction, the mosaic spread
    and the wavelength scale, with a row for each crystal along the rays.

    Args:
        result: The result.

    Example:
        >>> plots.local_orientation(result).savefig("turns.png")
    """
    if len(result.beam_map.cell):
        return _beam_maps(result)
    grid, figure = result.grain_map, new_figure(11, 8.4)
    if not has_local_orientation(result):
        figure.set_figheight(1)
        figure.text(0.5, 0.5, "The dips show no bend inside any grain.", ha="center")
        return figure
    panels = figure.subplots(3, 3)
    reach = _largest(grid.misorientation)
    colours = np.nan_to_num(0.5 + grid.rotation / (2 * reach), nan=1).clip(0, 1)
    for axes, (picture, extent, labels) in zip(panels[0], slices_of(grid, colours), strict=True):
        axes.imshow(picture, origin="lower", extent=extent, interpolation="nearest")
        axes.set(**labels)
    figure.suptitle(
        f"Top: red, green and blue span turns of ±{reach:.2f}° about x, y and z", size=10
    )
    maps = {
        "from the grain's mean (°)": grid.misorientation,
        "from the neighbours, KAM (°)": grid.kernel_misorientation,
    }
    for row, (title, values) in zip(panels[1:], maps.items(), strict=True):
        for axes, (picture, extent, labels) in zip(row, slices_of(grid, values), strict=True):
            image = axes.imshow(
                picture, origin="lower", extent=extent, vmin=0, vmax=_largest(values)
            )
            axes.set(**labels | {"title": ""})
        figure.colorbar(image, ax=row, label=title)
    return figure


def _largest(values: Array) -> float:
    return max(float(np.nanquantile(values, _NOT_AN_OUTLIER)), 1e-3)


def _beam_maps(result: Result) -> Figure:
    beams = result.beam_map
    layers = beams.layer.max() + 1
    figure = new_figure(13, 3.1 * layers)
    colours = np.zeros((len(beams.cell), 3))
    for n in np.unique(beams.phase):
        ours = beams.phase == n
        colours[ours] = ipf_colours(beams.beam_direction[ours], result.phases[n])
    maps = {
        "beam in the crystal": colours,
        "from its crystal's mean (°)": _from_own_mean(result),
        "mosaic spread (°)": beams.mosaic_spread,
        "λ scale − 1 (10⁻³), uncalibrated": 1e3 * (beams.wavelength_scale - 1),
    }
    for layer, row in enumerate(figure.subplots(layers, len(maps), squeeze=False)):
        for axes, (title, values) in zip(row, maps.items(), strict=True):
            draw_cells(axes, beams, beams.layer == layer, values)
            axes.set_title(title if not layer else f"crystal {layer + 1} along the ray", size=10)
    return figure


def _from_own_mean(result: Result) -> Array:
    """Degrees from the mean of all the directions that are near enough to be one crystal's."""
    beams, angles = result.beam_map, np.full(len(result.beam_map.cell), np.nan)
    while len(left := np.flatnonzero(np.isnan(angles))):
        first = left[len(left) // 2]
        left = left[beams.phase[left] == beams.phase[first]]
        rotations = symmetry_of(result.phases[beams.phase[first]]).rotations
        images = beams.beam_direction[left] @ np.r_[rotations, -rotations]
        cosines = images @ beams.beam_direction[first]
        near = cosines.max(axis=0) > np.cos(np.radians(_ONE_CRYSTAL_DEG))
        own = images[cosines.argmax(axis=0), np.arange(len(left))][near]
        angles[left[near]] = np.degrees(np.arccos((own @ unit(own.mean(axis=0))).clip(max=1)))
    return angles


def draw_cells(
    axes: Axes,
    beams: BeamMap,
    rows: Array,
    values: Array,
    limits: tuple[float, float] | None = None,
    colours: Colormap | None = None,
) -> None:
    """Some rows' values or colours, each in its square of the detector."""
    cells = beams.cell - beams.cell.min(axis=0)
    picture = np.full(
        (*cells.max(axis=0) + 1, *values.shape[1:]), np.nan if values.ndim == 1 else 1.0
    )
    picture[tuple(cells[rows].T)] = values[rows]
    x, y = np.indices(picture.shape[:2])[::-1]
    in_mm = np.isfinite(beams.position).all() and np.ptp(cells, axis=0).all()
    if in_mm:
        to_laboratory = np.linalg.lstsq(np.c_[cells, np.ones(len(cells))], beams.position)[0]
        x, y = np.moveaxis(np.stack([y, x, np.ones(x.shape)], axis=-1) @ to_laboratory, -1, 0)
    low, high = limits or np.quantile(values[rows], [1 - _NOT_AN_OUTLIER, _NOT_AN_OUTLIER])
    mesh = axes.pcolormesh(x, y, picture, shading="nearest", vmin=low, vmax=high, cmap=colours)
    axes.set(aspect=1, xlabel="x (mm)" if in_mm else "column", ylabel="y (mm)" if in_mm else "row")
    if values.ndim == 1:
        axes.figure.colorbar(mesh, ax=axes, shrink=0.8)
