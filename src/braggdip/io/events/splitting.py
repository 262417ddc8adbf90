"""Sort pulses into exposures by the logs of the motors, and of `image_key`."""

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.instrument.goniometer import Y
from braggdip.io.events.contrast import PulseSpectra
from braggdip.io.events.cutting import Cutter
from braggdip.io.nexus import hdf5, sweeps
from braggdip.io.nexus.clock import Clock
from braggdip.io.nexus.logs import doubts_of_log, read_log, readings
from braggdip.io.nexus.motors import JITTER, Motor
from braggdip.io.nexus.positioners import turning_logs
from braggdip.io.nexus.transformations import Transformation, read_chain
from braggdip.io.recording import DARK, OPEN_BEAM, SAMPLE, Recording
from braggdip.schemas import Settings

_SEVERAL_STOPS = 3  # fewer may be missed by accident
_SCRAP = 0.2  # of a usual cut's pulses, as the first and the last may be
_DARK_PULSE = 0.05  # of the usual events
_MANY_PULSES = 0.02  # of a scan on the move, which always loses a few at its ends
_WHOLE_SCAN_DEG = 60  # a lift that is read only once in so much of a turn stands meanwhile
_PLAIN_SWEEP_DEG = 5  # a wider one that is taken for a stop leaves no sharp dip to be sure of
_FLIGHT_STEP_S = 0.005  # coarse, so that a growing scan keeps its angles


def split_pulses(
    recording: Recording,
    entry: h5py.Group,
    detector: h5py.Group | None,
    cutter: Cutter,
    clock: Clock,
) -> tuple[Array, Array]:
    """Each pulse's exposure, or −1, and each exposure's image key.

    Fills in the motion, for the exposures of the sample.
    """
    spectra, settings, run_start = cutter.spectra, cutter.settings, clock.run_start
    sample, pulses = hdf5.first_group(entry, "NXsample"), spectra.pulses
    steps, of_detector = read_chain(sample), sweeps.moving_steps(detector, clock)
    turning = _turning_step(entry, steps, settings, clock)
    motors = _motors(entry.file, [*steps, *filter(None, [turning])], run_start, settings)
    of_sample = list(motors)
    for step in of_detector:
        if motor := sweeps.motor_of(entry.file[step.path], step.values, run_start, False, settings):
            motors[step.path] = motor
    keys = _image_keys(entry, detector, pulses, run_start)
    shown = keys == SAMPLE
    # A detector may be paused, or a shutter closed, while the motors move.
    events = np.diff(spectra.bounds)
    lit = events >= _DARK_PULSE * events[shown if shown.any() else ~shown].mean()
    swept = _swept_motors(recording, motors, spectra, np.flatnonzero(shown), lit, settings)
    # The neutrons meet the sample a little after their pulse.
    flight = _FLIGHT_STEP_S * np.rint(np.median(spectra.framing.sampled_us) / 1e6 / _FLIGHT_STEP_S)
    tracks = {
        path: motor.swept(pulses + flight) if path in swept else motor.stepped(pulses, lit)
        for path, motor in motors.items()
    }
    for path in of_sample:
        is_stepped = path not in swept
        _check_overlap(recording, entry.file[path], motors[path], pulses, is_stepped, settings)

    labels = [np.where(np.isin(keys, (SAMPLE, OPEN_BEAM, DARK)), keys, -1)]
    labels += [np.where(shown, track.stop, 0) for track in tracks.values()]
    known = np.min(labels, axis=0) >= 0
    if not known.any():
        raise hdf5.fault(
            entry, "has no pulse at which the motors' positions are known", "Log them throughout"
        )
    has_gaps = any(motor.log.valid is not None for motor in motors.values())
    _warn_of_left_out(recording, (shown & ~known).sum(), shown.sum(), bool(swept), has_gaps)
    exposure_of = _numbered(labels, known, pulses)
    if swept and (used := known & shown).any():
        cuts = cutter.cut([tracks[path] for path in swept], used, exposure_of + 1) * shown
        exposure_of = _numbered([labels[0], exposure_of, cuts], known, pulses)
        lengths = np.bincount(exposure_of[known])
        known &= ~shown | (lengths >= _SCRAP * np.median(lengths))[exposure_of]
        exposure_of = _numbered([labels[0], exposure_of], known, pulses)

    if len(rows := np.flatnonzero(known & shown)):  # whose exposures come first
        groups, tracks = exposure_of[rows], {path: one.at(rows) for path, one in tracks.items()}
        # By the events, since the beam may have been off for a part of the way.
        weights = events[rows] + 1e-6

        def of_only_exposure(item: h5py.HLObject, values: Array) -> Array:
            if groups.any() or values.size > 1:
                raise hdf5.fault(item, "has no times", "Store it as an NXlog")
            return values.ravel()

        def span_of(step: Transformation) -> sweeps.Span:
            if step.path in tracks:
                return tracks[step.path].over(groups, weights)
            starts, item = np.full(groups.max() + 1, step.values[-1]), entry.file[step.path]
            stated = sweeps.stated_sweeps(
                recording, item, starts, step.is_rotation, of_only_exposure
            )
            return starts + stated / 2, stated

        sweeps.describe_sample_chain(recording, sample, span_of)
        moved = {step.path: span_of(step)[0] for step in of_detector if step.path in tracks}
        sweeps.describe_detector_moves(recording, detector, moved, clock)
        if turning:
            recording.angles_deg, recording.sweeps_deg = span_of(turning)
            recording.sources["angles"] = turning.path
            recording.warnings += turning.doubts
        for path in swept:
            sweeps.describe_doubts(recording, path, tracks[path], settings)
        # A course between two readings hangs on the one after them.
        settled = min([motors[path].log.times[-2] - flight for path in swept], default=np.inf)
        recording.unfinished = np.unique(groups[pulses[rows] >= min(settled, pulses[rows].max())])
    return exposure_of, keys[known][np.unique(exposure_of[known], return_index=True)[1]]


