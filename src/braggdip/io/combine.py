"""Join the recordings of several files, folders or entries into one scan."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError, NotReadyError
from braggdip.io.limits import SAME_FLIGHT_PATH, check_shape
from braggdip.io.nexus.motors import JITTER
from braggdip.io.nexus.transformations import Chain
from braggdip.io.recording import Recording
from braggdip.schemas import Settings

ReadPart = Callable[[Path, Settings], Recording | None]  # None for a part that is not whole yet

_CURE = "Keep one scan to a folder, all recorded alike"


def combine(path: Path, parts: Sequence[Recording]) -> Recording:
    shown = [part for part in parts if part.exposures]
    first = (shown or parts)[0]
    for part in parts:
        part.rebin_like(first)
        if not part.same_bins(first):
            raise InputError(
                part.path, f"its time bins differ from those of {first.path.name}", _CURE
            )
        if any(one.shape != first.all_exposures[0].shape for one in part.all_exposures):
            raise InputError(part.path, f"its pixels differ from those of {first.path.name}", _CURE)
        if not part.same_row_order(first):
            cause = f"its rows or columns run another way than those of {first.path.name}"
            raise InputError(part.path, cause, _CURE)
    paths = [
        part.flight_path_m
        for part in shown
        if part.flight_path_m and part.time_edges_us is not None
    ]
    if paths and np.ptp(paths) > SAME_FLIGHT_PATH * max(paths):
        cause = f"the flight paths of its parts differ, from {min(paths):g} to {max(paths):g} m"
        raise InputError(path, cause, "Process the parts of each flight path by themselves")
    masks = [part.dead_pixels for part in parts if part.dead_pixels is not None]
    combined = replace(
        first,
        path=path,
        files=list(dict.fromkeys(file for part in parts for file in part.files)),
        exposures=[one for part in parts for one in part.exposures],
        open_beams=[one for part in parts for one in part.open_beams],
        darks=[one for part in parts for one in part.darks],
        names=[
            name for part in shown for name in part.names or [part.path.name] * len(part.exposures)
        ],
        angles_deg=_joined([part.angles_deg for part in shown]),
        sweeps_deg=_filled([part.sweeps_deg for part in shown], shown, ()),
        shifts_mm=_filled([_shifts(part, first) for part in shown], shown, (3,)),
        angle_error_deg=max(part.angle_error_deg for part in parts),
        unfinished=_unfinished(shown),
        left_open=any(part.left_open for part in parts),
        monitor=_joined([part.monitor for part in shown]),
        chain=_joined_chain([part.chain for part in shown]),
        motors={
            name: angles
            for name in first.motors
            if (angles := _joined([part.motors.get(name) for part in shown])) is not None
        },
        warnings=list(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        dead_pixels=np.any(masks, axis=0) if masks else None,
    )
    if not combined.all_exposures:
        raise InputError(path, "every frame is marked as invalid", "Check image_key")
    check_shape(path, len(combined.all_exposures), *combined.all_exposures[0].shape)
    return combined


def combine_so_far(path: Path, parts: Sequence[Recording | None]) -> Recording:
    whole = list(filter(None, parts))
    if not any(part.exposures for part in whole):
        raise NotReadyError(path, "it holds no whole exposure of the sample yet", "Wait for one")
    return replace(combine(path, whole), is_beginning=all(parts[: len(whole)]))


def _joined(values: Sequence[Array | None]) -> Array | None:
    present = [value for value in values if value is not None]
    return np.concatenate(present) if present and len(present) == len(values) else None


def _unfinished(parts: Sequence[Recording]) -> Array | None:
    """Only the last part can still grow."""
    if not parts or parts[-1].unfinished is None:
        return None
    return parts[-1].unfinished + sum(len(part.exposures) for part in parts[:-1])


def _filled(
    values: Sequence[Array | None], parts: Sequence[Recording], shape: tuple[int, ...]
) -> Array | None:
    """Joined, with zeros for the parts that have none."""
    if all(value is None for value in values):
        return None
    zeros = (np.zeros((len(part.exposures), *shape)) for part in parts)
    return np.concatenate([z if v is None else z + v for v, z in zip(values, zeros, strict=True)])


def _shifts(part: Recording, first: Recording) -> Array | None:
    """A detector that stands elsewhere than in the first part is a sample that moved back."""
    if not (part.pixels and first.pixels):
        return part.shifts_mm
    moved = np.r_[first.pixels.origin - part.pixels.origin, 0]
    if np.abs(moved).max() < JITTER:
        return part.shifts_mm
    return moved if part.shifts_mm is None else part.shifts_mm + moved


def _joined_chain(chains: Sequence[Chain | None]) -> Chain | None:
    present = [chain for chain in chains if chain is not None]
    if not present or len(present) < len(chains) or len({len(c.steps) for c in present}) > 1:
        return None
    spans = [
        (one.positions, 0 * one.positions if one.sweeps is None else one.sweeps) for one in present
    ]
    return Chain(present[0].steps, *np.concatenate(spans, axis=-1))
