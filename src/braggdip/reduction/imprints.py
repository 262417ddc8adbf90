"""A crystal's dips in a window on the signal, and how they are taken out and put back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip._helpers.threads import with_idle_threads

SIGNAL_STEP = 1 / 2048  # of the dip signal, stored as int16


class Drawing(NamedTuple):
    """Two spectra for each ray of some views: a grain's dips and their change, or filters."""

    views: Array  # [view] rows of the signal, ascending
    ray_of: Array  # [view, row, column] each pixel's, or −1; [view, 1, 1] where all share one
    first: Array  # [ray, bin]
    second: Array

    @classmethod
    def by_view(cls, first: Array, second: Array, views: Array | None = None) -> "Drawing":
        """Default views: all."""
        rays = np.arange(len(first))
        return cls(rays if views is None else views, rays.reshape(-1, 1, 1), first, second)


class Imprint(NamedTuple):
    """Each pixel of a window holds its ray's two spectra, times its value in two images."""

    corners: Array  # [view, 2]
    of_first: Array  # [view, row, column]
    of_second: Array
    drawing: Drawing


def add_imprints(signal: Array, signed: Sequence[tuple[Imprint, int]]) -> None:
    """In place. Threads take different views."""
    views = np.unique(np.concatenate([imprint.drawing.views for imprint, _ in signed]))

    def add(part: slice) -> None:
        bounds = views[part.start], views[part.stop - 1] + 1
        for imprint, sign in signed:
            _add(signal, imprint, sign, *imprint.drawing.views.searchsorted(bounds).tolist())

    if len(views):
        with_idle_threads(add, len(views))


@kernel
def _add(cube: Array, imprint: Imprint, sign: int, start: int, stop: int) -> None:
    corners, of_first, of_second, (views, ray_of, first, second) = imprint
    for n in range(start, stop):
        for y in range(of_first.shape[1]):
            for x in range(of_first.shape[2]):
                p = np.float32(sign * of_first[n, y, x] / SIGNAL_STEP)
                q = np.float32(sign * of_second[n, y, x] / SIGNAL_STEP)
                row, column = corners[n, 0] + y, corners[n, 1] + x
                ray = _ray_at(ray_of, n, row, column)
                if (p or q) and ray >= 0:
                    pixel, one, other = cube[views[n], row, column], first[ray], second[ray]
                    for b in range(len(pixel)):
                        pixel[b] += np.int16(np.int32(np.rint(p * one[b] + q * other[b])))


@kernel
def filter_pixels(
    cube: Array, corners: Array, wanted: Array, filters: Drawing, start: int, stop: int, both: Array
) -> None:
    """Fill `both` [2, view, row, column] with what the filters make of a window's wanted pixels."""
    views, ray_of, first, second = filters
    places = np.empty((wanted.shape[1] * wanted.shape[2], 3), np.int64)
    for n in range(start, stop):
        top, left, count = corners[n, 0], corners[n, 1], 0
        for y in range(wanted.shape[1]):
            for x in range(wanted.shape[2]):
                ray = _ray_at(ray_of, n, top + y, left + x)
                places[count, 0], places[count, 1], places[count, 2] = y, x, ray
                count += wanted[n, y, x] != 0 and ray >= 0
        # Two pixels at a time, far apart, since memory delivers two streams faster than one.
        half = (count + 1) // 2
        for k in range(half):
            m = min(k + half, count - 1)
            y, x, i, j = places[k, 0], places[k, 1], places[m, 0], places[m, 1]
            near, far = cube[views[n], top + y, left + x], cube[views[n], top + i, left + j]
            one, two = first[places[k, 2]], second[places[k, 2]]
            three, four = first[places[m, 2]], second[places[m, 2]]
            p = q = r = s = np.float32(0)
            for b in range(len(near)):
                p, q = p + one[b] * np.float32(near[b]), q + two[b] * np.float32(near[b])
                r, s = r + three[b] * np.float32(far[b]), s + four[b] * np.float32(far[b])
            both[0, n, y, x], both[1, n, y, x] = p * SIGNAL_STEP, q * SIGNAL_STEP
            both[0, n, i, j], both[1, n, i, j] = r * SIGNAL_STEP, s * SIGNAL_STEP


@part_of_kernel
def _ray_at(ray_of: Array, n: int, row: int, column: int) -> int:
    return ray_of[n, min(row, ray_of.shape[1] - 1), min(column, ray_of.shape[2] - 1)]


@kernel
def add_to_pattern(
    imprint: Imprint, views: Array, corners: Array, shares: Array, signal: Array
) -> None:
    """Add to `signal` [view, bin] a perfect grain's mean under windows of `shares`."""
    dips, change = imprint.drawing.first, imprint.drawing.second
    for n, view in enumerate(views):
        a = _row_of(imprint, view)
        if a < 0:
            continue
        held, p, q = _under(imprint, a, corners[n], shares[n]), np.float32(0), np.float32(0)
        for y in range(shares.shape[1]):
            for x in range(shares.shape[2]):
                p, q = p + shares[n, y, x] * held[0, y, x], q + shares[n, y, x] * held[1, y, x]
        for b in range(signal.shape[1]):
            signal[n, b] += p * dips[a, b] + q * change[a, b]


@kernel
def add_to_images(
    imprint: Imprint, views: Array, corners: Array, wanted: Array, taps: Array, images: Array
) -> None:
    """Add to `images` what a filter's `taps` [view, bin] make of that, in `wanted` pixels."""
    dips, change = imprint.drawing.first, imprint.drawing.second
    for n, view in enumerate(views):
        a = _row_of(imprint, view)
        if a < 0:
            continue
        held, p, q = _under(imprint, a, corners[n], images[n]), np.float32(0), np.float32(0)
        for b in range(taps.shape[1]):
            p, q = p + taps[n, b] * dips[a, b], q + taps[n, b] * change[a, b]
        for y in range(images.shape[1]):
            for x in range(images.shape[2]):
                if wanted[n, y, x]:
                    images[n, y, x] += p * held[0, y, x] + q * held[1, y, x]


@part_of_kernel
def _row_of(imprint: Imprint, view: int) -> int:
    """Or −1."""
    for row, own in enumerate(imprint.drawing.views):
        if own == view:
            return row
    return -1


@part_of_kernel
def _under(imprint: Imprint, a: int, corner: Array, like: Array) -> Array:
    """[2, row, column] its two images in one row, in another window."""
    own, of_dips, of_change = imprint.corners, imprint.of_first, imprint.of_second
    down, right = corner[0] - own[a, 0], corner[1] - own[a, 1]
    both = np.zeros((2, like.shape[0], like.shape[1]), np.float32)
    for y in range(max(-down, 0), min(both.shape[1], of_dips.shape[1] - down)):
        for x in range(max(-right, 0), min(both.shape[2], of_dips.shape[2] - right)):
            both[0, y, x] = of_dips[a, y + down, x + right]
            both[1, y, x] = of_change[a, y + down, x + right]
    return both
