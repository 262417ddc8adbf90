"""The spectra of squares of pixels, in a scan with one beam direction."""

from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip.instrument.detector import PixelGrid, project
from braggdip.instrument.instrument import Instrument
from braggdip.reduction.imprints import SIGNAL_STEP
from braggdip.reduction.reduced import Reduction


@dataclass(frozen=True, eq=False)
class Cells:
    """Laid out as the first exposure shows the sample, and beyond it as far as the others do."""

    grid: PixelGrid
    signal: Array  # [row, column, bin]
    counts: Array  # [row, column] over the flux

    @classmethod
    def of(cls, reduction: Reduction) -> "Cells":
        """Single pixels, with all exposures added. The sample may turn about the beam."""
        instrument, levels = reduction.instrument, reduction.levels.mean(axis=-1)
        grid, first = _widened(instrument), instrument.poses[0, :2]
        across = grid.origin + np.moveaxis(np.indices(grid.shape), 0, -1) @ grid.steps.T
        points = (across - first[:, 3]) @ first[:, :3]
        counts = np.zeros(grid.shape, "f4")
        total = np.zeros((*grid.shape, reduction.signal.shape[-1]), "f4")
        for view, matrix in enumerate(instrument.projection_matrices):
            pixels = np.rint(project(matrix[None], points)[0]).astype(int)
            seen = ((pixels >= 0) & (pixels < instrument.pixels.shape)).all(axis=-1)
            at = view, *pixels[seen].T
            total[seen] += reduction.signal[at] * levels[at][:, None]
            counts[seen] += levels[at]
        return cls(
            grid, total * ratio(np.array(SIGNAL_STEP, np.float32), counts)[..., None], counts
        )

    def binned(self, factor: int) -> "Cells":
        total, counts = self.signal * self.counts[..., None], self.counts
        for axis, size in enumerate(self.grid.shape):
            starts = np.arange(0, size, factor)
            total, counts = (np.add.reduceat(one, starts, axis) for one in (total, counts))
        return Cells(self.grid.binned(factor), ratio(total, counts[..., None]), counts)


def _widened(instrument: Instrument) -> PixelGrid:
    """The first exposure's pixels, and as many more as the sample is shifted."""
    grid, shifts = instrument.pixels, instrument.poses[:, :2, 3]
    moves = np.rint(np.linalg.solve(grid.steps, (shifts - shifts[0]).T)).astype(int)
    rows, columns = (grid.shape + np.ptp(moves, axis=1)).tolist()
    return replace(grid, shape=(rows, columns), origin=grid.origin - grid.steps @ moves.max(axis=1))
