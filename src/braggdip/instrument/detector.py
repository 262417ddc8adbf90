"""Where pixels lie, and where points of the sample fall on them."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.instrument.goniometer import Z, rotation_about


@dataclass(frozen=True)
class Mounting:
    """How a detector really sits, against its file. The fields are named like their settings."""

    centre_row: float  # the raw pixel onto which the origin projects
    centre_column: float
    transpose: bool = False
    flip_x: bool = False
    flip_y: bool = False
    roll_deg: float = 0.0  # about the beam, after the other three

    @property
    def is_mirrored(self) -> bool:
        return self.transpose ^ self.flip_x ^ self.flip_y

    def reflections(self) -> list["Mounting"]:
        """The eight ways to lay out the image, by how little they change: itself first."""
        changes = sorted(itertools.product((False, True), repeat=3), key=sum)
        t, x, y = self.transpose, self.flip_x, self.flip_y
        return [replace(self, transpose=t ^ k, flip_x=x ^ i, flip_y=y ^ j) for j, k, i in changes]


@dataclass(frozen=True, eq=False)
class PixelGrid:
    """Pixel (row, column) has its centre at laboratory (x, y) = origin + steps @ (row, column)."""

    shape: tuple[int, int]
    origin: Array  # [2]
    steps: Array  # [2, 2]
    in_mm: bool  # otherwise the pixel size is unknown, and the unit is one raw pixel

    @cached_property
    def pitch(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.steps))))

    @property
    def centre(self) -> Array:
        """The (row, column) onto which the origin projects."""
        return np.linalg.solve(self.steps, -self.origin)

    def mounted(self, mounting: Mounting) -> "PixelGrid":
        steps = self.steps[:, ::-1] if mounting.transpose else self.steps
        mirror = np.diag([-1 if flip else 1 for flip in (mounting.flip_x, mounting.flip_y)])
        steps = rotation_about(Z, mounting.roll_deg)[:2, :2] @ mirror @ steps
        centre = [mounting.centre_row, mounting.centre_column]
        return replace(self, origin=-steps @ centre, steps=steps)

    def binned(self, factor: int) -> "PixelGrid":
        """The grid of squares of `factor` pixels; those at the far edges may be partly filled."""
        rows, columns = (-(-size // factor) for size in self.shape)
        origin = self.origin + self.steps.sum(axis=1) * (factor - 1) / 2
        return replace(self, shape=(rows, columns), origin=origin, steps=self.steps * factor)

    def projection_matrices(self, poses: Array) -> Array:
        """Matrices [n, 2, 4] that take a sample point (x, y, z, 1) to (row, column)."""
        across_beam = poses[:, :2].copy()
        across_beam[:, :, 3] -= self.origin
        return np.linalg.inv(self.steps) @ across_beam


def project(projection_matrices: Array, points: Array) -> Array:
    """(row, column) [n, ..., 2] of sample points [..., 3] in each of n views."""
    linear = np.einsum("nij,...j->n...i", projection_matrices[:, :, :3], points)
    return linear + projection_matrices[:, :, 3].reshape(-1, *[1] * (points.ndim - 1), 2)
