"""The report: one HTML page that needs no network."""

from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from braggdip._helpers.files import check_output, write_text
from braggdip.results.model import Result
from braggdip.results.replacing import REPORT
from braggdip.results.report.tables import (
    DIRECTION_HEADINGS,
    GRAIN_HEADINGS,
    REJECTED_HEADINGS,
    alignment_rows,
    direction_rows,
    grain_rows,
    rejected_rows,
)
from braggdip.results.templates import page_file, render

_SCRIPTS = "drawing.js", "spectra.js", "maps.js", "radiographs.js", "page.js"


def write_report(result: Result, path: str | Path) -> None:
    """Write a result as one self-contained HTML page.

    Args:
        result: What to show.
        path: The page to write.

    Example:
        >>> braggdip.write_report(result, "report.html")
    """
    from braggdip.results.report.evidence import what_the_data_show

    check_output(Path(path), [file.path for file in result.provenance.inputs], REPORT)
    directions = direction_rows(result)
    with threadpool_limits(1, "blas"):
        data = _data(result)
    page = render(
        "page.html",
        result=result,
        headings=GRAIN_HEADINGS,
        rows=grain_rows(result),
        direction_headings=DIRECTION_HEADINGS,
        directions=directions,
        rejected_headings=REJECTED_HEADINGS,
        rejected=rejected_rows(result),
        evidence=None if result.grains or directions else what_the_data_show(result),
        alignment=alignment_rows(result),
        stiffnesses={grain.phase.name: grain.stiffness_source for grain in result.grains},
        figures=_figures(result),
        style=page_file("page.css"),
        script="\n".join(map(page_file, _SCRIPTS)),
        data=data,
    )
    write_text(Path(path), page)


def _data(result: Result) -> dict[str, Any]:
    from braggdip.results.report import grain_data
    from braggdip.results.report.spectra_data import spectra_data

    return {
        "grains": grain_data.grains_data(result),
        "colourings": list(grain_data.colourings(result).items()) if result.grains else [],
        "map": grain_data.map_data(result),
        "poles": grain_data.poles_data(result),
        "radiographs": grain_data.radiographs_data(result),
        "spectra": None if len(result.profiles.region) else spectra_data(result),
    }


def _figures(result: Result) -> dict[str, str]:
    from braggdip.results.report import inside, maps, profiles, strain_maps
    from braggdip.results.report.canvas import data_uri

    figures = {}
    if (region := profiles.clearest_profile(result)) is not None:
        figures["Fitted profile"] = profiles.profile_of_region(result, region)
    if np.isfinite(result.regions.beam_direction + result.regions.position).any():
        figures["Grain map"] = maps.grain_map(result)
    if inside.has_local_orientation(result):
        figures["Inside the grains"] = inside.local_orientation(result)
    if strain_maps.has_strain_map(result):
        figures["Strain inside the grains"] = strain_maps.strain_map(result)
    if any(np.isfinite(grain.strain).any() for grain in result.grains):
        figures["Strain"] = maps.strain(result)
    return {title: data_uri(figure, 100) for title, figure in figures.items()}
