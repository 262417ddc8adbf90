"""Cut the pulses of motors that never stop into exposures, as finely as dips and counts warrant."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.io.events.contrast import PulseSpectra
from braggdip.io.limits import LEAST_COUNTS_PER_BIN, MAX_EXPOSURES, most_values
from braggdip.io.nexus.motors import Track
from braggdip.schemas import Settings

# Degrees. The finest is about a sharp dip's width, and wider ones leave a polycrystal no contrast.
_WIDTHS = np.array([0.25, 0.5, 1.0, 2.0])
WIDEST_CUT_DEG = float(_WIDTHS[-1])
_LAST_RESORT = 8  # where the memory holds no more
_SAMPLED_CUTS = 16  # of the widest, from the start, so that a growing scan keeps its cuts
_WANTED_PIXELS, _FEWEST_PIXELS = 48**2, 16**2  # which finer cuts must leave; and which any must
_DEGREES_PER_FIELD = 64  # so that a shift blurs the image about as a turn blurs its edge


@dataclass(frozen=True, eq=False)
class Cutter:
    spectra: PulseSpectra
    shape: tuple[int, int, int]  # bins, rows and columns
    field_mm: float
    settings: Settings

    def cut(self, tracks: Sequence[Track], used: Array, stops: Array) -> Array:
        """[pulse] a number for its cut. `stops` [pulse] numbers the other motors' positions."""
        places = [
            one.position if one.is_angle else one.position * _DEGREES_PER_FIELD / self.field_mm
            for one in tracks
        ]
        moving = used & np.any([one.speed != 0 for one in tracks], axis=0)
        progress = self._progress(places, [one.is_angle for one in tracks], moving)
        # One motor may come by again, and then adds to the same exposures.
        along = (
            progress if len(tracks) > 1 else places[0] % 360 if tracks[0].is_angle else places[0]
        )

        def cut_by(width: float) -> Array:
            return 2 * np.floor(along / width).astype(int) + moving

        def count(width: float) -> int:
            return len(np.unique((cut_by(width) * (stops.max() + 1) + stops)[used]))

        if width := self.settings.sweep_deg:
            return cut_by(width)
        bins, pixels = self.shape[0], self.shape[1] * self.shape[2]
        room = most_values(self.settings.memory_gb) / bins
        filled = np.diff(self.spectra.bounds)[used].sum() / LEAST_COUNTS_PER_BIN / bins
        fine = [w for w in _WIDTHS if count(w) * min(pixels, _WANTED_PIXELS) <= min(room, filled)]
        width = fine[0] if fine else _WIDTHS[-1]
        if width < _WIDTHS[-1]:
            # Neighbours differ most once a cut is about twice as wide as the dips.
            clearest = self.spectra.clearest_cut(
                np.where(moving, progress, -1), _WIDTHS, _SAMPLED_CUTS
            )
            width = max(width, clearest / 2)
        most = min(room / min(pixels, _FEWEST_PIXELS), MAX_EXPOSURES)
        while count(width) > most and width < _LAST_RESORT:
            width *= 2
        return cut_by(width)

    def _progress(self, places: Sequence[Array], wrap: Sequence[bool], moving: Array) -> Array:
        """[pulse] how far the fastest motor has gone, added up while they were moving."""
        order = np.argsort(self.spectra.pulses, kind="stable")
        steps = [np.diff(one[order], prepend=one[order[0]]) for one in places]
        steps = [(s + 180) % 360 - 180 if w else s for s, w in zip(steps, wrap, strict=True)]
        progress = np.empty(len(order))
        progress[order] = np.cumsum(np.abs(steps).max(axis=0) * moving[order])
        return progress
