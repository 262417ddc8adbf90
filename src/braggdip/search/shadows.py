"""A crystal's shadow: how much of its dips each pixel shows at each angle.

In a pixel the dips are `amount` × a template, plus `skew` × the way that template changes when
the crystal is thicker. So they can be measured with two filters, and taken out again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.compiled import kernel
from braggdip._helpers.threads import in_parts, map_if_idle, with_idle_threads
from braggdip.instrument.sampling import Sampling
from braggdip.model.grain import Grain
from braggdip.model.render import render
from braggdip.reduction.baseline import Baseline, baselines_of
from braggdip.reduction.imprints import SIGNAL_STEP, Imprint, add_to_images
from braggdip.reduction.reduced import Patches, Reduction

_THICKNESS_STEP = 0.5  # in the logarithm
# Dividing by a baseline drawn from the same counts anticorrelates them, by this much per block.
_BASELINE_BIAS = 0.85
_RIDGE = 0.01  # weak dips keep their shape at any thickness, which leaves `skew` undetermined


@dataclass(frozen=True, eq=False)
class Shadow:
    model: Grain
    corners: Array  # [spectrum, 2]
    amount: Array  # [spectrum, row, column]
    skew: Array  # [spectrum, row, column]
    likeness: Array  # [spectrum] how much of the template its change with thickness holds

    @property
    def thickness(self) -> Array:
        """Proportional to the path through the crystal, as the weakest dips measure it."""
        return self.amount + self.skew * (1 - self.likeness[:, None, None])

    def within(self, support: Array) -> "Shadow":
        """Zero outside a mask [spectrum, row, column], and cropped to it."""
        corners, amount, skew = _cropped(self.corners, self.amount, self.skew, support)
        return replace(self, corners=corners, amount=amount, skew=skew)


class Templates:
    """A model's dips as the reduced signal holds them."""

    def __init__(
        self,
        reduction: Reduction,
        model: Grain,
        sampling: Sampling,
        drawn: tuple[Array, Array] | None = None,
    ) -> None:
        self.reduction, self.model, self.sampling = reduction, model, sampling
        self.instrument, self._drawn = reduction.instrument, drawn

    @property
    def drawn(self) -> tuple[Array, Array]:
        """[spectrum, bin] the dips, and their change with the thickness."""
        if self._drawn is None:
            self._drawn = change_with_thickness(self._draw, self.model)
        return self._drawn

    @property
    def is_drawn(self) -> bool:
        return self._drawn is not None

    def forget(self) -> None:
        """Free the drawings until they are next needed."""
        self._drawn = None

    def on(self, reduction: Reduction) -> "Templates":
        """For another signal of the same spectra."""
        return Templates(reduction, self.model, self.sampling, self._drawn)

    def joined(self, later: "Templates", reduction: Reduction, sampling: Sampling) -> "Templates":
        """Followed by the same model's at later spectra, in a reduction that holds both."""
        both = Templates(reduction, self.model, sampling.with_pulse(self.sampling.pulse))
        if self._drawn:
            dips, change = map(np.concatenate, zip(self._drawn, later.drawn, strict=True))
            both._drawn = dips, change
        return both

    def measure(self, weight: Array, window: Patches) -> Shadow:
        """The shadow within a window, from bins weighted by `weight` [spectrum, bin]."""
        first, second, likeness = filters_for(*self.drawn, weight, self.reduction.baselines.fine)
        amount, skew = apply_filters(self.reduction, window, first, second)
        return Shadow(self.model, window.corners, amount, skew, likeness)

    def imprint(self, shadow: Shadow) -> Imprint:
        of_dips = shadow.amount - shadow.likeness[:, None, None] * shadow.skew
        return Imprint(shadow.corners, of_dips, shadow.skew, *self.drawn)

    def _draw(self, model: Grain) -> Array:
        depth = render(model, self.sampling).depth
        return self.reduction.baselines.coarse.divided(depth, self.reduction.flux)


def change_with_thickness(draw: Callable[[Grain], Array], model: Grain) -> tuple[Array, Array]:
    """A model's dips, and their change with its thickness, relative to that."""
    kept = math.exp(-_THICKNESS_STEP)
    shape = replace(model.shape, thickness=model.shape.thickness * kept)
    dips, thinner = map_if_idle(draw, [model, replace(model, shape=shape)])
    return dips, _change(dips, thinner, 1 / (1 - kept))


def apply_filters(
    reduction: Reduction, window: Patches, first: Array, second: Array, views: Array | None = None
) -> Array:
    """[2, view, row, column] two filters [view, bin] on the pixels that a window wants.

    Default views: all.
    """
    views = np.arange(len(first)) if views is None else views
    one, other = both = np.zeros((2, *window.values.shape), np.float32)
    with_idle_threads(
        lambda part: _filter(
            reduction.signal, views[part], window.corners[part], window.values[part],
            first[part], second[part], one[part], other[part],
        ),
        len(views),
    )  # fmt: skip
    if own := reduction.restored:
        add_to_images(own, views, window.corners, window.values, first, one)
        add_to_images(own, views, window.corners, window.values, second, other)
    return both


def dip_power(reduction: Reduction, threads: int | None) -> Patches:
    """Images of the mean square dip signal. Neighbouring bins share dips but not their noise."""
    power = np.empty(reduction.signal.shape[:3], np.float32)
    weight = ratio(reduction.flux, reduction.flux.sum(axis=1, keepdims=True))
    # The noise is measured, since some detectors count each neutron several times.
    bias = _BASELINE_BIAS * reduction.levels.shape[-1] / (reduction.flux > 0).sum(axis=1).max()
    in_parts(
        lambda part: _neighbour_products(reduction.signal[part], weight[part], bias, power[part]),
        len(power),
        threads,
    )
    return Patches(np.zeros((len(power), 2), int), power)


