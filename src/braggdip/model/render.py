"""The share of the beam that a grain's dips take from each ray, and how that changes as they move.

There is one law for dips that overlap. Where one reflection dips in several parts of a grain, their
optical thicknesses x add, and 1 / (1 + x) passes. What different reflections let pass multiplies,
since each sends its neutrons another way.
"""

from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.instrument.sampling import Sampling
from braggdip.model.dips import Optics, Scatterers, optics_of, outlines_of, profiles_of
from braggdip.model.grain import Grain
from braggdip.model.lattice import invert

_FAINTEST = 1e-5  # an optical thickness that is as good as none


class Rendering(NamedTuple):
    """One row for each dip, by spectrum. Dip n covers `profile[offsets[n]:offsets[n + 1]]`."""

    spectrum: Array
    reflection: Array
    sign: Array  # +1 where g dips, −1 where −g does
    centre: Array  # Å, the centroid
    width: Array  # Å, the standard deviation
    first: Array  # the bin at which its profile starts
    offsets: Array
    profile: Array
    slope: Array  # change of the profile per Å that the centre moves
    depth: Array  # [spectrum or ray, bin] of all dips together


class _Parts(NamedTuple):
    """A bent grain's parts along rays. Part p moves dip n by (beams[p], 1) · motion[n] bins."""

    dips: Array  # [ray, 2] the first of its spectrum's, and the end
    starts: Array  # [ray + 1] its first part
    shares: Array  # [part] of the ray's path
    beams: Array  # [part, 3]
    motion: Array  # [dip, 4]


def render(grain: Grain, sampling: Sampling) -> Rendering:
    """With `sampling.crossings`, the depth is that on each of those rays through its field."""
    dips = _render(grain.scatterers(sampling), optics_of(sampling))
    if not sampling.crossings:
        return dips
    return dips._replace(depth=_mixed(dips, _parts(grain, sampling, dips)))


def d_of(grain: Grain, dips: Rendering) -> Array:
    """[dip, 3] the change of its centre with the beam's direction, in Å."""
    return invert(grain.g_of(dips.reflection, dips.sign))


@kernel
def change_of(dips: Rendering, moves: Array) -> Array:
    """[n, spectrum, bin] the depth's derivatives by values that each move the dips [n, dip] Å."""
    changes, one = np.zeros((len(moves), *dips.depth.shape), np.float32), np.float32(1)
    for n in range(len(moves)):
        for dip, a in enumerate(dips.spectrum):
            change, depth = changes[n, a, dips.first[dip] :], dips.depth[a, dips.first[dip] :]
            move, at = np.float32(moves[n, dip]), np.uint64(dips.offsets[dip])
            for b in range(np.uint64(dips.offsets[dip + 1]) - at if move else np.uint64(0)):
                change[b] += (
                    move * dips.slope[at + b] * (one - depth[b]) / (one - dips.profile[at + b])
                )
    return changes


def pulls_on(
    grain: Grain, sampling: Sampling, dips: Rendering, wanted: Array, stiffness: Array
) -> Array:
    """The derivatives by a field's turns, already summed over the bins, since they are so many.

    Args:
        grain, sampling, dips: A rendering with crossings, and what gave it.
        wanted: [ray, bin] how fast a misfit falls as the depth grows.
        stiffness: [ray, bin] the misfit's curvature by the depth.

    Returns:
        [part, 4, 3] a curvature so large that all parts may follow their pulls at once, and below
        it the pull on the part's turn.
    """
    parts = _parts(grain, sampling, dips)
    levers = np.cross(d_of(grain, dips), sampling.beams[dips.spectrum])
    through = 1 - dips.depth
    stiffness = stiffness * through**2 * -np.log(through.clip(_FAINTEST))
    return _pulls(dips, parts, levers, wanted * through, stiffness) * parts.shares[:, None, None]


def _parts(grain: Grain, sampling: Sampling, dips: Rendering) -> _Parts:
    crossings, axis = sampling.crossings, sampling.axis
    assert crossings
    assert grain.field
    motion = np.c_[d_of(grain, dips), -dips.centre] / axis.widths[axis.bin_of(dips.centre), None]
    bounds = np.searchsorted(dips.spectrum, crossings.spectrum[:, None] + [0, 1])
    return _Parts(
        bounds, crossings.starts, crossings.shares, grain.field.beams_in(crossings), motion
    )


@kernel
def _render(grain: Scatterers, optics: Optics) -> Rendering:
    dips = outlines_of(grain, optics)
    first, offsets, profile, slope = profiles_of(dips, optics)
    depth = np.zeros((len(optics.beams), len(optics.edges) - 1), np.float32)
    spectrum, reflection, sign, centre, width, _, _ = dips
    for n in range(len(spectrum)):
        a, b = np.uint64(spectrum[n]), np.uint64(first[n])
        for at in range(np.uint64(offsets[n]), np.uint64(offsets[n + 1])):
            depth[a, b] += profile[at] * (np.float32(1) - depth[a, b])
            b += np.uint64(1)
    return Rendering(
        spectrum, reflection, sign, centre, width, first, offsets, profile, slope, depth
    )


