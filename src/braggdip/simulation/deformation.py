"""Cut simulated grains into pieces, each with a turn and a strain of its own."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from braggdip._helpers.arrays import Array, unit
from braggdip.schemas import Simulation

_SLABS, _CROSSED_SLABS = 30, 12  # fewer where two fields cut a grain, since each piece is drawn
_BEAM = np.diag([-0.3 / 0.7, 1, 0])  # a wide beam, with Poisson's ratio 0.3


class _Deformation(NamedTuple):
    """A turn in degrees, or a strain, at each voxel of one grain."""

    level: Array  # [voxel] those of one level share a value
    values: Array  # [voxel, ...]
    gradient: Array  # [..., 3] per mm; zero unless it is linear


def cut_into_pieces(
    simulation: Simulation, body: Array, owner: Array
) -> tuple[Array, Array, Array, list[tuple[Array, Array]]]:
    """Each voxel's piece; each piece's turn and strain; and each grain's gradients of the two."""
    turning, straining = (np.random.default_rng([simulation.seed, stream]) for stream in (4, 5))
    is_beam = simulation.strain_field and simulation.strain_profile == "beam"
    slabs = (
        _CROSSED_SLABS if simulation.strain_field and (simulation.bend_deg or is_beam) else _SLABS
    )
    columns = _dendrites(simulation, body, turning) if simulation.dendrites else None
    levels, gradients = np.c_[owner, np.zeros((len(body), 3), int)], []
    rotations, strains = np.zeros(body.shape), np.zeros((len(body), 3, 3))
    for n in range(owner.max() + 1):
        places = body[own := owner == n]
        if columns:
            bend = _Deformation(columns.level[own], columns.values[own], columns.gradient)
        else:
            axis, direction = unit(turning.normal(size=(2, 3)))
            bend = _ramp(places, direction, simulation.bend_deg * axis, slabs)
        strain = _strain(simulation, places, straining, slabs)
        # A beam's planes stay normal to its axis, so they turn along it as its fibres stretch.
        rotation = np.degrees(strain.gradient[1, 1, 0]) * np.ptp(places[:, 1]) * is_beam
        curve = _ramp(places, np.eye(3)[1], np.array([0, 0, rotation]), slabs)
        levels[own, 1:] = np.c_[bend.level, strain.level, curve.level]
        rotations[own], strains[own] = bend.values + curve.values, strain.values
        rotations[own] -= rotations[own].mean(axis=0)
        strains[own] -= strains[own].mean(axis=0)
        gradients.append((bend.gradient + curve.gradient, strain.gradient))
    _, first, piece = np.unique(np.ravel_multi_index(levels.T, levels.max(axis=0) + 1), True, True)
    return piece, rotations[first], strains[first], gradients


def _dendrites(simulation: Simulation, body: Array, rng: np.random.Generator) -> _Deformation:
    across, count = body[:, [0, 2]], simulation.dendrites
    column = KDTree(rng.choice(across, count, replace=False)).query(across)[1]
    rotations = rng.normal(0, simulation.bend_deg / np.sqrt(3), (count, 3))
    return _Deformation(column, rotations[column], np.zeros((3, 3)))


def _strain(
    simulation: Simulation, places: Array, rng: np.random.Generator, slabs: int
) -> _Deformation:
    tensor, direction = rng.normal(size=(3, 3)), unit(rng.normal(size=3))
    tensor = simulation.strain_field * (tensor + tensor.T) / np.abs(tensor + tensor.T).max()
    match simulation.strain_profile:
        case "beam":
            return _ramp(places, np.eye(3)[0], simulation.strain_field * _BEAM, slabs)
        case "linear":
            return _ramp(places, direction, tensor, slabs)
        case "core":
            return _steps(((places - places.mean(axis=0)) ** 2).sum(axis=1), tensor, slabs)
        case "step":
            return _steps(places @ direction, 2 * tensor, 2)


def _ramp(places: Array, direction: Array, change: Array, slabs: int) -> _Deformation:
    depth = places @ direction
    gradient = np.multiply.outer(change, direction) / (np.ptp(depth) + 1e-9)
    return _steps(depth, change, slabs)._replace(gradient=gradient)


def _steps(depth: Array, change: Array, slabs: int) -> _Deformation:
    """Equal steps that make up a `change` from the least depth [voxel] to the greatest."""
    level = ((depth - depth.min()) / (np.ptp(depth) + 1e-9) * slabs).astype(int) * change.any()
    values = np.multiply.outer(level, change) / slabs
    return _Deformation(level, values, np.zeros((*change.shape, 3)))
