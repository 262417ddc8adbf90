"""A reduced scan, and the (φ, λ) patterns that are drawn from it."""

from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.compiled import kernel
from braggdip._helpers.text import Remark
from braggdip._helpers.threads import with_idle_threads
from braggdip.instrument.instrument import Instrument
from braggdip.io.limits import SIGNAL_SHARE
from braggdip.reduction.baseline import Baseline, Baselines
from braggdip.reduction.imprints import (
    SIGNAL_STEP,
    Drawing,
    Imprint,
    add_to_images,
    add_to_pattern,
    filter_pixels,
)
from braggdip.reduction.pattern import Pattern

_SLIVER, _FEWEST_DIRECTIONS = 0.25, 3  # the first of the largest view of a region
_CLEAR_QUANTILE = 0.7  # a turning sample seldom covers more of the detector


@dataclass(frozen=True, eq=False)
class ReducedCounts:
    """All of a `Reduction` that takes the raw counts to make. Only arrays, so it can be cached."""

    signal: Array
    levels: Array
    flux: Array
    incident_spectrum: Array  # on the raw time bins
    incident_image: Array  # on the raw pixels
    binning: Array
    merged: Array  # time bins
    window: Array  # its shape, then its corner in each exposure; empty for the whole detector
    dead_pixels: Array  # [raw row, raw column]
    hot_pixels: Array
    beam_off: Array  # [exposure of the scan]
    has_standing_dips: Array
    undefined: Array  # [exposure of the scan] how many binned values were filled in

    @property
    def gaps(self) -> Array:
        """[raw bin] where the detector was blind."""
        return np.asarray(self.incident_spectrum == 0)


@dataclass(frozen=True, eq=False)
class Patches:
    """One small image per spectrum, each at its own place on the binned detector."""

    corners: Array  # [spectrum, 2] row and column of the first pixel
    values: Array  # [spectrum, row, column] float32, always wholly on the detector

    def masked(self, mask: Array) -> "Patches":
        return Patches(self.corners, self.values * mask)

    def lit_views(self) -> Array:
        return np.flatnonzero(self.values.any(axis=(1, 2)))


@dataclass(frozen=True, eq=False)
class Reduction:
    """The spectra are the scan's exposures that had beam."""

    instrument: Instrument  # with the binned pixels
    baselines: Baselines  # the fine one once an `Overview` has measured the dips' width
    signal: Array  # [spectrum, row, column, bin] in units of SIGNAL_STEP
    levels: Array  # [spectrum, row, column, block] baseline counts over `flux`
    flux: Array  # [spectrum, bin] incident spectrum, of mean 1; 0 where masked
    flux_variance: Array  # [bin] relative
    incident_image: Array  # [spectrum, row, column] counts
    counts: ReducedCounts  # as they were reduced, with what was left out
    remarks: tuple[Remark, ...]
    restored: Imprint | None = None  # counts as a part of the signal in patterns and filters

    def spare_bytes(self, memory_gb: float) -> float:
        """What is left of that beside it and the search's working copy."""
        return SIGNAL_SHARE * memory_gb * 1e9 - 2 * self.signal.nbytes

    def attenuation(self) -> Array:
        """[spectrum, row, column] the share of the beam that is lost, against the clear pixels."""
        lit = self.incident_image > 0
        passed = ratio(self.levels.mean(axis=-1), self.incident_image)
        clear = [
            np.quantile(one[its], _CLEAR_QUANTILE) if its.any() else 0
            for one, its in zip(passed, lit, strict=True)
        ]
        return ((1 - ratio(passed, np.reshape(clear, (-1, 1, 1)))) * lit).astype(np.float32)

    def whole_detector(self) -> Patches:
        spectra = len(self.signal)
        return Patches(np.zeros((spectra, 2), int), np.ones(self.signal.shape[:3], np.float32))

    def images_of(self, patches: Patches, views: Array) -> Array:
        """[view, row, column] some of the patches, each on the whole detector."""
        images = np.zeros((len(views), *self.signal.shape[1:3]), np.float32)
        height, width = patches.values.shape[1:]
        for image, view in zip(images, views, strict=True):
            row, column = patches.corners[view]
            image[row : row + height, column : column + width] = patches.values[view]
        return images

    def views_of(self, footprint: Patches) -> Array:
        """The spectra that see a footprint, beyond a sliver at the detector's edge."""
        corners, weights, sampling = footprint.corners, footprint.values, self.instrument.sampling
        sizes = weights.sum(axis=(1, 2))
        is_at_edge = (corners == 0) | (corners + weights.shape[1:] == self.signal.shape[1:3])
        views = np.flatnonzero(sizes > _SLIVER * sizes.max() * is_at_edge.any(axis=1))
        # From too few directions, the empty spectra must count against any grain.
        enough = min(len(sampling.spaced), _FEWEST_DIRECTIONS)
        return views if len(views) and len(sampling.at(views).spaced) >= enough else sampling.views

    def pattern(self, footprint: Patches, views: Array | None = None) -> Pattern:
        """The mean signal under a footprint of weights, each pixel counting as its counts do.

        Default views: those that see it.
        """
        places, baseline = self.places_of(footprint), self.baselines.coarse
        views = self.views_of(footprint) if views is None else views
        sampling = self.instrument.sampling_through(places).at(views)
        corners, weights = footprint.corners[views], footprint.values[views]
        signal, weight = (np.empty((len(views), self.flux.shape[1]), np.float32) for _ in range(2))
        shares = np.empty(weights.shape, np.float32)
        with_idle_threads(
            lambda part: _average(
                self.signal, self.levels, self.flux, self.flux_variance, baseline, views[part],
                corners[part], weights[part], signal[part], weight[part], shares[part],
            ),
            len(views),
        )  # fmt: skip
        if self.restored:
            add_to_pattern(self.restored, views, corners, shares, signal)
        return Pattern(sampling, signal, weight, self.baselines, places)

    def filtered(self, window: Patches, filters: Drawing) -> Array:
        """[2, view, row, column] two filters on the pixels that a window at their views wants."""
        corners = window.corners
        wanted = window.values
        both = np.zeros((2, *window.values.shape), "f4")
        with_idle_threads(
            lambda part: filter_pixels(
                self.signal, corners, wanted, filters, part.start, part.stop, both
            ),
            len(corners),
        )
        if self.restored:
            for taps, images in zip(filters[2:], both, strict=True):
                add_to_images(self.restored, filters.views, corners, wanted, taps, images)
        return both

    def places_of(self, footprint: Patches) -> Array | None:
        """[spectrum, 2] the footprint's middle, where the rays differ over the detector."""
        if not self.instrument.has_fan:
            return None
        weights = footprint.values + 1e-9
        moments = np.einsum("ayx,cyx->ac", weights, np.indices(weights.shape[1:]))
        return footprint.corners + moments / weights.sum(axis=(1, 2))[:, None]


