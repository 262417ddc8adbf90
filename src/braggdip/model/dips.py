"""Where each reflection of a perfect crystal dips, how deeply and with what shape.

A mosaic crystal's optical thickness x is Gaussian in wavelength, and it removes x / (1 + x / c) of
the beam, so strong dips widen and saturate at the depth c. What is diffracted forward may be
diffracted back into the beam, so c rises with sin²θ from `ceiling` to 1 at backscattering.
The pulse blurs a dip with a Gaussian and an exponential tail, and a sample that turns smears it.

Each dip is drawn as an exponentially modified Gaussian with the same area, centroid and variance.
A saturated dip has a flat floor, and is drawn as three of them that match its kurtosis too.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip._helpers.units import ANGSTROM
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import REFERENCE_WAVELENGTH

FWHM_PER_SIGMA = 2.354820  # √(8 ln 2)
_BEFORE, _AFTER, _STEPS_PER_SIGMA = 3.2, 6.0, 40  # extent and step of the tabulated profile
_MAX_SKEW, _SKEW_STEPS = 0.96, 24  # the tail's share of the standard deviation
_THINNEST, _THICKEST, _STEPS_PER_E_FOLD = -12, 20, 8  # of the tabulated saturation
_DEEPEST = 0.97  # which keeps the optical thickness finite
_STORED_LENGTHS = 4  # to which the stored part of the pulse is drawn
_WORTH_SPLITTING = 0.35  # spacing over width; below it one part draws the same
_SMOOTH_FLOOR = 1.04  # and above this the three would show as ripples


@dataclass(frozen=True)
class DipShape:
    thickness: float  # effective path through the crystal, mm
    mosaic: float  # standard deviation, radians
    ceiling: float = 1.0  # the depth at which a dip of a small Bragg angle saturates
    debye_waller: float = 0.0  # mean square displacement of the atoms beyond the phase's own, Å²

    def blur(self, pulse: Pulse) -> float:
        """Give a dip's typical standard deviation over its wavelength, which is one in radians."""
        return math.hypot(self.mosaic, pulse.blur)


class Scatterers(NamedTuple):
    """A `Crystal` as kernels take it."""

    g: Array  # [reflection, 3] one of each Friedel pair, in the sample frame, 1/Å
    power: Array  # [reflection] |F|²/V², 1/Å⁴
    ceiling: float
    sizes: Array  # [spectrum or 1, 3] the thickness, the mosaic spread and a factor on the cell


class Optics(NamedTuple):
    """A `Sampling` as kernels take it, with their tables."""

    beams: Array
    sweeps: Array
    edges: Array
    bin_at: Array  # with the next, the axis's `lookup`
    steps_per_angstrom: float
    pulse: Array  # its resolution, tail and storage, its two exponents, and its stored share
    decay: Array  # [bin] how much of that share outlasts each bin
    saturation: Array
    profiles: Array


@lru_cache(maxsize=16)
def optics_of(sampling: Sampling) -> Optics:
    pulse, axis = sampling.pulse, sampling.axis
    lengths = pulse.resolution, pulse.tail, pulse.storage * bool(pulse.stored)
    pulse_terms = np.array(
        [*lengths, pulse.resolution_exponent, pulse.tail_exponent, pulse.stored], float
    )
    decay = np.exp(-axis.widths / pulse.storage_at(axis.centres)) if pulse.stored else np.zeros(0)
    sweeps = np.zeros((0, 3)) if sampling.sweeps is None else sampling.sweeps
    tables = _saturation_table(), _pulse_table()
    return Optics(sampling.beams, sweeps, axis.edges, *axis.lookup, pulse_terms, decay, *tables)


class Outlines(NamedTuple):
    """Where the dips lie and how large they are, one row each: all but their drawing."""

    spectrum: Array
    reflection: Array
    sign: Array
    centre: Array
    width: Array
    area: Array
    parts: Array  # [dip, 4] the spacing, width and skew of its parts, and the room after them


@cache
def _saturation_table() -> Array:
    """Tabulate a dip's area over depth, variance and spacing by its log peak optical thickness."""
    log_peak = np.arange(_THINNEST, _THICKEST, 1 / _STEPS_PER_E_FOLD)
    u = np.linspace(-9, 9, 181)  # in mosaic widths
    optical = np.exp(log_peak[:, None] - u**2 / 2)
    removed = optical / (1 + optical)
    area = removed.sum(axis=1)
    variance = removed @ u**2 / area
    # Three equal parts this far apart have a fourth cumulant of −⅔ spacing⁴.
    spacing = (1.5 * np.maximum(3 * variance**2 - removed @ u**4 / area, 0)) ** 0.25
    return np.c_[area * (u[1] - u[0]) * (1 + np.exp(-log_peak)), variance, spacing]


