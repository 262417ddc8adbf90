"""A grain's spectra beside the profile that its reported lattice gives."""

from dataclasses import fields, replace

import numpy as np

from braggdip._helpers.arrays import Array, median, ratio, unit
from braggdip.crystal.reflections import list_reflections
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.model.dips import FWHM_PER_SIGMA, DipShape
from braggdip.model.grain import Grain
from braggdip.reduction.baseline import Baselines
from braggdip.reduction.pattern import FlattenedPattern, Pattern
from braggdip.refine.fit import Fit, first_guesses, fit
from braggdip.refine.profiles import Free
from braggdip.results.model import ReportedGrain, Result
from braggdip.results.report.curves import rows_of


class FittedSpectra:
    """The file holds no dip shapes, so those are fitted again. The lattice is the result's."""

    def __init__(self, result: Result) -> None:
        self._result, self._axis = result, WavelengthAxis(result.patterns.wavelength_edges)
        self._used = dict(
            zip(result.alignment.quantity, result.alignment.used.tolist(), strict=True)
        )
        names = [item.name for item in fields(Pulse) if f"pulse.{item.name}" in self._used]
        self._pulse = (
            Pulse(**{name: self._used[f"pulse.{name}"] for name in names}) if names else None
        )
        self._ceiling = (
            self._fit(result.grains[0], None).grain.shape.ceiling if result.grains else 1.0
        )

    def of(self, region: int) -> tuple[Array, Array | None]:
        """[spectrum, bin] measured, and fitted if the region has a grain.

        Crowded dips pull the stored baseline down, and the model says by how much.
        """
        result, row = self._result, self._result.regions.grain[region]
        measured = result.patterns.transmission[region]
        if row < 0:
            return measured, None
        fitted = self._fit(result.grains[row], self._ceiling, region)
        pattern, (dips, coverage, _) = fitted.pattern, fitted.overlay
        through = 1 - coverage.by_spectrum[:, None] * dips.depth
        return measured * pattern.baselines.coarse.smooth(through, pattern.weight), through.clip(0)

    def _fit(
        self, reported: ReportedGrain, ceiling: float | None, region: int | None = None
    ) -> Fit:
        pattern = self._flattened(reported, reported.region if region is None else region)
        spread = np.hypot(
            reported.mosaic_spread / FWHM_PER_SIGMA, np.nan_to_num(reported.orientation_spread)
        )
        shape = DipShape(1.0, float(np.radians(spread)), ceiling or 1.0)
        grain = Grain(list_reflections(reported.phase, *self._axis.band), reported.ub_matrix, shape)
        best = Fit(pattern.with_pulse(self._pulse or first_guesses(pattern)[1]), grain)
        free = Free.GRAIN if ceiling and self._pulse else Free.GRAIN | Free.PULSE
        for _ in range(1 if reported.phase.sites else 3):  # which measures the dips' strengths
            best = fit(best.pattern, best.grain, free)
        return Fit(best.pattern, replace(best.grain, ub=grain.ub))

    def _flattened(self, grain: ReportedGrain, region: int) -> FlattenedPattern:
        result, axis = self._result, self._axis
        through, errors = result.patterns.transmission[region], result.patterns.errors[region]
        weight = ratio(np.maximum(through, 0.05), errors**2).astype(np.float32)
        beams, place = result.spectra.beam, np.nan_to_num(grain.position)
        if (pinhole := self._used.get("pinhole_m", np.nan)) > 0:
            beams = unit(1e3 * pinhole * beams + place)
        width = median(result.dips.width[rows_of(result.dips.region, region)]) / axis.usual_width
        baselines = Baselines.of(axis, weight.sum(axis=0) == 0, max(1.0, width))
        return Pattern(
            Sampling(beams, axis), np.nan_to_num(1 - through), weight, baselines
        ).flattened()
