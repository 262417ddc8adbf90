"""A bent crystal's dips, which differ from pixel to pixel."""

from collections.abc import Iterator

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.threads import map_in_threads
from braggdip.instrument.sampling import Sampling
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import render
from braggdip.reduction.imprints import SIGNAL_STEP
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.search.shadows import Shadow, change_with_thickness, filters_for


class BentTemplates:
    """Like `Templates`, but drawn afresh for each ray whenever they are needed."""

    def __init__(
        self, reduction: Reduction, model: Grain, sampling: Sampling, threads: int | None
    ) -> None:
        assert model.field
        self.reduction, self.model, self.sampling = reduction, model, sampling
        self.instrument, self.field, self.threads = reduction.instrument, model.field, threads

    def measure(self, weight: Array, window: Patches) -> Shadow:
        """The shadow within a window, from bins weighted by `weight` [spectrum, bin]."""
        amount, skew = np.zeros((2, *window.values.shape), np.float32)
        likeness = np.zeros(len(amount), np.float32)

        def measure_view(view: int) -> None:
            rays, dips, change = self._drawn(view)
            weights = np.tile(weight[view], (len(dips), 1))
            first, second, its = filters_for(dips, change, weights, self.reduction.baselines.fine)
            likeness[view] = its.mean() if len(its) else 0
            first += (likeness[view] - its[:, None]) * second
            for within, pixels, ray in _lines(rays, window.corners[view], window.values[view]):
                signal = self.reduction.signal[pixels] * np.float32(SIGNAL_STEP)
                amount[view][within] = np.vecdot(first[ray], signal)
                skew[view][within] = np.vecdot(second[ray], signal)

        map_in_threads(measure_view, range(len(amount)), self.threads)
        return Shadow(self.model, window.corners, amount, skew, likeness)

    def add(self, shadow: Shadow, sign: int) -> None:
        """Change the reduction's signal in place. Adding undoes subtracting exactly."""

        def add_view(view: int) -> None:
            rays, dips, change = self._drawn(view)
            of_change = shadow.skew[view, :, :, None] / np.float32(SIGNAL_STEP)
            of_dips = shadow.amount[view, :, :, None] / np.float32(SIGNAL_STEP)
            of_dips = of_dips - shadow.likeness[view] * of_change
            for within, pixels, ray in _lines(rays, shadow.corners[view], shadow.amount[view]):
                drawn = of_dips[within] * dips[ray] + of_change[within] * change[ray]
                self.reduction.signal[pixels] += sign * drawn.astype(np.int16)

        map_in_threads(add_view, range(len(shadow.amount)), self.threads)

    def _drawn(self, view: int) -> tuple[Rays, Array, Array]:
        rays, coarse = (
            Rays(self.reduction, self.field, np.array([view])),
            self.reduction.baselines.coarse,
        )

        def signal_of(model: Grain) -> Array:
            return coarse.divided(
                render(model, rays.sampling(self.sampling)).depth, self.reduction.flux[view]
            )

        return rays, *change_with_thickness(signal_of, self.model)


def _lines(
    rays: Rays, corner: Array, wanted: Array
) -> Iterator[tuple[tuple[Array, Array], tuple[int, Array, Array], Array]]:
    """A few wanted pixels at a time: in their window, in the signal, and their rays."""
    rows, columns = np.nonzero(wanted)
    ray = rays.of_pixel[0, rows + corner[0], columns + corner[1]]
    for some in np.array_split(np.flatnonzero(ray >= 0), 1 + len(ray) // 128):
        within = rows[some], columns[some]
        yield within, (rays.views[0], within[0] + corner[0], within[1] + corner[1]), ray[some]
