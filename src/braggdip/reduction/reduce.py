"""Reduce a whole scan: measure the incident beam, choose the binning, feed the accumulator."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.errors import InputError
from braggdip._helpers.progress import Progress
from braggdip._helpers.text import Remark, listed
from braggdip._helpers.threads import map_in_threads
from braggdip.io.counts import Binning, Summed
from braggdip.io.scan import Scan
from braggdip.reduction.accumulator import Accumulator
from braggdip.reduction.baseline import Baselines
from braggdip.reduction.incident import measure_incident_beam
from braggdip.reduction.reduced import ReducedCounts, Reduction
from braggdip.reduction.undefined import fill_undefined
from braggdip.reduction.windows import divide_out, standing_dips
from braggdip.reduction.zoom import Zoom, binned_like, finest_zoom, merge_bins, merge_spectrum
from braggdip.schemas import Settings

_USUAL_BAD_SHARE = 0.05  # of a detector's pixels
_BYTES_PER_PIXEL = 18  # for the incident beam's image, one that is being read, and the masks


class Reducer:
    """All that the exposures of a scan share."""

    def __init__(self, scan: Scan, settings: Settings) -> None:
        needed = _BYTES_PER_PIXEL * math.prod(scan.instrument.detector.shape) / 1e9
        if needed > settings.memory_gb:
            cause = f"its detector's images alone do not fit in memory_gb = {settings.memory_gb:g}"
            raise InputError(
                scan.path, cause, f"Raise memory_gb to over {needed:.2g} in the settings"
            )
        self.incident = measure_incident_beam(scan)
        self.zoom, self._threads = finest_zoom(scan, self.incident, settings), settings.threads
        self._darks, self._good = scan.darks, self.incident.good
        self._dark = self._dark_of(0) if scan.darks else None
        self._standing: Array | None = None
        self._begun: Accumulator | None = None

    def glance(self, scan: Scan, rows: Array, progress: Progress) -> ReducedCounts:
        """Of some exposures alone, which `reduce` then need not read again."""
        self._begun = self._filled(scan, rows.tolist(), progress)
        some = self._begun.only(rows).finalize(None if scan.monitor is None else scan.monitor[rows])
        return self._with_standing_found(scan, some)

    def reduce(self, scan: Scan, progress: Progress) -> ReducedCounts:
        reduced = self.accumulate(scan, progress)
        if reduced.beam_off.all():
            raise InputError(scan.path, "no exposure has counts", "Check that the beam was on")
        return self._with_standing_found(scan, reduced)

    def _with_standing_found(self, scan: Scan, reduced: ReducedCounts) -> ReducedCounts:
        if scan.instrument.sampling.moves_dips:  # or else the sample's own dips stand still too
            image, spectrum = self._binning(0).apply(self.incident.image), self.incident.spectrum
            self._standing = standing_dips(reduced.signal, reduced.levels, image, spectrum)
        return self.without_standing_dips(reduced)

    def reduce_again(self, scan: Scan, zoom: Zoom, progress: Progress) -> ReducedCounts:
        """What stands still is kept from `reduce`, which saw more pixels beside the sample."""
        self.zoom, self._dark, self._begun = zoom, None, None
        if self._standing is not None:
            spectrum = self.incident.spectrum
            removed = merge_bins(self._standing * spectrum, zoom.merged)
            self._standing = ratio(removed, merge_bins(spectrum, zoom.merged))
        return self.without_standing_dips(self.accumulate(scan, progress))

    def accumulate(self, scan: Scan, progress: Progress) -> ReducedCounts:
        return self._filled(scan, range(len(scan.exposures)), progress).finalize(scan.monitor)

    def _filled(self, scan: Scan, rows: Sequence[int], progress: Progress) -> Accumulator:
        count, begun, self._begun = len(scan.exposures), self._begun, None
        accumulator = begun or Accumulator(self.incident, scan.instrument.axis, self.zoom, count)
        due = list(filter(accumulator.lacks, rows))
        finished = itertools.count(1 + len(rows) - len(due))

        def reduce_exposure(n: int) -> None:
            counts = scan.exposures[n].binned(self._binning(n))
            angle = scan.instrument.angles_deg[n]
            if np.isnan(least := counts.min()):
                accumulator.undefined[n] = fill_undefined(counts, self.incident.spectrum)
                least = counts.min()
            if not (scan.normalised or 0 <= least <= counts.max() < np.inf):
                raise InputError(
                    scan.path,
                    f"the counts at {angle:g}° include infinite or negative values",
                    "Give raw counts, and mark bad pixels in the detector's pixel_mask",
                )
            if self._darks:
                counts -= self._dark_of(n) if self._dark is None else self._dark
            accumulator.accumulate(n, counts)
            progress("Reducing", next(finished) / count)

        map_in_threads(reduce_exposure, due, self._threads)
        return accumulator

    def without_standing_dips(self, reduced: ReducedCounts) -> ReducedCounts:
        """Those that `reduce` found."""
        if self._standing is None:
            return reduced
        divide_out(reduced.signal, self._standing)
        flux = (reduced.flux * (1 - self._standing)).astype(np.float32)
        return replace(reduced, flux=flux, has_standing_dips=np.array(True))

    def _binning(self, exposure: int) -> Binning:
        return self.zoom.binning(exposure, self._good)

    def _dark_of(self, exposure: int) -> Array:
        dark = Summed(self._darks).binned(self._binning(exposure)) / len(self._darks)
        fill_undefined(dark, np.ones(len(dark)))
        return dark


def assemble_reduction(scan: Scan, counts: ReducedCounts) -> Reduction:
    merged, window = int(counts.merged), counts.window
    spectrum = merge_spectrum(counts.incident_spectrum, merged)
    instrument = replace(
        scan.instrument,
        recorded_axis=scan.instrument.recorded_axis.merged(merged),
        window=(tuple(window[0].tolist()), window[1:]) if len(window) else None,
    ).reduced(~counts.beam_off, int(counts.binning))
    return Reduction(
        instrument=instrument,
        incident_image=binned_like(instrument, counts.incident_image),
        baselines=Baselines.of(instrument.axis, spectrum == 0, dip_width=1),
        signal=counts.signal,
        levels=counts.levels,
        flux=counts.flux,
        flux_variance=ratio(np.full(1, not scan.normalised), spectrum).astype(np.float32),
        counts=counts,
        remarks=tuple(_remarks(scan, counts)),
    )


def _remarks(scan: Scan, counts: ReducedCounts) -> Iterator[Remark]:
    if not scan.open_beams:
        yield Remark("There is no open beam, so the spectra's own baseline stands in for it.")
    dead, hot = counts.dead_pixels.sum(), counts.hot_pixels.sum()
    if dead or hot:
        few = bool(dead + hot <= _USUAL_BAD_SHARE * counts.dead_pixels.size)
        yield Remark(f"{dead} dead and {hot} hot pixels were masked.", is_routine=few)
    if gaps := counts.gaps.sum():
        yield Remark(f"{gaps} time bins in readout gaps were masked.", is_routine=True)
    lost = (counts.flux == 0) & (merge_spectrum(counts.incident_spectrum, int(counts.merged)) > 0)
    if lost.any():
        angles = scan.instrument.angles_deg[~counts.beam_off][lost.any(axis=1)]
        where = (f"{angle:g}°" for angle in angles)
        yield Remark(f"{lost.sum()} time bins at {listed(where)} are empty, and were masked.")
    if counts.undefined.any():
        where = (f"{angle:g}°" for angle in scan.instrument.angles_deg[counts.undefined > 0])
        yield Remark(
            f"{counts.undefined.sum()} counts at {listed(where)} are marked as undefined or "
            "invalid, and were given their pixels' smooth level."
        )
    if counts.beam_off.any():
        off = ", ".join(f"{angle:g}°" for angle in scan.instrument.angles_deg[counts.beam_off])
        yield Remark(f"The beam was off at {off}; left out.")
    if counts.has_standing_dips:
        text = "Dips or edges that stand still, as a furnace's window gives, were divided out."
        yield Remark(text, is_routine=True)
