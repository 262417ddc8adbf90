"""Two other ways to index, on the same input as ours."""

import time

import numba
import numpy as np
from ImageD11 import indexing, unitcell
from scipy import ndimage
from scipy.spatial.transform import Rotation

import braggdip
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.model.lattice import invert
from braggdip.pipeline import stages
from braggdip.propose.identify import identify
from braggdip.propose.whitening import whiten
from braggdip.refine.fit import first_guesses, fit
from braggdip.refine.profiles import Free

GRID_STEP_DEG = 0.6  # as in Cereser et al. (2017)
FORWARD_PAIRS = 21  # {110}, {200} and {211}


def cubic_grid(step_deg):
    """Rotation matrices over the cubic fundamental zone, evenly spaced in Rodrigues space."""
    edge = np.tan(np.pi / 8)
    axis = np.arange(-edge, edge, np.radians(step_deg) / 2)
    vectors = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    vectors = vectors[np.abs(vectors).sum(axis=1) <= 1]
    return Rotation.from_quat(np.c_[vectors, np.ones(len(vectors))]).as_matrix().astype(np.float32)


@numba.njit(parallel=True, fastmath=True)
def forward_scores(grid, d, beams, image, bins_per_angstrom):
    scores = np.empty(len(grid), np.float32)
    for n in numba.prange(len(grid)):
        r, total = grid[n], np.float32(0)
        for a in range(len(beams)):
            k, row = beams[a], image[a]
            x = r[0, 0] * k[0] + r[1, 0] * k[1] + r[2, 0] * k[2]
            y = r[0, 1] * k[0] + r[1, 1] * k[1] + r[2, 1] * k[2]
            z = r[0, 2] * k[0] + r[1, 2] * k[1] + r[2, 2] * k[2]
            for m in range(d.shape[1]):
                row_bin = abs(x * d[0, m] + y * d[1, m] + z * d[2, m]) * bins_per_angstrom
                total += row[np.uint32(row_bin)]
        scores[n] = total
    return scores


def forward_search(flattened, reflections, grid):
    """Every orientation of the grid is scored on the pattern, blurred to the grid's step."""
    axis, d = (
        flattened.sampling.axis,
        invert(reflections.hkl[:FORWARD_PAIRS] @ reflections.phase.reciprocal_basis.T),
    )
    width = axis.widths.mean()
    blur = 0.3 * np.radians(GRID_STEP_DEG) * axis.centres.mean() / width
    blurred = ndimage.gaussian_filter1d(whiten(flattened).strength, blur)
    centres = (np.arange(int(np.linalg.norm(d, axis=1).max() / width) + 2) + 0.5) * width
    image = np.array([np.interp(centres, axis.centres, row, 0, 0) for row in blurred], np.float32)
    beams, d = flattened.sampling.beams.astype(np.float32), np.ascontiguousarray(d.T, np.float32)
    return grid[forward_scores(grid, d, beams, image, np.float32(1 / width)).argmax()]


def our_search(flattened, reflections):
    crystal, _ = identify(whiten(flattened), [reflections], first_guesses(flattened)[0], 1.0)
    return fit(flattened, crystal, Free.GRAIN).grain.orientation


def imaged11_index(g, phase):
    indexing.loglevel = 4  # silent
    indexer = indexing.indexer(
        unitcell.unitcell(phase.cell, "I"), g, cosine_tol=0.005, minpks=len(g) // 2, hkl_tol=0.03,
        ds_tol=0.005, wavelength=0.5, uniqueness=0.5, max_grains=1,
    )  # fmt: skip
    indexer.assigntorings()
    indexer.ring_1, indexer.ring_2 = 0, 0
    indexer.find()
    indexer.scorethem()
    return orientation_of(np.linalg.inv(indexer.ubis[0]), phase)


def compare_with_peers(folder):
    simulation = braggdip.Simulation(grains=6, angles_deg=list(range(0, 360, 6)))
    truth = braggdip.simulate(folder / "peers.nxs", simulation)
    opened = stages.read_scan(folder / "peers.nxs", braggdip.Settings(phases=simulation.phases))
    regions, (phase,) = stages.find_regions(stages.reduce_scan(opened)), opened.scan.phases
    true = np.array([orientation_of(grain.ub_matrix, phase) for grain in truth])
    reflections, grid = regions.reflections[0], cubic_grid(GRID_STEP_DEG)
    patterns = [region.pattern.flattened() for region in regions.regions]
    vectors = [
        one.sinusoids.g[one.sinusoids.dip_count >= 10]
        for one in stages.fit_sinusoids(regions).regions
    ]
    rng, hkl = (
        np.random.default_rng(0),
        np.r_[reflections.hkl[:FORWARD_PAIRS], -reflections.hkl[:FORWARD_PAIRS]],
    )
    exact = [hkl @ grain.ub_matrix.T for grain in truth for _ in range(10)]
    noisy = [g + 1e-3 * rng.normal(size=g.shape) for g in exact]
    methods = {
        "ours, on a grain's pattern": (
            patterns,
            lambda flattened: our_search(flattened, reflections),
        ),
        f"forward search of {len(grid):,} orientations": (
            patterns,
            lambda flattened: forward_search(flattened, reflections, grid),
        ),
        "ours, on its g vectors": (
            vectors,
            lambda g: orientation_of(braggdip.index_vectors(g, phase).ub, phase),
        ),
        "ImageD11 on the same vectors": (vectors, lambda g: imaged11_index(g, phase)),
        "ours, on true vectors with noise": (
            noisy,
            lambda g: orientation_of(braggdip.index_vectors(g, phase).ub, phase),
        ),
        "ImageD11 on those": (noisy, lambda g: imaged11_index(g, phase)),
    }
    for name, (inputs, method) in methods.items():
        method(inputs[0])  # compiles
        start = time.perf_counter()
        orientations = [method(one) for one in inputs]
        milliseconds = 1e3 * (time.perf_counter() - start) / len(inputs)
        errors = [misorientation(one, true, phase).min() for one in orientations]
        print(f"{name}: {milliseconds:.1f} ms per grain, median error {np.median(errors):.4f}°")
