"""A crystal that the search holds, with all that takes its dips out of the signal."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.threads import map_in_threads
from braggdip.fitting.fit import Fit
from braggdip.model.field import RotationField
from braggdip.model.grain import Grain
from braggdip.reduction.imprints import Imprint, add_imprints
from braggdip.reduction.reduced import Reduction
from braggdip.search.bending.detection import is_bent
from braggdip.search.bending.templates import BentTemplates
from braggdip.search.bodies import Body, Seed, trace_body
from braggdip.search.shadows import Templates

_IMPRINTS_AT_ONCE = 24


@dataclass(frozen=True, eq=False)
class Traced:
    crystal: Grain
    body: Body
    templates: Templates | BentTemplates
    bin_weight: Array  # [bin] with which its shadow was measured
    may_be_bent: bool = False  # by a quick test
    is_disproved: bool = False  # by a short scan's tests, once the other crystals were out

    @classmethod
    def of(cls, reduction: Reduction, fitted: Fit, seed: Seed) -> "Traced":
        """As a perfect crystal."""
        sampling = reduction.instrument.sampling_through(reduction.places_of(seed.footprint))
        sampling = sampling.with_pulse(fitted.pattern.sampling.pulse)
        templates = Templates(reduction, fitted.grain, sampling)
        # The weights' course along λ holds for every pixel and angle, even outside the footprint.
        bin_weight = fitted.overlay.weight.mean(axis=0).astype(np.float32)
        weight = bin_weight * (reduction.flux > 0)
        body = trace_body(templates, weight, seed)
        return cls(fitted.grain, body, templates, bin_weight)

    @property
    def weight(self) -> Array:
        return self.bin_weight * (self.templates.reduction.flux > 0)

    @property
    def field(self) -> RotationField | None:
        return self.crystal.field

    @property
    def imprint(self) -> Imprint:
        """Of a perfect crystal."""
        assert isinstance(self.templates, Templates)
        return self.templates.imprint(self.body.shadow)

    @property
    def is_forgotten(self) -> bool:
        return isinstance(self.templates, Templates) and not self.templates.is_drawn

    def forget(self) -> None:
        """Free what can be drawn again."""
        if isinstance(self.templates, Templates):
            self.templates.forget()

    def tested_for_bend(self, rest: Reduction) -> "Traced":
        """From here on it belongs to `rest`, whatever signal it was traced on."""
        assert isinstance(self.templates, Templates)
        may_be_bent = is_bent(self.templates, self.body, self.weight)
        return replace(self, templates=self.templates.on(rest), may_be_bent=may_be_bent)


def exchange(
    signal: Array, put_back: Sequence[Traced], take_out: Sequence[Traced], threads: int | None
) -> None:
    """Change the signal that the crystals belong to, in place."""
    # In turn, since a crystal that replaces another finds its pixels still in the cache.
    pairs = itertools.zip_longest(put_back, take_out)
    signed = [(one, sign) for pair in pairs for one, sign in zip(pair, (1, -1), strict=True) if one]
    for one, sign in signed:
        if isinstance(one.templates, BentTemplates):
            one.templates.add(one.body.shadow, sign)
    perfect = [(one, sign) for one, sign in signed if not one.field]
    for first in range(0, len(perfect), _IMPRINTS_AT_ONCE):
        some = perfect[first : first + _IMPRINTS_AT_ONCE]
        forgotten = [one.templates for one, _ in some if one.is_forgotten]
        map_in_threads(attrgetter("drawn"), forgotten, threads)
        add_imprints(signal, [(one.imprint, sign) for one, sign in some], threads)
