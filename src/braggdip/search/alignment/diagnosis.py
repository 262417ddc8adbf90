"""When dips move with the angle and yet no grain is found: the one fault that would explain it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from braggdip.crystal.reflections import Reflections
from braggdip.fitting.sinusoids.whitening import may_hold_sinusoids
from braggdip.model.lattice import MAX_STRAIN
from braggdip.schemas import Settings
from braggdip.search import tuning
from braggdip.search.alignment.first_grain import trials
from braggdip.search.alignment.procedure import usual_ranges
from braggdip.search.overview import Overview

_WIDEST_SHIFT, _WIDEST_SCALE = 0.3, 1.25  # of the shortest wavelength; and either way
_CONVINCING = 1.5  # times min_significance, since no more is asked of the crystal


@dataclass(frozen=True)
class Cause:
    quantity: Literal["tilt", "shift", "scale"]
    value: float  # at which a crystal appears: degrees, Å, or a factor on the cell


def likeliest_cause(
    overview: Overview, phases: Sequence[Reflections], settings: Settings
) -> Cause | None:
    """Each quantity in turn may be far off, with the others nearly right."""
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
    best = max(found, key=lambda trial: trial.significance, default=None)
    if best is None or best.significance < _CONVINCING * settings.min_significance:
        return None
    there, witness = best.refined(probe, instrument, settings.fixed)
    scale = witness.grain.dilation
    # The one that is furthest off, for what the usual ranges allow.
    causes = {
        Cause("tilt", there.tilt_deg): (there.tilt_deg - tilt) / tuning.TILT_RANGE_DEG,
        Cause("shift", there.shift): there.shift / (tuning.SHIFT_RANGE * instrument.axis.band[0]),
        Cause("scale", scale): (scale - 1) / MAX_STRAIN,
    }
    return max(causes, key=lambda cause: abs(causes[cause]))
