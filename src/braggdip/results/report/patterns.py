"""Figures of one region: its pattern, a spectrum, and the residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from braggdip._helpers.arrays import Array
from braggdip.crystal.reflections import list_reflections
from braggdip.instrument.goniometer import beams_in_sample, tilted_turntable
from braggdip.model.lattice import invert
from braggdip.planning.plan import Plan
from braggdip.planning.precision import typical_grains
from braggdip.results.model import Result
from braggdip.results.numbering import numbers_of
from braggdip.results.report import curves
from braggdip.results.report.canvas import ACCENT, ANGLE_LABEL, WAVELENGTH_LABEL, new_figure, plain
from braggdip.results.report.fitted import FittedSpectra
from braggdip.results.report.profiles import clearest_profile, profile_of_region

_LABELS, _ROWS = 30, 400  # as many as the figure has room and pixels for


def pattern(result: Result, grain: int | None = None) -> Figure:
    """A grain's (φ, λ) pattern with its deepest fitted sinusoids, labelled by hkl.

    Args:
        result: The result.
        grain: Its number. Default: the first, or the whole sample if there is none.

    Example:
        >>> plots.pattern(result, grain=2).savefig("pattern.png")
    """
    region = curves.region_of(result, grain)
    figure = new_figure(9, 5.2)
    axes = figure.add_subplot()
    angle_edges, wavelength_edges, depth = curves.pattern_image(result, region, _ROWS)
    noise = 1.05 * np.median(np.abs(np.diff(depth)))  # which alone must stay pale
    deepest = max(float(np.quantile(depth, 0.997)), 8 * noise, 1e-3)
    image = axes.pcolorfast(
        angle_edges, wavelength_edges, depth.T, cmap="gray_r", vmin=0, vmax=deepest
    )
    figure.colorbar(image, label="depth of the dips", pad=0.01)
    angles, beams = curves.smooth_path(result, 240)
    rows = curves.deepest_sinusoids(result, region, curves.DRAWN_SINUSOIDS)
    labels = [curves.hkl_label(hkl) for hkl in result.sinusoids.hkl[rows]]
    band = wavelength_edges[0], wavelength_edges[-1]
    _draw_sinusoids(axes, angles, beams @ result.sinusoids.d[rows].T, labels, band)
    axes.set(xlim=angle_edges[[0, -1]], title=_title(result, region))
    return figure


def spectrum(result: Result, grain: int | None = None, index: int = 0) -> Figure:
    """One spectrum of a grain, with the fitted profile.

    For a scan with one beam direction it shows the clearest region, with its fitted profile.

    Args:
        result: The result.
        grain: Its number. Default: the first.
        index: The row in `result.spectra`.

    Example:
        >>> plots.spectrum(result, grain=2, index=5).savefig("spectrum.png")
    """
    if grain is None and (clearest := clearest_profile(result)) is not None:
        return profile_of_region(result, clearest)
    region = curves.region_of(result, grain)
    figure = new_figure(9, 3.6)
    axes = figure.add_subplot()
    edges, (measured, fitted) = result.patterns.wavelength_edges, FittedSpectra(result).of(region)
    axes.stairs(measured[index], edges, baseline=None, color="0.3", linewidth=0.7)
    if fitted is not None:
        axes.plot((edges[1:] + edges[:-1]) / 2, fitted[index], color=ACCENT, linewidth=0.8)
    wavelengths, hkl = curves.predicted_dips(result, region, index)
    axes.vlines(
        wavelengths, 0.93, 1, transform=axes.get_xaxis_transform(), color=ACCENT, linewidth=0.7
    )
    last = np.inf
    for wavelength, indices in zip(wavelengths, hkl, strict=True):
        if last - wavelength > np.ptp(edges) / (2 * _LABELS):
            axes.text(
                wavelength, 0.92, curves.hkl_label(indices), transform=axes.get_xaxis_transform(),
                rotation=90, ha="center", va="top", fontsize=7, color=ACCENT,
            )  # fmt: skip
            last = wavelength
    title = f"{_title(result, region)} at {result.spectra.rotation_angle[index]:g}°"
    axes.set(xlabel=WAVELENGTH_LABEL, ylabel="transmission", xlim=edges[[0, -1]], title=title)
    axes.margins(y=0.3)
    return figure


def residuals(result: Result, grain: int | None = None) -> Figure:
    """How far a grain's dips lie from where its refined lattice puts them.

    Args:
        result: The result.
        grain: Its number. Default: the first.

    Example:
        >>> plots.residuals(result, grain=2).savefig("residuals.png")
    """
    region = curves.region_of(result, grain)
    figure = new_figure(9, 3)
    axes = figure.add_subplot()
    wavelengths, misses = curves.dip_residuals(result, region)
    axes.axhline(0, color="0.6", linewidth=0.7)
    axes.plot(wavelengths, 1e3 * misses, ".", color="0.15", markersize=2)
    axes.set(
        xlabel=WAVELENGTH_LABEL, ylabel="observed − calculated (mÅ)", title=_title(result, region)
    )
    return figure


def expected_pattern(plan: Plan) -> Figure:
    """The clearest sinusoids of one random grain, with the planned angles marked.

    Args:
        plan: From `braggdip.plan_scan` or `braggdip.continue_scan`.

    Example:
        >>> plots.expected_pattern(braggdip.continue_scan(result)).savefig("plan.png")
    """
    figure = new_figure(9, 5.2)
    axes = figure.add_subplot()
    _, ub = typical_grains(plan.phase)[0]
    hkl = list_reflections(plan.phase, *plan.band).hkl[: curves.DRAWN_SINUSOIDS]
    hkl = np.r_[hkl, -hkl]
    angles = np.linspace(min(plan.angles_deg.min(), 0), max(plan.angles_deg.max(), 360), 361)
    wavelengths = beams_in_sample(tilted_turntable(angles, plan.tilt_deg)) @ invert(hkl @ ub.T).T
    axes.vlines(plan.angles_deg, *plan.band, color="0.85", linewidth=0.7)
    _draw_sinusoids(axes, angles, wavelengths, [curves.hkl_label(one) for one in hkl], plan.band)
    title = f"A grain of {plain(plan.phase.name)} with the axis tilted by {plan.tilt_deg:g}°"
    axes.set(xlim=angles[[0, -1]], title=title)
    return figure


def _draw_sinusoids(
    axes: Axes, angles: Array, wavelengths: Array, labels: list[str], band: tuple[float, float]
) -> None:
    axes.plot(angles, wavelengths, color=ACCENT, linewidth=0.6, alpha=0.8)
    margin = 0.04 * (band[1] - band[0])
    inner = np.abs(angles - angles.mean()) <= 0.46 * np.ptp(angles)
    free, box = np.ones(wavelengths.shape, bool), (0.06 * np.ptp(angles), margin)
    for n, (curve, label) in enumerate(zip(wavelengths.T, labels, strict=True)):
        shown = inner & free[:, n] & (curve > band[0] + margin) & (curve < band[1] - margin)
        if shown.any():
            top = np.where(shown, curve, 0).argmax()
            beside = np.abs(angles - angles[top])[:, None] > box[0]
            free &= beside | (np.abs(wavelengths - curve[top]) > box[1])
            axes.annotate(
                label, (angles[top], curve[top]), (0, 2), textcoords="offset points",
                ha="center", va="bottom", fontsize=8, color=ACCENT,
            )  # fmt: skip
    axes.set(xlabel=ANGLE_LABEL, ylabel=WAVELENGTH_LABEL, ylim=band)


def _title(result: Result, region: int) -> str:
    grain = result.regions.grain[region]
    name = (
        result.regions.name[region]
        if grain < 0
        else f"grain {numbers_of(result)[grain]}, {result.grains[grain].phase.name}"
    )
    return plain(f"{result.scan.name}: {name}")