def power_noise(reduction: Reduction) -> float:
    """The standard deviation of the sum of `dip_power`."""
    counts = reduction.levels.mean(axis=-1) * reduction.flux.sum(axis=1)[:, None, None]
    return float(
        np.sqrt(ratio(np.array(reduction.signal.shape[-1]), counts.astype(float) ** 2).sum())
    )


@kernel
def _change(dips: Array, thinner: Array, scale: float) -> Array:
    """In the place of `thinner`."""
    for a in range(len(dips)):
        for b in range(dips.shape[1]):
            thinner[a, b] = (dips[a, b] - thinner[a, b]) * np.float32(scale)
    return thinner


@kernel
def filters_for(
    dips: Array, change: Array, weight: Array, baseline: Baseline
) -> tuple[Array, Array, Array]:
    """For templates [n, bin], the filters that give `amount` and `skew`, and their `likeness`."""
    first, second = baselines_of(dips, weight, baseline), baselines_of(change, weight, baseline)
    likeness, zero = np.zeros(len(dips), np.float32), np.float32(0)
    for a in range(len(dips)):
        one, other, norm, shared = first[a], second[a], zero, zero
        for b in range(len(one)):
            one[b] = weight[a, b] * (dips[a, b] - one[b])
            other[b] = weight[a, b] * (change[a, b] - other[b])
            norm, shared = norm + one[b] * dips[a, b], shared + one[b] * change[a, b]
        like, other_norm, leak = shared / norm if norm > 0 else zero, zero, zero
        for b in range(len(one)):
            other[b] -= like * one[b]
            other_norm += other[b] * (change[a, b] - like * dips[a, b])
            leak += other[b] * dips[a, b]
        other_norm += np.float32(_RIDGE) * norm
        for b in range(len(one)):
            one[b] = one[b] / norm if norm > 0 else zero
            other[b] = (other[b] - leak * one[b]) / other_norm if other_norm > 0 else zero
        likeness[a] = like
    return first, second, likeness


@kernel
def _cropped(
    corners: Array, amount: Array, skew: Array, support: Array
) -> tuple[Array, Array, Array]:
    """`Shadow.within`."""
    spectra, rows, columns = support.shape
    starts, height, width = np.zeros((spectra, 2), np.int64), 1, 1
    for a in range(spectra):
        top, left, bottom, right = rows, columns, 0, 0
        for y in range(rows):
            for x in range(columns):
                if support[a, y, x]:
                    top, left, bottom, right = min(top, y), min(left, x), y + 1, max(right, x + 1)
        starts[a, 0], starts[a, 1] = top, left
        height, width = max(height, bottom - top), max(width, right - left)
    both = np.zeros((2, spectra, height, width), np.float32)
    for a in range(spectra):
        top, left = min(starts[a, 0], rows - height), min(starts[a, 1], columns - width)
        starts[a, 0], starts[a, 1] = corners[a, 0] + top, corners[a, 1] + left
        for y in range(height):
            for x in range(width):
                if support[a, top + y, left + x]:
                    both[0, a, y, x] = amount[a, top + y, left + x]
                    both[1, a, y, x] = skew[a, top + y, left + x]
    return starts, both[0], both[1]


@kernel
def _filter(
    cube: Array,
    views: Array,
    corners: Array,
    wanted: Array,
    first: Array,
    second: Array,
    amount: Array,
    skew: Array,
) -> None:
    """Apply two filters [spectrum, bin] to each wanted pixel of a window on the signal `cube`.

    `corners` [spectrum, 2] place the window. `wanted`, and `amount` and `skew`, which are filled,
    are [spectrum, row, column].
    """
    places = np.empty((amount.shape[1] * amount.shape[2], 2), np.int64)
    for a in range(len(amount)):
        one, other, count = first[a], second[a], 0
        for y in range(amount.shape[1]):
            for x in range(amount.shape[2]):
                places[count, 0], places[count, 1] = y, x
                count += wanted[a, y, x] != 0
        # Two pixels at a time, far apart, since memory delivers two streams faster than one.
        top, left, half = corners[a, 0], corners[a, 1], (count + 1) // 2
        for n in range(half):
            y, x, m = places[n, 0], places[n, 1], min(n + half, count - 1)
            i, j = places[m, 0], places[m, 1]
            near, far = cube[views[a], top + y, left + x], cube[views[a], top + i, left + j]
            p = q = r = s = np.float32(0)
            for b in range(len(near)):
                p, q = p + one[b] * np.float32(near[b]), q + other[b] * np.float32(near[b])
                r, s = r + one[b] * np.float32(far[b]), s + other[b] * np.float32(far[b])
            amount[a, y, x], skew[a, y, x] = p * SIGNAL_STEP, q * SIGNAL_STEP
            amount[a, i, j], skew[a, i, j] = r * SIGNAL_STEP, s * SIGNAL_STEP


@kernel
def _neighbour_products(cube: Array, weight: Array, bias: float, power: Array) -> None:
    """Fill `power` with each bin's product with the next, and a share `bias` of the noise."""
    own, other = np.float32(bias), np.float32(1 - bias)
    for a in range(len(power)):
        weights = weight[a]
        for y in range(power.shape[1]):
            for x in range(power.shape[2]):
                pixel, following, total = cube[a, y, x], cube[a, y, x, 1:], np.float32(0)
                for b in range(len(following)):
                    value = np.float32(pixel[b])
                    total += weights[b] * value * (own * value + other * np.float32(following[b]))
                power[a, y, x] = total * SIGNAL_STEP**2
