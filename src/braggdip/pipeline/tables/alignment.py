"""What the alignment did, as a table and in words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from braggdip._helpers.arrays import unit
from braggdip._helpers.text import Remark, direction_label
from braggdip.instrument.goniometer import STEP_ERROR_DEG
from braggdip.instrument.instrument import Instrument
from braggdip.results import model
from braggdip.search.alignment.diagnosis import Cause
from braggdip.search.alignment.equations import BEND, SHIFT, TILT
from braggdip.search.alignment.procedure import Survey

_Row = tuple[Any, ...]  # quantity, unit, recorded, refined, its error, used
_FAR_MORE = 2.0  # times the grains' errors
_USUAL_TILT_ERROR_DEG = 1.0  # more is a wrong record, and no slack in the stage
_USUAL_DELAY = 0.01  # of the middle wavelength: more than a moderator's pulse is late by
_PULSE = "resolution", "tail", "resolution_exponent", "tail_exponent", "stored", "storage"


def alignment_table(survey: Survey, used: Instrument, pulse_given: bool) -> model.Alignment:
    rows = [*_dip_rows(survey, used), *_mounting_rows(survey, used)]
    for name in _PULSE if survey.geometry else ():
        recorded = getattr(survey.recorded.pulse, name) if pulse_given else np.nan
        value = getattr(used.pulse, name)
        rows.append((f"pulse.{name}", "", recorded, value, np.nan, value))
    quantity, units, *numbers = zip(*rows, strict=True)
    return model.Alignment(
        np.array(quantity, object), np.array(units, object), *np.array(numbers, float)
    )


def _dip_rows(survey: Survey, used: Instrument) -> list[_Row]:
    recorded, geometry, flight = survey.recorded, survey.geometry, used.flight
    refined, errors = (geometry.refined, geometry.errors) if geometry else np.full((2, 3), np.nan)
    shifts = np.array([0, refined[SHIFT], errors[SHIFT], used.shift])
    rows: list[_Row] = []
    if flight:
        times = shifts * flight.us_per_angstrom + flight.offset_us * np.array([1, 1, 0, 1])
        rows.append(("flight_path_m", "m", flight.path_m, np.nan, np.nan, flight.path_m))
        rows.append(("time_offset_us", "us", *times.tolist()))
    else:
        rows.append(("wavelength_shift", "angstrom", *shifts.tolist()))
    tilt = recorded.tilt_deg if recorded.tilt_recorded else np.nan
    slip = geometry.slip_deg if geometry and geometry.slip_deg else np.nan
    slip_error = slip / np.sqrt(4 * len(used.poses))
    pinhole = used.pinhole_m if used.pinhole_m and used.has_fan else np.nan
    return [
        *rows,
        ("tilt_deg", "deg", tilt, refined[TILT], errors[TILT], used.tilt_deg),
        ("pose_scatter", "deg", 0, slip, slip_error, 0 if used.slips is None else slip),
        ("pinhole_m", "m", recorded.pinhole_m or np.nan, np.nan, np.nan, pinhole),
        ("pulse.bend", "1/angstrom", recorded.bend, refined[BEND], errors[BEND], used.bend),
    ]


def _mounting_rows(survey: Survey, used: Instrument) -> list[_Row]:
    if not used.is_image:
        return []
    fit = survey.mounting
    centre, roll = (fit.centre_error, fit.roll_error_deg) if fit else (np.nan, np.nan)
    errors = {"centre_row": centre, "centre_column": centre, "roll_deg": roll}
    units = {"centre_row": "pixels", "centre_column": "pixels", "roll_deg": "deg"}
    return [
        (
            name,
            units.get(name, ""),
            recorded,
            getattr(fit.refined, name) if fit else np.nan,
            errors.get(name, np.nan),
            getattr(used.mounting, name),
        )
        for name, recorded in vars(survey.recorded.mounting).items()
    ]


def corrections(survey: Survey, used: Instrument) -> Iterator[Remark]:
    recorded, geometry = survey.recorded, survey.geometry
    if geometry and (off := abs(used.tilt_deg - recorded.tilt_deg)) > 1e-9:
        against = (
            f"not the recorded {recorded.tilt_deg:.3f}°"
            if recorded.tilt_recorded
            else "or as much the other way"
        )
        yield Remark(
            f"The dips put the tilt of the axis at {used.tilt_deg:.3f}° ± "
            f"{geometry.errors[TILT]:.3f}°, {against}. The refined tilt was used.",
            is_routine=off <= _USUAL_TILT_ERROR_DEG,
        )
    if used.shift:
        amount = f"{used.shift:+.4f} Å"
        if used.flight:
            amount = f"{used.shift * used.flight.us_per_angstrom:+.0f} µs"
        text = f"The dips show that time zero is off, so it was corrected by {amount}."
        if abs(used.shift) <= _USUAL_DELAY * np.median(used.axis.edges):
            yield Remark(text, is_routine=True)
        else:
            yield Remark(f"{text} That is more than a pulse's delay: check the time offset.")
    if geometry and used.slips is not None:
        yield Remark(
            f"The poses scatter by {geometry.slip_deg:.3f}° about those recorded. Each was "
            "refined, and their unknown mean is in the stated errors.",
            is_routine=True,
        )
    yield from _mounting_corrections(recorded, used)


def unchecked_tilt(survey: Survey, grains: Sequence[model.ReportedGrain]) -> list[str]:
    """A warning if the orientations owe far more to the recorded tilt than to the dips."""
    if (geometry := survey.geometry) is None or not geometry.frame_turn.any():
        return []
    turn, error = np.degrees(geometry.frame_turn), geometry.errors[TILT]
    own = np.median([grain.orientation_errors for grain in grains])
    if error * np.linalg.norm(turn) < max(_FAR_MORE * own, STEP_ERROR_DEG):
        return []
    return [
        f"These angles check the tilt of the axis only to {error:.1g}°. An error in the "
        f"{survey.recorded.tilt_deg:z.2f}° that was used turns all grains alike about "
        f"{direction_label(unit(turn), 2)} in the sample, and is not in the stated errors."
    ]


def _mounting_corrections(recorded: Instrument, used: Instrument) -> Iterator[Remark]:
    before, now = recorded.mounting, used.mounting
    flips = "transpose", "flip_x", "flip_y"
    changed = [name for name in flips if getattr(before, name) != getattr(now, name)]
    settings = " and ".join(f"{name} = {str(getattr(now, name)).lower()}" for name in changed)
    if before.is_mirrored != now.is_mirrored:
        yield Remark(
            "The shadows show a mirrored image, and it was read as one. A reversed motor or a tilt "
            "of the wrong sign looks just the same, and would make every orientation wrong. "
            f"Check at the beamline, and if it is the image, set {settings}."
        )
    elif changed:
        yield Remark(f"The shadows show a turned image, which was read with {settings}.")
    moved = np.hypot(now.centre_row - before.centre_row, now.centre_column - before.centre_column)
    if (turned := now.roll_deg - before.roll_deg) or moved:
        yield Remark(
            f"The shadows put the axis {moved:.1f} pixels and {turned:.1f}° "
            "from its recorded place on the detector. That was used.",
            is_routine=True,
        )


def cause_in_words(cause: Cause, instrument: Instrument) -> str:
    flight, appears = instrument.flight, "a crystal appears"
    if cause.quantity == "tilt":
        return f"the tilt: {appears} at {cause.value:z.1f}°. If that is right, give --tilt"
    if cause.quantity == "shift" and flight:
        offset = f"{flight.offset_us + cause.value * flight.us_per_angstrom:.0f} µs"
        return f"the time offset: {appears} at {offset}. If that is right, give --time-offset"
    if cause.quantity == "shift":
        return f"the wavelength axis: {appears} once {cause.value:+.3f} Å is added to it"
    size = f"{abs(cause.value - 1):.1%} {'larger' if cause.value > 1 else 'smaller'}"
    other = (
        f"the flight path is {flight.path_m * cause.value:.2f} m" if flight else "the axis is off"
    )
    return f"the scale: {appears} with a cell {size}. Either the phase is another, or {other}"
