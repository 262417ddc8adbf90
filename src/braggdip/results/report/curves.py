"""A region's sinusoids as curves over its pattern."""

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip.crystal.reflections import list_reflections
from braggdip.instrument.goniometer import rotation_terms
from braggdip.instrument.wavelengths import edges_from_centres
from braggdip.io.nexus.motors import JITTER
from braggdip.model.lattice import invert
from braggdip.results.model import Result
from braggdip.results.numbering import row_of

MARKED_PAIRS, DRAWN_SINUSOIDS = 150, 20  # more would hide the pattern beneath
_SAME_BEAM = np.radians(0.5)  # beyond what a loose stage slips by


def region_of(result: Result, grain: int | None) -> int:
    """The grain's region or, with no grain named, the first one's."""
    if grain is None:
        return result.grains[0].region if result.grains else 0
    return result.grains[row_of(result, grain)].region


def rows_of(regions: Array, region: int) -> slice:
    """A region's rows in a table that is sorted by region."""
    return slice(*np.searchsorted(regions, [region, region + 1]))


def deepest_sinusoids(result: Result, region: int, most: int) -> Array:
    """Rows in `result.sinusoids`."""
    rows, curves = rows_of(result.dips.region, region), rows_of(result.sinusoids.region, region)
    of_dip, depth = result.dips.sinusoid[rows], result.dips.depth[rows]
    total = np.bincount(
        of_dip[of_dip >= 0] - curves.start, depth[of_dip >= 0], curves.stop - curves.start
    )
    return curves.start + np.argsort(-total, kind="stable")[:most]


def smooth_path(result: Result, points: int) -> tuple[Array, Array]:
    """Closely spaced angles and their beams; the measured ones if they share no axis."""
    angles, beams = result.spectra.rotation_angle, result.spectra.beam
    fine = np.linspace(angles.min(), angles.max(), points)
    terms, fit = rotation_terms(angles), np.linalg.lstsq(rotation_terms(angles), beams)[0]
    if np.linalg.matrix_rank(terms) == 3 and np.abs(terms @ fit - beams).max() < 1e-4:
        return fine, rotation_terms(fine) @ fit
    return np.sort(angles), beams[np.argsort(angles)]


def dip_residuals(result: Result, region: int) -> tuple[Array, Array]:
    """Wavelengths and their misses, in Å: against the grain's lattice, or else each sinusoid."""
    rows = rows_of(result.dips.region, region)
    fitted = result.dips.sinusoid[rows] >= 0
    curves, wavelengths = result.dips.sinusoid[rows][fitted], result.dips.wavelength[rows][fitted]
    beams = result.spectra.beam[result.dips.spectrum[rows][fitted]]
    return wavelengths, wavelengths - np.vecdot(beams, predicted_d(result, region, curves))


def predicted_d(result: Result, region: int, curves: Array) -> Array:
    grain = result.regions.grain[region]
    if grain < 0 or result.grains[grain].region != region:
        return result.sinusoids.d[curves]
    return invert(result.sinusoids.hkl[curves] @ result.grains[grain].ub_matrix.T)


def predicted_dips(result: Result, region: int, spectrum: int) -> tuple[Array, Array]:
    """Wavelengths, descending, and hkl of the clearest dips that the region's grain predicts."""
    if result.regions.grain[region] < 0:
        return np.zeros(0), np.zeros((0, 3), int)
    grain = result.grains[result.regions.grain[region]]
    shortest, longest = result.patterns.wavelength_edges[[0, -1]].tolist()
    hkl = list_reflections(grain.phase, shortest, longest).hkl[:MARKED_PAIRS]
    hkl = np.r_[hkl, -hkl]
    wavelengths = invert(hkl @ grain.ub_matrix.T) @ result.spectra.beam[spectrum]
    seen = np.flatnonzero((wavelengths > shortest) & (wavelengths < longest))
    seen = seen[np.argsort(-wavelengths[seen])]
    return wavelengths[seen], hkl[seen]


def repeats(result: Result) -> list[Array]:
    """The spectra in order of angle, in groups that differ by a shift at most."""
    angles, beams, groups = result.spectra.rotation_angle, result.spectra.beam, []
    order = np.argsort(angles, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(angles[order]) > JITTER) + 1):
        while len(rows):
            apart = np.linalg.norm(beams[rows] - beams[rows[0]], axis=1) > _SAME_BEAM
            groups.append(rows[~apart])
            rows = rows[apart]
    return groups


def clearest_spectra(result: Result, region: int, groups: list[Array]) -> Array:
    """One of each group. At some of a lift's heights the region is out of view."""
    weights = ratio(np.ones(1), result.patterns.errors[region] ** 2).sum(axis=1)
    return np.array([rows[weights[rows].argmax()] for rows in groups])


def pattern_image(result: Result, region: int, rows: int) -> tuple[Array, Array, Array]:
    """Angle edges, even wavelength edges, and the depth [angle, row] in order of angle."""
    spectra = clearest_spectra(result, region, repeats(result))
    angles, first = np.unique(result.spectra.rotation_angle[spectra], return_index=True)
    edges = result.patterns.wavelength_edges
    even = np.linspace(edges[0], edges[-1], min(rows, len(edges) - 1) + 1)
    depth = np.nan_to_num(1 - result.patterns.transmission[region, spectra[first]])
    integral = np.c_[np.zeros(len(depth)), np.cumsum(depth * np.diff(edges), axis=1)]
    averaged = np.diff([np.interp(even, edges, row) for row in integral]) / np.diff(even)
    return (
        edges_from_centres(angles) if len(angles) > 1 else np.add(angles, [-0.5, 0.5]),
        even,
        averaged,
    )


def hkl_label(hkl: Array) -> str:
    return " ".join(map(str, hkl)).replace("-", "−") if hkl.any() else ""
