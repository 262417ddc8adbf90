"""A result and a grain as a notebook shows them: a table and a picture."""

from matplotlib.figure import Figure

from braggdip.results.model import ReportedGrain, Result
from braggdip.results.report import maps, patterns, profiles, tables
from braggdip.results.report.canvas import data_uri
from braggdip.results.report.encoding import with_error
from braggdip.results.report.grain_data import grain_numbers
from braggdip.results.templates import render

_MOST_ROWS = 20
_LABELS = {
    "euler": "Euler angles (°)", "cell": "cell (Å, °)", "strain": "deviatoric strain × 10⁶",
    "hydrostatic": "hydrostatic strain × 10⁶", "stress": "stress (MPa)",
    "deviatoric-stress": "deviatoric stress (MPa)",
}  # fmt: skip


def html_of(shown: Result | ReportedGrain) -> str:
    return _result_html(shown) if isinstance(shown, Result) else _grain_html(shown)


def _result_html(result: Result) -> str:
    headings, rows = (
        (tables.GRAIN_HEADINGS, tables.grain_lines(result))
        if result.grains
        else (tables.DIRECTION_HEADINGS, tables.direction_rows(result))
    )
    figure, shown = _picture_of(result)
    return render(
        "notebook.html",
        title=f"{result.scan.name}: {result.verdict}",
        warnings=result.warnings,
        notes=result.notes,
        headings=headings,
        rows=rows[:_MOST_ROWS],
        more=len(rows[_MOST_ROWS:]),
        picture=data_uri(figure),
        shown=shown,
    )


def _picture_of(result: Result) -> tuple[Figure, str]:
    if result.grain_map.grain.size:
        return maps.grain_map(result), "Slices of the grain map"
    if (region := profiles.clearest_profile(result)) is not None:
        return profiles.profile_of_region(result, region), "The measured and the fitted profile"
    return patterns.pattern(result), "The dips over angle and wavelength"


def _grain_html(grain: ReportedGrain) -> str:
    numbers = grain_numbers(grain)
    blocks = {label: numbers[name] for name, label in _LABELS.items()} | {
        "centre (mm)": [list(map(with_error, grain.position, grain.position_errors))],
        "volume (mm³)": [[with_error(grain.volume, grain.volume_errors)]],
        "mosaic spread (°)": [[f"{grain.mosaic_spread:.2f}"]],
    }
    doubts = {
        f"{len(grain.ub_matrices)} orientations fit equally well.": grain.ambiguous,
        "It left the field of view, so its volume is not known.": grain.leaves_view,
    }
    return render(
        "notebook.html",
        title=f"Grain {grain.number} of {grain.phase.name}",
        warnings=[text for text, holds in doubts.items() if holds],
        blocks=blocks,
        picture=data_uri(maps.pole_figures_of([grain])),
        shown="Its poles, seen down the sample's y axis",
    )
