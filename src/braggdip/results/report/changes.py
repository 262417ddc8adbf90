"""A comparison as a table and as a figure."""

import numpy as np
from matplotlib.figure import Figure

from braggdip._helpers.text import csv_text
from braggdip.results.comparison import Change, Comparison
from braggdip.results.report.canvas import new_figure, plain
from braggdip.results.report.encoding import with_error
from braggdip.results.strain import STRAIN_COMPONENTS, von_mises

HEADINGS = (
    "step", "grain", "there", "turned (°)", "hydrostatic (10⁻⁶)", "von Mises (10⁻⁶)",
    "inside (10⁻⁶)",
)  # fmt: skip
_MOST_LABELLED = 10  # as many as there are colours


def change_rows(comparison: Comparison) -> list[list[object]]:
    return [
        [
            one.step,
            _number(comparison, 0, one.grain),
            _number(comparison, one.step, one.match) if one.match >= 0 else "missing",
            with_error(float(np.linalg.norm(one.rotation)), one.rotation_errors),
            with_error(1e6 * one.hydrostatic_strain, 1e6 * one.hydrostatic_strain_errors),
            with_error(
                1e6 * von_mises(one.deviatoric_strain),
                1e6 * von_mises(one.deviatoric_strain_errors) / 5**0.5,
            ),
            "–" if np.isnan(one.strain_spread) else f"{1e6 * one.strain_spread:.0f}",
        ]
        for one in comparison.changes
    ]


def changes_csv(comparison: Comparison) -> str:
    headings = [
        "step", "scan", "grain", "match", "rotation_deg", "rotation_error_deg",
        *(f"rotation_{axis}_deg" for axis in "xyz"), "hydrostatic", "hydrostatic_error",
        *(f"deviatoric_{kind}{name}" for kind in ("", "error_") for name in STRAIN_COMPONENTS),
        "strain_spread",
    ]  # fmt: skip
    rows = [
        [
            one.step, comparison.scans[one.step].name, _number(comparison, 0, one.grain),
            _number(comparison, one.step, one.match) if one.match >= 0 else None,
            np.linalg.norm(one.rotation),
            one.rotation_errors, *one.rotation, one.hydrostatic_strain,
            one.hydrostatic_strain_errors,
            *(one.deviatoric_strain[at] for at in STRAIN_COMPONENTS.values()),
            *(one.deviatoric_strain_errors[at] for at in STRAIN_COMPONENTS.values()),
            one.strain_spread,
        ]
        for one in comparison.changes
    ]  # fmt: skip
    return csv_text(headings, rows)


def changes(comparison: Comparison) -> Figure:
    """Each grain's rotation and strain since the first scan of a `braggdip.compare`.

    Args:
        comparison: What that returned.

    Example:
        >>> plots.changes(braggdip.compare(["result.nxs", result])).savefig("steps.png")
    """
    figure, steps = new_figure(12, 6), len(comparison.scans)
    titles = (
        "rotation (°)",
        "hydrostatic × 10⁶",
        *(f"deviatoric {name} × 10⁶" for name in STRAIN_COMPONENTS),
    )
    table = np.reshape(
        [_plotted(one) for one in comparison.changes], (steps - 1, -1, len(titles), 2)
    )
    table = np.r_[np.zeros_like(table[:1]), table]
    panels, grains = figure.subplots(2, 4, sharex=True).ravel(), table.shape[1]
    for axes, title, panel in zip(panels, titles, table.transpose(2, 1, 3, 0), strict=True):
        if grains > _MOST_LABELLED:
            axes.plot(panel[:, 0].T, ".-", color="0.2", alpha=0.3, linewidth=0.5, markersize=3)
        for row, (values, errors) in enumerate(panel if grains <= _MOST_LABELLED else []):
            label = f"grain {_number(comparison, 0, row)}"
            axes.errorbar(range(steps), values, errors, fmt=".-", linewidth=0.8, label=label)
        axes.set_title(title, fontsize=10)
        names = [plain(f"{n}: {scan.stem[-20:]}") for n, scan in enumerate(comparison.scans)]
        axes.set_xticks(range(steps), names, rotation=30, ha="right", fontsize=8)
    if grains <= _MOST_LABELLED:
        figure.legend(
            *panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False
        )
    return figure


def _number(comparison: Comparison, step: int, row: int) -> int:
    return int(comparison.numbers[step][row]) if comparison.numbers else row


def _plotted(one: Change) -> list[tuple[float, float]]:
    strains = [(one.hydrostatic_strain, one.hydrostatic_strain_errors)] + [
        (one.deviatoric_strain[at], one.deviatoric_strain_errors[at])
        for at in STRAIN_COMPONENTS.values()
    ]
    turn = float(np.linalg.norm(one.rotation)), one.rotation_errors
    return [turn, *((1e6 * value, 1e6 * error) for value, error in strains)]
