"""The kernels behind `render` for a grain with a field: each dip, spread over a ray's parts."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip._helpers.lanes import LANES, correlate

if TYPE_CHECKING:
    from braggdip.model.render import Rendering

_FAINTEST = 1e-5  # an optical thickness that is as good as none


class Parts(NamedTuple):
    """A bent grain's parts along rays. Part p moves dip n by changes[p] · shifts[:, n] bins."""

    dips: Array  # [ray, 2] the first of its spectrum's, and the end
    starts: Array  # [ray + 1] its first part
    shares: Array  # [part] of the ray's path
    changes: Array  # [part, 3 or 9]
    shifts: Array  # [3 or 9, dip] `padded`


def padded(values: Array) -> Array:
    """Pad values [n, dip] with zeros for a last stretch of `LANES` to run into."""
    wider = np.zeros((len(values), values.shape[1] + LANES), np.float32)
    wider[:, :-LANES] = values
    return wider


@kernel
def mixed(dips: "Rendering", parts: Parts) -> Array:
    bins, one, optical = dips.depth.shape[1], np.float32(1), _optical(dips.profile)
    depth, lines = np.empty((len(parts.dips), bins), np.float32), _lines(3, bins)
    line, histogram, total, offsets, firsts = lines[0], lines[1], lines[2], dips.offsets, dips.first
    for ray in range(len(depth)):
        for b in range(np.uint64(bins)):
            line[np.uint64(2 * bins) + b] = 1
        lags, first = _lags(parts, ray, bins), parts.dips[ray, 0]
        for dip in range(first, parts.dips[ray, 1]):
            at, length = offsets[dip], offsets[dip + 1] - offsets[dip]
            least, end = _gather(lags, parts.shares, parts.starts[ray], dip - first, histogram)
            start = np.uint64(firsts[dip] + least)
            for b in range(_along(optical, at, length, histogram, least, end, total)):
                line[start + b] *= one + total[b]
            _clear(histogram, least, end)
        for b in range(np.uint64(bins)):
            depth[ray, b] = one - one / line[np.uint64(2 * bins) + b]
    return depth


@kernel
def part_gradients(
    dips: "Rendering", parts: Parts, jacobian: Array, wanted: Array, stiffness: Array
) -> Array:
    bins, one, optical = dips.depth.shape[1], np.float32(1), _optical(dips.profile)
    slope, sharpness = _optical_slope(dips, optical), np.empty_like(optical)
    for at in range(len(optical)):
        sharpness[at] = slope[at] ** 2 / (optical[at] + np.float32(_FAINTEST))
    gradients, lines = np.empty((len(parts.shares), 4, 3)), _lines(8, bins)
    histogram, total, want, stiff = lines[0], lines[1], lines[2], lines[3]
    forces, holds, wants, stiffs = lines[4], lines[5], lines[6], lines[7]
    offsets, firsts, depth = dips.offsets, dips.first, dips.depth
    for ray in range(len(wanted)):
        for b in range(np.uint64(bins)):
            through = max(one - depth[ray, b], np.float32(_FAINTEST))
            # Its −ln, to 1% down to a tenth. That itself would keep this loop scalar.
            lost = (
                np.float32(6) * (one - through) / (one + through + np.float32(4) * np.sqrt(through))
            )
            wants[np.uint64(2 * bins) + b] = wanted[ray, b] * through
            stiffs[np.uint64(2 * bins) + b] = stiffness[ray, b] * through * through * lost
        lags, first = _lags(parts, ray, bins), parts.dips[ray, 0]
        gradient, held = np.zeros_like(lags), np.zeros_like(lags)
        for dip in range(first, parts.dips[ray, 1]):
            at, length = offsets[dip], offsets[dip + 1] - offsets[dip]
            least, end = _gather(lags, parts.shares, parts.starts[ray], dip - first, histogram)
            start = np.uint64(firsts[dip] + least)
            for b in range(_along(optical, at, length, histogram, least, end, total)):
                passed = one / (one + total[b])
                want[b], stiff[b] = wants[start + b] * passed, stiffs[start + b] * passed
            _clear(histogram, least, end)
            for lag in range(0, end - least, LANES):
                correlate(forces, least + lag, slope, at, length, want, lag, 1)
                correlate(holds, least + lag, sharpness, at, length, stiff, lag, 1)
            n = np.uint64(dip - first)
            for part in range(np.uint64(len(lags))):
                whole = np.int32(lags[part, n])
                near, far = np.uint32(whole), np.uint32(whole + 1)
                beyond = lags[part, n] - np.float32(whole)
                gradient[part, n] = forces[near] + beyond * (forces[far] - forces[near])
                held[part, n] = holds[near] + beyond * (holds[far] - holds[near])
        for part in range(len(lags)):
            _sum_jacobian(
                gradient, held, part, jacobian, first, gradients, parts.starts[ray] + part
            )
    return gradients


