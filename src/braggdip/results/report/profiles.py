"""A single spectrum with the profile that was fitted to it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from braggdip._helpers.arrays import Array
from braggdip._helpers.text import direction_label
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import list_reflections
from braggdip.model.lattice import invert
from braggdip.results.model import Candidates, Regions, Result
from braggdip.results.report.canvas import ACCENT, WAVELENGTH_LABEL, new_figure, plain
from braggdip.results.report.curves import hkl_label
from braggdip.results.spectrum import IndexedFile

_LABELS_ACROSS, _ROW = 75, 0.17  # the room that a label takes on the axes
_COLOURS = "#00798c", "#b36b00"  # of two crystals' dips


class _Shown(NamedTuple):
    phase: Phase
    direction: Array
    scale: float
    correlation: float

    def __str__(self) -> str:
        return f"{self.phase.name} along {direction_label(self.direction)}"


def profile_of_file(found: IndexedFile) -> Figure:
    """If no crystal is sure, with the likeliest doubtful one, so that the eye can judge it."""
    assert found.spectrum is not None
    figure, axes = _measured(found.spectrum.axis.edges, found.spectrum.transmission, "transmission")
    title = f"{found.path.name}: no crystal"
    if drawn := found.crystals or found.doubtful[:1]:
        crystals = [_Shown(one.phase, one.direction, one.scale, one.correlation) for one in drawn]
        _add_fit(axes, found.spectrum.axis.centres, drawn[0].fitted, crystals)
        title = _title(found.path.name if found.crystals else f"{title}. Doubtful", crystals)
    axes.set_title(plain(title))
    return figure


def profile_of_region(result: Result, region: int) -> Figure:
    """Of a scan with one beam direction, the mean of a region's spectra."""
    edges, regions = result.patterns.wavelength_edges, result.regions
    spectra = np.ma.masked_invalid(result.patterns.transmission[region])
    figure, axes = _measured(edges, spectra.mean(axis=0).filled(np.nan), "transmission / baseline")
    fitted = result.profiles.transmission[np.searchsorted(result.profiles.region, region)]
    candidates = result.candidates
    second = np.flatnonzero((candidates.region == region) & candidates.accepted)[1:].tolist()
    crystals = [_shown(result, regions, region), *(_shown(result, candidates, n) for n in second)]
    _add_fit(axes, (edges[1:] + edges[:-1]) / 2, fitted, crystals)
    axes.set_title(plain(_title(f"{result.scan.name}, {regions.name[region]}", crystals)))
    return figure


def clearest_profile(result: Result) -> int | None:
    """The region whose beam direction is surest, if any has a fitted profile."""
    rows = result.profiles.region
    return int(rows[result.regions.significance[rows].argmax()]) if len(rows) else None


def _shown(result: Result, table: Regions | Candidates, n: int) -> _Shown:
    phase, direction = result.phases[table.phase[n]], table.beam_direction[n]
    return _Shown(phase, direction, table.wavelength_scale[n], table.correlation[n])


def _title(name: str, crystals: Sequence[_Shown]) -> str:
    title = f"{name}: {' and '.join(map(str, crystals))}"
    return title if crystals[1:] else f"{title}, correlation {crystals[0].correlation:.2f}"


def _measured(edges: Array, transmission: Array, label: str) -> tuple[Figure, Axes]:
    figure = new_figure(11, 4.4)
    axes = figure.add_subplot()
    axes.stairs(transmission, edges, baseline=None, color="0.35", linewidth=0.7, label="measured")
    axes.set(xlabel=WAVELENGTH_LABEL, ylabel=label, xlim=edges[[0, -1]])
    return figure, axes


def _add_fit(axes: Axes, centres: Array, fitted: Array, crystals: Sequence[_Shown]) -> None:
    axes.plot(centres, fitted, color=ACCENT, linewidth=1, label="fitted")
    shortest, longest = centres[np.isfinite(fitted)][[0, -1]].tolist()
    low, high = np.nanmin(fitted), np.nanmax(fitted)
    margin = high - low
    axes.set_xscale("log")  # on which all dips are about equally wide
    ticks = np.array(MaxNLocator(14, steps=[1, 2, 5, 10]).tick_values(shortest, longest))
    axes.set_xticks(ticks[ticks > 0], [f"{tick:g}" for tick in ticks[ticks > 0]])
    axes.minorticks_off()
    axes.set(
        xlim=(shortest, longest),
        ylim=(low - 0.1 * margin, high + (0.14 + 0.28 * len(crystals)) * margin),
    )
    for row, colour in enumerate(_COLOURS if crystals[1:] else [ACCENT]):
        marks = _mark_dips(axes, crystal := crystals[row], colour, top=1 - _ROW * row)
        marks.set_label(plain(f"dips of {crystal}") if crystals[1:] else None)
    axes.figure.legend(loc="outside lower right", ncols=4, frameon=False)


def _mark_dips(axes: Axes, crystal: _Shown, colour: str, top: float) -> LineCollection:
    """Below that share of the height. The clearest get their hkl, where there is room."""
    (shortest, longest), phase = axes.get_xlim(), crystal.phase
    listed = list_reflections(phase, shortest, longest)
    signed = invert(listed.hkl @ phase.reciprocal_basis.T) @ crystal.direction * crystal.scale
    wavelengths, hkl = np.abs(signed), listed.hkl * np.sign(signed).astype(int)[:, None]
    seen = np.flatnonzero((wavelengths > shortest) & (wavelengths < longest))
    along, room = axes.get_xaxis_transform(), np.log(longest / shortest) / _LABELS_ACROSS
    labelled: list[float] = []
    for n in seen[np.argsort(-(listed.power * listed.spacing**2)[seen], kind="stable")]:
        if all(abs(np.log(wavelengths[n] / at)) > room for at in labelled):
            labelled.append(wavelengths[n])
            axes.text(
                wavelengths[n], top - 0.04, hkl_label(hkl[n]), transform=along,
                rotation=90, ha="center", va="top", fontsize=7, color=colour,
            )  # fmt: skip
    return axes.vlines(
        wavelengths[seen], top - 0.03, top, transform=along, color=colour, linewidth=0.7
    )
