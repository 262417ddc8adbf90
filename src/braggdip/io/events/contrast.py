"""How the whole detector's spectrum changes with time, which shows how the sample moves."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import h5py
import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio, scattered_order
from braggdip.io.events.frames import Framing
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.motors import Motor

_BINS, _SMOOTH_BINS = 1024, 41  # a few to a dip; and over which the source itself may drift
_MOST_EVENTS, _FEWEST_STOPS, _MOST_STOPS = 10**7, 4, 100  # that are read to settle a question
_SURE, _CLEAR, _LIKELY = 4.5, 3.0, 2.0  # standard deviations
_SETTLING = 1 / 3  # of the change across a reading: less within a stop is no steady motion
# As shares of the time from one reading to the next: a pair in its middle, clear of any travel
# between two stops, and a pair on either side of its end.
_WINDOWS = (0.3, 0.5), (0.5, 0.7), (0.8, 1.0), (1.0, 1.2)


@dataclass(frozen=True, eq=False)
class PulseSpectra:
    """Reads the events of chosen pulses."""

    times: h5py.Dataset
    pulses: Array  # s
    bounds: Array  # [pulse + 1] of their events
    framing: Framing

    def of(self, rows: Array, most_events: float) -> Array:
        """[2, bin] of alternate pulses among the middle ones, which share no noise."""
        rows = rows[np.argsort(self.pulses[rows], kind="stable")]
        cycles = np.cumsum(self.framing.delays_us[rows] == 0)
        events = np.diff(self.bounds)[rows].sum()
        reach = max(1.0, cycles.max(initial=0) * most_events / max(events, 1) / 2)
        kept = np.abs(cycles - cycles.max(initial=0) / 2 - 0.5) <= reach
        rows, halves = rows[kept], cycles[kept] % 2
        counts, (scale, longest) = np.zeros(2 * _BINS), self._scale_and_longest
        for run in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows) != 1) + 1):
            if len(own := rows[run]):
                lengths = self.bounds[own + 1] - self.bounds[own]
                with np.errstate(invalid="ignore"):
                    times = self.times[self.bounds[own[0]] : self.bounds[own[-1] + 1]] * scale
                place = (times + self.framing.delays_us[own].repeat(lengths)) * (_BINS / longest)
                valid = (place >= 0) & (place < _BINS)
                cells = place[valid].astype(int) + _BINS * halves[run].repeat(lengths)[valid]
                counts += np.bincount(cells, minlength=len(counts))
        return counts.reshape(2, _BINS)

    def change_within_stops(self, motor: Motor, shown: Array) -> bool | None:
        """Whether the dips move between a motor's readings as they do across them, if that shows.

        `shown` holds the rows of the sample's pulses.
        """
        for most in (_MOST_EVENTS, 10 * _MOST_EVENTS):
            spectra = self._around_readings(motor, shown, most)
            within, within_error = contrast(spectra[:, :2])
            across, across_error = contrast(spectra[:, 2:])
            if within > max(_SURE * within_error, _SETTLING * across):
                return True
            if across - within > _CLEAR * np.hypot(within_error, across_error):
                return False
            if spectra.sum() < most / 2:
                break
        return None

    @cached_property
    def _scale_and_longest(self) -> tuple[float, float]:
        """To µs, and in µs."""
        longest = max(float(np.quantile(self.framing.sampled_us, 0.999)), 1)
        return hdf5.factor_to(self.times, "time"), longest

    def _around_readings(self, motor: Motor, shown: Array, most_events: int) -> Array:
        """[stop, window, half, bin]. Many events in few stops tell more than the reverse."""
        times = self.pulses[shown]
        arrivals, spectra = motor.visits(times)[0].clip(times.min()), list[Array]()
        for stop in scattered_order(len(arrivals) - 1)[:_MOST_STOPS]:
            shares = ratio(times - arrivals[stop], np.diff(arrivals)[stop])
            rows = [shown[(shares >= start) & (shares < end)] for start, end in _WINDOWS]
            share = most_events / len(_WINDOWS) / _FEWEST_STOPS
            spectra.append(np.array([self.of(one, share) for one in rows]))
            if np.sum(spectra) > most_events:
                break
        return np.array(spectra)

    def clearest_cut(self, progress: Array, widths: Array, count: int) -> float:
        """Of widths that double, that at which neighbouring cuts surely differ most.

        In finer ones the dips hardly move, and in wider ones they are smeared out. `progress`
        [pulse] is negative where it does not count. The first `count` of the widest cuts are read.
        """
        finest = np.floor(progress / widths[0])
        cuts = range(round(count * widths[-1] / widths[0]))
        spectra = np.array(
            [self.of(np.flatnonzero(finest == n), _MOST_EVENTS / len(cuts)) for n in cuts]
        )
        merits = []
        for _ in widths:
            change, error = contrast(np.stack([spectra[:-1], spectra[1:]], axis=1))
            merits.append(change - _LIKELY * error if change > _SURE * error else 0)
            spectra = spectra[::2] + spectra[1::2]
        return float(widths[np.argmax(merits)])


def contrast(pairs: Iterable[Array]) -> tuple[float, float]:
    """Of pairs [2, half, bin], the mean square of their narrow relative differences, and its error.

    The halves are multiplied, so that no noise adds to it, of whatever kind.
    """
    total = variance = norm = 0.0
    for pair in pairs:
        if not (sums := pair.sum(axis=-1, keepdims=True)).all():
            continue
        shapes = pair / sums
        usual = ndimage.uniform_filter1d(shapes.mean(axis=(0, 1)), _SMOOTH_BINS)
        usual = usual * (usual > 1e-3 / _BINS)
        change = ratio(shapes[0] - shapes[1], usual)
        change -= ndimage.uniform_filter1d(change, _SMOOTH_BINS)
        weight = usual**2 / (1 / sums).sum(axis=0).prod()
        terms = weight * change[0] * change[1]
        total, variance, norm = total + terms.sum(), variance + terms @ terms, norm + weight.sum()
    return (total / norm, float(np.sqrt(variance)) / norm) if norm else (0.0, np.inf)
