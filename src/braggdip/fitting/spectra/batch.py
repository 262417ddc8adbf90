"""Fit one crystal to each of thousands of spectra at once, from starts that are nearly right."""

from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array, ratio, unit
from braggdip.fitting.spectra.profile_fit import ProfileModel
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.model.render import render
from braggdip.reduction.baseline import Baselines

# The parameters: two turns of the beam and the scale, in dip widths; and the logarithms of factors
# on the thickness and the mosaic spread.
_PRIOR = np.array([3, 3, 3, 1, 1.0])  # holds only what the data leave open
_NUDGE, _LONGEST_STEP = 0.05, 0.8


@dataclass(frozen=True, eq=False)
class CellStates:
    """One row for each spectrum."""

    beams: Array  # [n, 3] in the crystal frame
    scales: Array  # of the wavelengths
    sizes: Array  # [n, 2] factors on the thickness and the mosaic spread

    def select(self, rows: Array) -> "CellStates":
        return CellStates(self.beams[rows], self.scales[rows], self.sizes[rows])


@dataclass(frozen=True, eq=False)
class BatchFit:
    crystals: CellStates
    amounts: Array  # [n] of the model's dips
    fitted: Array  # [n, bin]
    errors: Array  # [n, 2] of the beam, in radians, and of the scale


@dataclass(frozen=True, eq=False)
class BatchModel:
    """Draws a crystal's dips as a reduced scan holds them, over both its baselines."""

    profile: ProfileModel
    axis: WavelengthAxis
    baselines: Baselines
    weight: Array  # [bin] times a spectrum's counts

    @property
    def width(self) -> float:
        return self.profile.shape.blur(self.profile.pulse)

    def flattened(self, signal: Array) -> Array:
        return self.baselines.fine.divided(signal, self.weight)

    def drawn(self, at: CellStates) -> Array:
        sampling = Sampling(at.beams, self.axis, self.profile.pulse)
        sizes = np.c_[at.sizes, at.scales / self.profile.scale]
        depth = render(self.profile.dip_model, sampling, sizes).depth
        return self.flattened(self.baselines.coarse.divided(depth, self.weight))

    def fit(self, signal: Array, counts: Array, start: CellStates, rounds: int) -> BatchFit:
        """Gauss–Newton on flattened spectra [n, bin], with their counts [n] over `weight`."""
        across = np.linalg.svd(start.beams[:, None])[2][:, 1:]

        def at(values: Array) -> CellStates:
            turns = np.einsum("ni,nic->nc", self.width * values[:, :2], across)
            scales, sizes = start.scales + self.width * values[:, 2], np.exp(values[:, 3:])
            return CellStates(unit(start.beams + turns), scales, start.sizes * sizes)

        values, nudges = np.zeros((len(signal), len(_PRIOR))), _NUDGE * np.eye(len(_PRIOR))
        for _ in range(rounds):
            dips = self.drawn(at(values))
            amounts = self.amounts(signal, dips)[:, None]
            slopes = [(self.drawn(at(values + one)) - dips) * (amounts / _NUDGE) for one in nudges]
            design, residual = np.stack([*slopes, dips], axis=1), signal - amounts * dips
            weighted = design * self.weight
            scatter = np.maximum(counts * (residual**2 @ self.weight) / self.bins, 1)
            normal = (weighted @ design.mT) * (counts / scatter)[:, None, None]
            covariance = np.linalg.inv(normal + np.diag(np.r_[_PRIOR**-2, 1e-3]))
            pull = (weighted @ residual[..., None])[..., 0] * (counts / scatter)[:, None]
            pull[:, :-1] -= values / _PRIOR**2
            step = (covariance @ pull[..., None])[:, :-1, 0]
            values += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        dips, variances = self.drawn(at(values)), np.diagonal(covariance, axis1=1, axis2=2)
        amounts = self.amounts(signal, dips)
        errors = self.width * np.sqrt(np.c_[variances[:, :2].sum(axis=1), variances[:, 2]])
        return BatchFit(at(values), amounts, amounts[:, None] * dips, errors)

    def amounts(self, signal: Array, dips: Array) -> Array:
        return ratio((signal * dips) @ self.weight, dips**2 @ self.weight).clip(0)

    @property
    def bins(self) -> int:
        return int(np.count_nonzero(self.weight))
