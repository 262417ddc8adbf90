"""Every grain's spectra for the page, at as much detail as keeps it small."""

import math
from typing import Any

import numpy as np

from braggdip._helpers.arrays import Array, median, ratio, spread_indices
from braggdip._helpers.spilling import release
from braggdip._helpers.threads import map_in_threads
from braggdip.crystal.reflections import list_reflections
from braggdip.reduction.zoom import merge_bins
from braggdip.results.model import Result
from braggdip.results.report import curves
from braggdip.results.report.encoding import packed, rounded
from braggdip.results.report.fitted import FittedSpectra

# These keep the page small enough for a browser, and each dip in sight.
_MOST_VALUES, _FEWEST_BINS, _MOST_BINS = 12e6, 400, 4000
_RESIDUALS_IN_ALL = 50_000
_MASKED, _FINEST_STEP, _COARSEST_STEP = 255, 1 / 170, 1 / 16  # a byte spans 0 to 1.5 at least


def spectra_data(result: Result) -> dict[str, Any]:
    regions = [grain.region for grain in result.grains] or [0]
    groups = curves.repeats(result)
    count, bins = len(groups), result.patterns.transmission.shape[2]
    excess = len(regions) * count * bins / _MOST_VALUES
    merged = max(min(math.ceil(excess), bins // _FEWEST_BINS), math.ceil(bins / _MOST_BINS))
    groups = [groups[n] for n in spread_indices(count, max(int(count * merged / excess), 1))]
    firsts = [rows[0] for rows in groups]
    fitted, fine = FittedSpectra(result), 1.0 if merged > 1 else 0.3
    residuals = min(_RESIDUALS_IN_ALL // len(regions), 1000)

    def data_of(region: int) -> dict[str, Any]:
        measured, model = fitted.of(region)
        shown = curves.clearest_spectra(result, region, groups)
        errors = result.patterns.errors[region, shown[np.isfinite(measured[shown]).sum(1).argmax()]]
        noise = median(np.nan_to_num(errors, nan=1)) / merged**0.5
        release(result.patterns.errors)
        step = float(np.clip(fine * noise, _FINEST_STEP, _COARSEST_STEP))
        levels = _levels(measured[shown], merged, step)
        base = _levels(
            np.ones_like(measured[shown]) if model is None else model[shown], merged, step
        )
        rows = curves.deepest_sinusoids(result, region, curves.DRAWN_SINUSOIDS)
        wavelengths, misses = curves.dip_residuals(result, region)
        some = spread_indices(len(misses), residuals)
        return {
            "step": step,
            "noise": noise,
            # What the fit leaves is noise, which takes fewer bits than the dips do.
            "spectra": packed(np.stack([base, levels - base])),
            "d": rounded(result.sinusoids.d[rows], 4),
            "hkl": result.sinusoids.hkl[rows].tolist(),
            "residuals": rounded(np.c_[wavelengths[some], 1e3 * misses[some]], 3),
        }

    edges = result.patterns.wavelength_edges
    angles, beams = curves.smooth_path(result, 180)
    listed = (list_reflections(phase, *edges[[0, -1]].tolist()) for phase in result.phases)
    return {
        "merged": merged,
        "edges": rounded(np.r_[edges[:-1:merged], edges[-1]], 5),
        "angles": rounded(result.spectra.rotation_angle[firsts], 3),
        "beams": rounded(result.spectra.beam[firsts], 6),
        "path": {"angles": rounded(angles, 3), "beams": rounded(beams, 5)},
        "reflections": [one.hkl[: curves.MARKED_PAIRS].tolist() for one in listed],
        "regions": map_in_threads(data_of, regions, result.provenance.settings.threads),
    }


def _levels(spectra: Array, merged: int, step: float) -> Array:
    lit = merge_bins(np.isfinite(spectra.T).astype(np.float32), merged)
    means = ratio(merge_bins(np.nan_to_num(spectra.T), merged), lit)
    return np.where(lit, np.rint(means / step).clip(0, _MASKED - 1), _MASKED).astype(np.uint8).T
