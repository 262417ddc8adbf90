"""Score every beam direction of a Laue class's sector against a spectrum, roughly and quickly.

A spectrum is filtered once for each width of dip. A direction's score is then one look-up for
each of its dips, which serves all trial wavelength scales at once.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.compiled import kernel
from braggdip._helpers.threads import with_idle_threads
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import MOST_PAIRS, Reflections
from braggdip.crystal.symmetry import SECTOR_CENTRE, symmetry_of
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.refine.profiles import LARGEST_SCALE_ERROR

_SCALES, _CELLS_PER_SCALE = 16, 3  # as many as one line of the processor's cache holds
_CELL = 2 * LARGEST_SCALE_ERROR / (_SCALES - 1) / _CELLS_PER_SCALE  # in the logarithm of λ
_MARGIN = round(LARGEST_SCALE_ERROR / _CELL)
# The step follows the dips' width, within what the time and the weaker dips allow.
_MOST_DIRECTIONS, _FINEST_STEP, _COARSEST_STEP = 400_000, np.radians(0.12), np.radians(0.5)
_WIDTHS = 1.5 ** np.arange(8)  # over the narrowest, which is that of backscattering
_SINES = 4096  # steps finer than the finest grid
_WORTH_SHARING = 2000  # directions


class DirectionScorer:
    """Spectra on one wavelength axis, made ready for looking up the dips of one phase."""

    def __init__(
        self,
        axis: WavelengthAxis,
        values: Array,
        weight: Array,
        width: float,
        reflections: Reflections,
        pairs: int = MOST_PAIRS,
        scale: float | None = None,
    ) -> None:
        """
        Args:
            axis: Their bins.
            values: [spectrum, bin] over their baselines, with the dips positive.
            weight: [bin] 1 / variance.
            width: Of a typical dip: its standard deviation over its wavelength.
            reflections: Those of the phase, the clearest first.
            pairs: How many of them to look up.
            scale: Of the wavelengths over those of the cell. Knowing it saves most of the time.
        """
        self._phase = phase = reflections.phase
        wanted = np.clip(0.8 * width, _FINEST_STEP, _COARSEST_STEP)
        shared = 1.25 ** np.floor(np.log(wanted) / np.log(1.25))  # so like spectra share a grid
        finest = np.sqrt(2 * np.pi / len(symmetry_of(phase).rotations) / _MOST_DIRECTIONS)
        self.step = float(max(shared, finest))  # between the directions, in radians
        shifts = (
            _CELLS_PER_SCALE * np.arange(_SCALES) - _MARGIN if scale is None else np.zeros(1, int)
        )
        scale = scale or 1.0
        self._scales = scale * np.exp(_CELL * shifts)

        # A dip is at λ = 2d sin θ, and the mosaic spread widens it by cot θ.
        sines = (np.arange(_SINES + 1) + 0.5) / _SINES
        narrowest, mosaic = 0.6 * width, np.hypot(0.5 * width, 0.3 * self.step)
        widths = np.hypot(narrowest, mosaic * np.sqrt((sines**-2 - 1).clip(0)))
        classes = np.abs(np.log(widths[:, None] / narrowest / _WIDTHS)).argmin(axis=1)
        start, self._signals, norms = _filter_bank(
            axis, values, weight, narrowest * _WIDTHS, shifts
        )

        hkl, power, spacing = (
            column[:pairs] for column in (reflections.hkl, reflections.power, reflections.spacing)
        )
        normals = hkl @ phase.reciprocal_basis.T * spacing[:, None]
        # The root of the optical thickness: between thin crystals and saturated ones.
        depths = np.sqrt(power / power.max()) * spacing**1.5
        self._tables = (
            np.ascontiguousarray(normals.T, np.float32), depths.astype(np.float32),
            np.rint((np.log(2 * spacing * scale) - start) / _CELL).astype(np.int32),
            np.rint(np.log(sines) / _CELL).astype(np.int32), classes.astype(np.int32),
            np.sqrt(sines * narrowest / widths).astype(np.float32), norms,
        )  # fmt: skip

    def scores(self, beams: Array, spectra: slice = slice(None)) -> tuple[Array, Array]:
        """Give the signal over noise [n] and scale of beams [n, spectrum, 3] in the crystal."""
        beams, signals = np.ascontiguousarray(beams, np.float32), self._signals[spectra]
        parts = with_idle_threads(
            lambda part: _score_directions(beams[part], *self._tables, signals),
            len(beams),
            least=_WORTH_SHARING,
        )
        scores, rows = map(np.concatenate, zip(*parts, strict=True))
        return scores, self._scales[rows]

    def likely_directions(self, most: int, spectrum: int = 0) -> tuple[Array, Array]:
        """Find distinct beams [n, 3] in the crystal, the likeliest first, and their scales [n]."""
        beams, rotations = _sector_grid(self._phase, self.step), symmetry_of(self._phase).rotations
        scores, scales = self.scores(beams[:, None], slice(spectrum, spectrum + 1))
        best = np.argpartition(-scores, min(20 * most, len(scores) - 1))[: 20 * most]
        best = best[np.argsort(-scores[best], kind="stable")]
        best = best[distinct(beams[best], rotations, 2.2 * self.step, most)]
        return beams[best].astype(float), scales[best]


def distinct(beams: Array, rotations: Array, apart: float, most: int) -> list[int]:
    """Give the rows of the first beams [n, 3] that lie `apart` from all images of earlier ones."""
    beams, rotations = np.ascontiguousarray(beams, float), np.ascontiguousarray(rotations)
    return _first_apart(beams, rotations, math.cos(apart), most).tolist()


@kernel
def _first_apart(beams: Array, rotations: Array, cosine: float, most: int) -> Array:
    rows, images, count = np.empty(most, np.int64), np.zeros((3, most * len(rotations))), 0
    for n in range(len(beams)):
        x, y, z, closest = beams[n, 0], beams[n, 1], beams[n, 2], 0.0
        for m in range(count * len(rotations)):
            closest = max(closest, abs(x * images[0, m] + y * images[1, m] + z * images[2, m]))
            if closest >= cosine:
                break
        else:
            for m, rotation in enumerate(rotations, count * len(rotations)):
                for i in range(3):
                    images[i, m] = rotation[i, 0] * x + rotation[i, 1] * y + rotation[i, 2] * z
            rows[count], count = n, count + 1
            if count == most:
                break
    return rows[:count]


def _filter_bank(
    axis: WavelengthAxis, values: Array, weight: Array, widths: Array, shifts: Array
) -> tuple[float, Array, Array]:
    """Give ln λ of the first cell, signals [spectrum, width, cell, scale] and variances."""
    edges = np.log(axis.edges.clip(1e-3 * axis.edges[-1]))
    cells = np.arange(edges[0], edges[-1], _CELL)
    cell_edges = np.r_[cells, cells[-1] + _CELL] - _CELL / 2
    binned = [
        np.diff(np.interp(cell_edges, edges, np.r_[0, np.cumsum(row)]))
        for row in (weight, *(weight * values))
    ]
    filtered = np.stack([w * ndimage.gaussian_filter1d(binned, w / _CELL) for w in widths], axis=1)
    filtered = ratio(filtered, filtered[0].max()).astype(np.float32)
    shifted = np.arange(len(cells))[:, None] + shifts + _MARGIN
    signals = np.pad(filtered[1:], ((0, 0), (0, 0), (_MARGIN, _MARGIN + 1))).take(shifted, axis=2)
    return float(cells[0]), signals, filtered[0]


@lru_cache(maxsize=8)
def _sector_grid(phase: Phase, step: float) -> Array:
    """Spread unit vectors [n, 3] about `step` radians apart over the fundamental sector."""
    rotations = symmetry_of(phase).rotations
    images = np.r_[rotations, -rotations] @ SECTOR_CENTRE
    # The nearest images bound the sector, so they refuse most directions at once.
    walls = SECTOR_CENTRE - images[np.argsort(-images @ SECTOR_CENTRE)[1:]]
    return _spiral_within(walls, int(4 * np.pi / step**2))


@kernel
def _spiral_within(walls: Array, count: int) -> Array:
    """Keep those of `count` points on a golden spiral that lie inside all planes [n, 3]."""
    points, kept = np.empty((2 * count // (len(walls) + 1), 3), np.float32), 0
    rotation = np.pi * (3 - np.sqrt(5))
    phasor, advance = 1 + 0j, complex(np.cos(rotation), np.sin(rotation))
    for n in range(count):
        z = 1 - (2 * n + 1) / count
        phasor *= advance
        x, y = np.sqrt(1 - z * z) * phasor.real, np.sqrt(1 - z * z) * phasor.imag
        for wall in range(len(walls)):
            if walls[wall, 0] * x + walls[wall, 1] * y + walls[wall, 2] * z < 0:
                break
        else:
            points[kept, 0], points[kept, 1], points[kept, 2] = x, y, z
            kept += 1
    return points[:kept]


@kernel
def _score_directions(
    beams: Array,
    normals: Array,
    depths: Array,
    cutoff_cells: Array,
    sine_cells: Array,
    sine_classes: Array,
    sine_depths: Array,
    norms: Array,
    signals: Array,
) -> tuple[Array, Array]:
    """Give each trial's best signal over noise, and the row of the scale that gives it.

    Args:
        beams: [trial, spectrum, 3] unit vectors in the crystal frame.
        normals: [3, reflection] unit normals of the lattice planes.
        depths: [reflection] each one's factor on the depth of its dip.
        cutoff_cells: [reflection] the cell of λ = 2d.
        sine_cells: [sine] by sin θ, the cells from there to the dip.
        sine_classes: [sine] the row in `signals` of the dip's width.
        sine_depths: [sine] the factor on its depth.
        norms: [width, cell] the variance of the signals.
        signals: [spectrum, width, cell, scale] the filtered spectra.
    """
    scores, rows = np.empty(len(beams), np.float32), np.empty(len(beams), np.int8)
    scales, cells = signals.shape[3], np.uint64(norms.shape[1])
    totals, sines = np.empty(scales, np.float32), np.empty(len(depths), np.uint32)
    along_x, along_y, along_z, variances = normals[0], normals[1], normals[2], norms.ravel()
    for n in range(len(beams)):
        totals[:] = 0
        total, variance = np.float32(0), np.float32(1e-20)
        for a in range(len(signals)):
            x, y, z, flat = beams[n, a, 0], beams[n, a, 1], beams[n, a, 2], signals[a].ravel()
            for r in range(len(sines)):
                sine = abs(x * along_x[r] + y * along_y[r] + z * along_z[r])
                sines[r] = np.int32(sine * np.float32(_SINES))
            for r in range(len(sines)):
                # Unsigned, so that one test rules out both ends of the band.
                cell = np.uint64(np.int64(cutoff_cells[r] + sine_cells[sines[r]]))
                if cell < cells:
                    at = np.uint64(sine_classes[sines[r]]) * cells + cell
                    depth = depths[r] * sine_depths[sines[r]]
                    variance += depth * depth * variances[at]
                    if scales == 1:
                        total += depth * flat[at]
                        continue
                    for scale in range(_SCALES):
                        totals[scale] += depth * flat[at * np.uint64(_SCALES) + np.uint64(scale)]
        rows[n] = totals.argmax()
        scores[n] = (total + totals[rows[n]]) / np.sqrt(variance)
    return scores, rows
