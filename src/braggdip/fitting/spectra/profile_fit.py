"""Fit the dip model of rotation scans to the whole profile of one spectrum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array, ratio, unit
from braggdip.crystal.reflections import Reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.fitting.spectra.contrast import Contrast
from braggdip.fitting.spectra.direction_grid import LARGEST_SCALE_ERROR
from braggdip.instrument.goniometer import rotation_about
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.model.dips import FWHM_PER_SIGMA, DipShape
from braggdip.model.grain import Grain
from braggdip.model.render import render

# The parameters: two turns of the beam and the scale, in units of the dips' width; the logarithms
# of thickness, mosaic, ceiling, resolution and tail; and thermal motion beyond the phase's own.
_SCALE, _SHAPE, _PULSE, _MOTION = 2, slice(3, 6), slice(6, 8), 8
_MOTION_UNIT = 0.01  # Å²
_PRIOR = np.array([2, 2, 3, 3, 1.5, 1, 1.5, 1.5, 2])  # holds only what the data leave open
WIDEST_MOSAIC = np.radians(1.0)  # a standard deviation: beyond it a crystal is a texture
_SHAPE_BOUNDS = np.log([[1e-4, 2e-5, 0.1, 5e-5, 5e-5], [1e5, WIDEST_MOSAIC, 1, 0.02, 0.03]])
_MOTION_BOUNDS = -3, 8
_NUDGE = 0.03
_SPINS = 13  # a prime, so that a symmetry axis multiplies them
_UNRESOLVED = 2.5  # mosaic spreads between a beam and its image
_BLOCK_WIDTHS = 5  # residuals this far apart are independent


@dataclass(frozen=True, eq=False)
class ProfileModel:
    """A crystal in the beam. Vectors are in its own frame."""

    reflections: Reflections
    beam: Array
    scale: float  # of the wavelengths, over those that the cell predicts
    shape: DipShape
    pulse: Pulse
    motion: float = 0.0  # mean square displacement beyond the phase's own, Å²
    fibre: Array | None = None  # an axis about which it is spun, to stand for a texture

    @cached_property
    def dip_model(self) -> Grain:
        reflections, shape = self.reflections, replace(self.shape, motion=self.motion)
        grain = Grain(reflections, reflections.phase.reciprocal_basis / self.scale, shape)
        if self.fibre is None:
            return grain
        g, power = grain.g, reflections.power
        spun = np.abs(unit(g) @ self.fibre) < 1 - 1e-9
        spins = rotation_about(self.fibre, np.arange(_SPINS) * 360 / _SPINS)
        g = np.r_[g[~spun], (g[spun] @ spins).reshape(-1, 3)]
        return Grain.of_vectors(
            g, np.r_[power[~spun], np.tile(power[spun] / _SPINS, _SPINS)], shape
        )

    def drawn(self, contrast: Contrast, beams: Array | None = None) -> Array:
        """Its contrast [n, bin], or those that it would have along other beams [n, 3]."""
        sampling = Sampling(self.beam[None] if beams is None else beams, contrast.axis, self.pulse)
        return contrast.of_model(render(self.dip_model, sampling).depth)


@dataclass(frozen=True, eq=False)
class ProfileFit:
    model: ProfileModel
    fitted: Array  # [bin] the model's contrast, at the amplitude that fits
    correlation: float
    direction_error: float  # root mean square, radians
    scale_error: float

    def count_dips(self, contrast: Contrast) -> int:
        """The fitted dips that stand clear of the noise, with a blend counted as one."""
        fitted, bins = self.fitted, 2 * contrast.width / contrast.shares.clip(1e-9)
        clear = (fitted > 0.03 * fitted.max()) & (fitted**2 * bins.clip(1) > 9 * contrast.noise)
        peaks = (fitted[1:-1] > fitted[:-2]) & (fitted[1:-1] >= fitted[2:])
        return int((peaks & (clear & (contrast.weight > 0))[1:-1]).sum())


def fit_profile(contrast: Contrast, start: ProfileModel, rounds: int) -> ProfileFit:
    """Damped least squares from a beam that is within about a dip's width of the best."""
    across, width = np.linalg.svd(start.beam[None])[2][1:], contrast.width
    shape, pulse, root_weight = start.shape, start.pulse, np.sqrt(contrast.weight)
    bounds = np.c_[
        np.outer([-1, 1], [np.inf, np.inf, LARGEST_SCALE_ERROR / width]),
        _SHAPE_BOUNDS,
        _MOTION_BOUNDS,
    ]
    first = np.r_[
        0, 0, (start.scale - 1) / width,
        np.log([shape.thickness, shape.mosaic, shape.ceiling, pulse.resolution, pulse.tail]),
        start.motion / _MOTION_UNIT,
    ].clip(*bounds)  # fmt: skip

    def model_at(values: Array) -> ProfileModel:
        return ProfileModel(
            start.reflections,
            unit(start.beam + width * values[:2] @ across),
            1 + width * values[_SCALE],
            DipShape(*np.exp(values[_SHAPE]).tolist()),
            Pulse(*np.exp(values[_PULSE]).tolist()),
            values[_MOTION] * _MOTION_UNIT,
            start.fibre,
        )

    def residual_at(values: Array) -> Array:
        drawn = model_at(values).drawn(contrast)[0]
        return root_weight * (contrast.values - _at_best_amplitude(contrast, drawn))

    best, residual, damping = first, residual_at(first), 1e-3
    for _ in range(rounds):
        jacobian = np.array([residual_at(best + step) for step in _NUDGE * np.eye(len(best))])
        jacobian = (jacobian - residual) / _NUDGE
        before = residual @ residual
        prior = _PRIOR**-2.0 * before / len(residual)
        gradient = jacobian @ residual + prior * (best - first)
        held = ((best <= bounds[0]) & (gradient > 0)) | ((best >= bounds[1]) & (gradient < 0))
        normal = (jacobian @ jacobian.T) * np.outer(~held, ~held) + np.diag(prior + 1e-30)
        for _ in range(4):
            step = np.linalg.solve(normal + damping * np.diag(np.diag(normal)), -gradient * ~held)
            trial = (best + step / max(1, np.abs(step).max())).clip(*bounds)
            if (tried := residual_at(trial)) @ tried < before:
                best, residual, damping = trial, tried, damping / 4
                break
            damping = max(8 * damping, 0.01)
        if before - residual @ residual < max(0.5 / len(residual), 1e-3) * before:
            break

    model = model_at(best)
    drawn = model.drawn(contrast)
    variances = _variances(contrast, jacobian, residual)
    # Once the beam is a few widths off, no dip is near its place, whatever the slopes say.
    turn = width * min(np.sqrt(variances[:2].sum()), _PRIOR[0])
    return ProfileFit(
        model,
        _at_best_amplitude(contrast, drawn[0]),
        float(contrast.correlation(drawn)[0]),
        float(np.hypot(turn, _off_symmetry(model))),
        width * float(np.sqrt(variances[_SCALE])),
    )


