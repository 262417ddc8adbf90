"""Name the Bravais lattice of a set of g vectors, and give its conventional cell."""

from dataclasses import dataclass

import gemmi
import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.arrays import Array
from braggdip.crystal.catalogue import BUILT_IN
from braggdip.crystal.orientation import cell_of, strain_of
from braggdip.crystal.phase import Phase
from braggdip.crystal.symmetry import proper_operations
from braggdip.fitting.lattice.reduce import PrimitiveLattice, primitive_lattices
from braggdip.model.lattice import ELASTIC_STRAIN

# By the number of the space group that has the lattice's full symmetry.
_BRAVAIS = {
    2: "triclinic P", 10: "monoclinic P", 12: "monoclinic C", 47: "orthorhombic P",
    65: "orthorhombic C", 69: "orthorhombic F", 71: "orthorhombic I", 123: "tetragonal P",
    139: "tetragonal I", 166: "rhombohedral R", 191: "hexagonal P", 221: "cubic P",
    225: "cubic F", 229: "cubic I",
}  # fmt: skip
_SAME_CELL = 0.01  # as far as alloying or a flight path moves one
# The more vectors are left over, the more ways there were to pick a few that fit by chance.
_MIN_SCORE, _OUTLIER_COST = 10.0, 0.5


@dataclass(frozen=True, eq=False)
class Lattice:
    """A Bravais lattice that explains a set of g vectors."""

    bravais: str  #: such as "cubic F"
    space_group: str  #: the one with the lattice's full symmetry
    cell: Array  #: [6] conventional, with that symmetry imposed; Å and degrees
    cell_errors: Array  #: [6]
    distortion: float  #: the largest strain of the measured cell against `cell`
    indexed: int  #: how many of the vectors it explains
    matches: tuple[str, ...]  #: built-in phases with this lattice and cell

    def as_phase(self) -> Phase:
        return Phase(self.bravais, tuple(self.cell.tolist()), self.space_group)


def find_lattices(g: ArrayLike, error: float = 0.002) -> list[Lattice]:
    """Find the lattice of reciprocal lattice vectors, despite outliers and missing reflections.

    Args:
        g: [n, 3] vectors in 1/Å without 2π. At least six must lie on the lattice.
        error: The standard deviation of their components, relative to their length.

    Returns:
        The best lattice first, then its other symmetries, then other cells. Empty if none fits.

    Example:
        >>> g = result.sinusoids.g[result.sinusoids.region == result.grains[0].region]
        >>> best = braggdip.find_lattices(g)[0]
        >>> best.bravais, round(float(best.cell[0]), 2)
        ('cubic I', 2.87)
    """
    vectors = np.asarray(g, float).reshape(-1, 3)
    found = primitive_lattices(vectors, error, most=3)
    return [
        lattice
        for rank, primitive in enumerate(found)
        if primitive.score > _MIN_SCORE + _OUTLIER_COST * (len(vectors) - primitive.indexed)
        for lattice in _symmetries(primitive)[: None if rank == 0 else 1]
    ]


def _symmetries(primitive: PrimitiveLattice) -> list[Lattice]:
    """List the symmetries that the errors allow, the highest first."""
    import spglib

    size = abs(np.linalg.det(primitive.basis)) ** (1 / 3)
    metric = primitive.basis.T @ primitive.basis
    noise = float(np.sqrt(np.trace(metric @ primitive.covariance) / 3))
    tolerance = max(ELASTIC_STRAIN, 4 * noise)
    lattices = {}
    for precision in tolerance * size * np.geomspace(12, 1e-3, 16):
        cell = primitive.basis.T.tolist(), [[0.0, 0.0, 0.0]], [1]
        dataset = spglib.get_symmetry_dataset(cell, precision)
        if dataset is not None and dataset.number in _BRAVAIS and dataset.number not in lattices:
            change = np.linalg.inv(dataset.transformation_matrix)
            lattices[dataset.number] = _conventional(primitive, change, dataset.number)
    return sorted(
        lattices.values(),
        key=lambda one: (one.distortion > tolerance, -len(one.as_phase().operations().sym_ops)),
    )


def _conventional(primitive: PrimitiveLattice, change: Array, number: int) -> Lattice:
    group = gemmi.find_spacegroup_by_number(number)
    operations = proper_operations(group.operations())

    def ideal_cell(reciprocal: Array) -> Array:
        ub = reciprocal @ np.linalg.inv(change).T
        metric = (operations.mT @ ub.T @ ub @ operations).mean(axis=0)
        return cell_of(np.linalg.cholesky(metric).T)

    reciprocal = np.linalg.inv(primitive.basis).T
    cell = ideal_cell(reciprocal).round(9)
    errors = np.linalg.cholesky(primitive.covariance + 1e-30 * np.eye(3)).T
    shifts = [ideal_cell(reciprocal + np.outer(row, e)) - cell for row in np.eye(3) for e in errors]
    phase = Phase(_BRAVAIS[number], tuple(cell.tolist()), group.xhm())
    ub = reciprocal @ np.linalg.inv(change).T
    strain = strain_of(ub * np.sign(np.linalg.det(ub)), phase)
    return Lattice(
        bravais=phase.name,
        space_group=phase.space_group,
        cell=cell,
        cell_errors=np.linalg.norm(shifts, axis=0).round(8),
        distortion=float(np.abs(np.linalg.eigvalsh(strain)).max()),
        indexed=primitive.indexed,
        matches=_built_in_matches(cell, group.centring_type()),
    )


def _built_in_matches(cell: Array, centring: str) -> tuple[str, ...]:
    misfits = {
        name: np.abs(cell / phase.cell - 1).max()
        for name, phase in BUILT_IN.items()
        if phase.space_group[0] == centring
    }
    return tuple(
        name for name in sorted(misfits, key=misfits.__getitem__) if misfits[name] < _SAME_CELL
    )
