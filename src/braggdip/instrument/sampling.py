"""Where a pattern is sampled: one beam direction per spectrum, the bins and the pulse."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.wavelengths import WavelengthAxis

# Goniometers are seldom aligned better than this, so less spread than it is no information.
_NO_SPREAD = np.radians(0.1)
# Three points fit any sinusoid, so it takes as many again to tell a real one from chance.
ENOUGH_DIRECTIONS, _WELL_SPACED = 6, np.radians(10)
_ONE_SIDED = 0.58  # the beams' mean square along one direction: ±70° give 0.6, and ±90° give 0.5
NEARLY_FLAT = np.radians(3)  # of the beams from one plane, which a strain can hide
_MANY_WIDTHS = np.radians(1.5)  # of a usual dip


def visible_directions(beams: Array) -> Array:
    """Orthonormal rows spanning the components of d that these beams [n, 3] can measure."""
    variances, directions = np.linalg.eigh(beams.T @ beams / max(len(beams), 1))
    return directions.T[variances > _NO_SPREAD**2][::-1]


def one_sided_axis(beams: Array) -> int | None:
    """The sample's axis that is nearest to the beams [n, 3], if they all come from about there."""
    shares, directions = np.linalg.eigh(beams.T @ beams / len(beams))
    return int(np.abs(directions[:, 2]).argmax()) if shares[2] > _ONE_SIDED else None


class Crossings(NamedTuple):
    """Rays through the nodes of a field. Ray n has the parts `starts[n]:starts[n + 1]`."""

    spectrum: Array  # [ray]
    starts: Array  # [ray + 1]
    nodes: Array  # [part]
    shares: Array  # [part] of its ray's path
    beams: Array  # [part, 3] the ray's direction there, in the sample frame


@dataclass(frozen=True, eq=False)
class Sampling:
    beams: Array  # [spectrum, 3] in the sample frame
    axis: WavelengthAxis
    pulse: Pulse = field(default_factory=Pulse)
    mirror_axis: Array | None = None  # along which the beams may as well lean the opposite way
    sweeps: Array | None = None  # [spectrum, 3] each beam's change during its exposure
    crossings: Crossings | None = None  # where a pattern has one row for each of these rays
    # [spectrum, 3] where each is of another place in a grain: factors on its thickness, its mosaic
    # spread and the size of its cell there.
    sizes: Array | None = None
    chosen: Array | None = None  # [spectrum] of a subset, its rows among the scan's exposures

    def __post_init__(self) -> None:
        # Kernels are compiled anew for each layout of an array.
        object.__setattr__(self, "beams", np.ascontiguousarray(self.beams, float))

    @property
    def views(self) -> Array:
        """[spectrum] the scan's exposure that each is."""
        return np.arange(len(self.beams)) if self.chosen is None else self.chosen

    @property
    def are_apart(self) -> bool:
        """Whether a pattern's rows are of different places, and not one region's at each angle."""
        return self.crossings is not None or self.sizes is not None

    @property
    def is_ambiguous(self) -> bool:
        """Whether every orientation fits as well after `half_turn`."""
        return self.rank == 2 or self.mirror_axis is not None

    @cached_property
    def spaced(self) -> list[int]:
        """Rows of up to six distinct beams, each as far as can be from those before it."""
        rows = [int(np.abs(self.beams @ self.beams[0]).argmin())]
        while len(rows) < ENOUGH_DIRECTIONS:
            closeness = np.abs(self.beams @ self.beams[rows].T).max(axis=1)
            if closeness.min() > np.cos(_NO_SPREAD):
                break
            rows.append(int(closeness.argmin()))
        return rows

    @cached_property
    def nearest_spaced(self) -> Array:
        """[spectrum] the place in `spaced` of the beam that is closest to its own."""
        return np.abs(self.beams @ self.beams[self.spaced].T).argmax(axis=1)

    @cached_property
    def is_short(self) -> bool:
        """Whether it has too few well spaced beams to trace sinusoids by themselves."""
        spaced = self.beams[self.spaced]
        closest = np.abs(np.triu(spaced @ spaced.T, 1)).max()
        return bool(len(spaced) < ENOUGH_DIRECTIONS or closest > np.cos(_WELL_SPACED))

    @cached_property
    def moves_dips(self) -> bool:
        """Whether dips differ so from beam to beam that what all spectra share is not theirs."""
        spaced = self.beams[self.spaced]
        return bool(len(spaced) > 2 and np.abs(spaced @ spaced.T).min() < np.cos(_MANY_WIDTHS))

    def with_pulse(self, pulse: Pulse) -> "Sampling":
        return self if pulse == self.pulse else replace(self, pulse=pulse)

    def along(self, beams: Array, sizes: Array | None = None) -> "Sampling":
        """The same bins and pulse, with other beams [n, 3] that stand still."""
        return Sampling(beams, self.axis, self.pulse, sizes=sizes)

    def subset(self, spectra: tuple[int, ...]) -> "Sampling":
        """The same object for the same spectra, so that what is derived from it is reused."""
        if spectra not in self._subsets:
            rows = list(spectra)
            sweeps = None if self.sweeps is None else self.sweeps[rows]
            self._subsets[spectra] = replace(
                self, beams=self.beams[rows], sweeps=sweeps, chosen=self.views[rows]
            )
        return self._subsets[spectra]

    def at(self, views: Array) -> "Sampling":
        """The `subset` of some rows that ascend."""
        return self if len(views) == len(self.beams) else self.subset(tuple(views.tolist()))

    @cached_property
    def _subsets(self) -> dict[tuple[int, ...], "Sampling"]:
        return {}

    @cached_property
    def rank(self) -> int:
        """3 for an inclined axis, 2 for one across the beam, 1 for one along it."""
        return len(visible_directions(self.beams))

    @cached_property
    def least_seen(self) -> Array:
        """The normal of the plane that lies closest to all the beams."""
        return np.linalg.eigh(self.beams.T @ self.beams)[1][:, 0]

    @cached_property
    def half_turn(self) -> Array:
        """The rotation that changes no dip if the beams are in one plane or lean either way."""
        axis = self.least_seen if self.mirror_axis is None else self.mirror_axis
        return 2 * np.outer(axis, axis) - np.eye(3)

    @cached_property
    def flatness(self) -> float:
        """The root mean square sine of the beams' angle to that plane."""
        return float(np.sqrt(np.mean((self.beams @ self.least_seen) ** 2)))