def _at_best_amplitude(contrast: Contrast, drawn: Array) -> Array:
    """The crystal may fill only a part of the beam."""
    weighted = drawn * contrast.weight
    return drawn * ratio(weighted @ contrast.values, weighted @ drawn).clip(0)


def _off_symmetry(model: ProfileModel) -> float:
    """Radians from an axis or mirror so close that the dips it splits could as well be wide."""
    rotations = symmetry_of(model.reflections.phase).rotations
    images = np.r_[rotations, -rotations] @ model.beam
    near = images @ model.beam > np.cos(_UNRESOLVED * FWHM_PER_SIGMA * model.shape.mosaic)
    return float(np.linalg.norm(images[near].mean(axis=0) - model.beam)) if near.any() else 0.0


def _variances(contrast: Contrast, jacobian: Array, residual: Array) -> Array:
    """By the jackknife over stretches of the spectrum, since a dip's bins all miss together."""
    variance = residual @ residual / (contrast.weight > 0).sum() + 1e-30
    normal = jacobian @ jacobian.T + np.diag(variance * _PRIOR**-2.0)
    blocks = np.log(contrast.axis.centres) // (_BLOCK_WIDTHS * contrast.width)
    starts = np.unique(blocks, return_index=True)[1]
    pulls = np.add.reduceat((jacobian * residual).T, starts)
    own = np.add.reduceat(jacobian.T[:, :, None] * jacobian.T[:, None], starts)
    shifts = np.linalg.solve(normal - own, pulls[:, :, None])[:, :, 0]
    return np.maximum((shifts**2).sum(axis=0), variance * np.diag(np.linalg.inv(normal)))
