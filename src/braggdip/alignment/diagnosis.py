"""When dips move with the angle and yet no grain is found: the one fault that would explain it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from braggdip.alignment import tuning
from braggdip.alignment.first_grain import trials
from braggdip.alignment.procedure import usual_ranges
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.overview import Overview
from braggdip.model.lattice import MAX_STRAIN
from braggdip.propose.whitening import may_hold_sinusoids
from braggdip.schemas import Settings

_WIDEST_SHIFT, _WIDEST_SCALE = 0.3, 1.25  # of the shortest wavelength; and either way
_CONVINCING = 9.0  # a score, which is high since no more is asked of the crystal


@dataclass(frozen=True)
class Cause:
    quantity: Literal["tilt", "shift", "scale"]
    value: float  # at which a crystal appears: degrees, Å, or a factor on the cell


def likeliest_cause(
    overview: Overview, phases: Sequence[Reflections], settings: Settings
) -> Cause | None:
    """Find the one quantity that is far off, if the others are nearly right."""
    instrument = overview.instrument
    if not phases or not abs(instrument.tilt_deg) < tuning.STEEPEST_TILT_DEG:
        return None
    tilt, shift = instrument.tilt_deg, _WIDEST_SHIFT * instrument.axis.band[0]
    near = replace(usual_ranges(instrument, settings), tilt_deg=(tilt - 0.5, tilt + 0.5))
    steepest = tuning.STEEPEST_TILT_DEG
    wide = {
        "tilt": replace(near, tilt_deg=(0, steepest) if tilt >= 0 else (-steepest, 0)),
        "shift": replace(near, shift=(-shift, shift)),
        "scale": replace(near, scale=(1 / _WIDEST_SCALE, _WIDEST_SCALE)),
    }
    if not may_hold_sinusoids(probe := overview.pattern):
        return None
    flattened = probe.flattened()
    found = [one for each in wide.values() for one in trials(flattened, instrument, phases, each)]
    best = max(found, key=lambda trial: trial.score, default=None)
    if best is None or best.score < _CONVINCING:
        return None
    there, reference = best.refined(probe, instrument, settings.fixed)
    scale = reference.grain.dilation
    # The one that is furthest off, for what the usual ranges allow.
    causes = {
        Cause("tilt", there.tilt_deg): (there.tilt_deg - tilt) / tuning.TILT_RANGE_DEG,
        Cause("shift", there.shift): there.shift / (tuning.SHIFT_RANGE * instrument.axis.band[0]),
        Cause("scale", scale): (scale - 1) / MAX_STRAIN,
    }
    return max(causes, key=lambda cause: abs(causes[cause]))
