"""What an earlier result of the sample leads the search to expect. None of it is taken on trust."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array
from braggdip.crystal.phase import are_alike
from braggdip.crystal.reflections import Reflections
from braggdip.instrument.instrument import Instrument
from braggdip.model.body import NO_BODY
from braggdip.model.dips import FWHM_PER_SIGMA, DipShape
from braggdip.model.grain import Grain
from braggdip.results.model import GrainMap, Result
from braggdip.schemas import Settings

# By what holds them as they are given.
_ALIGNED = {
    "time_offset": ("time_offset_us", "wavelength_shift"),
    "tilt": ("tilt_deg",),
    "pulse": ("pulse.",),
    "axis_place": ("centre_",),
    "axis_direction": ("roll_deg",),
    "mirroring": ("transpose", "flip_"),
}


def expected_grains(earlier: Result, phases: Sequence[Reflections], pitch: float) -> list[Grain]:
    """The largest first. Each has a hull, of voxels `pitch` wide, if the map shows it."""
    hulls, expected = _hulls(earlier.grain_map, pitch), []
    for row, grain in enumerate(earlier.grains):
        if alike := [one for one in phases if are_alike(one.phase, grain.phase)]:
            own = min(
                alike, key=lambda one: np.abs(np.subtract(one.phase.cell, grain.phase.cell)).sum()
            )
            shape = DipShape(1.0, float(np.radians(grain.mosaic_spread)) / FWHM_PER_SIGMA)
            is_uneven = grain.orientation_spread > 0 or grain.strain_spread > 0
            body = replace(NO_BODY, hull=hulls.get(row, NO_BODY.hull), looks_bent=is_uneven)
            expected.append(Grain(own, grain.ub_matrix, shape, body=body))
    return sorted(expected, key=lambda one: -len(one.body.hull))


def expected_instrument(earlier: Result, recorded: Instrument, settings: Settings) -> Instrument:
    """With those of its corrections that were made to the very values that this scan records."""
    now = vars(recorded.mounting) | {"tilt_deg": recorded.tilt_deg, "pulse.bend": recorded.bend}
    flight = recorded.flight
    now |= {"time_offset_us": flight.offset_us} if flight else {"wavelength_shift": 0.0}
    used = _corrections(earlier, now, settings.fixed)
    shift = used.get("wavelength_shift", 0.0)
    if flight and "time_offset_us" in used:
        shift = (used["time_offset_us"] - flight.offset_us) / flight.us_per_angstrom
    mounting: dict[str, Any] = {
        name: bool(used[name]) if isinstance(own, bool) else used[name]
        for name, own in vars(recorded.mounting).items()
        if name in used
    }
    pulse = {name: used.get(f"pulse.{name}", own) for name, own in vars(recorded.pulse).items()}
    tilted = recorded.tilted_to(used["tilt_deg"]) if "tilt_deg" in used else recorded
    return replace(
        tilted, shift=shift, bend=used.get("pulse.bend", recorded.bend),
        mounting=replace(recorded.mounting, **mounting),
        pulse=recorded.pulse if settings.pulse else replace(recorded.pulse, **pulse),
    )  # fmt: skip


def _corrections(
    earlier: Result, now: dict[str, float], fixed: Collection[str]
) -> dict[str, float]:
    table, held = earlier.alignment, tuple(name for one in fixed for name in _ALIGNED.get(one, ()))
    rows = zip(table.quantity, table.recorded.tolist(), table.used.tolist(), strict=True)
    return {
        name: used
        for name, before, used in rows
        if np.isfinite(used) and used != before and not name.startswith(held)
        if name not in now or abs(now[name] - before) < 1e-6
    }


def _hulls(grid: GrainMap, pitch: float) -> dict[int, Array]:
    """By row: the voxels whose middles lie in it."""
    if not (grid.grain >= 0).any():
        return {}
    axes, step = (grid.x, grid.y, grid.z), grid.x[1] - grid.x[0]
    cells = [np.arange(np.ceil(one[0] / pitch), one[-1] / pitch).astype(int) for one in axes]
    rows = [
        np.rint((own * pitch - one[0]) / step).astype(int)
        for own, one in zip(cells, axes, strict=True)
    ]
    found = ndimage.value_indices(grid.grain.T[np.ix_(*rows)], ignore_value=-1)
    return {
        int(row): np.stack([own[n] for own, n in zip(cells, at, strict=True)], axis=1)
        for row, at in found.items()
    }
