"""Which pulse of the source an event's neutron left at.

Events are timed from the latest pulse. Slow neutrons arrive after the next one, and choppers may
pass only every second or third, so that one band fills several frames.
"""

from dataclasses import dataclass

import h5py
import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, spread_indices
from braggdip.io.events.axes import STRAY_SHARE, sample_times
from braggdip.io.nexus import hdf5

_QUIET_SHARE, _BINS_PER_FRAME = 0.03, 100  # of the usual rate
# Choppers skip only a few pulses, and a sample of the events shows that as well as all do.
_LONGEST_STRIDE, _SAMPLED_PULSES, _SAMPLED_EVENTS = 8, 240, 2 * 10**7
_EVENTS_PER_PULSE = 4000  # enough for the shape of its spectrum
_REPEATING = 5.0  # the variance between the pulses of a stride, over that which chance gives


@dataclass(frozen=True, eq=False)
class Framing:
    """A time of flight is an event's time plus its pulse's delay, and whole cycles if too short."""

    delays_us: Array  # [pulse] since the last pulse that was passed
    cycle_us: float  # 0 to add none
    start_us: float  # the shortest time of flight
    sampled_us: Array  # a fixed spread of the times of flight
    remarks: tuple[str, ...]


def framing_of(
    times: h5py.Dataset, pulses: Array, bounds: Array, start_us: float | None
) -> Framing:
    """From the pulses' times [pulse] in s, and the bounds [pulse + 1] of their events."""
    distinct, rank = np.unique(pulses, return_inverse=True)
    period = float(np.median(np.diff(distinct))) * 1e6 if len(distinct) > 1 else 0.0
    sampled, delays, remarks = sample_times(times), np.zeros(len(pulses)), []
    if not period > 0 or np.quantile(sampled, 1 - STRAY_SHARE) > 1.01 * period:
        stride, wraps = 1, False
    else:
        # Counted step by step, since the source's clock need not be the stamps'.
        number = np.r_[0, np.cumsum(np.rint(np.diff(distinct) * 1e6 / period))].astype(int)[rank]
        numbers, offsets, weights = _stretch(times, number, bounds)
        stride, wraps = _stride(numbers, offsets / period, weights), True
    cycle, gap = stride * period, None
    if stride > 1:
        within = (numbers % stride) * period + offsets
        quiet, opening = _gap(within, weights, cycle, stride)
        # The band opens in the frame of the pulse that was passed, unless it is known to be later.
        phase = int(opening // period - (start_us or 0) // period)
        delays, sampled = (number - phase) % stride * period, (within - phase * period) % cycle
        gap = opening - phase * period - (opening - quiet) % cycle
        gap = gap if gap > 0 else None
        remarks.append(f"One pulse in {stride} carries the band, so {stride} frames were joined.")
    if wraps:
        sampled = _without_prompt_pulse(sampled, period)
        gap = gap if stride > 1 else _wrapped_start(sampled, period)
    if start_us is None and gap:
        remarks.append(f"Events before {gap:.0f} µs were taken as neutrons of the previous pulse.")
    if start_us is None and remarks:
        remarks[-1] += " If the band starts in a later frame, set frame_start_us."
    start = (gap or 0.0) if start_us is None else start_us
    if start and cycle:
        sampled = sampled + cycle * np.ceil((start - sampled) / cycle).clip(0)
    return Framing(delays, cycle if start else 0.0, start, sampled, tuple(remarks))


def _stretch(times: h5py.Dataset, number: Array, bounds: Array) -> tuple[Array, Array, Array]:
    """Events of consecutive pulses: their pulses' numbers, their times in µs, and their weights."""
    counts, order = np.diff(bounds), np.argsort(number, kind="stable")
    middle = int(np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2))
    length = int(np.clip(_SAMPLED_EVENTS / counts.mean(), 4 * _LONGEST_STRIDE, _SAMPLED_PULSES))
    numbers, offsets, weights = [], [], []
    for pulse in order[max(middle - length // 2, 0) :][:length]:
        own = times[bounds[pulse] : bounds[pulse + 1]]
        own = own[spread_indices(len(own), _EVENTS_PER_PULSE)]
        numbers.append(np.full(len(own), number[pulse]))
        weights.append(np.full(len(own), counts[pulse] / max(len(own), 1)))
        offsets.append(own)
    with np.errstate(invalid="ignore"):
        microseconds = np.concatenate(offsets).astype(float) * hdf5.factor_to(times, "time")
    valid = np.abs(microseconds) < 1e18
    return np.concatenate(numbers)[valid], microseconds[valid], np.concatenate(weights)[valid]


def _stride(numbers: Array, shares: Array, weights: Array) -> int:
    """After how many pulses the frames repeat, from events at `shares` of their frames."""
    if not len(numbers) or np.ptp(numbers) > 100 * _SAMPLED_PULSES:
        return 1
    pulses = np.arange(numbers.min(), numbers.max() + 2)
    frames = np.sqrt(
        np.histogram2d(numbers, shares, (pulses, np.linspace(0, 1, 9)), weights=weights)[0]
    )
    strides = np.arange(1, min(_LONGEST_STRIDE, len(frames) // 4) + 1)
    unlike = np.array([((frames[n:] - frames[:-n]) ** 2).sum(axis=1).mean() for n in strides])
    if not len(strides) or not unlike[0] > 2 * unlike.min():
        return 1
    stride = int(strides[np.argmax(unlike <= 1.5 * unlike.min())])
    whole = frames[: len(frames) // stride * stride].reshape(-1, stride, frames.shape[1])
    between = len(whole) * whole.mean(axis=0).var(axis=0).sum()
    return stride if between > _REPEATING * whole.var(axis=0).mean(axis=0).sum() else 1


def _gap(times: Array, weights: Array | None, cycle: float, frames: int) -> tuple[float, float]:
    """The middle and the end of the longest quiet stretch of a cycle, or else of its quietest."""
    bins = _BINS_PER_FRAME * frames
    counts, edges = np.histogram(times % cycle, bins, (0, cycle), weights=weights)
    counts = ndimage.grey_opening(counts, 3, mode="wrap")  # a prompt pulse ends no quiet stretch
    quiet = (counts < _QUIET_SHARE * np.quantile(counts, 0.75)) | (counts == counts.min())
    lit = int(quiet.argmin())
    runs = np.diff(np.roll(quiet, -lit), prepend=False, append=False)
    opens, closes = np.flatnonzero(runs).reshape(-1, 2).T
    longest = np.argmax(closes - opens)
    middle, end = (opens[longest] + closes[longest]) / 2 + lit, closes[longest] + lit
    return float(middle * edges[1] % cycle), float(end * edges[1] % cycle)


def _without_prompt_pulse(times: Array, period: float) -> Array:
    """The flash of the protons is thinned to the rate beside it, so that it passes for no band."""
    bins_away = np.abs((times / period + 0.5) % 1 - 0.5) * _BINS_PER_FRAME
    (prompt,), beside = (
        np.nonzero(bins_away < 1),
        np.count_nonzero((bins_away >= 1) & (bins_away < 2)),
    )
    if not 2 * beside < len(prompt) < len(times) / 2:
        return times
    return np.delete(times, np.setdiff1d(prompt, prompt[spread_indices(len(prompt), beside)]))


def _wrapped_start(times: Array, period: float) -> float | None:
    """If the band runs over the end of its one frame and has a gap, the middle of that gap."""
    counts, _ = np.histogram(times, _BINS_PER_FRAME, (0, period))
    quiet = counts <= _QUIET_SHARE * np.quantile(counts, 0.75)
    return None if quiet[0] or quiet[-1] or not quiet.any() else _gap(times, None, period, 1)[0]
