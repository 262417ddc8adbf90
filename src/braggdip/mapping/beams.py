"""For a scan with one beam direction: that direction in the crystals behind each few pixels.

The tiles' crystals say which directions to try. What those leave unexplained is searched afresh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio, unit
from braggdip._helpers.threads import map_in_threads
from braggdip.crystal.phase import Phase
from braggdip.crystal.symmetry import symmetry_of, to_sector
from braggdip.fitting.overview import Overview
from braggdip.fitting.spectra.judging import IndexedProfile, own_model
from braggdip.fitting.spectra.matching import match_spectrum
from braggdip.instrument.detector import PixelGrid
from braggdip.instrument.sampling import Sampling
from braggdip.io.spectrum import Spectrum
from braggdip.mapping.cells import Cells
from braggdip.mapping.ray_strain import RayEquations, ray_equations, solve_rays
from braggdip.model.render import render
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.reduction.reduced import Reduction
from braggdip.refine.fit import Fit, fit
from braggdip.refine.profiles import Free
from braggdip.select.evidence import evidence_for, threshold_for

_CLEAR = 14.0  # standard deviations, of a typical cell
_APART_WIDTHS = 5  # a crystal that is closer to another is its bend along the ray
_MOST_CRYSTALS, _ROUNDS, _CELLS_AT_ONCE = 3, 3, 256  # which bound the time and the memory
_MOST_SEARCHES, _PATIENCE, _UNEXPLAINED = 24, 2, 0.1  # the last of the strongest place's signal
_AROUND = np.indices((5, 5)).reshape(2, -1).T - 2  # dip widths from each known direction


@dataclass(frozen=True, eq=False)
class CellCrystal:
    cell: tuple[int, int]
    phase: Phase
    direction: Array  # [3] of the beam, in the crystal frame
    error: float  # root mean square, radians
    mosaic: float  # standard deviation, radians
    scale: float
    scale_error: float
    amount: float  # of a typical tile's dips
    equations: RayEquations
    strain: Array | None = None  # [2, 11] as `RayStrain.components` gives them, once all are fitted


@dataclass(frozen=True, eq=False)
class MappedBeams:
    grid: PixelGrid
    crystals: list[CellCrystal]  # within a cell, the clearest first


def map_beams(
    overview: Overview,
    profiles: Sequence[IndexedProfile],
    phases: Sequence[Phase],
    threads: int | None,
) -> MappedBeams:
    if not (profiles and overview.instrument.is_image):
        return MappedBeams(overview.instrument.pixels, [])
    known, cells = list(profiles), Cells.of(overview.reduction)
    trials = _trials(overview, known)
    # The noise falls with the side of a cell.
    counts = np.quantile(cells.counts[cells.counts > 0], 0.25)
    cells = cells.binned(int(np.ceil(_CLEAR / max(trials[0].clarity * np.sqrt(counts), 1))))
    crystals, left = _fitted(cells, trials, threads)
    if further := _further_crystals(overview, cells, left, trials[0], phases):
        crystals, _ = _fitted(cells, _trials(overview, known + further), threads)
    return MappedBeams(cells.grid, _with_strains(crystals) if crystals else [])


def _with_strains(crystals: Sequence[CellCrystal]) -> list[CellCrystal]:
    """And with their directions in the standard sector."""
    found = solve_rays([one.equations for one in crystals])
    beams, errors = (
        np.array([vars(one)[name] for one in crystals]) for name in ("direction", "error")
    )
    if found.outweighs_noise:
        beams = unit(beams + np.cross(beams, found.values[:, :3]))
        rotations = found.covariance[:, :3, :3]
        errors = np.sqrt(
            np.linalg.trace(rotations) - np.einsum("ni,nij,nj->n", beams, rotations, beams)
        )
    frames = np.array([to_sector(k, one.phase) for k, one in zip(beams, crystals, strict=True)])
    strains = found.components(beams, frames, np.array([one.scale for one in crystals]))
    return [
        replace(one, direction=frames[n] @ beams[n], error=errors[n], strain=strains[n])
        for n, one in enumerate(crystals)
    ]


class _Trials:
    """Places in a typical grain of one phase to start from: around each direction that is known."""

    def __init__(self, reduction: Reduction, profiles: Sequence[IndexedProfile]) -> None:
        typical = sorted(profiles, key=lambda one: one.mosaic_deg)[len(profiles) // 2]
        self.grain, _, pulse = own_model(typical)
        self.baselines, self.width = reduction.baselines, self.grain.shape.blur(pulse)
        self.weight = reduction.flux.mean(axis=0) * np.isfinite(typical.fitted)  # at counts of one
        beams = np.array([one.direction for one in profiles])
        across = np.linalg.svd(beams[:, None])[2][:, 1:]
        around = unit(beams[:, None] + self.width * _AROUND @ across).reshape(-1, 3)
        kept = np.unique(np.rint(around / self.width), axis=0, return_index=True)[1]
        sizes = np.array([[1, one.mosaic_deg, one.scale] for one in profiles])
        self.sizes = sizes[kept // len(_AROUND)] / [1, typical.mosaic_deg, typical.scale]
        self.starts = Sampling(around[kept], reduction.instrument.axis, pulse, sizes=self.sizes)
        dips = self.flattened(
            self.baselines.coarse.divided(render(self.grain, self.starts).depth, self.weight)
        )
        clarities = np.sqrt(dips**2 @ self.weight)  # in standard deviations, at counts of one
        self.filters, self.clarity = ratio(dips * self.weight, clarities[:, None]), clarities[0]

    def flattened(self, signal: Array) -> Array:
        return self.baselines.fine.divided(signal, self.weight)

    def fit(self, flattened: Array, counts: Array, starts: Array) -> Fit:
        """To spectra [n, bin] with their counts [n], each from its row of the starts."""
        sampling = self.starts.along(self.starts.beams[starts], self.sizes[starts])
        pattern = FlattenedPattern(
            sampling, flattened, np.outer(counts, self.weight), self.baselines
        )
        return fit(pattern, self.grain, Free.DIRECTION | Free.SHAPE, _ROUNDS)


def _trials(overview: Overview, profiles: Sequence[IndexedProfile]) -> list[_Trials]:
    return [
        _Trials(overview.reduction, [one for one in profiles if one.phase == phase])
        for phase in dict.fromkeys(one.phase for one in profiles)
    ]


def _fitted(
    cells: Cells, trials: Sequence[_Trials], threads: int | None
) -> tuple[list[CellCrystal], Array]:
    """The crystals, and the signal [row, column, bin] that they leave."""
    left = np.zeros_like(cells.signal)
    lit = np.argwhere(cells.counts > 0)
    threshold = threshold_for(len(lit) * sum(len(one.filters) for one in trials))

    def fit_some(some: Array) -> list[CellCrystal]:
        at = tuple(some.T)
        crystals, left[at] = _peeled(some, cells.signal[at], cells.counts[at], trials, threshold)
        return crystals

    parts = np.array_split(lit, 1 + len(lit) // _CELLS_AT_ONCE)
    return [one for part in map_in_threads(fit_some, parts, threads) for one in part], left


def _peeled(
    places: Array, signal: Array, counts: Array, trials: Sequence[_Trials], threshold: float
) -> tuple[list[CellCrystal], Array]:
    """Take the clearest crystal out of each spectrum, and again while that succeeds."""
    whole, active = trials[0].flattened(signal), np.arange(len(signal))
    left = whole.copy()
    found: list[list[CellCrystal]] = [[] for _ in signal]
    for _ in range(_MOST_CRYSTALS):
        scores = [left[active] @ one.filters.T * np.sqrt(counts[active, None]) for one in trials]
        best = np.array([one.max(axis=1) for one in scores])
        again = []
        for n, model in enumerate(trials):
            chosen = (best.argmax(axis=0) == n) & (best[n] > threshold)
            if not len(rows := active[chosen]):
                continue
            fitted = model.fit(left[rows], counts[rows], scores[n][chosen].argmax(axis=1))
            real = evidence_for(fitted, whole[rows] - left[rows]).significance > threshold
            for k, crystal in _crystals_of(fitted, places[rows], real).items():
                if _is_another(crystal, found[row := rows[k]], model.width):
                    found[row].append(crystal)
                    left[row] = fitted.overlay.residual[k]
                    again.append(row)
        if not len(active := np.array(again, int)):
            break
    return [crystal for crystals in found for crystal in crystals], left


def _crystals_of(fitted: Fit, places: Array, wanted: Array) -> dict[int, CellCrystal]:
    grain, sampling, descent = fitted.grain, fitted.pattern.sampling, fitted.descent
    assert descent
    assert sampling.sizes is not None
    _, mosaics, scales = (sampling.sizes * [1, grain.shape.mosaic, grain.dilation]).T
    amounts = fitted.overlay.coverage.by_spectrum
    errors, scale_errors = descent.error_of("rotation_1", "rotation_2"), descent.error_of("scale")
    equations = ray_equations(fitted)
    return {
        k: CellCrystal(
            tuple(places[k].tolist()), grain.phase, sampling.beams[k],
            errors[k], mosaics[k], scales[k], scale_errors[k], amounts[k], equations[k],
        )
        for k in np.flatnonzero(wanted).tolist()
    }  # fmt: skip


def _is_another(crystal: CellCrystal, before: Sequence[CellCrystal], width: float) -> bool:
    images = symmetry_of(crystal.phase).rotations @ crystal.direction
    return all(
        one.phase != crystal.phase
        or np.abs(images @ one.direction).max() < np.cos(_APART_WIDTHS * max(width, one.mosaic))
        for one in before
    )


def _further_crystals(
    overview: Overview, cells: Cells, left: Array, model: _Trials, phases: Sequence[Phase]
) -> list[IndexedProfile]:
    """Search the places where the most is left, until that fails."""

    def power_of(signal: Array) -> Array:
        flat = model.flattened(signal.reshape(-1, signal.shape[-1])).reshape(signal.shape)
        return ndimage.uniform_filter((flat[..., 1:] * flat[..., :-1]) @ model.weight[1:], 3)

    power, least = power_of(left), _UNEXPLAINED * power_of(cells.signal).max()
    rows, columns = np.indices(power.shape)
    found: list[IndexedProfile] = []
    failures = 0
    while power.max() > least and failures < _PATIENCE and len(found) < _MOST_SEARCHES:
        row, column = np.unravel_index(power.argmax(), power.shape)
        distance = np.hypot(rows - row, columns - column)
        counts = cells.counts * (distance < max(1.5, len(power) / 24))
        signal = np.tensordot(counts, left, 2) / counts.sum()
        errors = ratio(np.ones(1), np.sqrt(counts.sum() * overview.reduction.flux.mean(axis=0)))
        spectrum = Spectrum.on_bins(
            model.starts.axis, np.where(errors > 0, 1 - signal, np.nan), errors
        )
        crystal = match_spectrum(spectrum, phases, found, seeks_two=False).crystal
        power[distance < max(3, len(power) / 8)] = 0
        found += [crystal] if crystal else []
        failures = 0 if crystal else failures + 1
    return found
