"""NeXus `depends_on` chains."""

import posixpath
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip._helpers.units import conversion
from braggdip.instrument.goniometer import Z, as_pose, rotation_about
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.clock import Clock
from braggdip.io.nexus.logs import (
    doubts_of_log,
    has_readings,
    readings,
    usual_reading,
    while_counting,
)

_ROUNDING = 0.01  # of a unit vector that was typed with two digits
_TRIAL_MOVE = 30  # degrees or mm


@dataclass(frozen=True, eq=False)
class Transformation:
    """One transformation: a rotation in degrees or a translation in mm."""

    path: str  # of a field, or of an NXlog
    is_rotation: bool
    vector: Array  # a unit vector, or for a translation as the file has it
    offset: Array
    values: Array
    is_silent: bool = False  # a motor that never reported, and is taken to stand at 0
    doubts: tuple[str, ...] = ()

    def poses(self, values: Array) -> Array:
        if self.is_rotation:
            return as_pose(rotation_about(self.vector, values), self.offset)
        still = np.broadcast_to(np.eye(3), (len(values), 3, 3))
        return as_pose(still, self.offset + values[:, None] * self.vector)


def read_chain(component: h5py.Group | None) -> list[Transformation]:
    """The component's transformations, from the component outwards."""
    steps: list[Transformation] = []
    if component is None:
        return steps
    base, target = component.name, hdf5.text_field(component, "depends_on")
    while target not in ("", "."):
        path = posixpath.normpath(posixpath.join(base, target))
        item = hdf5.member(component.file, path)
        if item is None:
            raise hdf5.fault(
                component, f"depends on {path}, which is missing", "Correct the depends_on chain"
            )
        if len(steps) == hdf5.MAX_DEPTH:
            raise hdf5.fault(
                component, "has a depends_on chain that never ends", "End the chain with '.'"
            )
        values = _values_of(item)
        attributes = _attributes(item, values)
        steps.append(_read_step(path, item, values, attributes))
        base, target = posixpath.dirname(path), _stated(attributes, "depends_on")
        if isinstance(item, h5py.Group) and not target:
            base, target = path, hdf5.text_field(item, "depends_on")
    return steps


def _values_of(item: h5py.HLObject) -> h5py.Dataset | None:
    if isinstance(item, h5py.Dataset):
        return item
    fields = (hdf5.field(item, name) for name in ("value", "average_value"))
    return next((one for one in fields if one is not None and has_readings(one)), None)


def _attributes(item: h5py.HLObject, values: h5py.Dataset | None) -> dict[str, Any]:
    """A log may have them on itself or on its values."""
    if values is None and isinstance(item, h5py.Group):
        values = hdf5.field(item, "value")
    return dict(values.attrs if values is not None else {}) | dict(item.attrs)


def _stated(attributes: dict[str, Any], name: str) -> str:
    return next(iter(hdf5.as_texts(attributes.get(name))), "")


def _read_step(
    path: str, item: h5py.HLObject, values: h5py.Dataset | None, attributes: dict[str, Any]
) -> Transformation:
    if hdf5.attribute(item, "NX_class") == "NXcoordinate_system":
        return _coordinate_system(path, item)
    vector = np.ravel(attributes.get("vector", np.zeros(3))).astype(float)
    offset = np.ravel(attributes.get("offset", np.zeros(3))).astype(float)
    if not (vector.shape == offset.shape == (3,) and np.abs([vector, offset]).max() < 1e9):
        raise hdf5.fault(item, "lacks a valid vector or offset", "Complete the transformation")
    spelling = _stated(attributes, "units") or _stated(attributes, "unit")
    kind = _stated(attributes, "transformation_type").lower()
    has_type = kind in ("rotation", "translation")
    if not kind:
        kinds = {
            "rotation": conversion(spelling, "angle"),
            "translation": conversion(spelling, "length"),
        }
        kind = next((name for name, factor in kinds.items() if factor), "")
    is_rotation = kind == "rotation"
    if offset.any():
        offset_units = _stated(attributes, "offset_units") or ("" if is_rotation else spelling)
        offset *= hdf5.factor_to(item, "length", offset_units)
    if _is_idle(item, values, bool(vector.any() and spelling), kind, has_type):
        return Transformation(path, False, Z, offset, np.zeros(1))
    if values is None and vector.any() and kind in ("rotation", "translation"):
        doubt = f"The motor {path} never reported, so it was taken to stand at 0."
        return Transformation(path, is_rotation, unit(vector), offset, np.zeros(1), True, (doubt,))
    if values is None or not vector.any():
        raise hdf5.fault(item, "lacks a value or a valid vector", "Complete the transformation")
    scale = hdf5.factor_to(values, "angle" if is_rotation else "length", spelling)
    doubts, length = doubts_of_log(item), float(np.linalg.norm(vector))
    if is_rotation or abs(length - 1) < _ROUNDING:
        vector = unit(vector)
    else:
        doubts.append(f"The vector of {path} is {length:.4g} long, and its values count that much.")
    positions = readings(values).ravel() * scale
    return Transformation(path, is_rotation, vector, offset, positions, doubts=tuple(doubts))


