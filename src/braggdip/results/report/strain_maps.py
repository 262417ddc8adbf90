"""Figures of the strain inside crystals."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.results.comparison import Comparison
from braggdip.results.model import GrainMap, Result
from braggdip.results.report.canvas import new_figure, plain
from braggdip.results.report.inside import draw_cells
from braggdip.results.report.maps import slices_of
from braggdip.results.strain import FIELD_COMPONENTS, STRAIN_COMPONENTS, component_of

DIVERGING = colormaps["coolwarm"]  # whose middle is grey, so that no strain is not empty space
_NOT_AN_OUTLIER, _LEAST_REACH = 0.99, 10  # the second in 10⁻⁶, for a field of zeros


def has_strain_map(result: Result) -> bool:
    beams = result.beam_map.strain_along_beam
    return bool(np.isfinite(beams).any()) or any(g.strain_spread > 0 for g in result.grains)


def strain_map(
    source: Result | Comparison,
    component: str | None = None,
    through: Sequence[float] | None = None,
) -> Figure:
    """Three slices of the strain about each grain's mean, or of its change in a comparison.

    A scan with one beam direction gives maps over the detector: along the beam, and across it.

    Args:
        source: A result, or what `braggdip.compare` returned.
        component: "xx", "yy", "zz", "yz", "xz", "xy" or "hydrostatic". Default: the six of a
            result, or the one that changes most in a comparison, with a row for each step.
        through: The point (x, y, z) in mm where the slices cross. Default: the middle.

    Example:
        >>> plots.strain_map(result, "yy", through=(0, 1, 0)).savefig("inside.png")
    """
    if component not in (None, *FIELD_COMPONENTS):
        cure = f"Use one of {', '.join(FIELD_COMPONENTS)}"
        raise InputError(str(component), "the strain has no such component", cure)
    if isinstance(source, Comparison):
        return _changes(source, component, through)
    if not has_strain_map(source):
        return _saying("The dips show an even strain inside every grain.")
    if len(source.beam_map.cell):
        return _over_the_detector(source)
    grid = source.grain_map
    rows = {name: component_of(grid.strain, name) for name in FIELD_COMPONENTS}
    chosen = {name: rows[name] for name in ([component] if component else STRAIN_COMPONENTS)}
    return _slices(grid, chosen, through, "strain less the grain's mean (10⁻⁶)")


def reach_of(strains: Array) -> float:
    """Half the range of a colour scale for them, in 10⁻⁶."""
    sizes = 1e6 * np.abs(strains[np.abs(strains) > 0])
    reach = np.quantile(sizes, _NOT_AN_OUTLIER) if len(sizes) else 0
    return max(float(f"{reach:.2g}"), _LEAST_REACH)


def _changes(compared: Comparison, name: str | None, through: Sequence[float] | None) -> Figure:
    maps = compared.grain_maps
    if not any((np.abs(grid.strain) > 0).any() for grid in maps):
        return _saying("The dips show no change of the strain inside any grain.")
    name = name or max(
        STRAIN_COMPONENTS,
        key=lambda one: sum(np.nansum(component_of(grid.strain, one) ** 2) for grid in maps),
    )
    rows = {
        plain(f"{step}: {compared.scans[step].stem[-20:]}"): component_of(grid.strain, name)
        for step, grid in enumerate(maps, 1)
    }
    return _slices(maps[0], rows, through, f"change of {name}, less the grain's mean (10⁻⁶)")


def _slices(
    grid: GrainMap, fields: dict[str, Array], through: Sequence[float] | None, label: str
) -> Figure:
    """Several fields stand side by side, and one lies in a row."""
    count, reach = len(fields), max(map(reach_of, fields.values()))
    figure = new_figure(11, 3.4) if count == 1 else new_figure(1.5 + 2.1 * count, 6.8)
    panels = [figure.subplots(1, 3)] if count == 1 else figure.subplots(3, count).T
    for column, (name, values) in zip(panels, fields.items(), strict=True):
        slices = slices_of(grid, values, through)
        for axes, (picture, extent, texts) in zip(column, slices, strict=True):
            image = axes.imshow(
                1e6 * picture, DIVERGING, vmin=-reach, vmax=reach, origin="lower", extent=extent,
                interpolation="nearest",
            )  # fmt: skip
            axes.set(**texts)
            axes.set_title(f"{name}, {texts['title']}", size=10)
    figure.colorbar(image, ax=figure.axes, label=label, extend="both", aspect=30)
    return figure


def _over_the_detector(result: Result) -> Figure:
    """About each map's median, since an error of the wavelength scale adds to all alike."""
    beams = result.beam_map
    maps = {
        "along the beam": beams.strain_along_beam,
        "across the beam": beams.strain_across_beam,
        "along less across": beams.strain_along_beam - beams.strain_across_beam,
    }
    layers = beams.layer.max() + 1
    figure = new_figure(11, 3.3 * layers)
    for layer, row in enumerate(figure.subplots(layers, len(maps), squeeze=False)):
        rows = beams.layer == layer
        for axes, (title, values) in zip(row, maps.items(), strict=True):
            middle = np.median(values[np.isfinite(values)])
            reach = reach_of(values - middle)
            draw_cells(axes, beams, rows, 1e6 * (values - middle), (-reach, reach), DIVERGING)
            title = f"{title}, less {1e6 * middle:z.0f} (10⁻⁶)"
            axes.set_title(title if not layer else f"crystal {layer + 1} along the ray", size=10)
    return figure


def _saying(text: str) -> Figure:
    figure = new_figure(11, 1)
    figure.text(0.5, 0.5, text, ha="center")
    return figure
