"""The incident beam as a spectrum times an image, far less noisy than pixel by pixel."""

from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array, ratio, spread_indices
from braggdip._helpers.errors import InputError
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.io.counts import Binning, Summed
from braggdip.io.scan import Scan
from braggdip.reduction.baseline import Baseline
from braggdip.reduction.masks import bad_pixels, readout_gaps

_STAND_IN_ANGLES = 15  # enough for their median to outvote the dips
_FAINTEST_SOURCE = 1e-3  # of its peak: a line may run below zero at the ends of the band


@dataclass(frozen=True, eq=False)
class IncidentBeam:
    spectrum: Array  # [bin] counts of the whole detector; 0 in readout gaps
    image: Array  # [row, column] counts
    dead: Array  # [row, column]
    hot: Array  # [row, column]
    exposures: int = 1  # that those counts are of

    @property
    def good(self) -> Array:
        return ~(self.dead | self.hot)


def measure_incident_beam(scan: Scan) -> IncidentBeam:
    """From the open beam or, without one, from a spread of the sample's own exposures."""
    what = "open beam" if scan.open_beams else "scan"
    chosen = spread_indices(len(scan.exposures), _STAND_IN_ANGLES)
    exposures, own_spectra, image = [], [], np.zeros(scan.exposures[0].shape[1:])
    for exposure in scan.open_beams or [scan.exposures[n] for n in chosen]:
        spectrum, own = exposure.totals()
        # A pixel that is ever undefined in these is masked, which must not take most of them.
        if np.isnan(own).mean() < 0.5:
            exposures.append(exposure)
            own_spectra.append(spectrum)
            image += own
        del own  # before the next is read, since an image may take half a gigabyte
    if not exposures:
        cause = f"most pixels of the {what} hold undefined values"
        raise InputError(scan.path, cause, "Give counts, with zeros where nothing was measured")
    dead, hot = bad_pixels(image)
    if scan.dead_pixels is not None:
        dead |= scan.dead_pixels
    good = ~(dead | hot)
    spectra = np.array(own_spectra)
    if image[~good].any():
        whole = Binning(max(good.shape), good)
        spectra = np.array([exposure.binned(whole)[:, 0, 0] for exposure in exposures], float)
    if scan.darks:
        dark = Summed(scan.darks).binned(Binning(max(good.shape), good))[:, 0, 0]
        spectra -= np.nan_to_num(dark) / len(scan.darks)
    if scan.normalised and not spectra.sum() > 0:
        cause = "its transmission or the errors of that are nowhere positive"
        raise InputError(scan.path, cause, "Store standard deviations as the errors")
    if not np.isfinite(spectra).all() or not spectra.sum() > 0:
        raise InputError(scan.path, f"the {what} holds no counts", "Check that the beam was on")

    if scan.open_beams:
        spectrum = spectra.sum(axis=0)
    elif scan.instrument.sampling.rank == 1:
        spectrum = _smoothed(spectra.sum(axis=0), scan.instrument.axis)
    else:
        spectrum = _without_dips(spectra, scan.instrument.sampling.moves_dips)
    spectrum = np.maximum(spectrum, 0)
    if not scan.normalised:  # whose beam is weak wherever the errors are large
        spectrum[readout_gaps(spectrum, scan.instrument.axis.widths)] = 0
    spectrum[scan.instrument.axis.edges[:-1] <= 0] = 0
    image[~good] = 0
    return IncidentBeam(spectrum, image, dead, hot, len(exposures))


def _smoothed(spectrum: Array, axis: WavelengthAxis) -> Array:
    """With one beam direction the dips never move, so all that is narrow must stay in the data."""
    lit = spectrum > 0
    smooth = Baseline.of_counts(axis, ~lit).smooth(spectrum, lit.astype(float))
    return np.maximum(smooth, _FAINTEST_SOURCE * smooth.max()) * lit


def _without_dips(spectra: Array, dips_move: bool) -> Array:
    """What spectra [angle, bin] share: dips move with the angle, and the source does not."""
    exposures = spectra.sum(axis=1, keepdims=True)
    lit = exposures[:, 0] > 0.2 * exposures.max()
    shapes = ratio(spectra, exposures)[lit]
    common = np.median(shapes, axis=0) * exposures.sum()
    if dips_move and len(shapes) >= 5:
        return common
    # Too few angles to outvote a dip, so take the spectrum's own running median.
    reach = max(10, len(common) // 60)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(common, reach, "edge"), 2 * reach + 1)
    return np.median(windows, axis=1) * (common > 0)