@cache
def _pulse_table() -> Array:
    """Tabulate profiles [skew, position, 8] with mean 0 and variance 1.

    The integral and the density, their steps to the next position, and all four's to the next skew.
    """
    tail = np.linspace(0, _MAX_SKEW, _SKEW_STEPS + 1).clip(1e-3)[:, None]
    sigma = np.sqrt(1 - tail**2)
    u = np.arange(-_BEFORE, _AFTER, 1 / _STEPS_PER_SIGMA) + tail
    delayed = np.exp(
        0.5 * (sigma / tail) ** 2 - u / tail + special.log_ndtr(u / sigma - sigma / tail)
    )
    values = np.stack([special.ndtr(u / sigma) - delayed, delayed / tail], axis=-1)
    along = np.c_[values[:, :-1], np.diff(values, axis=1)]
    return np.c_[along[:-1], np.diff(along, axis=0)].astype("f4")


@kernel
def optical_thickness(power: Any, cutoff: Any, wavelength: Any, spread: Any) -> Any:
    """Give x per mm at the middle of a dip `spread` Å wide, from |F|²/V² in 1/Å⁴ and 2d in Å."""
    area = power / ANGSTROM * (cutoff * wavelength) ** 2 / 2
    return area / (spread * math.sqrt(2 * math.pi))


@part_of_kernel
def outlines_of(model: Scatterers, optics: Optics) -> Outlines:
    g, power, sizes = model.g, model.power, model.sizes
    beams, edges, pulse_terms, saturation = (
        optics.beams,
        optics.edges,
        optics.pulse,
        optics.saturation,
    )
    signed, cutoffs, count = np.empty((len(beams), len(g))), np.empty(len(g)), 0
    for r in range(len(g)):
        squared = g[r, 0] ** 2 + g[r, 1] ** 2 + g[r, 2] ** 2
        cutoffs[r] = 2 / math.sqrt(squared)
        for a in range(len(beams)):
            along = beams[a, 0] * g[r, 0] + beams[a, 1] * g[r, 1] + beams[a, 2] * g[r, 2]
            signed[a, r] = -2 * along / squared * sizes[min(a, len(sizes) - 1), 2]
            count += edges[0] < abs(signed[a, r]) < edges[-1]

    rows, values = np.empty((3, count), np.int64), np.empty((3, count))
    parts, n = np.empty((count, 4)), 0
    for a in range(len(beams)):
        size = min(a, len(sizes) - 1)
        thickness, mosaic, scale = sizes[size, 0], sizes[size, 1], sizes[size, 2]
        for r in range(len(g)):
            wavelength, cutoff = abs(signed[a, r]), scale * cutoffs[r]
            if not edges[0] < wavelength < edges[-1]:
                continue
            sine_squared = (wavelength / cutoff) ** 2
            # Toward backscattering the mosaic's first-order effect vanishes, and its second stays.
            spread = cutoff * mosaic * math.sqrt(max(1 - sine_squared, 0.0) + mosaic**2)
            deepest = model.ceiling + (1 - model.ceiling) * sine_squared
            peak = optical_thickness(power[r] * thickness, cutoff, wavelength, spread) / deepest
            place = (math.log(peak + 1e-30) - _THINNEST) * _STEPS_PER_E_FOLD
            place = min(max(place, 0.0), len(saturation) - 1.001)
            area = _between(saturation, place, 0) * spread * deepest * peak / (1 + peak)
            resolution = pulse_terms[0] * _along_band(wavelength, pulse_terms[3])
            decay = _along_band(wavelength, pulse_terms[4])
            tail, spacing = pulse_terms[1] * decay, _between(saturation, place, 2) * spread
            variance = _between(saturation, place, 1) * spread**2 + resolution**2 + tail**2
            if len(optics.sweeps):  # an even smear has the cumulants swept²/12 and −swept⁴/120
                sweep = optics.sweeps[a]
                along = sweep[0] * g[r, 0] + sweep[1] * g[r, 1] + sweep[2] * g[r, 2]
                swept = along * cutoffs[r] ** 2 / 2
                variance, spacing = variance + swept**2 / 12, (spacing**4 + swept**4 / 80) ** 0.25
            whole = math.sqrt(variance)
            spacing = min(spacing, _SMOOTH_FLOOR * whole)
            spacing *= spacing > _WORTH_SPLITTING * whole
            width = math.sqrt(whole**2 - 2 / 3 * spacing**2)
            rows[0, n], rows[1, n], rows[2, n] = a, r, 1 if signed[a, r] > 0 else -1
            values[0, n], values[1, n], values[2, n] = wavelength, whole, area
            parts[n, 0], parts[n, 1] = spacing, width
            parts[n, 2] = min(tail / width, _MAX_SKEW - 1e-6)
            parts[n, 3] = _STORED_LENGTHS * pulse_terms[2] * decay
            n += 1
    return Outlines(rows[0], rows[1], rows[2], values[0], values[1], values[2], parts)


