"""Follow grains through the results of one sample, such as its steps of load or temperature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.errors import InputError
from braggdip._helpers.text import count_of, listed
from braggdip.crystal.orientation import nearest_rotation, rotation_angle
from braggdip.crystal.phase import are_alike
from braggdip.crystal.symmetry import symmetry_of
from braggdip.results.field_changes import field_change
from braggdip.results.load import read_result
from braggdip.results.model import GrainMap, ReportedGrain, Result
from braggdip.results.numbering import numbers_of
from braggdip.results.readings import turn_to_reading

USUAL_TURN_DEG = 5.0  # of a grain, from one step to the next
_FAR = 1e6  # a cost that stands for no match, since the solver needs finite ones
_WAVELENGTH_SCALE = "flight_path_m", "time_offset_us", "wavelength_shift"


@dataclass(frozen=True, eq=False)
class Change:
    """Of one grain of the first result, in a later one. NaN where it is missing or not fixed."""

    step: int  #: the later result's place in the list
    grain: int  #: row in the first result
    match: int  #: row in the later one, or −1
    rotation: Array  #: [3] the vector that turns it from the first to the later, in degrees
    rotation_errors: float  #: root mean square angle
    deviatoric_strain: Array  #: [3, 3] of the later lattice against the first
    deviatoric_strain_errors: Array
    hydrostatic_strain: float
    hydrostatic_strain_errors: float
    #: The root mean square norm of the change inside it, about that mean; 0 where none shows.
    strain_spread: float = np.nan


@dataclass(frozen=True, eq=False)
class Comparison:
    """Vectors and tensors are in the sample frame."""

    scans: tuple[Path, ...]
    changes: tuple[Change, ...]  #: by step, then by grain
    warnings: tuple[str, ...]
    #: For each later result, the first one's map with the change of its `strain` and the errors.
    grain_maps: tuple[GrainMap, ...] = ()
    numbers: tuple[Array, ...] = ()  #: for each result, its grains' by their rows


def compare(
    results: Sequence[Result | str | Path], within_deg: float = USUAL_TURN_DEG
) -> Comparison:
    """Match grains between results, and give each one's rotation and strain since the first.

    Args:
        results: Two or more of one sample on one mount, or their files, in the order of the steps.
        within_deg: By how many degrees a grain may turn from where it was last seen.

    Example:
        >>> comparison = braggdip.compare(["result.nxs", result])
        >>> change = comparison.changes[0]
        >>> change.step, change.grain, change.deviatoric_strain.shape
        (1, 0, (3, 3))
    """
    if len(results) < 2:
        raise InputError("compare", "there is nothing to compare with", "Give two results or more")
    if not within_deg > 0:
        raise InputError("compare", f"no grain is within {within_deg}°", "Give a positive angle")
    first, *later = (
        one if isinstance(one, Result) else read_result(Path(one), with_patterns=False)
        for one in results
    )
    if not first.grains:
        name = first.scan if isinstance(results[0], Result) else results[0]
        raise InputError(name, "its result has no grain to follow", "Put one with grains first")
    latest = [(grain, grain.ub_matrix) for grain in first.grains]
    changes, warnings, maps = [], [], []
    for step, result in enumerate(later, 1):
        matches = matches_of(latest, result.grains, within_deg)
        readings = {row: (n, turn_to_reading(result, n, ub)) for row, (n, ub) in matches.items()}
        maps.append(field_change(first, result, readings))
        unshared = _unshared_scale(first, result)
        scale_error = math.hypot(first.quality.scale_error, result.quality.scale_error)
        for row, before in enumerate(first.grains):
            match, ub = matches.get(row, (-1, np.full((3, 3), np.nan)))
            after = result.grains[match] if match >= 0 else before
            inside = _inside(before, after, maps[-1], row) if match >= 0 else np.nan
            change = _change(before, after, ub, scale_error if unshared else 0.0)
            changes.append(Change(step, row, match, *change, inside))
            if match >= 0:
                latest[row] = after, ub
        warnings += _warnings(first, result, len(matches), unshared)
    scans = tuple(one.scan for one in (first, *later))
    numbers = tuple(map(numbers_of, (first, *later)))
    return Comparison(scans, tuple(changes), tuple(warnings), tuple(maps), numbers)


def _inside(before: ReportedGrain, after: ReportedGrain, change: GrainMap, row: int) -> float:
    if not (spreads := before.strain_spread + after.strain_spread) > 0:
        return spreads
    squares = (change.strain[change.grain == row] ** 2).sum(axis=(1, 2))
    return float(np.sqrt(np.nanmean(squares))) if np.isfinite(squares).any() else np.nan


def matches_of(
    known: Sequence[tuple[ReportedGrain, Array]], grains: Sequence[ReportedGrain], within_deg: float
) -> dict[int, tuple[int, Array]]:
    """By row in `known`: the row in `grains`, and its UB in the known one's setting."""
    if not known:
        return {}
    before = nearest_rotation(np.array([ub @ grain.phase.basis.T for grain, ub in known]))
    angles = np.full((len(known), len(grains)), np.inf)
    phases = {grain.phase for grain, _ in known}
    of_phase = {
        phase: [n for n, one in enumerate(known) if one[0].phase == phase] for phase in phases
    }
    for column, grain in enumerate(grains):
        rows = [n for phase in phases if are_alike(phase, grain.phase) for n in of_phase[phase]]
        angles[rows, column] = _angles(before[rows], grain).min(axis=1)
    if not (angles < within_deg).any():
        return {}
    cost = np.where(angles < within_deg, (angles / within_deg) ** 2, _FAR)
    cost += _distances([grain for grain, _ in known], grains, angles, within_deg)
    return {
        row: (column, _settings(grains[column])[_angles(before[[row]], grains[column]).argmin()])
        for row, column in np.transpose(linear_sum_assignment(cost.clip(max=3))).tolist()
        if cost[row, column] < _FAR
    }