@part_of_kernel
def _sum_jacobian(
    gradient: Array, held: Array, part: int, jacobian: Array, first: int, sums: Array, row: int
) -> None:
    """Fill a `row` [4, 3] from one part's gradient and curvature [dip], from dip `first` on."""
    xx = xy = xz = yy = yz = zz = px = py = pz = np.float32(0)
    for n in range(np.uint64(gradient.shape[1])):
        dip, force, hold = np.uint64(first) + n, gradient[part, n], held[part, n]
        x, y, z = jacobian[0, dip], jacobian[1, dip], jacobian[2, dip]
        xx, xy, xz = xx + hold * x * x, xy + hold * x * y, xz + hold * x * z
        yy, yz, zz = yy + hold * y * y, yz + hold * y * z, zz + hold * z * z
        px, py, pz = px + force * x, py + force * y, pz + force * z
    for n, total in enumerate((xx, xy, xz, xy, yy, yz, xz, yz, zz, px, py, pz)):
        sums[row, n // 3, n % 3] = total


@kernel
def dip_gradients(dips: "Rendering", parts: Parts, wanted: Array, stiffness: Array) -> Array:
    bins, one, optical = dips.depth.shape[1], np.float32(1), _optical(dips.profile)
    slope, lines = _optical_slope(dips, optical), _lines(5, bins)
    histogram, total, change, wants, stiffs = lines[0], lines[1], lines[2], lines[3], lines[4]
    gradients, offsets, firsts = (
        np.zeros((2, len(wanted), len(dips.centre))),
        dips.offsets,
        dips.first,
    )
    for ray in range(len(wanted)):
        for b in range(np.uint64(bins)):
            through = one - dips.depth[ray, b]
            wants[np.uint64(2 * bins) + b] = wanted[ray, b] * through
            stiffs[np.uint64(2 * bins) + b] = stiffness[ray, b] * through * through
        lags, first = _lags(parts, ray, bins), parts.dips[ray, 0]
        for dip in range(first, parts.dips[ray, 1]):
            at, length = offsets[dip], offsets[dip + 1] - offsets[dip]
            least, end = _gather(lags, parts.shares, parts.starts[ray], dip - first, histogram)
            _along(optical, at, length, histogram, least, end, total)
            start, force, hold = np.uint64(firsts[dip] + least), np.float32(0), np.float32(0)
            for b in range(_along(slope, at, length, histogram, least, end, change)):
                felt = change[b] / (one + total[b])
                force, hold = (
                    force + felt * wants[start + b],
                    hold + felt * felt * stiffs[start + b],
                )
            _clear(histogram, least, end)
            gradients[0, ray, dip], gradients[1, ray, dip] = force, hold
    return gradients


@part_of_kernel
def _optical(profile: Array) -> Array:
    optical = np.empty_like(profile)
    for at in range(len(profile)):
        optical[at] = profile[at] / (np.float32(1) - profile[at])
    return optical


@part_of_kernel
def _optical_slope(dips: "Rendering", optical: Array) -> Array:
    slope = np.empty_like(optical)
    for at in range(len(optical)):
        slope[at] = dips.slope[at] * (np.float32(1) + optical[at]) ** 2
    return slope


@part_of_kernel
def _lines(count: int, bins: int) -> Array:
    """Make lines of zeros with bin 0 at 2 `bins`, so that no dip can move or spread beyond them."""
    return np.zeros((count, 5 * bins + 4 * LANES), np.float32)


@part_of_kernel
def _lags(parts: Parts, ray: int, bins: int) -> Array:
    """Give a ray's shifts [part, dip and some to spare] in bins, counted from −2 `bins`."""
    (start, stop), (first, end) = parts.starts[ray : ray + 2], parts.dips[ray]
    lags = np.empty((stop - start, -((first - end) // LANES) * LANES), np.float32)
    flat, (count, step), at, most = lags.ravel(), parts.shifts.shape, 0, np.float32(bins)
    for part in range(start, stop):
        for dip in range(first, end, LANES):
            correlate(flat, at, parts.changes, part * count, count, parts.shifts, dip, step)
            at += LANES
    for n in range(len(flat)):
        flat[n] = most + most + (min(flat[n], most) if flat[n] > -most else -most)  # not for NaN
    return lags


@part_of_kernel
def _gather(lags: Array, shares: Array, start: int, dip: int, histogram: Array) -> tuple[int, int]:
    """Add the `shares` from `start` on to a `histogram` of one dip's lags, and give their range."""
    least, most = len(histogram), 0
    for part in range(np.uint64(len(lags))):
        moved, share = lags[part, np.uint64(dip)], shares[np.uint64(start) + part]
        lag = np.int32(moved)
        beyond = share * (moved - np.float32(lag))
        histogram[np.uint32(lag)] += share - beyond
        histogram[np.uint32(lag + 1)] += beyond
        least, most = min(least, int(lag)), max(most, int(lag))
    return least, most + 2


@part_of_kernel
def _along(
    values: Array, at: int, length: int, histogram: Array, least: int, end: int, total: Array
) -> np.uint64:
    """Fill `total` with a dip's values, spread over a `histogram`, and say how far it is filled."""
    filled = 0
    while filled < end - least + length - 1:
        correlate(total, filled, values, at, length, histogram, least + filled, -1)
        filled += LANES
    return np.uint64(filled)


@part_of_kernel
def _clear(histogram: Array, least: int, end: int) -> None:
    for lag in range(least, end, LANES):
        correlate(histogram, lag, histogram, 0, 0, histogram, 0, 0)  # a sum of nothing
