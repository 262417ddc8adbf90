"""Where a motor was at any time, from the readings in its log."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import SIGMAS_PER_MEDIAN, Array, ratio
from braggdip.io.nexus.logs import Log

JITTER = 0.02  # degrees or mm: an encoder's last digit is no move
_NOISE_SIGMAS, _NOISIEST = 8, 0.03  # more scatter than that must show itself to be noise
_DITHER, _NOISE_SHARE = 0.4, 0.05  # of the readings that turn back; and of the travel
_OVERLONG = 1.5  # times the usual stop
_SHORTEST_DWELL = 0.2  # of the usual one
_CRAWL = 0.05  # of the usual speed, below which a motor that never stops is taking a rest
# Too many positions, and too brief, for each to be an exposure.
_DENSE_POSITIONS, _FINE_POSITIONS, _FINE_STEP, _DENSE_SECONDS = 100, 10, 1.0, 2.0
_UNEVEN_TIMES, _SAME_SPEED = 0.05, 0.01  # relative
_MOSTLY_MOVING, _MUCH_MOVING, _LONG_MOVE = 0.5, 0.2, 90  # of the time; and degrees
_UNCHECKED = 0.01  # of the travel between two readings, if there is no third: a motor's run-up


class Track(NamedTuple):
    """A motor at each of some times, in degrees or mm."""

    stop: Array  # a number for the place at which it stood; −1 where its position is not known
    position: Array  # as its log would have it
    is_angle: bool
    speed: Array  # per second; 0 while it stands
    doubt: Array  # how far the position may be off

    def at(self, rows: Array) -> "Track":
        stop, position, is_angle, speed, doubt = self
        return Track(stop[rows], position[rows], is_angle, speed[rows], doubt[rows])

    def over(self, groups: Array, weights: Array) -> tuple[Array, Array]:
        """Each group's mean position, and the signed even sweep that has the same spread."""
        first = self.position[np.unique(groups, return_index=True)[1]]
        offsets = self.position - first[groups]
        offsets = (offsets + 180) % 360 - 180 if self.is_angle else offsets
        mean, square, speed = (
            np.bincount(groups, weights * one) / np.bincount(groups, weights)
            for one in (offsets, offsets**2, self.speed)
        )
        return first + mean, np.sign(speed) * np.sqrt(12 * (square - mean**2).clip(0))