def _is_idle(
    item: h5py.HLObject, values: h5py.Dataset | None, is_whole: bool, kind: str, has_type: bool
) -> bool:
    """An axis without a type only marks a direction, and one at zero needs no vector or units."""
    if values is None or values.dtype.kind not in "iuf" or not values.size:
        return not has_type and isinstance(item, h5py.Dataset)
    if has_type:
        return not is_whole and not np.any(values[()])
    stored = np.ravel(values[()])
    is_general = kind not in ("rotation", "translation") and len(np.unique(stored)) == 1
    return is_general or bool(np.isnan(stored).all())


def _coordinate_system(path: str, group: h5py.Group) -> Transformation:
    """Its basis vectors, in the system that it depends on."""
    from scipy.spatial.transform import Rotation

    fields = [hdf5.field(group, axis) for axis in "xyz"]
    basis = np.transpose([
        usual if item is None else hdf5.numbers(item).reshape(3)
        for item, usual in zip(fields, np.eye(3), strict=True)
    ])  # fmt: skip
    if not np.allclose(basis.T @ basis, np.eye(3), atol=1e-3) or np.linalg.det(basis) < 0:
        raise hdf5.fault(group, "has no right-handed orthonormal basis", "Correct its x, y and z")
    turn = Rotation.from_matrix(basis).as_rotvec(degrees=True)
    if not turn.any():
        return Transformation(path, False, Z, np.zeros(3), np.zeros(1))
    return Transformation(path, True, unit(turn), np.zeros(3), np.array([np.linalg.norm(turn)]))


@dataclass(frozen=True, eq=False)
class Chain:
    """A sample's transformations, with their positions [step, exposure]."""

    steps: list[Transformation]
    positions: Array  # in mid-exposure
    sweeps: Array | None = None  # how far each moves during an exposure

    @property
    def scanned(self) -> int | None:
        """The rotation that moves most. If none does, a silent one, or that read most often."""
        turns = [n for n, step in enumerate(self.steps) if step.is_rotation]
        return max(
            turns,
            key=lambda n: (
                np.ptp(np.unwrap(self.positions[n], period=360)),
                self.steps[n].is_silent,
                len(self.steps[n].values),
            ),
            default=None,
        )

    def moved(self, share: float) -> "Chain":
        """By that share of each exposure's sweep."""
        if self.sweeps is None:
            return self
        return Chain(self.steps, self.positions + share * self.sweeps)

    def unshifted(self) -> "Chain":
        """With those translations at zero that change from one exposure to another."""
        stays = [
            s.is_rotation or not np.ptp(p) for s, p in zip(self.steps, self.positions, strict=True)
        ]
        return replace(self, positions=self.positions * np.array(stays)[:, None])

    def poses(self, angles: Array | None = None) -> Array:
        """Sample-to-laboratory matrices [exposure, 4, 4], with other scanned angles if given."""
        poses = np.eye(4)[None]
        for n, (step, positions) in enumerate(zip(self.steps, self.positions, strict=True)):
            poses = (
                step.poses(angles if n == self.scanned and angles is not None else positions)
                @ poses
            )
        return poses


def chain_while_counting(component: h5py.Group | None, clock: Clock) -> list[Transformation]:
    """Of a component that mostly stands still, with only the readings that held for the counts."""
    return [
        replace(step, values=while_counting(component.file[step.path], step.values, clock))
        for step in read_chain(component)
        if component is not None
    ]


def at_rest(steps: list[Transformation]) -> Array:
    """[step, 1] the usual position of each."""
    return np.array([[usual_reading(step.values)[0]] for step in steps])


def resting_z(steps: list[Transformation]) -> tuple[float | None, float]:
    """Where a chain ends along the beam in mm, and how far that changes.

    The first is None if it hangs on a silent motor.
    """
    usual, is_silent = at_rest(steps), np.array([step.is_silent for step in steps])
    # Each motor in turn is tried somewhere else.
    moves = np.where(is_silent, _TRIAL_MOVE, [usual_reading(step.values)[1] for step in steps])
    z, *tried = Chain(steps, np.c_[usual, usual + np.diag(moves)]).poses()[:, 2, 3].tolist()
    changes = np.abs(np.subtract(tried, z))
    return None if (changes[is_silent] > 1e-6).any() else z, float(changes[~is_silent].sum())


def resting_pose(steps: list[Transformation]) -> Array | None:
    """The pose [4, 4] of a component that stands still, or None if it has no chain."""
    return Chain(steps, at_rest(steps)).poses()[0] if steps else None
