"""Which places the exposures see. A sample that is shifted shows another part in each.

Exposures along about the same beam make a group, in which they stand in for each other. A place is
in sight if about half the groups see it that see the best placed one.
"""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from braggdip._helpers.arrays import Array, median, scattered_order, spread_indices, spread_points
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.instrument.detector import project
from braggdip.instrument.instrument import Instrument
from braggdip.model.projector import place_of

_MOST_GROUPS, _FEWEST_GROUPS = 24, 3  # for a place; in fewer, any two projections cross somewhere
_SAME_BEAM = math.radians(0.1)
_SAME_VIEW = 0.1  # of the detector: an exposure that is shifted by less shows nothing new
_RADIUS_AT_ONCE, _VOXELS_AT_ONCE = 40, 2**18  # in steps; they bound the memory
_WHOLE, _GOOD_PART, _LEAST_SHARE = 0.97, 0.25, 0.05  # of a body, whose outline is not sharp
PARTS = np.argwhere(np.ones((3, 3, 3))) - 1  # of a voxel three times as wide


class Sight:
    def __init__(self, instrument: Instrument) -> None:
        self._matrices, self._pitch = instrument.projection_matrices, instrument.pixels.pitch
        self._shape = shape = np.array(instrument.pixels.shape)
        self.centre = self._middle_of(slice(None))
        offsets = project(self._matrices, self.centre) - (shape - 1) / 2
        # A lift carries the view further along an axis that leans.
        beam_tilt = max(math.cos(math.radians(np.nan_to_num(instrument.tilt_deg, nan=45))), 0.5)
        travel = np.linalg.norm(offsets, axis=1).max() / beam_tilt
        self.radius = float((np.linalg.norm(shape) / 2 + travel) * self._pitch)

        self._offsets = offsets / shape
        self._group_of, groups = _groups(instrument.poses[:, 2, :3], self._offsets)
        self.views = np.concatenate(groups)  # group n has the views `starts[n]:starts[n + 1]`
        self.starts = np.cumsum([0, *map(len, groups)])
        near = (np.abs(self._offsets - self._offsets[n]).max(axis=1) < 0.5 for n in groups[0])
        most = int(self._groups_seeing(np.array([self.centre, *map(self._middle_of, near)])).max())
        self.needed = max(most - most // 2, min(most, _FEWEST_GROUPS), 1)

    @property
    def ball(self) -> tuple[Array, float]:
        """The centre and radius of a ball that holds all that is in sight."""
        return self.centre, self.radius

    @property
    def travels(self) -> bool:
        return len(self.views) >= len(self.starts)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The opposite corners of a box that holds all that is in sight."""
        step = self.radius / 24
        points = voxels_in_ball(self.centre, self.radius + step, step) * step
        points = np.r_[points[self._may_hold(points, step)], [self.centre]]
        return points.min(axis=0) - step, points.max(axis=0) + step

    def voxels(self, centre: Array, radius: float, step: float) -> Iterator[Array]:
        """Yield the voxels of a ball, a part at a time, without most of those out of sight."""
        if radius <= _RADIUS_AT_ONCE * step:
            yield voxels_in_ball(centre, radius, step)
            return
        for coarse in self.voxels(centre, radius + 2 * step, 3 * step):
            coarse = coarse[self._may_hold(coarse * (3 * step), 3 * step)]
            for some in np.array_split(coarse, 1 + len(coarse) * len(PARTS) // _VOXELS_AT_ONCE):
                cells = (3 * some[:, None] + PARTS).reshape(-1, 3)
                offsets = cells * step - centre
                yield cells[np.vecdot(offsets, offsets) <= radius**2]

    def usual(self, values: Array) -> float:
        """Give the median of values [view] of a thing that only some views of a group show."""
        if not self.travels:
            return median(values)
        best = np.zeros(len(self.starts) - 1)
        np.maximum.at(best, self._group_of, values)
        return median(best[best > 0]) if best.any() else 0.0

    def shares_in_view(self, points: Array) -> Array:
        """Give the share [view] of a body's points [n, 3] that is in view; 1 for nearly all."""
        rows, columns = self._shape.tolist()
        shares = _shares_in_view(self._matrices, rows, columns, points)
        return np.where(shares > _WHOLE, 1.0, shares)

    def views_of(self, points: Array, most: int) -> Array:
        """Choose views that see a good part of a body, so that `most` see each point."""
        shares = self.shares_in_view(points)
        views = np.flatnonzero(shares >= _GOOD_PART * shares.max())
        share = max(shares[views].mean(), _LEAST_SHARE) if self.travels else 1
        return views[spread_indices(len(views), round(most / share))]

    def holds(self, points: Array) -> bool:
        """Say whether all points are in sight or, where no view stands in, in every view."""
        least = self.needed if self.travels else len(self.views)
        return bool(self._groups_seeing(points).min() >= least)

    def _middle_of(self, views: Array | slice) -> Array:
        matrices = self._matrices[views]
        target = (self._shape - 1) / 2 - matrices[:, :, 3]
        return np.linalg.lstsq(matrices[:, :, :3].reshape(-1, 3), target.ravel(), rcond=0.05)[0]

    def _may_hold(self, points: Array, width: float) -> Array:
        """Say for the middles of cubes whether any part of each may be in sight."""
        return self._groups_seeing(points, 0.87 * width / self._pitch) >= self.needed

    def _groups_seeing(self, points: Array, margin: float = 0.0) -> Array:
        rows, columns = self._shape.tolist()
        return _groups_seeing(
            self._matrices, self.views, self.starts, rows, columns, margin, points
        )


@lru_cache(maxsize=8)
def sight_of(instrument: Instrument) -> Sight:
    return Sight(instrument)


def voxels_in_ball(centre: Array, radius: float, step: float) -> Array:
    """Give the indices [n, 3] of the lattice points `index * step` that lie in a ball."""
    return _in_ball(centre / step, radius / step)


def _groups(beams: Array, offsets: Array) -> tuple[Array, list[Array]]:
    """Give each view's group, and each group's views that differ. Any first few are well spread.

    `offsets` [view, 2] is where each sees the middle of the sample, as a share of the detector.
    """
    if np.ptp(offsets, axis=0).max() < _SAME_VIEW:
        leaders = scattered_order(len(beams))[:_MOST_GROUPS].tolist()
        return (beams @ beams[leaders].T).argmax(axis=1), [np.array([n]) for n in leaders]
    leaders = spread_points(beams, _SAME_BEAM, _MOST_GROUPS)
    group_of, groups = (beams @ beams[leaders].T).argmax(axis=1), []
    for n in range(len(leaders)):
        own = np.flatnonzero(group_of == n)
        groups.append(own[spread_points(offsets[own], _SAME_VIEW, len(own))])
    return group_of, groups


@part_of_kernel
def _depth_within(row: float, column: float, rows: int, columns: int) -> float:
    """Give the distance in pixels from the detector's nearest edge, which is negative outside."""
    return min(row + 0.5, rows - 0.5 - row, column + 0.5, columns - 0.5 - column)


@kernel
def _groups_seeing(
    matrices: Array,
    views: Array,
    starts: Array,
    rows: int,
    columns: int,
    margin: float,
    points: Array,
) -> Array:
    counts = np.zeros(len(points), np.int64)
    for n in range(len(points)):
        for group in range(len(starts) - 1):
            for member in range(starts[group], starts[group + 1]):
                row, column = place_of(matrices, views[member], points, n)
                if _depth_within(row, column, rows, columns) >= -margin:
                    counts[n] += 1
                    break
    return counts


@kernel
def _shares_in_view(matrices: Array, rows: int, columns: int, points: Array) -> Array:
    shares, stride = np.zeros(len(matrices)), 1 + 2 * (len(points) // 2000)
    for a in range(len(matrices)):
        for n in range(0, len(points), stride):
            row, column = place_of(matrices, a, points, n)
            shares[a] += _depth_within(row, column, rows, columns) >= 0
    return shares / max(-(-len(points) // stride), 1)


@kernel
def _in_ball(centre: Array, radius: float) -> Array:
    inside, count = np.empty((int(4.2 * (radius + 1) ** 3), 3), np.int64), 0
    for x in range(math.ceil(centre[0] - radius), math.ceil(centre[0] + radius)):
        for y in range(math.ceil(centre[1] - radius), math.ceil(centre[1] + radius)):
            for z in range(math.ceil(centre[2] - radius), math.ceil(centre[2] + radius)):
                if (x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2 <= radius**2:
                    inside[count, 0], inside[count, 1], inside[count, 2] = x, y, z
                    count += 1
    return inside[:count]
