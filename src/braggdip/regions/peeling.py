"""Take crystals out of the signal one by one, so that fainter ones come to light."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip.arrays import Array
from braggdip.crystal.reflections import Reflections
from braggdip.dips.comparison import Detail, first_guess_of_shape
from braggdip.dips.profile import DipShape
from braggdip.indexing.ambiguity import choose_setting
from braggdip.indexing.crystal import Crystal
from braggdip.indexing.identify import identify
from braggdip.indexing.refine import Refinement, refine, refine_with_shape
from braggdip.indexing.significance import is_real, significance
from braggdip.reduction.reduced import Patches, Pattern, Reduction
from braggdip.regions.bodies import Body, trace_body
from braggdip.regions.shadows import Templates
from braggdip.schemas import Settings
from braggdip.sinusoids.evidence import weigh_evidence

_PULSE_GRAINS = 3  # the pulse is the same for all grains, so the first few measure it
# A seed's pattern is only a glimpse of its grain, so less is asked of it.
_WORTH_TRACING = 0.6


@dataclass(frozen=True, eq=False)
class Peeled:
    crystal: Crystal
    body: Body
    orientation: Array


class Peeler:
    """Owns a working copy of the signal, less the crystals found so far."""

    def __init__(
        self, reduction: Reduction, phases: Sequence[Reflections], width: float, settings: Settings
    ) -> None:
        self.rest = replace(reduction, signal=reduction.signal.copy())
        self.phases, self.width, self.settings = phases, width, settings
        self.peeled: list[Peeled] = []

    def peel(self, footprint: Patches, centre: Array, radius: float) -> Peeled | None:
        """Find and take out a new crystal that shows under a footprint around a ball."""
        detail = self._detail(footprint)
        glimpse = self.glimpse(detail)
        if glimpse is None:
            return None
        if (known := self.index_of(glimpse.crystal)) is not None:
            self._extend(known, centre, radius)
            return None
        return self.adopt(glimpse, detail, centre, radius)

    def glimpse(self, detail: Detail) -> Refinement | None:
        """The clearest crystal of a pattern, if it is worth a closer look."""
        shape = self._usual_shape() or first_guess_of_shape(detail)
        crystal, sigmas = identify(weigh_evidence(detail), self.phases, shape, self._dilation())
        if crystal is None or sigmas < _WORTH_TRACING * self.settings.min_significance:
            return None
        if len(self.peeled) < _PULSE_GRAINS:
            return refine_with_shape(detail, crystal, pulse_too=True)
        return refine(detail, crystal)

    def adopt(
        self, glimpse: Refinement, detail: Detail, centre: Array, radius: float
    ) -> Peeled | None:
        """Trace a crystal's body and, if its own pattern bears it out, take it out."""
        _, body = self._trace(glimpse, detail, centre, radius + 4 * self.rest.pixels.pitch)
        detail = self._detail(body.footprint)
        crystal = choose_setting(detail, glimpse.crystal).crystal
        fitted = refine_with_shape(detail, crystal, len(self.peeled) < _PULSE_GRAINS)
        sigmas = significance(weigh_evidence(detail), fitted.crystal)
        real = is_real(fitted.crystal, sigmas, fitted.located.completeness, self.settings)
        if not real or self.index_of(fitted.crystal) is not None:
            return None
        self.peeled.append(self._take_out(fitted, detail, body.centre, body.radius))
        return self.peeled[-1]

    def revisit(self, index: int) -> Pattern:
        """Fit a crystal again now that the others are out of its way, and return its pattern."""
        old = self._put_back(index)
        pattern = self.rest.pattern(old.body.footprint)
        detail = Detail.of(pattern, self.width)
        crystal = choose_setting(detail, old.crystal).crystal
        pulse_too = index < _PULSE_GRAINS
        if not pulse_too and (usual := self._usual_shape()):
            shape = replace(crystal.shape, resolution=usual.resolution, tail=usual.tail)
            crystal = replace(crystal, shape=shape)
        fitted = refine_with_shape(detail, crystal, pulse_too)
        self.peeled[index] = self._take_out(fitted, detail, old.body.centre, old.body.radius)
        return pattern

    def index_of(self, crystal: Crystal) -> int | None:
        """Which of the crystals found so far this one is, if any."""
        rows = [n for n, one in enumerate(self.peeled) if one.crystal.phase is crystal.phase]
        if not rows:
            return None
        orientations = np.array([self.peeled[n].orientation for n in rows])
        same = crystal.same_as(orientations, self.rest.sampling)
        return rows[same.argmax()] if same.any() else None

    def _extend(self, index: int, centre: Array, radius: float) -> None:
        """A known crystal shows outside its body: trace it again in a ball that holds both."""
        body = self.peeled[index].body
        apart = float(np.linalg.norm(centre - body.centre))
        if apart > body.radius and len(body.hull):
            old = self._put_back(index)
            detail = self._detail(body.footprint)
            fitted = refine(detail, old.crystal)
            self.peeled[index] = self._take_out(fitted, detail, body.centre, apart + 2 * radius)

    def _take_out(self, fitted: Refinement, detail: Detail, centre: Array, radius: float) -> Peeled:
        templates, body = self._trace(fitted, detail, centre, radius)
        templates.add(body.shadow, -1)
        return Peeled(fitted.crystal, body, fitted.crystal.orientation)

    def _put_back(self, index: int) -> Peeled:
        shadow = self.peeled[index].body.shadow
        Templates(self.rest, shadow.model).add(shadow, +1)
        return self.peeled[index]

    def _trace(
        self, fitted: Refinement, detail: Detail, centre: Array, radius: float
    ) -> tuple[Templates, Body]:
        templates = Templates(self.rest, fitted.crystal.model)
        # The weights' course along λ holds for every pixel, even one outside the footprint.
        weight = (fitted.comparison.weight.mean(axis=0) * (self.rest.flux > 0)).astype(np.float32)
        return templates, trace_body(templates, weight, detail.reach, centre, radius)

    def _detail(self, footprint: Patches) -> Detail:
        return Detail.of(self.rest.pattern(footprint), self.width)

    def _usual_shape(self) -> DipShape | None:
        if not self.peeled:
            return None
        recent = [one.crystal.shape for one in self.peeled[-9:]]
        first = [one.crystal.shape for one in self.peeled[:_PULSE_GRAINS]]
        return DipShape(
            float(np.median([shape.thickness for shape in recent])),
            float(np.median([shape.mosaic for shape in recent])),
            float(np.median([shape.resolution for shape in first])),
            float(np.median([shape.tail for shape in first])),
        )

    def _dilation(self) -> float | None:
        """The size of the real cell over the phase's, once a crystal has shown it."""
        volumes = [
            np.linalg.det(one.crystal.phase.reciprocal_basis) / np.linalg.det(one.crystal.ub)
            for one in self.peeled[:9]
        ]
        return float(np.cbrt(np.median(volumes))) if volumes else None
