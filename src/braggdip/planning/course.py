"""A planned motion, as the exposures that will see a grain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.instrument.goniometer import Y, tilted_turntable
from braggdip.io.events.cutting import WIDEST_CUT_DEG
from braggdip.io.motion import Motion

_DIP_WIDTH_DEG = 0.1  # the standard deviation of a usual dip, from the mosaic and the pulse
_PLACES_PER_FIELD = 20


@dataclass(frozen=True, eq=False)
class Course:
    motion: Motion
    seen: Array  # [exposure] which of them see the place on the axis that is seen least
    blur: float  # on the error of a dip in one of them

    @classmethod
    def of(
        cls,
        angles: Array,
        tilt_deg: float,
        lifts_mm: Sequence[float],
        field_mm: float | None,
        continuous: bool,
    ) -> "Course":
        if len(lifts_mm) and (len(lifts_mm) != len(angles) or not (field_mm or 0) > 0):
            cure = "Give a lift for each angle, and the field's height"
            raise InputError("plan", "the lifts cannot be judged", cure)
        lifts, sweeps, blur = np.array(lifts_mm if len(lifts_mm) else 0 * angles, float), None, 1.0
        if continuous and (steps := np.abs(np.diff(angles))).any():
            travel = np.r_[0, steps.cumsum()]
            count = int(np.ceil(travel[-1] / WIDEST_CUT_DEG))
            sweep = travel[-1] / count
            # The same counts are spread over all cuts, and an error goes as a dip's width^1.5.
            smear = (sweep * np.cos(np.radians(tilt_deg)) / _DIP_WIDTH_DEG) ** 2 / 24
            blur = float(np.sqrt(count / len(angles)) * (1 + smear) ** 0.75)
            middles = sweep * (np.arange(count) + 0.5)
            angles, lifts = (np.interp(middles, travel, one) for one in (angles, lifts))
            sweeps = np.tile(np.radians(sweep) * Y, (count, 1))
        poses = tilted_turntable(angles, tilt_deg)
        poses[:, 1, 3] = lifts
        return cls(Motion(angles, poses, sweeps), _least_seen(lifts, field_mm), blur)


def _least_seen(lifts: Array, field_mm: float | None) -> Array:
    """Between the places that the lowest and the highest lift bring to the middle."""
    if not field_mm:
        return np.ones(len(lifts), bool)
    count = 2 + min(int(_PLACES_PER_FIELD * np.ptp(lifts) / field_mm), 1000)
    seen = np.abs(np.linspace(lifts.min(), lifts.max(), count)[:, None] - lifts) <= field_mm / 2
    return np.asarray(seen[seen.sum(axis=1).argmin()])
