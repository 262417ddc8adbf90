"""Figures of all grains: map slices, pole figures and strain."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from braggdip._helpers.arrays import Array, unit
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import list_reflections
from braggdip.crystal.symmetry import family_leaders, symmetry_of
from braggdip.results.model import GrainMap, ReportedGrain, Result
from braggdip.results.numbering import numbers_of
from braggdip.results.report.canvas import new_figure, plain
from braggdip.results.report.curves import hkl_label
from braggdip.results.strain import STRAIN_COMPONENTS

UNCLAIMED = "#404040"
_POLE_FAMILIES = 3  # a row of the figure


def grain_map(result: Result, direction: str | None = "y") -> Figure:
    """The three middle slices of the grain map or, for a scan with one beam direction, its tiles.

    Args:
        result: The result.
        direction: The sample axis, "x", "y" or "z", whose inverse pole figure gives the colours.
            None colours the grains by their number, which is quicker.

    Example:
        >>> plots.grain_map(result, direction="z").savefig("map.png")
    """
    figure = new_figure(11, 3.6)
    tiles = np.flatnonzero(
        np.isfinite(result.regions.beam_direction[:, 0] + result.regions.position[:, 0])
    )
    if not result.grain_map.grain.size and not len(tiles):
        figure.text(0.5, 0.5, "There is no grain map.", ha="center")
        return figure
    keys = [phase for n, phase in enumerate(result.phases) if n in result.regions.phase]
    keys = keys if direction or len(tiles) else []
    views = 1 if len(tiles) else 3
    panels = figure.subplots(
        1, views + len(keys), squeeze=False, width_ratios=[1] * views + [0.6] * len(keys)
    )[0]
    if len(tiles):
        _draw_tiles(panels[0], result, tiles)
    else:
        _draw_slices(panels[:3], result, direction)
    for axes, phase in zip(panels[views:], keys, strict=True):
        _draw_key(axes, phase, "the beam" if len(tiles) else f"sample {direction}")
    return figure


def pole_figures(result: Result) -> Figure:
    """For each phase, the poles of its three clearest families, seen down the sample's y axis.

    Rings are the poles of all the orientations that fit an ambiguous grain.

    Args:
        result: The result.

    Example:
        >>> plots.pole_figures(result).savefig("poles.pdf")
    """
    return pole_figures_of(result.grains)


def pole_figures_of(grains: Sequence[ReportedGrain]) -> Figure:
    phases = list(dict.fromkeys(grain.phase for grain in grains))
    figure, colours = new_figure(9, 3.2 * max(len(phases), 1)), grain_colours(grains, "y")
    for row, phase in enumerate(phases):
        for column, (title, rows, points) in enumerate(poles_of(grains, phase)):
            axes = figure.add_subplot(
                len(phases), _POLE_FAMILIES, row * _POLE_FAMILIES + column + 1
            )
            size = float(np.clip(600 / len(rows), 3, 30))
            each = colours[rows].repeat(points.shape[1], axis=0)
            z, x = points.reshape(-1, 2).T
            is_open = np.repeat([grains[n].ambiguous for n in rows], points.shape[1])
            sure = ~is_open
            axes.scatter(z[sure], x[sure], size, each[sure], edgecolors="0.3", linewidths=0.2)
            axes.scatter(z[is_open], x[is_open], size, "none", edgecolors=each[is_open])
            axes.add_patch(Circle((0, 0), 1, fill=False, color="0.3"))
            axes.text(1.04, 0, "z", va="center")
            axes.text(0, 1.04, "x", ha="center")
            axes.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect=1, title=plain(title))
            axes.set_axis_off()
    return figure


def poles_of(
    grains: Sequence[ReportedGrain], phase: Phase
) -> Iterator[tuple[str, list[int], Array]]:
    """For each family: its title, each orientation's grain, and its poles [n, pole, (z, x)]."""
    from braggdip.crystal.orix_bridge import stereographic

    rows = [n for n, one in enumerate(grains) if one.phase == phase for _ in one.ub_matrices]
    ubs = np.concatenate([one.ub_matrices for one in grains if one.phase == phase])
    hkl = list_reflections(phase, min(phase.cell[:3]) / 2, np.inf).hkl[:60]
    for family in hkl[family_leaders(hkl, phase, friedel=True)][:_POLE_FAMILIES]:
        images = np.rint(symmetry_of(phase).laue @ family).astype(int)
        members = np.array(sorted({max(tuple(one), tuple(-one)) for one in images}))
        points = stereographic(unit(members @ ubs.mT).reshape(-1, 3)[:, [2, 0, 1]])
        yield f"{phase.name} {{{hkl_label(members[-1])}}}", rows, points.reshape(len(rows), -1, 2)


def grain_colours(grains: Sequence[ReportedGrain], direction: str) -> Array:
    """[grain, 3] of the inverse pole figure along a sample axis."""
    colours, axis = np.zeros((len(grains), 3)), "xyz".index(direction)
    for phase in dict.fromkeys(grain.phase for grain in grains):
        rows = [n for n, grain in enumerate(grains) if grain.phase == phase]
        colours[rows] = ipf_colours(np.array([grains[n].orientation[axis] for n in rows]), phase)
    return colours


def colour_keys(result: Result) -> Figure:
    phases = list(dict.fromkeys(grain.phase for grain in result.grains))
    figure = new_figure(1.9 * len(phases), 1.5)
    for axes, phase in zip(figure.subplots(1, len(phases), squeeze=False)[0], phases, strict=True):
        _draw_key(axes, phase, "")
    return figure