@part_of_kernel
def _between(table: Array, place: float, column: int) -> float:
    row = int(place)
    return table[row, column] + (place - row) * (table[row + 1, column] - table[row, column])


@part_of_kernel
def _along_band(wavelength: float, exponent: float) -> float:
    """Give the factor that turns one of the `Pulse`'s lengths into Å."""
    return wavelength * (wavelength / REFERENCE_WAVELENGTH) ** exponent if exponent else wavelength


@part_of_kernel
def profiles_of(dips: Outlines, optics: Optics) -> tuple[Array, Array, Array, Array]:
    """Draw the dips, as the `first`, `offsets`, `profile` and `slope` of a `Rendering`.

    Each profile is averaged over its bins, so that a dip narrower than a bin keeps its area.
    """
    centres, areas, parts, table = dips.centre, dips.area, dips.parts, optics.profiles
    edges, bin_at, steps_per_angstrom = optics.edges, optics.bin_at, optics.steps_per_angstrom
    first, offsets = np.empty(len(parts), np.int64), np.empty(len(parts) + 1, np.int64)
    offsets[0] = 0
    for n in range(len(parts)):
        spacing, width, skew, room = parts[n, 0], parts[n, 1], parts[n, 2], parts[n, 3]
        start = max(centres[n] - spacing - _BEFORE * width, 0.0)
        end = centres[n] + spacing + (_BEFORE + (_AFTER - _BEFORE) * skew) * width + room
        first[n] = max(bin_at[int(start * steps_per_angstrom)], 0)
        last = bin_at[min(int(end * steps_per_angstrom), len(bin_at) - 1)]
        offsets[n + 1] = offsets[n] + (last + 1 if last >= 0 else len(edges) - 1) - first[n]

    depth, slope = np.empty(offsets[-1], np.float32), np.empty(offsets[-1], np.float32)
    one, end = np.uint64(1), np.float32(table.shape[1] - 0.001)
    for n in range(len(parts)):
        spacing, width, row = parts[n, 0], parts[n, 1], parts[n, 2] * (_SKEW_STEPS / _MAX_SKEW)
        side, mix, steps = int(spacing > 0), np.float32(row - int(row)), _STEPS_PER_SIGMA / width
        # Unsigned, since an index that may be negative costs a test each time.
        edge, at, area = np.uint64(first[n]), np.uint64(offsets[n]), areas[n] / (2 * side + 1)
        cells, apart = table[int(row)].ravel(), np.float32(spacing * steps)
        integral_before, density_before = np.float32(0), np.float32(0)
        for step in range(np.uint64(offsets[n + 1] - offsets[n] + 1)):
            middle = (edges[edge + step] - centres[n]) * steps + _BEFORE * _STEPS_PER_SIGMA
            integral, density = _looked_up(cells, np.float32(middle), end, mix)
            if side:
                left = _looked_up(cells, np.float32(middle) - apart, end, mix)
                right = _looked_up(cells, np.float32(middle) + apart, end, mix)
                integral, density = integral + left[0] + right[0], density + left[1] + right[1]
            if step:
                scale = area / (edges[edge + step] - edges[edge + step - one])
                depth[at + step - one] = min(scale * (integral - integral_before), _DEEPEST)
                slope[at + step - one] = scale * (density_before - density) / width
            integral_before, density_before = integral, density
    if len(optics.decay):
        _store(first, offsets, depth, optics)
        _store(first, offsets, slope, optics)
    return first, offsets, depth, slope


@part_of_kernel
def _looked_up(cells: Array, position: Any, end: Any, mix: Any) -> tuple[Any, Any]:
    """Interpolate the integral and the density between two skews of `_pulse_table`."""
    position = min(max(position, np.float32(0)), end)
    whole = np.int32(position)
    along, at = position - np.float32(whole), np.uint32(8 * whole)
    return (
        cells[at] + along * cells[at + 2] + mix * (cells[at + 4] + along * cells[at + 6]),
        cells[at + 1] + along * cells[at + 3] + mix * (cells[at + 5] + along * cells[at + 7]),
    )


@part_of_kernel
def _store(first: Array, offsets: Array, values: Array, optics: Optics) -> None:
    """Delay the pulse's stored share of each dip's depth or slope, in place."""
    share, decay = optics.pulse[5], optics.decay
    for n in range(len(first)):
        held = 0.0
        for at in range(offsets[n], offsets[n + 1]):
            after = values[at] + (held - values[at]) * decay[first[n] + at - offsets[n]]
            values[at] += share * ((held + after) / 2 - values[at])
            held = after
