"""A grain's spectra beside the profile that its reported lattice gives."""

from dataclasses import fields, replace

import numpy as np

from braggdip._helpers.arrays import Array, median, ratio, unit
from braggdip.crystal.reflections import list_reflections
from braggdip.fitting.dips.comparison import compare
from braggdip.fitting.dips.shape import first_guess_of_pulse, fit_shape
from braggdip.fitting.indexing.refine import refine, with_measured_strengths
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.model.dips import FWHM_PER_SIGMA, DipShape
from braggdip.model.grain import Grain
from braggdip.reduction.baseline import Baselines
from braggdip.reduction.pattern import FlattenedPattern, Pattern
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
        self._ceiling = self._fit(result.grains[0], None)[1].shape.ceiling if result.grains else 1.0

    def of(self, region: int) -> tuple[Array, Array | None]:
        """[spectrum, bin] measured, and fitted if the region has a grain.

        Crowded dips pull the stored baseline down, and the model says by how much.
        """
        result, row = self._result, self._result.regions.grain[region]
        measured = result.patterns.transmission[region]
        if row < 0:
            return measured, None
        flattened, crystal = self._fit(result.grains[row], self._ceiling, region)
        comparison = compare(flattened, crystal)
        fitted = 1 - comparison.coverage.by_spectrum[:, None] * comparison.dips.depth
        return measured * flattened.baselines.coarse.smooth(fitted, flattened.weight), fitted.clip(
            0
        )

    def _fit(
        self, grain: ReportedGrain, ceiling: float | None, region: int | None = None
    ) -> tuple[FlattenedPattern, Grain]:
        flattened = self._flattened(grain, grain.region if region is None else region)
        flattened = flattened.with_pulse(self._pulse or first_guess_of_pulse(flattened))
        spread = np.hypot(
            grain.mosaic_spread / FWHM_PER_SIGMA, np.nan_to_num(grain.orientation_spread)
        )
        shape = DipShape(1.0, float(np.radians(spread)), ceiling or 1.0)
        crystal = Grain(list_reflections(grain.phase, *self._axis.band), grain.ub_matrix, shape)
        for _ in range(1 if grain.phase.sites else 3):
            first = refine(flattened, crystal)
            if not grain.phase.sites:
                crystal = replace(with_measured_strengths(first), ub=grain.ub_matrix)
            pulse_too = ceiling is None or self._pulse is None
            fit = fit_shape(flattened, crystal, first.comparison.weight, pulse_too)
            flattened, crystal = flattened.with_pulse(fit.pulse), replace(crystal, shape=fit.shape)
        return flattened, crystal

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