def strain(result: Result) -> Figure:
    """Each grain's deviatoric and hydrostatic strain, with their standard deviations.

    Args:
        result: The result.

    Example:
        >>> plots.strain(result).savefig("strain.png")
    """
    figure, grains = new_figure(11, 4.4), result.grains
    values, errors = (
        np.reshape([getattr(grain, name) for grain in grains], (-1, 3, 3))
        for name in ("deviatoric_strain", "deviatoric_strain_errors")
    )
    grid, first, numbers = figure.add_gridspec(2, 4), None, numbers_of(result)
    for n, (name, (i, j)) in enumerate(STRAIN_COMPONENTS.items()):
        axes = figure.add_subplot(grid[divmod(n, 3)], sharey=first)
        _draw_strain(axes, numbers, values[:, i, j], errors[:, i, j], f"deviatoric {name}")
        first = first or axes
    means = np.reshape(
        [(g.hydrostatic_strain, g.hydrostatic_strain_precision) for g in grains], (-1, 2)
    )
    title = f"hydrostatic, all ± {1e6 * result.quality.scale_error:.0f}"
    _draw_strain(figure.add_subplot(grid[:, 3]), numbers, means[:, 0], means[:, 1], title)
    figure.supxlabel("grain", fontsize=10)
    figure.supylabel("strain × 10⁶", fontsize=10)
    return figure


def _draw_strain(axes: Axes, numbers: Array, values: Array, errors: Array, title: str) -> None:
    axes.axhline(0, color="0.6", linewidth=0.7)
    axes.errorbar(numbers, 1e6 * values, 1e6 * errors, fmt=".", color="0.15", linewidth=0.6)
    axes.set_title(title, fontsize=10)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def _draw_slices(panels: Any, result: Result, direction: str | None) -> None:
    grid = result.grain_map
    if direction:
        colours = grain_colours(result.grains, direction)
    else:
        colours = colormaps["tab20"](numbers_of(result) * 7 % 20)[:, :3]
    colours = np.r_[colours, [to_rgb(UNCLAIMED), (1, 1, 1)]]  # labels −2 and −1 pick the last
    slices = slices_of(grid, np.where(grid.unclaimed, -2, grid.grain))
    for axes, (labels, extent, texts) in zip(panels, slices, strict=True):
        picture = colours[labels]
        picture[1:][labels[1:] != labels[:-1]] *= 0.6
        picture[:, 1:][labels[:, 1:] != labels[:, :-1]] *= 0.6
        axes.imshow(picture, origin="lower", extent=extent, interpolation="nearest")
        axes.set(**texts)
    if grid.unclaimed.any():
        note = f"Dark grey: the {result.quality.unclaimed:.1%} of the sample that no grain claims"
        panels[0].figure.supxlabel(note, fontsize=9)


def slices_of(
    grid: GrainMap, values: Array, through: Sequence[float] | None = None
) -> Iterator[tuple[Array, Any, dict[str, str]]]:
    """Across z, y and x: a picture of values [z, y, x, ...], its extent, and its axes' texts.

    They cross nearest to a point (x, y, z), or in the middle.
    """
    half = (grid.x[1] - grid.x[0]) / 2
    for dimension, normal in enumerate("zyx"):
        up, across = (name for name in "zyx" if name != normal)
        middle = values.shape[dimension] // 2
        if through is not None:
            middle = np.abs(getattr(grid, normal) - through[2 - dimension]).argmin()
        picture = values.take(middle, dimension)
        if normal == "x":  # keep y upright
            picture, up, across = picture.swapaxes(0, 1), across, up
        (left, *_, right), (bottom, *_, top) = getattr(grid, across), getattr(grid, up)
        title = f"{normal} = {getattr(grid, normal)[middle]:z.2f} mm"
        texts = {"xlabel": f"{across} (mm)", "ylabel": f"{up} (mm)", "title": title}
        yield picture, (left - half, right + half, bottom - half, top + half), texts


def _draw_tiles(axes: Axes, result: Result, tiles: Array) -> None:
    regions = result.regions
    across = [n for n in range(3) if n != np.abs(result.spectra.beam[0]).argmax()]
    for n, phase in enumerate(result.phases):
        if len(rows := tiles[regions.phase[tiles] == n]):
            colours = ipf_colours(regions.beam_direction[rows], phase)
            x, y = regions.position[rows][:, across].T
            axes.scatter(x, y, 60, colours, edgecolors="0.3", linewidths=0.3)
    axes.set(xlabel=f"{'xyz'[across[0]]} (mm)", ylabel=f"{'xyz'[across[1]]} (mm)", aspect=1)


def ipf_colours(in_crystal: Array, phase: Phase) -> Array:
    from braggdip.crystal.orix_bridge import direction_colours, stock_laue_group

    group, frame = stock_laue_group(phase)
    return direction_colours(in_crystal @ frame.T, group)


def _draw_key(axes: Axes, phase: Phase, direction: str) -> None:
    from braggdip.crystal.orix_bridge import colour_key

    picture, extent, corners = colour_key(phase)
    axes.imshow(picture, origin="lower", extent=extent)
    for (x, y), indices in corners:
        axes.annotate(
            f"[{hkl_label(indices)}]",
            (x, y),
            ha="center",
            va="top" if y < 0.01 else "bottom",
            fontsize=8,
        )
    axes.set_title(plain(phase.name) + (direction and f"\nalong {direction}"), fontsize=9, pad=14)
    axes.set_axis_off()