def _numbered(labels: list[Array], known: Array, pulses: Array) -> Array:
    """[pulse] a number for each set of labels, by the first label and then by time; or −1."""
    rows = np.flatnonzero(known)
    rows = rows[np.argsort(pulses[rows], kind="stable")]
    kinds = np.zeros(len(rows), int)
    for label in labels:
        own = np.unique(label[rows], return_inverse=True)[1]
        _, first, kinds = np.unique(
            kinds * (own.max() + 1) + own, return_index=True, return_inverse=True
        )
    numbers = np.full(len(known), -1)
    numbers[rows] = np.argsort(np.lexsort((first, labels[0][rows[first]])))[kinds]
    return numbers


def _motors(
    file: h5py.File, steps: list[Transformation], run_start: float, settings: Settings
) -> dict[str, Motor]:
    motors = {}
    for step in steps:
        item = file[step.path]
        if motor := sweeps.motor_of(item, step.values, run_start, step.is_rotation, settings):
            motors[step.path] = motor
        elif np.ptp(step.values) > JITTER:
            raise hdf5.fault(item, "moves, but has no times", "Store it as an NXlog")
    return motors


def _swept_motors(
    recording: Recording,
    motors: dict[str, Motor],
    spectra: PulseSpectra,
    shown: Array,
    lit: Array,
    settings: Settings,
) -> list[str]:
    """Those that never stop. The dips can speak only for the one that changes most often."""
    if settings.motion == "steps" or not len(shown):
        return []
    times = spectra.pulses[shown[lit[shown]]]
    visits = {path: motor.visits(times)[1] for path, motor in motors.items()}
    paths = sorted(motors, key=lambda path: (not motors[path].log.is_angle, -len(visits[path])))
    if not (paths := [path for path in paths if len(visits[path]) > 1]):
        return []
    leader = motors[paths[0]]
    leads = settings.motion == "continuous" or leader.never_stops(
        times, lambda motor: spectra.change_within_stops(motor, shown)
    )
    if leads is None and len(visits[paths[0]]) > 2 and not leader.repeats_readings:
        _warn_of_doubt(recording, paths[0], visits[paths[0]], leader.log.is_angle)
    travel = np.abs(np.diff(visits[paths[0]])).sum()

    def goes_along(path: str) -> bool:
        is_often = travel < _WHOLE_SCAN_DEG * (len(visits[path]) - 1)
        return bool(motors[path].never_stops(times, lambda _: bool(leads and is_often)))

    return paths[:1] * bool(leads) + list(filter(goes_along, paths[1:]))


