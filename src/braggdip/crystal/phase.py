"""A crystalline phase: cell, space group and, where known, atoms."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import gemmi
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.crystal.space_groups import fits_cell

MAX_CELL_EDGE = 100.0  # Å
TYPICAL_DISPLACEMENT = 0.007  # Å², a metal at room temperature
CELL_TAGS = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
_SITE_TAGS = "label", "type_symbol", "fract_x", "fract_y", "fract_z", "occupancy", "U_iso_or_equiv"
OWN_TYPE = "_type"  # in the symbols of our own CIFs, whose lengths are always in fm
_FEMTOMETRE = 1e-5  # Å
_TYPICAL_SCATTERING_DENSITY = 5e-6  # 1/Å²
_SAME_SITE = 0.05  # Å
_ROUNDED = 0.0151  # of an edge: the most that two digits part the images of a special position
SAME_CELL = 0.03  # relative: more than any strain, misfit or heating gives


class Site(NamedTuple):
    """One atom of the asymmetric unit."""

    element: str
    x: float
    y: float
    z: float
    occupancy: float = 1.0
    displacement: float = TYPICAL_DISPLACEMENT  # isotropic U, Å²
    length: float | None = None  # of scattering in fm, where that is not the natural element's

    @property
    def position(self) -> tuple[float, float, float]:
        return self.x, self.y, self.z

    @property
    def scattering_length(self) -> float:
        natural = gemmi.Element(self.element).neutron92.get_coefs()[0]
        return natural if self.length is None else self.length

    def at(self, position: Sequence[float]) -> "Site":
        return self._replace(x=position[0], y=position[1], z=position[2])


@dataclass(frozen=True)
class Phase:
    """A phase. Without `sites`, all allowed reflections are taken as equally strong."""

    name: str
    cell: tuple[float, ...]  #: a, b, c in Å, then α, β, γ in degrees
    space_group: str  #: extended Hermann–Mauguin symbol
    sites: tuple[Site, ...] = ()
    doubts: tuple[str, ...] = field(default=(), compare=False, repr=False)  #: about its file

    @cached_property
    def basis(self) -> Array:
        """Columns a, b, c in the crystal frame, Å."""
        return np.array(gemmi.UnitCell(*self.cell).orth.mat.tolist())

    @cached_property
    def reciprocal_basis(self) -> Array:
        """Columns a*, b*, c* in the crystal frame, 1/Å, without 2π."""
        return np.linalg.inv(self.basis).T

    @cached_property
    def primitive_volume(self) -> float:
        """Å³."""
        return float(np.linalg.det(self.basis)) / len(self.operations().cen_ops)

    @cached_property
    def contents(self) -> dict[str, float]:
        """Atoms of each element in the cell."""
        counts = dict.fromkeys((site.element for site in self.sites), 0.0)
        for site in self.sites:
            counts[site.element] += site.occupancy * self.multiplicity(site)
        return counts

    @property
    def formula(self) -> str:
        """Of the whole cell, or "" without atoms."""
        return " ".join(f"{element}{count:.4g}" for element, count in self.contents.items())

    def multiplicity(self, site: Site) -> int:
        return len(self.orbit(site))

    def distances(self, site: Site, places: Array) -> Array:
        """In Å, to the nearest copy of each fractional place [n, 3]."""
        return np.linalg.norm(((places - site.position + 0.5) % 1 - 0.5) @ self.basis.T, axis=1)

    def without_repeats(self, always: bool = False) -> "Phase":
        """Less the sites that symmetry makes of earlier ones, unless they may share one place."""
        kept: list[Site] = []
        taken: dict[Site, Array] = {}
        for site in self.sites:
            kind = site.at((0, 0, 0))._replace(displacement=0)
            places = taken.get(kind, np.zeros((0, 3)))
            is_copy = (self.distances(site, places) < _SAME_SITE).any()
            if not (is_copy and (always or site.occupancy > 0.5)):
                kept.append(site)
                taken[kind] = np.r_[places, self.orbit(site)]
        return replace(self, sites=tuple(kept))

    def scatters_like(self, other: "Phase") -> bool:
        hkl = np.indices((7, 7, 7)).reshape(3, -1).T - 1
        ours, theirs = self.scattering_power(hkl), other.scattering_power(hkl)
        return bool(np.abs(ours - theirs).max() <= 1e-3 * ours.max())

    def as_cif(self) -> str:
        """The phase as a CIF that `load_phase` reads back without loss."""
        lines = [f"data_{re.sub(r'[^!-~]', '_', self.name)}"]
        lines += [f"_cell_{tag} {value!r}" for tag, value in zip(CELL_TAGS, self.cell, strict=True)]
        lines.append(f"_space_group_name_H-M_alt '{self.space_group}'")
        kinds = dict.fromkeys((s.element, s.length) for s in self.sites if s.length is not None)
        symbols = {kind: f"{kind[0]}{OWN_TYPE}{n}" for n, kind in enumerate(kinds, 1)}
        if kinds:
            lines += ["loop_", "_atom_type_symbol", "_atom_type_scat_length_neutron"]
            lines += [f"{symbol} {length!r}" for (_, length), symbol in symbols.items()]
        if self.sites:
            lines += ["loop_", *(f"_atom_site_{tag}" for tag in _SITE_TAGS)]
        for n, site in enumerate(self.sites, 1):
            symbol = symbols.get((site.element, site.length or 0), site.element)
            lines.append(" ".join([f"{site.element}{n}", symbol, *map(str, site[1:-1])]))
        return "\n".join(lines) + "\n"

    def operations(self) -> gemmi.GroupOps:
        return gemmi.SpaceGroup(self.space_group).operations()

    def scattering_power(self, hkl: Array) -> Array:
        """|F|²/V² in 1/Å⁴ for reflections [n, 3], with thermal motion."""
        g_squared = ((hkl @ self.reciprocal_basis.T) ** 2).sum(axis=1)
        if not self.sites:
            allowed = ~self.operations().systematic_absences(hkl.astype(np.int32))
            damping = np.exp(-2 * np.pi**2 * TYPICAL_DISPLACEMENT * g_squared)
            return allowed * (_TYPICAL_SCATTERING_DENSITY * damping) ** 2
        factor = np.zeros(len(hkl), complex)
        for site in self.sites:
            length = site.scattering_length * _FEMTOMETRE
            damping = np.exp(-2 * np.pi**2 * site.displacement * g_squared)
            waves = np.exp(2j * np.pi * hkl @ self.orbit(site).T).sum(axis=1)
            factor += site.occupancy * length * damping * waves
        return np.abs(factor / np.linalg.det(self.basis)) ** 2

    def orbit(self, site: Site) -> Array:
        """The distinct fractional positions to which symmetry carries a site."""
        images = self._images(site)
        apart = ((images[:, None] - images + 0.5) % 1 - 0.5) @ self.basis.T
        first_copy = (np.linalg.norm(apart, axis=-1) < _SAME_SITE).argmax(axis=1)
        return images[np.unique(first_copy)]

    def snapped(self) -> "Phase":
        """With each site on the special position that its rounded coordinates stand for."""

        def snap(site: Site) -> Site:
            moves = (self._images(site) - site.position + 0.5) % 1 - 0.5
            moves = moves[np.abs(moves).max(axis=1) < _ROUNDED]
            # A site that is half occupied or less may really lie beside one.
            is_rounded = site.occupancy > 0.5 or np.allclose(
                site.position, np.round(site.position, 2)
            )
            if is_rounded and _SAME_SITE <= np.linalg.norm(moves @ self.basis.T, axis=1).max() < 1:
                return site.at((site.position + moves.mean(axis=0)).tolist())
            return site

        return replace(self, sites=tuple(map(snap, self.sites)))

    def _images(self, site: Site) -> Array:
        return np.array([op.apply_to_xyz([site.x, site.y, site.z]) for op in self.operations()])


def check_cell(cell: Sequence[float], source: Path | str) -> None:
    edges_fit = all(1 <= edge <= MAX_CELL_EDGE for edge in cell[:3])
    if edges_fit and all(0 < angle < 180 for angle in cell[3:]):
        cosines = [math.cos(math.radians(angle)) for angle in cell[3:]]
        if 1 - sum(c * c for c in cosines) + 2 * math.prod(cosines) > 1e-4:
            return
    raise InputError(
        source,
        f"the cell {' '.join(f'{value:g}' for value in cell)} is not possible",
        f"Give edges from 1 to {MAX_CELL_EDGE:g} Å and angles in degrees that enclose a volume",
    )


def checked_phase(
    name: str,
    cell: Sequence[float],
    group: gemmi.SpaceGroup,
    sites: tuple[Site, ...],
    source: Path | str,
) -> Phase:
    if not fits_cell(group, cell):
        raise InputError(
            source,
            f"the cell lacks the symmetry of space group {group.xhm()}",
            "Check the cell and the setting of the space group",
        )
    return Phase(name, tuple(float(value) for value in cell), group.xhm(), sites)


def are_alike(one: Phase, other: Phase) -> bool:
    """Whether they are one phase of a series, in which each temperature may have its own cell."""
    return one.space_group == other.space_group and np.allclose(one.cell, other.cell, SAME_CELL)
