"""Refine the time offset, the tilt and each exposure's pose together with the grains.

Of the axis's direction, dips feel only its angle to the beam. Of a pose, they feel only where the
beam points in the sample.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.alignment import tuning
from braggdip.alignment.equations import (
    BEND,
    COMMON,
    SHIFT,
    TILT,
    GrainEquations,
    NormalEquations,
    first_pose,
    unknowns,
)
from braggdip.alignment.uncertainty import mean_square_error
from braggdip.crystal.orientation import rotations_of
from braggdip.fitting.region import Region
from braggdip.instrument.goniometer import as_pose, beam_tilt_by_axis
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.sampling import NEARLY_FLAT, Sampling
from braggdip.model.grain import Grain
from braggdip.refine.fit import Fit
from braggdip.refine.locate import LocatedDips

_SPREADS = np.array([0.1, 0.01, 10.0])  # of shift, bend and tilt; they hold only what is open
_BETTER_FIT = 0.02  # relative, of the dips' residuals
_LOOSEST_TILT = np.radians(0.3)  # beyond it the dips would not have been located
_SLIP_SPREAD = 0.1  # radians; it too holds only what is open
_PLACE_ERROR_PIXELS = 0.25  # between the middle of a grain's footprint and that of its dips


@dataclass(frozen=True, eq=False)
class Geometry:
    """What the dips say of the instrument. `instrument` has only the significant corrections."""

    instrument: Instrument
    references: list[Region]  # refined on it
    refined: Array  # [3] shift, bend and tilt, used or not
    errors: Array  # [3] NaN where one was held
    scatter_deg: float  # standard deviation of the poses about each axis, used or not
    uncertainty: Array  # [unknown, unknown] mean square error of `instrument`
    beam_tilts: Array  # [spectrum, 2] as each exposure's own dips give them, used or not
    beam_tilt_errors: Array  # [spectrum] radians

    @property
    def slip_errors(self) -> Array:
        """The root mean square error [slip] of the rotation since the start, in radians."""
        variances = np.diag(self.uncertainty)[COMMON : first_pose(self.instrument)]
        return np.sqrt(variances.reshape(-1, 3).sum(axis=1))

    def lattice_covariance(self, sampling: Sampling, crystal: Grain, dips: LocatedDips) -> Array:
        """Give what the instrument adds to the covariance [9, 9] of a grain's `LatticeFit`."""
        own, shared = GrainEquations(self.instrument, sampling, crystal, dips).response(
            dips.error**-2
        )
        sensitivity = np.linalg.solve(own, shared)
        by_beam_tilts = sensitivity[:, first_pose(self.instrument) :]
        by_rays = by_beam_tilts @ _ray_errors(self.instrument)[: by_beam_tilts.shape[1]]
        return sensitivity @ self.uncertainty @ sensitivity.T + by_rays @ by_rays.T


def _ray_errors(instrument: Instrument) -> Array:
    """Give the tilts [tilt, 3] of a pinhole's rays as a grain's place moves by its own error."""
    error = _PLACE_ERROR_PIXELS * instrument.pixels.pitch
    return instrument.poses[:, :2, :3].reshape(-1, 3) * error / instrument.fan_distance


def refine_geometry(
    recorded: Instrument, start: Instrument, references: Sequence[Region], fixed: Collection[str]
) -> Geometry:
    """Locate the dips and solve for the instrument, in turn, until the dips stay in place."""
    instrument, crystals = start, [reference.grain for reference in references]
    for _ in range(tuning.GEOMETRY_ROUNDS):
        grains = _equations(instrument, references, crystals)
        solver = _Solver(recorded, instrument, fixed)
        if instrument.sampling.flatness < NEARLY_FLAT:
            grains = solver.turned_to_agree(grains, instrument.sampling.half_turn)
        found = solver.significant_change(grains)
        change, refined = found.used, _values(instrument)[:COMMON] + found.best[:COMMON]
        crystals = [grain.solved(change) for grain in grains]
        common = change * (np.arange(len(change)) < first_pose(instrument))
        # While the tilt or the offset is far off, the beams' tilts follow dips that are mistaken.
        if instrument.beam_tilts is None and _widths_moved(grains, common) > tuning.SETTLED_WIDTHS:
            change = common
        instrument = _changed(recorded, instrument, change)
        if _widths_moved(grains, change) < tuning.SETTLED_WIDTHS:
            break
    errors = np.sqrt(np.diag(found.covariance)[:COMMON])
    open_beam_tilts = (
        solver.beam_tilts if instrument.sampling.is_short and "poses" not in fixed else slice(0)
    )
    return Geometry(
        instrument,
        [replace(one, grain=new) for one, new in zip(references, crystals, strict=True)],
        np.where(errors > 0, refined, np.nan),
        np.where(errors > 0, errors, np.nan),
        float(np.degrees(found.scatter)),
        mean_square_error(found.equations, solver.back, found.spread, change, open_beam_tilts),
        *_measured_beam_tilts(instrument, grains, change),
    )


