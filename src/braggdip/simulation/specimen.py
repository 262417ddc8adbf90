"""A simulated sample: a cylinder or a plate, cut into Voronoi grains."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from braggdip._helpers.arrays import Array
from braggdip.crystal.loading import load_phase
from braggdip.crystal.phase import Phase
from braggdip.schemas import Simulation
from braggdip.simulation.deformation import cut_into_pieces

_VOXELS_ACROSS = 64  # finer than a usual scan resolves
_POINTS_AT_ONCE = 10**6  # which bounds the memory


@dataclass(frozen=True, eq=False)
class TrueGrain:
    """A simulated grain, in the terms of `Grain`."""

    phase: Phase
    ub_matrix: Array
    strain: Array
    position: Array
    volume: float
    #: Of a bent one: the change of the rotation vector with the place, in degrees per mm.
    rotation_gradient: Array = field(default_factory=lambda: np.zeros((3, 3)))
    #: Of a linear strain field: the change [3, 3, 3] of each component along x, y and z, per mm.
    strain_gradient: Array = field(default_factory=lambda: np.zeros((3, 3, 3)))


@dataclass(frozen=True, eq=False)
class Specimen:
    grains: tuple[TrueGrain, ...]
    labels: Array  # [x, y, z]: 0 outside, and piece n as n + 1
    owners: Array  # [piece] its grain; a perfect grain is one piece
    rotations: Array  # [piece, 3] rotation vectors from that grain's mean, in degrees
    strains: Array  # [piece, 3, 3] less that mean's
    corner: Array  # of the first voxel, mm
    voxel: float

    def rotations_at(self, points: Array) -> Array:
        """Rotation vectors [n, 3] at points [n, 3]; NaN outside."""
        return np.r_[[[np.nan] * 3], self.rotations][self._labels_at(points)]

    def strains_at(self, points: Array) -> Array:
        """[n, 3, 3] likewise."""
        return np.r_[np.full((1, 3, 3), np.nan), self.strains][self._labels_at(points)]

    def _labels_at(self, points: Array) -> Array:
        cells = ((points - self.corner) / self.voxel).astype(int)
        return self.labels.take(np.ravel_multi_index(cells.T, self.labels.shape, mode="clip"))

    def path_lengths(self, pose: Array, x: Array, y: Array) -> Array:
        """Millimetres [ray, piece] along rays at laboratory (x, y)."""
        size = np.array(self.labels.shape) * self.voxel
        middle = (pose[:3, :3] @ (self.corner + size / 2))[2]
        reach = np.linalg.norm(size) / 2
        starts = ((np.c_[x, y] - pose[:2, 3]) @ pose[:2, :3] - self.corner) / self.voxel
        depths = np.arange(middle - reach, middle + reach, self.voxel) / self.voxel
        columns = len(self.owners) + 1
        paths = np.zeros(len(x) * columns)
        for some in np.array_split(depths, 1 + len(x) * len(depths) // _POINTS_AT_ONCE):
            cells = starts.T[:, :, None] + np.outer(pose[2, :3], some)[:, None]
            # The outermost voxels are empty, so they can stand for all that lies beyond.
            flat = np.ravel_multi_index(cells.astype(np.intp), self.labels.shape, mode="clip")
            hits = np.arange(len(x))[:, None] * columns + self.labels.take(flat)
            paths += np.bincount(hits.ravel(), minlength=len(paths)) * self.voxel
        return paths.reshape(-1, columns)[:, 1:]


def make_specimen(simulation: Simulation, orientations: Array | None) -> Specimen:
    rng, count = np.random.default_rng([simulation.seed, 0]), simulation.grains
    depth = simulation.thickness_mm or simulation.diameter_mm
    size = np.array([simulation.diameter_mm, simulation.height_mm, depth])
    voxel = float(np.cbrt(size.prod())) / _VOXELS_ACROSS
    shape = np.ceil(size / voxel).astype(int) + 2
    points = (np.moveaxis(np.indices(shape), 0, -1) + 0.5 - shape / 2) * voxel
    inside = (np.abs(points) < size / 2).all(axis=-1)
    if not simulation.thickness_mm:
        inside &= np.hypot(points[..., 0], points[..., 2]) < size[0] / 2
    body = points[inside] + simulation.offset_mm
    seeds = body[rng.choice(len(body), max(count, 1), replace=False)]
    owner = KDTree(seeds).query(body)[1] if count > 1 else np.zeros(len(body), int)
    piece, rotations, strains, gradients = cut_into_pieces(simulation, body, owner)
    labels, owners = np.zeros(shape, np.int32), np.zeros(len(rotations), int)
    labels[inside], owners[piece] = piece + 1, owner

    phases = [load_phase(name) for name in simulation.phases]
    grains = []
    for n in range(count):
        rotation = Rotation.random(rng=rng).as_matrix()
        strain = np.triu(rng.normal(0, simulation.strain, (3, 3)))
        strain += np.triu(strain, 1).T
        phase, members = phases[n % len(phases)], body[owner == n]
        direct = (
            (np.eye(3) + strain)
            @ (rotation if orientations is None else orientations[n])
            @ phase.basis
        )
        ub = np.linalg.inv(direct).T
        position, volume = members.mean(axis=0), len(members) * voxel**3
        grains.append(TrueGrain(phase, ub, strain, position, volume, *gradients[n]))
    corner = simulation.offset_mm - shape / 2 * voxel
    return Specimen(tuple(grains), labels, owners, rotations, strains, corner, voxel)
