"""Reduce a scan, and read it again if a closer look at the sample gives much finer pixels."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import SIGMAS_PER_MEDIAN, Array
from braggdip._helpers.progress import Progress
from braggdip.fitting.sinusoids.whitening import typical_dip_width
from braggdip.io.scan import Scan
from braggdip.reduction.incident import IncidentBeam
from braggdip.reduction.power import dip_power, power_noise
from braggdip.reduction.reduce import Reducer, assemble_reduction
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.reduction.zoom import Zoom, finest_zoom
from braggdip.schemas import Settings

_WORTHWHILE = 1.5  # times finer
_SEEN_SIGMAS, _EDGE_SIGMAS = 5.5, 3.0  # beyond chance in all pixels; and in a few
_FAINTEST = 0.02  # of the deepest shade, since a sample also scatters onto the pixels around it
# Coarse pixels around a shadow, whose edge is sharp if its middle is this clear in each.
_MARGIN, _SHARP_MARGIN, _SHARP_SIGMAS = 2.0, 0.5, 20
_LOST_SHARE, _LOST_SIGMAS = 0.01, 4  # of the dip signal, which may lie outside the windows
_DIP_WIDTH_BINS = 2.0  # the standard deviation that a typical dip keeps
_FEWEST_ANGLES = 4  # two to each half that measures the dips' width


def reduce_closely(scan: Scan, settings: Settings, progress: Progress) -> Reduction:
    reducer = Reducer(scan, settings)
    coarse = assemble_reduction(scan, reducer.reduce(scan, progress))
    if (zoom := _closer_zoom(scan, reducer.incident, coarse, settings)) is None:
        return coarse
    del coarse  # before the finer counts take their memory
    return assemble_reduction(scan, reducer.reduce_again(scan, zoom, progress))


def _closer_zoom(
    scan: Scan, incident: IncidentBeam, coarse: Reduction, settings: Settings
) -> Zoom | None:
    """Windows that follow the sample, and time bins as wide as its dips allow, for finer pixels."""
    instrument = coarse.instrument
    if settings.pixel_binning or coarse.instrument.binning < _WORTHWHILE or not instrument.is_image:
        return None
    if instrument.sampling.rank == 1 or len(coarse.signal) < _FEWEST_ANGLES:
        return None
    image = coarse.incident_image[0]
    darkness = _in_sigmas(coarse.shade() * np.sqrt(image), image > 0)
    is_sharp = np.median(darkness.max(axis=(1, 2))) > _SHARP_SIGMAS
    margin, merged = _SHARP_MARGIN if is_sharp else _MARGIN, _mergeable_bins(coarse, darkness)

    def zoom_on(seen: Array) -> Zoom | None:
        corners, shape = _windows(seen, margin, instrument.binning, scan.instrument.pixels.shape)
        zoom = finest_zoom(scan, incident, settings, shape, merged)
        every = np.zeros((len(scan.exposures), 2), int)
        every[~coarse.counts.beam_off] = corners
        is_finer = instrument.binning >= _WORTHWHILE * zoom.factor
        return replace(zoom, corners=every) if is_finer else None

    # The shadow costs nothing to find, and mostly settles that there is nothing to gain.
    shaded = _stands_out(darkness, image > 0)
    if shaded.any() and zoom_on(shaded) is None:
        return None
    power = dip_power(coarse, settings.threads).values
    zoom = zoom_on(shaded | _stands_out(_in_sigmas(power * image, image > 0), image > 0))
    return zoom if zoom and _holds_the_dips(zoom, power, coarse) else zoom_on(np.ones_like(shaded))


def _in_sigmas(images: Array, lit: Array) -> Array:
    """Over their own scatter, which also holds any drift of the beam."""
    centred = images - np.median(images[:, lit])
    return centred / (SIGMAS_PER_MEDIAN * np.median(np.abs(centred[:, lit])) + 1e-30)


def _stands_out(sigmas: Array, lit: Array) -> Array:
    """Smoothing shows what is faint, and the pixels themselves where it ends."""
    smooth = _in_sigmas(ndimage.gaussian_filter(sigmas, (0, 1, 1), mode="constant"), lit)
    return (smooth > max(_SEEN_SIGMAS, _FAINTEST * smooth.max())) & (sigmas > _EDGE_SIGMAS)


def _windows(
    seen: Array, margin: float, binning: int, detector: tuple[int, int]
) -> tuple[Array, tuple[int, int]]:
    """Corners [spectrum, 2] and shape in raw pixels. A view that shows nothing keeps them all."""
    first, end = _bounds_of(seen)
    shape = np.ceil(((end - first).max(axis=0) + 2 * margin) * binning).astype(int)
    shape = np.minimum(shape, detector)
    corners = ((first + end) * binning - shape) // 2
    return corners.clip(0, detector - shape), (int(shape[0]), int(shape[1]))


def _holds_the_dips(zoom: Zoom, power: Array, coarse: Reduction) -> bool:
    assert zoom.corners is not None
    power = power - np.median(power)  # the open beam's noise gives every pixel some
    lost = power.copy()
    for image, corner in zip(lost, zoom.corners[~coarse.counts.beam_off], strict=True):
        top, left = corner // coarse.instrument.binning
        bottom, right = -(-(corner + zoom.shape) // coarse.instrument.binning)
        image[top:bottom, left:right] = 0
    return bool(lost.sum() < max(_LOST_SHARE * power.sum(), _LOST_SIGMAS * power_noise(coarse)))


def _mergeable_bins(coarse: Reduction, darkness: Array) -> int:
    """By single pixels, since a bend widens the dips of a whole crystal."""
    darkest = darkness.reshape(len(darkness), -1).argmax(axis=1)
    corners = np.stack(np.unravel_index(darkest, darkness.shape[1:]), axis=1)
    pixel, views = Patches(corners, np.ones((len(corners), 1, 1), "f4")), np.arange(len(corners))
    # Both halves of the angles must show it, so that noise cannot.
    width = min(typical_dip_width(coarse.pattern(pixel, views[half::2].copy())) for half in (0, 1))
    return max(int(width / _DIP_WIDTH_BINS), 1)


def _bounds_of(masks: Array) -> tuple[Array, Array]:
    """[view, 2] the first row and column in each mask, and the ends. An empty one spans all."""
    lines = [np.asarray(masks.any(axis=axis)) for axis in (2, 1)]
    first = np.stack([line.argmax(axis=1) for line in lines], axis=1)
    return first, np.stack([line.shape[1] - line[:, ::-1].argmax(axis=1) for line in lines], axis=1)