@kernel
def _mixed(dips: Rendering, parts: _Parts) -> Array:
    bins, one = dips.depth.shape[1], np.float32(1)
    depth, line = np.empty((len(parts.dips), bins), np.float32), np.empty(3 * bins + 2, np.float32)
    optical, histogram, total = _optical(dips.profile), np.zeros_like(line), np.empty_like(line)
    for ray in range(len(depth)):
        for b in range(len(line)):
            line[b] = 1
        for dip in range(parts.dips[ray, 0], parts.dips[ray, 1]):
            own = optical[dips.offsets[dip] : dips.offsets[dip + 1]]
            least, end = _along(parts, ray, dip, own, histogram, total)
            held = line[dips.first[dip] + least :]
            for b in range(end - least + len(own) - 1):
                held[b] *= one + total[b]
        for b in range(bins):
            depth[ray, b] = one - one / line[bins + b]
    return depth


@kernel
def _pulls(dips: Rendering, parts: _Parts, levers: Array, wanted: Array, stiffness: Array) -> Array:
    """`pulls_on`, with `wanted` and `stiffness` by the logarithm of what passes."""
    bins, one, optical = dips.depth.shape[1], np.float32(1), _optical(dips.profile)
    slope, sharpness = np.empty_like(optical), np.empty_like(optical)
    for at in range(len(optical)):
        slope[at] = dips.slope[at] * (one + optical[at]) ** 2
        sharpness[at] = slope[at] ** 2 / (optical[at] + np.float32(_FAINTEST))
    pulls, lines = np.zeros((len(parts.shares), 4, 3)), np.zeros((8, 3 * bins + 2), np.float32)
    histogram, total, want, stiff = lines[0], lines[1], lines[2], lines[3]
    forces, holds = lines[4], lines[5]
    for ray in range(len(wanted)):
        for b in range(bins):
            lines[6, bins + b], lines[7, bins + b] = wanted[ray, b], stiffness[ray, b]
        for dip in range(parts.dips[ray, 0], parts.dips[ray, 1]):
            at, length = dips.offsets[dip], dips.offsets[dip + 1] - dips.offsets[dip]
            least, end = _along(parts, ray, dip, optical[at : at + length], histogram, total)
            start = np.uint64(dips.first[dip] + least)
            for b in range(np.uint64(end - least + length - 1)):
                passed = one / (one + total[b])
                want[b], stiff[b] = lines[6, start + b] * passed, lines[7, start + b] * passed
            for lag in range(np.uint64(end - least)):
                force, hold = np.float32(0), np.float32(0)
                for b in range(np.uint64(length)):
                    force += slope[np.uint64(at) + b] * want[lag + b]
                    hold += sharpness[np.uint64(at) + b] * stiff[lag + b]
                forces[lag], holds[lag] = force, hold
            lever = levers[dip, 0], levers[dip, 1], levers[dip, 2]
            for part in range(np.uint64(parts.starts[ray]), np.uint64(parts.starts[ray + 1])):
                n, beyond = _lag(parts, dip, part, bins)
                near, far = np.uint64(n - least), np.uint64(n - least + 1)
                pull = forces[near] + beyond * (forces[far] - forces[near])
                held = holds[near] + beyond * (holds[far] - holds[near])
                for i, size in enumerate((held * lever[0], held * lever[1], held * lever[2], pull)):
                    for j in range(3):
                        pulls[part, i, j] += size * lever[j]
    return pulls


@part_of_kernel
def _optical(profile: Array) -> Array:
    optical = np.empty_like(profile)
    for at in range(len(profile)):
        optical[at] = profile[at] / (np.float32(1) - profile[at])
    return optical


@part_of_kernel
def _along(
    parts: _Parts, ray: int, dip: int, optical: Array, histogram: Array, total: Array
) -> tuple[int, int]:
    """Fill `total` with a dip's `optical` thickness along a ray, and give its range of lags."""
    bins = (len(histogram) - 2) // 3
    least, end = 2 * bins, 0
    for part in range(np.uint64(parts.starts[ray]), np.uint64(parts.starts[ray + 1])):
        lag, beyond = _lag(parts, dip, part, bins)
        histogram[np.uint64(lag)] += parts.shares[part] * (1 - beyond)
        histogram[np.uint64(lag + 1)] += parts.shares[part] * beyond
        least, end = min(least, lag), max(end, lag + 2)
    for b in range(np.uint64(end - least + len(optical) - 1)):
        total[b] = 0
    for lag in range(np.uint64(end - least)):
        share, histogram[np.uint64(least) + lag] = histogram[np.uint64(least) + lag], 0
        for b in range(np.uint64(len(optical) if share else 0)):
            total[lag + b] += share * optical[b]
    return least, end


@part_of_kernel
def _lag(parts: _Parts, dip: int, part: int, bins: int) -> tuple[int, float]:
    """A dip's move in whole bins, counted from −`bins`, and the fraction beyond."""
    moved = parts.motion[dip, 3] + bins
    for c in range(3):
        moved += parts.motion[dip, c] * parts.beams[part, c]
    moved = min(max(moved, 0.0), 2.0 * bins)
    return int(moved), moved - int(moved)
