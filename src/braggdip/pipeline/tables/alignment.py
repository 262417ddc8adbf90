"""What the alignment did, as a table and in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from braggdip._helpers.text import Remark
from braggdip.alignment.diagnosis import Cause
from braggdip.alignment.equations import BEND, SHIFT, TILT
from braggdip.alignment.procedure import Survey
from braggdip.alignment.tuning import BORNE_OUT
from braggdip.instrument.goniometer import STEP_ERROR_DEG
from braggdip.instrument.instrument import Instrument
from braggdip.results import model
from braggdip.results.columns import empty

_Row = tuple[Any, ...]  # quantity, unit, recorded, refined, its error, used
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
    scatter = geometry.scatter_deg if geometry and geometry.scatter_deg else np.nan
    scatter_error = scatter / np.sqrt(4 * len(used.poses))
    pinhole = used.pinhole_m if used.pinhole_m and used.has_fan else np.nan
    return [
        *rows,
        ("tilt_deg", "deg", tilt, refined[TILT], errors[TILT], used.tilt_deg),
        (
            "pose_scatter",
            "deg",
            0,
            scatter,
            scatter_error,
            0 if used.beam_tilts is None else scatter,
        ),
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
    if geometry and used.beam_tilts is not None:
        yield Remark(
            f"The poses scatter by {geometry.scatter_deg:.3f}° about those recorded. Each was "
            "refined, and their unknown mean is in the stated errors.",
            is_routine=True,
        )
    yield from _slips_in_words(survey, used)
    yield from _mounting_corrections(recorded, used)


def slips_table(survey: Survey, used: Instrument) -> model.Slips:
    if used.mounts is None:
        return empty(model.Slips)
    from scipy.spatial.transform import Rotation

    mounts = used.mounts[used.slips]
    errors = survey.geometry.slip_errors if survey.geometry else np.full(len(mounts), np.nan)
    return model.Slips(
        spectrum=used.slips,
        rotation=Rotation.from_matrix(mounts[:, :3, :3]).as_rotvec(degrees=True),
        rotation_errors=np.degrees(errors),
        shift=mounts[:, :3, 3] * (1 if used.is_image and used.pixels.in_mm else np.nan),
    )


def _slips_in_words(survey: Survey, used: Instrument) -> Iterator[Remark]:
    table = slips_table(survey, used)
    rotations, shifts = (np.diff(one, axis=0, prepend=0) for one in (table.rotation, table.shift))
    for first, rotation, shift, error in zip(
        table.spectrum,
        rotations,
        np.linalg.norm(shifts, axis=1),
        table.rotation_errors,
        strict=True,
    ):
        aside = np.linalg.norm(np.cross(rotation, used.scan_axis))
        is_motor = not shift > 0 and aside < max(STEP_ERROR_DEG, BORNE_OUT * error)
        cause = "the motor lost steps" if is_motor else "the sample slipped on its mount"
        moved = f" and moved by {shift:.2f} mm" if shift > 0 else ""
        yield Remark(
            f"Before exposure {first}, counting from 0, at {used.angles_deg[first]:g}°, {cause}: "
            f"it turned by {np.linalg.norm(rotation):.2f}°{moved}. That was fitted, and all "
            "results are in the frame of the first exposures."
        )


def _mounting_corrections(recorded: Instrument, used: Instrument) -> Iterator[Remark]:
    before, now = recorded.mounting, used.mounting
    flips = "transpose", "flip_x", "flip_y"
    changed = [name for name in flips if getattr(before, name) != getattr(now, name)]
    settings = " and ".join(f"{name} = {str(getattr(now, name)).lower()}" for name in changed)
    if before.is_mirrored != now.is_mirrored:
        yield Remark(
            "The shadows show a mirrored image, but a reversed motor or a tilt of the wrong sign "
            "looks just the same. So each grain has both readings, and the map is for the first. "
            f"Check at the beamline, and set {settings} if it is the image, or else "
            "reverse_rotation = true or the tilt's other sign."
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