def _warn_of_doubt(recording: Recording, path: str, places: Array, is_angle: bool) -> None:
    step, allowed = float(np.median(np.abs(np.diff(places)))), ""
    if is_angle and step <= _PLAIN_SWEEP_DEG:
        recording.angle_error_deg, allowed = step / 2, ", and the errors allow for half a step"
    recording.warnings.append(
        f"Neither the log {path} nor the counts show whether the motor stood between its readings. "
        f"It was taken to stand{allowed}. Set motion to 'steps' or 'continuous'."
    )


def _warn_of_left_out(
    recording: Recording, lost: int, pulses: int, is_swept: bool, has_gaps: bool
) -> None:
    if lost > _MANY_PULSES * pulses * is_swept:
        when = (
            "at which a motor's position is not known"
            if is_swept or has_gaps
            else "while the sample moved"
        )
        recording.warnings.append(f"{lost} pulses {when} were left out.")


def _image_keys(
    entry: h5py.Group, detector: h5py.Group | None, pulses: Array, run_start: float
) -> Array:
    """By the detector's own log, or one that is no other detector's."""
    others = tuple(f"{one.name}/" for one in hdf5.groups(entry, "NXdetector") if one != detector)
    logs = (one for one in hdf5.groups(entry, "NXlog") if one.name.endswith("/image_key"))
    log = read_log(next((one for one in logs if not one.name.startswith(others)), None), run_start)
    return np.full(len(pulses), SAMPLE) if log is None else log.at(pulses).astype(int)


def _check_overlap(
    recording: Recording,
    item: h5py.HLObject,
    motor: Motor,
    pulses: Array,
    is_stepped: bool,
    settings: Settings,
) -> None:
    """A log on another clock than the pulses would merge exposures, or drop them."""
    (missed, beyond, reached), times = motor.stops_without(pulses), motor.log.times
    spans = (
        f"runs from {times[0]:.6g} to {times[-1]:.6g} s, "
        f"and the pulses from {pulses.min():.6g} to {pulses.max():.6g} s"
    )
    if (missed >= _SEVERAL_STOPS and reached <= 1) or (
        beyond and reached >= _SEVERAL_STOPS and is_stepped and settings.log_lag_s is None
    ):
        cure = "Correct the start or offset attribute of either's times, or set log_lag_s"
        raise hdf5.fault(item, f"is a motor log that misses the pulses: it {spans}", cure)
    if missed and is_stepped:
        recording.warnings.append(
            f"No pulse falls in {missed} of the stops in the log {item.name}, which {spans}. "
            "The scan lacks those angles."
        )


def _turning_step(
    entry: h5py.Group,
    chain: list[Transformation],
    settings: Settings,
    clock: Clock,
) -> Transformation | None:
    """The log that is named as the angle or, with no rotation in the chain, seems to be."""
    path = settings.angle_path
    if not path and not any(step.is_rotation for step in chain):
        path = _turning_log(entry, clock)
    if not path:
        return None
    group = hdf5.named(entry.file, path, "angle_path")
    value = hdf5.field(group, "value") if isinstance(group, h5py.Group) else None
    if value is None:
        raise hdf5.fault(group, "is no NXlog", "For events, name a log as angle_path")
    degrees = readings(value).ravel() * hdf5.factor_to(value, "angle", settings.angle_units)
    return Transformation(path, True, Y, np.zeros(3), degrees, doubts=tuple(doubts_of_log(group)))


def _turning_log(entry: h5py.Group, clock: Clock) -> str | None:
    """With no chain to say so, the one positioner whose angle changes."""
    # Others may have moved while the sample was aligned, and this one may be on another clock.
    moving = turning_logs(entry, clock) or turning_logs(entry, clock._replace(counting=None))
    if len(moving) > 1:
        raise hdf5.fault(
            entry, f"has the moving motors {', '.join(moving)}", "Name one as angle_path"
        )
    return next(iter(moving), None)