@kernel
def _average(
    cube: Array,
    levels: Array,
    flux: Array,
    flux_variance: Array,
    baseline: Baseline,
    views: Array,
    corners: Array,
    weights: Array,
    signal: Array,
    weight: Array,
    shares: Array,
) -> None:
    """Fill a `Pattern`'s `signal` and `weight`, and the `shares` that the pixels have in it.

    Args:
        cube, levels, flux, flux_variance, baseline: Those of the `Reduction`.
        views: [n] the spectra that are wanted.
        corners, weights: The footprint at those, as in `Patches`.
        signal, weight: [n, bin].
        shares: Like `weights`.
    """
    variance, (_, left, right, share) = np.empty(levels.shape[3], np.float32), baseline
    for n, a in enumerate(views):
        total, mean = 0.0, signal[n]
        for b in range(len(mean)):
            mean[b] = 0
        for block in range(len(variance)):
            variance[block] = 0
        for y in range(weights.shape[1]):
            for x in range(weights.shape[2]):
                shares[n, y, x] = 0
                if weights[n, y, x] <= 0:
                    continue
                level = levels[a, corners[n, 0] + y, corners[n, 1] + x]
                pixel, counts = cube[a, corners[n, 0] + y, corners[n, 1] + x], np.float32(0)
                for block in range(len(level)):
                    counts += level[block]
                own = np.float32(weights[n, y, x] * counts / len(level))
                shares[n, y, x], total = own, total + float(own)
                for b in range(len(mean)):
                    mean[b] += own * np.float32(pixel[b])
                for block in range(len(level)):
                    variance[block] += own * own / level[block] if level[block] > 0 else 0
        scale, least = np.float32(1 / total if total > 0 else 0), np.float32(np.inf)
        for y in range(weights.shape[1]):
            for x in range(weights.shape[2]):
                shares[n, y, x] *= scale
        for block in range(len(variance)):
            variance[block] *= scale * scale
            least = min(least, np.float32(variance[block] / 2))
        for b in range(len(mean)):
            mean[b] *= scale * np.float32(SIGNAL_STEP)
            lower, upper = variance[np.uint64(left[b])], variance[np.uint64(right[b])]
            per_flux, incident = max(lower + share[b] * (upper - lower), least), flux[a, b]
            weight[n, b] = incident / (per_flux + incident * flux_variance[b]) if per_flux else 0