def _settings(grain: ReportedGrain) -> Array:
    return np.concatenate([ub @ symmetry_of(grain.phase).laue for ub in grain.ub_matrices])


def _angles(orientations: Array, grain: ReportedGrain) -> Array:
    """[orientation, setting of the grain] in degrees."""
    own = nearest_rotation(_settings(grain) @ grain.phase.basis.T)
    traces = orientations.reshape(-1, 9) @ own.reshape(-1, 9).T
    return np.degrees(np.arccos(((traces - 1) / 2).clip(-1, 1)))


def _distances(
    known: Sequence[ReportedGrain], grains: Sequence[ReportedGrain], angles: Array, within: float
) -> Array:
    """Squared, in the two grains' sizes, once the move of the whole sample is taken off."""
    here, there = (np.array([grain.position for grain in some]) for some in (known, grains))
    moves = (there[angles.argmin(axis=1)] - here)[angles.min(axis=1) < within]
    moves = moves[np.isfinite(moves[:, 0])]
    shift = np.median(moves, axis=0) if len(moves) else np.zeros(3)
    sizes = [np.cbrt([grain.volume for grain in some]) for some in (known, grains)]
    squares = sum((there[:, n] - here[:, [n]] - shift[n]) ** 2 for n in range(3))
    apart = np.nan_to_num(ratio(np.asarray(squares), ((sizes[0][:, None] + sizes[1]) / 2) ** 2))
    return np.where(apart < 1, apart, _FAR)


def _change(
    before: ReportedGrain, after: ReportedGrain, ub: Array, scale_error: float
) -> tuple[Array, float, Array, Array, float, float]:
    if np.isnan(ub).any():
        return ub[0], np.nan, ub, ub, np.nan, np.nan
    deformation = np.linalg.inv(ub).T @ before.ub_matrix.T
    turn = nearest_rotation(deformation)
    strain = deformation @ turn.T - np.eye(3)
    sines = (turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2
    rotation = np.degrees(sines / np.sinc(rotation_angle(turn) / 180))
    (one, one_mean), (other, other_mean) = _strain_errors(before), _strain_errors(after)
    errors, mean_error = np.hypot(one, other), math.hypot(one_mean, other_mean, scale_error)
    mean = np.trace(strain) / 3
    return (
        rotation,
        float(np.hypot(before.orientation_errors, after.orientation_errors)),
        np.where(np.isnan(errors), np.nan, strain - mean * np.eye(3)),
        errors,
        np.nan if np.isnan(mean_error) else float(mean),
        float(mean_error),
    )


def _strain_errors(grain: ReportedGrain) -> tuple[Array, float]:
    """For a change, which holds in the first's reading. Older formats have only larger ones."""
    for errors in (grain.deviatoric_strain_precision, grain.deviatoric_strain_errors):
        if not np.isnan(errors).all():
            return errors, grain.hydrostatic_strain_precision
    return grain.strain_errors, float(np.trace(grain.strain_errors) / 3)


def _unshared_scale(first: Result, later: Result) -> list[str]:
    """The quantities of the wavelength scale that differ, and that the dips did not measure."""
    tables = first.alignment, later.alignment
    used = [dict(zip(one.quantity, one.used, strict=True)) for one in tables]
    held = {name for one in tables for name in one.quantity[np.isnan(one.refined)]}
    return [
        name
        for name in _WAVELENGTH_SCALE
        if name in held and all(name in one for one in used) and used[0][name] != used[1][name]
    ]


def _warnings(first: Result, result: Result, matched: int, unshared: list[str]) -> list[str]:
    name, warnings = result.scan.name, []
    missing, new = len(first.grains) - matched, len(result.grains) - matched
    if missing or new:
        warnings.append(
            f"{name} lacks {count_of(missing, 'grain')} of the first result, and has {new} "
            "that match none there."
        )
    if matched < min(missing, new):
        warnings.append(f"Most grains of {name} match none. Was the sample mounted anew?")
    if unshared:
        warnings.append(
            f"{name} rests on another {listed(unshared)} than the first result, so the errors of "
            "the hydrostatic strain include both calibrations'. Process both with one."
        )
    return warnings
