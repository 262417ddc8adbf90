"""The sample's motion through a scan, and how to say it in a line."""

from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.text import count_of
from braggdip.instrument.goniometer import rotation_axis
from braggdip.io.nexus.motors import JITTER

_FULL_TURN_GAP = 2.5  # times the usual step, up to which a gap leaves a turn whole


class Motion(NamedTuple):
    """The fields are an `Instrument`'s."""

    angles_deg: Array
    poses: Array
    sweeps: Array | None

    def in_words(self) -> str:
        parts = [self._turning(), *filter(None, map(self._shifting, (0, 1)))]
        return "; ".join(parts)

    def _turning(self) -> str:
        if np.ptp(self.poses[:, :3, :3], axis=0).max() < 1e-6:
            return "no turn"
        angles = np.unique(np.round(self.angles_deg % 360, 1) % 360)
        gaps = np.diff(angles, append=angles[0] + 360)
        sweep = 0 if self.sweeps is None else np.degrees(np.linalg.norm(self.sweeps, axis=1)).mean()
        is_whole = len(gaps) > 2 and gaps.max() <= _FULL_TURN_GAP * np.median(gaps)
        arc = "all round" if is_whole else f"through {360 - gaps.max() + sweep:.3g}°"
        how = f"without stopping, by {sweep:.2g}° an exposure" if sweep else "in steps"
        axes = "" if rotation_axis(self.poses) is not None else ", about more than one axis"
        return f"turns {arc} {how}{axes}"

    def _shifting(self, axis: int) -> str:
        """Beyond what a turn about a fixed point would give."""
        turns, shifts = self.poses[:, axis, :3], self.poses[:, axis, 3]
        design = np.c_[turns, np.ones(len(turns))]
        if np.ptp(shifts - design @ np.linalg.lstsq(design, shifts, rcond=1e-3)[0]) < 2 * JITTER:
            return ""
        places = 1 + int((np.diff(np.sort(shifts)) > JITTER).sum())
        verb, noun = ("moves sideways", "place") if axis == 0 else ("rises", "height")
        how = f"to {count_of(places, noun)}" if 2 * places <= len(shifts) else "as it goes"
        return f"{verb} {how}, over {np.ptp(shifts):.3g} mm"