def _measured_beam_tilts(
    instrument: Instrument, grains: Sequence[GrainEquations], change: Array
) -> tuple[Array, Array]:
    normal, sums = (
        np.sum(parts, axis=0)
        for parts in zip(*(grain.beam_tilt_equations(change) for grain in grains), strict=True)
    )
    covariance = np.linalg.inv(normal + np.eye(2) / _LOOSEST_TILT**2)
    left = np.vecdot(covariance, sums[:, None])
    used = 0 if instrument.beam_tilts is None else instrument.beam_tilts
    return used + left, np.sqrt(np.linalg.trace(covariance) / 2)


def _felt_tilt(instrument: Instrument) -> float:
    """Give the beam's mean square tilt per degree of the axis's that no rotation imitates."""
    beams, beam_tilts = instrument.sampling.beams, beam_tilt_by_axis(instrument.stage)
    by_rotation = np.cross(np.eye(3), beams[:, None]).mT.reshape(-1, 3)
    moves = (beam_tilts @ instrument.poses[:, :2, :3]).ravel()
    return float(
        np.sum((moves - by_rotation @ np.linalg.lstsq(by_rotation, moves)[0]) ** 2) / len(beams)
    )


def _equations(
    instrument: Instrument, references: Sequence[Region], crystals: Sequence[Grain]
) -> list[GrainEquations]:
    fits = (Fit(one.on(instrument), its) for one, its in zip(references, crystals, strict=True))
    return [
        GrainEquations(instrument, one.pattern.sampling, one.grain, one.located.dips)
        for one in fits
    ]


def _values(instrument: Instrument, layout: Instrument | None = None) -> Array:
    """List an instrument's values by `layout`. A slip has no record, so it is counted from 0."""
    values = np.zeros(unknowns(layout := layout or instrument))
    values[:COMMON] = instrument.shift, instrument.bend, np.nan_to_num(instrument.tilt_deg)
    if instrument.beam_tilts is not None:
        values[first_pose(layout) :] = instrument.beam_tilts.ravel()
    return values


def _changed(recorded: Instrument, instrument: Instrument, change: Array) -> Instrument:
    """Apply a change. A value that comes back to the record, but for rounding, is the record's."""
    before, values = _values(recorded, instrument), _values(instrument) + change
    values = np.where(np.abs(values - before) < 1e-12, before, values)
    rotations, beam_tilts = np.split(values[COMMON:], [first_pose(instrument) - COMMON])
    is_tilted, mounts = values[TILT] != before[TILT], instrument.mounts
    if mounts is not None:
        rotations = as_pose(rotations_of(np.r_[np.zeros(3), rotations].reshape(-1, 3)))
        mounts = mounts @ rotations[instrument.stretches]
    # Dips fit −tilt just as well, with every grain turned by 180°. Only the record decides.
    is_near = abs(values[TILT] - before[TILT]) < 0.5 * abs(values[TILT] + before[TILT])
    return replace(
        instrument,
        poses=recorded.tilted_to(values[TILT]).stage if is_tilted else recorded.stage,
        mounts=None,
        shift=float(values[SHIFT]),
        bend=float(values[BEND]),
        beam_tilts=beam_tilts.reshape(-1, 2) if beam_tilts.any() else None,
        tilt_sign_known=bool(is_near or not is_tilted),
    ).with_mounts(mounts)


def _widths_moved(grains: Sequence[GrainEquations], change: Array) -> float:
    """Give how far a change moves the dips, as a root mean square in their widths."""
    moved = np.concatenate([grain.moved_by(change) / grain.dips.width for grain in grains])
    return float(np.sqrt(moved @ moved / max(len(moved), 1)))


class _Changes(NamedTuple):
    used: Array  # only the corrections that are significant
    best: Array
    covariance: Array  # of the best
    spread: Array  # the prior that gave it
    scatter: float  # the tilts' likeliest spread, whether or not they were left free
    equations: NormalEquations


