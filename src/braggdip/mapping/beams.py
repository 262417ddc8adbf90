"""For a scan with one beam direction: that direction in the crystals behind each few pixels.

The tiles' crystals say which directions to try. What those leave unexplained is searched afresh.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio, unit
from braggdip._helpers.threads import map_in_threads
from braggdip.crystal.phase import Phase
from braggdip.crystal.symmetry import in_sector, symmetry_of
from braggdip.fitting.spectra.batch import BatchModel, CellStates
from braggdip.fitting.spectra.judging import IndexedProfile, own_model
from braggdip.fitting.spectra.matching import match_spectrum
from braggdip.fitting.spectra.profile_fit import ProfileModel
from braggdip.instrument.detector import PixelGrid
from braggdip.io.spectrum import Spectrum
from braggdip.mapping.cells import Cells
from braggdip.search.overview import Overview

_CLEAR, _SIGNIFICANT = 14.0, 6.5  # standard deviations: of a typical cell, and of any
_LEAST_SHARE = 0.25  # of the signal that a cell has left, since any direction fits a little of it
_FAINTEST = 0.15  # of the cell's first crystal, which no model takes out wholly
_APART_WIDTHS = 5  # a crystal that is closer to another is its bend along the ray
_MOST_CRYSTALS, _ROUNDS, _CELLS_AT_ONCE = 3, 3, 256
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
    cells = cells.binned(int(np.ceil(_CLEAR / trials[0].clarity(cells))))
    crystals, left = _fitted(cells, trials, threads)
    if further := _further_crystals(overview, cells, left, trials[0].model, phases):
        crystals, _ = _fitted(cells, _trials(overview, known + further), threads)
    return MappedBeams(cells.grid, crystals)


@dataclass(frozen=True, eq=False)
class _Trials:
    """Crystals of one phase to start from."""

    model: BatchModel
    starts: CellStates
    filters: Array  # [start, bin] that give standard deviations, at counts of one

    def clarity(self, cells: Cells) -> float:
        """The standard deviations by which a typical cell shows a crystal that fills it."""
        dips = self.model.drawn(self.starts.select(np.arange(1)))[0]
        counts = np.quantile(cells.counts[cells.counts > 0], 0.25)
        return max(float(np.sqrt(counts * dips**2 @ self.model.weight)), 1.0)


def _trials(overview: Overview, profiles: Sequence[IndexedProfile]) -> list[_Trials]:
    reduction, trials = overview.reduction, []
    for phase in dict.fromkeys(one.phase for one in profiles):
        ours = sorted(
            (one for one in profiles if one.phase == phase), key=lambda one: one.mosaic_deg
        )
        typical = ours[len(ours) // 2]
        weight = reduction.flux.mean(axis=0) * np.isfinite(typical.fitted)
        model = BatchModel(
            own_model(typical), reduction.instrument.axis, reduction.baselines, weight
        )
        starts = _starts([own_model(one) for one in ours], own_model(typical), model.width)
        dips = model.drawn(starts)
        filters = ratio(dips * weight, np.sqrt(dips**2 @ weight)[:, None])
        trials.append(_Trials(model, starts, filters))
    return trials


def _starts(known: Sequence[ProfileModel], typical: ProfileModel, width: float) -> CellStates:
    beams = np.array([one.beam for one in known])
    around = unit(beams[:, None] + width * _AROUND @ np.linalg.svd(beams[:, None])[2][:, 1:])
    around = around.reshape(-1, 3)
    kept = np.unique(np.rint(around / width), axis=0, return_index=True)[1]
    scales = np.array([one.scale for one in known])
    sizes = np.array([[1, one.shape.mosaic / typical.shape.mosaic] for one in known])
    return CellStates(around[kept], scales[kept // len(_AROUND)], sizes[kept // len(_AROUND)])


def _fitted(
    cells: Cells, trials: Sequence[_Trials], threads: int | None
) -> tuple[list[CellCrystal], Array]:
    """The crystals, and the signal [row, column, bin] that they leave."""
    left = np.zeros_like(cells.signal)
    lit = np.argwhere(cells.counts > 0)

    def fit_some(some: Array) -> list[CellCrystal]:
        at = tuple(some.T)
        crystals, left[at] = _peeled(some, cells.signal[at], cells.counts[at], trials)
        return crystals

    parts = np.array_split(lit, 1 + len(lit) // _CELLS_AT_ONCE)
    return [one for part in map_in_threads(fit_some, parts, threads) for one in part], left


def _peeled(
    places: Array, signal: Array, counts: Array, trials: Sequence[_Trials]
) -> tuple[list[CellCrystal], Array]:
    """Take the clearest crystal out of each spectrum, and again while that succeeds."""
    left, active = trials[0].model.flattened(signal), np.arange(len(signal))
    found: list[list[CellCrystal]] = [[] for _ in signal]
    for _ in range(_MOST_CRYSTALS):
        scores = [left[active] @ one.filters.T * np.sqrt(counts[active, None]) for one in trials]
        best = np.array([one.max(axis=1) for one in scores])
        again = []
        for n, (model, starts) in enumerate((one.model, one.starts) for one in trials):
            chosen = (best.argmax(axis=0) == n) & (best[n] > _SIGNIFICANT - 1)
            if not len(rows := active[chosen]):
                continue
            start = starts.select(scores[n][chosen].argmax(axis=1))
            fit = model.fit(left[rows], counts[rows], start, _ROUNDS)
            gain, power = (
                counts[rows] * (one**2 @ model.weight) for one in (fit.fitted, left[rows])
            )
            real = gain > np.maximum(_SIGNIFICANT**2, _LEAST_SHARE * (power - model.bins))
            for k, row in zip(np.flatnonzero(real).tolist(), rows[real].tolist(), strict=True):
                profile, (error, scale_error) = model.profile, fit.errors[k].tolist()
                phase = profile.reflections.phase
                crystal = CellCrystal(
                    tuple(places[row].tolist()), phase, in_sector(fit.crystals.beams[k], phase),
                    error, profile.shape.mosaic * fit.crystals.sizes[k, 1],
                    fit.crystals.scales[k], scale_error, fit.amounts[k],
                )  # fmt: skip
                if _is_another(crystal, found[row], model.width):
                    found[row].append(crystal)
                    left[row] -= fit.fitted[k]
                    again.append(row)
        if not len(active := np.array(again, int)):
            break
    return [crystal for crystals in found for crystal in crystals], left


def _is_another(crystal: CellCrystal, before: Sequence[CellCrystal], width: float) -> bool:
    images = symmetry_of(crystal.phase).rotations @ crystal.direction
    return all(
        crystal.amount > _FAINTEST * one.amount
        and (
            one.phase != crystal.phase
            or np.abs(images @ one.direction).max() < np.cos(_APART_WIDTHS * max(width, one.mosaic))
        )
        for one in before
    )


def _further_crystals(
    overview: Overview, cells: Cells, left: Array, model: BatchModel, phases: Sequence[Phase]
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
        spectrum = Spectrum.on_bins(model.axis, np.where(errors > 0, 1 - signal, np.nan), errors)
        crystal = match_spectrum(spectrum, phases, found, seeks_two=False).crystal
        power[distance < max(3, len(power) / 8)] = 0
        found += [crystal] if crystal else []
        failures = 0 if crystal else failures + 1
    return found