@dataclass(frozen=True, eq=False)
class Motor:
    log: Log
    idle: Log | None = None

    def stepped(self, times: Array, lit: Array | None = None) -> Track:
        """Each reading holds until the next, but for those that were taken on the way.

        `lit` picks the times at which neutrons were counted, whose stops are the usual ones.
        """
        log, still, stops = self.log, np.zeros(len(times)), self._dwells(times, lit)
        if log.valid is not None and log.is_angle and self._stops[-1]:  # it may have moved on
            stops = np.where(log.valid[log.rows_at(times)], stops, -1)
        return Track(stops, log.at(times), log.is_angle, still, still)

    def swept(self, times: Array) -> Track:
        """Interpolated between the readings. Beyond them it is known only if the motor is idle."""
        from scipy.interpolate import PchipInterpolator

        log, (knots, course) = self.log, self._knots
        curve, within = PchipInterpolator(knots, course), times.clip(knots[0], knots[-1])
        position = curve(within) + (log.values - log.course)[log.rows_at(within)]
        speed = curve(within, 1) * (within == times)
        speed *= np.abs(speed) > _CRAWL * np.median(np.abs(speed[speed != 0]).tolist() or [0])
        known = within == times
        if self.idle is not None:
            known |= self.idle.at(times) != 0
        doubt = np.interp(within, knots, _doubts(knots, course))
        return Track(np.where(known, 0, -1), position, log.is_angle, speed, doubt)

    def never_stops(self, times: Array, ask: Callable[["Motor"], bool | None]) -> bool | None:
        """Whether the scan was taken on the move. Other evidence is asked for where the log has
        only jumps, which may be a stepping motor's or those of one that is seldom read."""
        arrivals, places = self.visits(times)
        if len(arrivals) < 2:
            return False
        order = np.argsort(times, kind="stable")
        moving = self._dwells(times)[order] < 0
        if moving.any():
            (rows,) = np.nonzero(moving)
            moves = np.count_nonzero(np.diff(rows) > 1) + 1
            is_read_on_the_way = moves == 1 or len(arrivals) > 2 * (moves + 1)
            # One long move between rests is a scan, unless it may be the way to a single angle.
            least = _MUCH_MOVING if np.ptp(places) > _LONG_MOVE else _MOSTLY_MOVING
            is_most = len(rows) > max(_MOSTLY_MOVING * np.ptp(rows), least * len(times))
            if is_most and is_read_on_the_way:
                return True
            if self.idle is not None or len(arrivals) > 1.5 * len(np.unique(self._dwells(times))):
                return False
        elif self.idle is not None and len(self.idle.times) > 1:
            return False
        lasted = np.diff(arrivals)
        is_fine = len(lasted) > _FINE_POSITIONS and np.median(np.abs(np.diff(places))) <= _FINE_STEP
        # By the times, since positions that are passed in the dark say nothing.
        usual = np.median(lasted[np.searchsorted(arrivals[1:-1], times, "right")])
        if (is_fine or len(lasted) > _DENSE_POSITIONS) and usual < _DENSE_SECONDS:
            return True
        # Readings at uneven times that all give one speed.
        speeds = ratio(np.diff(places), lasted)
        is_steady = np.ptp(speeds) < _SAME_SPEED * abs(np.median(speeds))
        if len(lasted) > 2 and is_steady and np.ptp(lasted) > _UNEVEN_TIMES * np.median(lasted):
            return True
        return ask(self)

    def visits(self, times: Array) -> tuple[Array, Array]:
        """When it reached each of the places of those times, and the next; and those places."""
        first, last = self._stops[self.log.rows_at(np.array([times.min(), times.max()]))]
        rows = np.unique(self._stops, return_index=True)[1][first : last + 2]
        return self.log.times[rows], self.log.course[rows]

    @property
    def repeats_readings(self) -> bool:
        """As a motor at rest does."""
        return len(self._stops) > 2 * self._stops[-1]

    def stops_without(self, times: Array) -> tuple[int, int, int]:
        """How many of its lasting stops hold none of the times, how many of those lie beyond them,
        and how many hold some."""
        stops = self._stops
        arrivals = self.log.times[np.unique(stops, return_index=True)[1]]
        held = np.bincount(stops[self.log.rows_at(times)], minlength=len(arrivals))
        # The first may be where an earlier run left the motor, and nothing ends the last.
        durations = np.diff(arrivals)[1:]
        # Readings on the way are no stops, and may fall between two pulses.
        between = np.median(np.diff(np.sort(times))) if len(times) > 1 else 0
        lasting = durations > max(_SHORTEST_DWELL * np.ptp(times) / len(arrivals), 2 * between)
        # A log may begin before its run and go on after it. Were it on another clock, those stops
        # would fit in the run, and the stop at its other end would hold their pulses.
        (reached,), numbers = np.nonzero(held), np.arange(1, len(arrivals) - 1)
        usual = np.median(held[reached][held[reached] > _SHORTEST_DWELL * np.median(held[reached])])
        for outside, other_end in ((numbers < reached[0], -1), (numbers > reached[-1], 0)):
            could_hold = len(reached) < 3 or held[reached[other_end]] > _OVERLONG * usual
            lasting &= ~outside | (could_hold & (durations < np.ptp(times) / 2))
        missed = numbers[lasting & (held[1:-1] == 0)]
        beyond = (missed < reached[0]) | (missed > reached[-1])
        return len(missed), int(beyond.sum()), len(reached)

    def earlier_by(self, seconds: float) -> "Motor":
        log, idle = (
            one and replace(one, times=one.times - seconds) for one in (self.log, self.idle)
        )
        return Motor(log or self.log, idle)

    @cached_property
    def jitter(self) -> float:
        """The change in its reading up to which it has not moved."""
        course = self.log.course
        bends = np.abs(np.diff(course, 2)) if len(course) > 2 else np.zeros(1)
        reach = _NOISE_SIGMAS * SIGMAS_PER_MEDIAN * float(np.median(bends)) / np.sqrt(6)
        # Noise goes to and fro, and is small beside the scan.
        steps = np.diff(course)
        dithers = len(steps) > _DENSE_POSITIONS and np.mean(steps[1:] * steps[:-1] < 0) > _DITHER
        is_noise = reach < _NOISE_SIGMAS * _NOISIEST or (
            dithers and reach < _NOISE_SHARE * np.ptp(course)
        )
        return max(JITTER, reach * bool(is_noise))

    @cached_property
    def _stops(self) -> Array:
        """For each reading, a number for the place at which the motor stood."""
        course, jitter = self.log.course, self.jitter
        stop_of_row, anchor = np.zeros(len(course), int), course[0]
        if np.ptp(course) > jitter:
            for row, value in enumerate(course[1:].tolist(), 1):
                moved = abs(value - anchor) > jitter
                stop_of_row[row], anchor = stop_of_row[row - 1] + moved, value if moved else anchor
        return stop_of_row

    def _dwells(self, times: Array, lit: Array | None = None) -> Array:
        """For each time, a number for the stop at which the motor stood, or −1 while it moved."""
        stop_of_row = self._stops
        stop = stop_of_row[self.log.rows_at(times)]
        if self.idle is not None:
            return np.where(self.idle.at(times) != 0, stop, -1)

        # Without a flag, readings taken on the way show as stops far shorter than the usual one.
        lengths = np.bincount(stop, minlength=stop_of_row[-1] + 1)
        arrivals = self.log.times[np.searchsorted(stop_of_row, np.arange(len(lengths)))]
        durations = np.diff(np.r_[arrivals, max(times.max(), arrivals[-1])])
        passing = lengths < _SHORTEST_DWELL * np.median(lengths[stop if lit is None else stop[lit]])
        # The motor had set off up to one reading before the first such reading.
        departures = np.r_[arrivals[1:] - durations[1:] * passing[1:], np.inf]
        return np.where(passing[stop] | (times >= departures[stop]), -1, stop)

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """The times and positions that the motor's course runs through."""
        valid = slice(None) if self.log.valid is None else self.log.valid
        times, rows = np.unique(self.log.times[valid], return_index=True)
        course = self.log.course[valid][rows]
        # A reading that is repeated until the next update, at every update, is merely stale.
        fresh = np.r_[True, np.diff(course) != 0]
        if fresh.sum() > 2 and np.median(np.diff(np.flatnonzero(fresh))) > 1:
            times, course = times[fresh], course[fresh]
        # A log of changes is silent while the motor rests, so it set off just before its next.
        lasted, steps = np.diff(times), np.abs(np.diff(course))
        needed = ratio(steps[:-1] * lasted[1:], steps[1:])
        rested = np.flatnonzero((needed > 0) & (needed < _SHORTEST_DWELL * lasted[:-1]))
        rested = rested[lasted[rested + 1] < _SHORTEST_DWELL * lasted[rested]]
        departures = times[rested + 1] - needed[rested]
        return np.insert(times, rested + 1, departures), np.insert(
            course, rested + 1, course[rested]
        )


def _doubts(times: Array, course: Array) -> Array:
    """Half of what each reading lies off the line between its neighbours."""
    if len(times) < 3:
        return np.full(len(times), _UNCHECKED * np.ptp(course))
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    misses = course[1:-1] - course[:-2] - share * (course[2:] - course[:-2])
    return np.pad(np.abs(misses) / 2, 1, "edge")
