"""Each grain's body rebuilt from its path lengths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import (
    Array,
    mask_of,
    ratio,
    scattered_order,
)
from braggdip.instrument.instrument import Instrument
from braggdip.model import voxels
from braggdip.model.body import Body
from braggdip.model.grain import Grain
from braggdip.model.occupancy import Moments, Occupancy
from braggdip.model.projector import local_matrices, sart_pass
from braggdip.model.sight import sight_of
from braggdip.refine.bodies import median_of_seen, quietened
from braggdip.refine.moments import moments_of

CEILING = 1.15  # of a density over a grain's own, which leaves room for noise
_PASSES = 3  # later ones fit mostly noise
# From and down to these shares of noise, the paths are smoothed of a grain large enough to bear it.
_NOISY, _QUIET_PATHS, _LARGE_VOXELS = 0.08, 0.12, 4000
# Between these shares of noise, the blur of what saturation hides grows from nothing to a pixel.
_BLURRED_NOISE = 0.12, 0.2
_ELLIPSOID_RADII = 1.35  # a box's corners lie this far out on the ellipsoid of its moments
_MUCH = 0.9  # of the most that any view sees of a grain
_BENT_SHARE = 0.75  # a bent grain's dips saturate less


def with_occupancy(grain: Grain, instrument: Instrument) -> Grain:
    if grain.body.occupancy or not len(grain.body.hull):
        return grain
    return replace(grain, body=replace(grain.body, occupancy=_rebuild(instrument, grain)))


def on_one_scale(grains: Sequence[Grain]) -> dict[int, Occupancy]:
    """Scale the grains' occupancies alike, by row. A small one never reaches its full density.

    So the large ones of each phase set the scale.
    """
    parts = {n: one.body.occupancy for n, one in enumerate(grains) if one.body.occupancy}
    for phase in {grains[n].phase for n in parts if grains[n].phase.sites}:
        rows = [n for n in parts if grains[n].phase == phase]
        sizes = [(parts[n].mass, parts[n].values.sum()) for n in rows]
        masses, volumes = np.clip(sizes, 1e-9, None).T
        density = np.quantile(masses / volumes, 0.5, weights=masses**2, method="inverted_cdf")
        for n, scale in zip(rows, (masses / density / volumes).clip(0.7, 1.15), strict=True):
            parts[n] = replace(parts[n], values=parts[n].values * np.float32(scale))
    return parts


def _white_noise(images: Array) -> float:
    """Estimate the noise over the depth. Its steps undo each other, unlike those across twins."""
    steps = np.diff(images)
    products = steps[..., 1:] * steps[..., :-1]
    variance = -products.sum() / max(np.count_nonzero(products), 1)
    return float(np.sqrt(max(variance, 0)) / max(median_of_seen(images.max(axis=(1, 2))), 1e-30))


def _paths(body: Body, is_bent: bool) -> Array:
    """Give the paths through a grain, smoothed so that noise does not pass for dense spots.

    Smoothing moves the grain's place a little, so it goes no further than the noise asks.
    """
    amount, thickness = body.projection.amount, body.projection.thickness
    hidden = (_BENT_SHARE if is_bent else 1) * (thickness - amount)  # by the dips' saturation
    if len(body.hull) > _LARGE_VOXELS and _white_noise(amount) > _NOISY:
        return quietened(amount + hidden, _QUIET_PATHS)[0]
    blur = float(np.interp(_white_noise(thickness), _BLURRED_NOISE, (0, 1)))
    return amount + voxels.blurred(hidden, blur)  # which holds most of the noise


class Projections:
    """A grain's path lengths, and the voxels that may account for them."""

    def __init__(self, instrument: Instrument, grain: Grain, moments: Moments) -> None:
        body, hull = grain.body, grain.body.hull
        if instrument.sampling.is_short:  # whose outlines leave a needle along the beams
            near = moments.radii_to(hull) < _ELLIPSOID_RADII
            hull = hull[near] if near.any() else hull
        self.inside, self.corner = mask_of(hull, margin=2)
        self.allowed = ndimage.binary_dilation(self.inside, np.ones((3, 3, 3)))
        self._points = (np.argwhere(self.allowed) + self.corner) * instrument.pixels.pitch
        self._matrices = local_matrices(instrument, body.projection.corners)
        paths = _paths(body, bool(grain.field))
        in_view = sight_of(instrument).shares_in_view(body.hull * instrument.pixels.pitch)
        is_much = in_view >= _MUCH * in_view.max()
        if np.median(paths.sum(axis=(1, 2))[is_much]) <= 0:  # noise outweighs a faint grain
            paths = body.projection.amount.clip(0)
        totals = paths.sum(axis=(1, 2))
        # Every angle that sees the whole grain sees the same volume.
        usual = np.median(ratio(totals, in_view)[is_much])[None]
        gains = np.where(in_view == 1, np.clip(ratio(usual, totals), 0.8, 1.25), 1)
        self._shares = paths * ratio(gains, usual)[:, None, None]
        self._views = np.flatnonzero(in_view)
        self.mass = float(usual[0] * body.templates.crystal.shape.thickness)

    def correct(self, density: Array, volume: float, ceiling: float) -> None:
        """Bring `density` [allowed voxel] one pass nearer to a body of that volume."""
        paths = (volume * self._shares).astype("f4")
        order = self._views[scattered_order(len(self._views))]
        sart_pass(self._matrices, paths, self._points, density, ceiling, order)

    def on_grid(self, density: Array) -> Array:
        """Put a density on the grid [x, y, z], blurred by what is left of a pixel."""
        values = np.zeros(self.allowed.shape, np.float32)
        values[self.allowed] = density
        return ndimage.gaussian_filter(values, 0.5)


def _rebuild(instrument: Instrument, grain: Grain) -> Occupancy:
    """Reconstruct a body from path lengths, since outlines leave cones where no beam grazes."""
    hull = grain.body.hull
    in_view = sight_of(instrument).shares_in_view(hull * instrument.pixels.pitch)
    moments = moments_of(grain.body.projection, instrument, hull, in_view)
    seen = Projections(instrument, grain, moments)
    density, plateau = seen.inside[seen.allowed].astype(np.float32), 2.0
    for _ in range(_PASSES):
        seen.correct(density, seen.inside.sum(), CEILING * plateau)
        # The grain's interior holds most of the mass.
        ranked = np.sort(density)
        plateau = float(ranked[np.searchsorted(np.cumsum(ranked), 0.6 * ranked.sum())]) or 1.0
        # A grain that is small, or blurred by missing angles, has no interior to speak of.
        plateau *= (max(float(ranked.sum()), 1e-9) / plateau / moments.volume) ** moments.trust
    return Occupancy(seen.corner, seen.on_grid(density / plateau), seen.mass, moments)