class _Solver:
    """The instrument's best change for dips that are already located."""

    def __init__(
        self, recorded: Instrument, instrument: Instrument, fixed: Collection[str]
    ) -> None:
        # The change that undoes all others.
        self.back = _values(recorded, instrument) - _values(instrument)
        self.felt, self.beam_tilts = _felt_tilt(instrument), slice(first_pose(instrument), None)
        self.spread = np.full(len(self.back), _SLIP_SPREAD)
        self.spread[self.beam_tilts] = _LOOSEST_TILT * ("poses" not in fixed)
        self.spread[:COMMON] = _SPREADS * [
            "time_offset" not in fixed,
            "pulse" not in fixed,
            "tilt" not in fixed and not np.isnan(instrument.tilt_deg),
        ]

    def significant_change(self, grains: Sequence[GrainEquations]) -> _Changes:
        equations, spread = self._weighted(grains), self.spread.copy()
        scatter = self._scatter(equations)
        # What the errors of a field leave in its straightened dips differs from angle to angle too.
        spread[self.beam_tilts] = scatter * (
            scatter > min(one.crystal.field_error for one in grains)
        )

        def matters(which: int | slice) -> bool:
            held = spread.copy()
            held[which] = 0
            with_it, without = (equations.solve(self.back, one)[0] for one in (spread, held))
            gain, count = equations.gain(with_it) - equations.gain(without), np.size(spread[which])
            by_chance = (np.sqrt(count - 1) + tuning.SIGNIFICANT) ** 2
            moved = _widths_moved(grains, with_it - without)
            return bool(gain > by_chance and moved > tuning.NEGLIGIBLE_WIDTHS)

        # These two can imitate the others, so they are free only once they have proved themselves.
        for rare in (self.beam_tilts, BEND):
            spread[rare] *= spread[rare].any() and matters(rare)
        free, covariance = equations.solve(self.back, spread)
        held = spread.copy()
        # Each is judged alone, since beams that all tilt one way would stand in for a held tilt.
        for n in (SHIFT, TILT):
            alone = (free - self.back) * (np.arange(len(free)) == n)
            is_sure = alone[n] ** 2 > tuning.SIGNIFICANT**2 * covariance[n, n]
            held[n] *= is_sure and _widths_moved(grains, alone) > tuning.NEGLIGIBLE_WIDTHS
        used = equations.solve(self.back, held)[0]
        return _Changes(used, free, covariance, spread, scatter, equations)

    def turned_to_agree(
        self, grains: Sequence[GrainEquations], half_turn: Array
    ) -> list[GrainEquations]:
        """Pick readings that agree. About an upright axis, a grain's two tilt opposite ways."""
        pairs = [(one, one.turned(half_turn)) for one in grains]
        options, misfits, costs = [], [], []
        chosen = [grains[0]]  # its own tilts give the others a start
        for leader in (0, 1):
            for _ in range(2):
                change = self._weighted(chosen).solve(self.back, self.spread)[0]
                residuals = np.array(
                    [[one.solve(change).residual for one in pair] for pair in pairs]
                )
                readings = residuals.argmin(axis=1)
                readings[0] = leader
                chosen = [pair[n] for pair, n in zip(pairs, readings, strict=True)]
            beam_tilts = change - self.back
            options.append(chosen)
            misfits.append(np.log(residuals[np.arange(len(pairs)), readings] + 1e-12).mean())
            costs.append(
                self.felt * beam_tilts[TILT] ** 2
                + (beam_tilts[self.beam_tilts] ** 2).sum() / len(beam_tilts)
            )
            # The rival starts with all turned: the leader's tilts alone may not carry the others.
            chosen = [pair[1 - n] for pair, n in zip(pairs, readings, strict=True)]
        # Rays that fan out tell the two apart, since they tilt with each grain's height.
        if abs(misfits[0] - misfits[1]) > _BETTER_FIT:
            return options[int(np.argmin(misfits))]
        # Else the reading that asks the less of the goniometer, and in a tie the one as it was.
        return options[int(1.2 * costs[1] < costs[0])]

    def _weighted(self, grains: Sequence[GrainEquations]) -> NormalEquations:
        equations = NormalEquations.of(grains, np.zeros(len(self.back)))
        return NormalEquations.of(grains, equations.solve(self.back, self.spread)[0])

    def _scatter(self, equations: NormalEquations) -> float:
        """Give the likeliest spread of the beam's tilts, given how well each is measured."""
        spread, own = self.spread.copy(), self.beam_tilts
        for _ in range(4 * bool(spread[own].any())):
            change, covariance = equations.solve(self.back, spread)
            measured = (1 - np.diag(covariance)[own] / spread[own] ** 2).sum()
            beam_tilts = (change - self.back)[own]
            spread[own] = np.clip(
                np.sqrt(beam_tilts @ beam_tilts / max(measured, 1)), 1e-9, _LOOSEST_TILT
            )
        return float(spread[own].max(initial=0))
