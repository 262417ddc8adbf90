"""Reduce a scan within a window on the sample, if that gives much finer pixels."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import SIGMAS_PER_MEDIAN, Array, median, spread_points
from braggdip._helpers.progress import Progress
from braggdip.instrument.instrument import Instrument
from braggdip.io.scan import Scan
from braggdip.propose.whitening import typical_dip_width
from braggdip.reduction.incident import IncidentBeam
from braggdip.reduction.power import dip_power, power_noise
from braggdip.reduction.reduce import Reducer, assemble_reduction
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.reduction.zoom import Zoom, finest_zoom
from braggdip.schemas import Settings

_WORTHWHILE = 1.5  # times finer
_SEEN_SIGMAS, _EDGE_SIGMAS = 5.5, 3.0  # beyond chance in all pixels; and in a few
_FAINTEST = 0.02  # of the greatest attenuation, since a sample also scatters onto its sides
# Coarse pixels around a projection, whose edge is sharp if its middle is this clear in each.
_MARGIN, _SHARP_MARGIN, _SHARP_SIGMAS = 2.0, 0.5, 20
_LOST_SHARE, _LOST_SIGMAS = 0.01, 4  # of the dip signal, which may lie outside the windows
_DIP_WIDTH_BINS = 2.0  # the standard deviation that a typical dip keeps
_GLANCE_DEG, _GLANCE_SHARE = 30, 1 / 3  # between the angles of a glance; the most that it reads
_FEWEST_GLANCES = 6  # which outvote the dips in what stands still
_FEWEST_ANGLES = 4  # two to each half that measures the dips' width


def reduce_closely(scan: Scan, settings: Settings, progress: Progress) -> Reduction:
    """Reduce a scan in windows around the sample, after finding it in every view if it orbits."""
    reducer = Reducer(scan, settings)
    if settings.pixel_binning or reducer.zoom.factor < _WORTHWHILE:
        return assemble_reduction(scan, reducer.reduce(scan, progress))
    if not (zoom := _steady_zoom(scan, reducer, settings, progress)):
        coarse = assemble_reduction(scan, reducer.reduce(scan, progress))
        if not (zoom := _closer_zoom(scan, reducer.incident, coarse, settings)):
            return coarse
        del coarse  # before the finer counts take their memory
    return assemble_reduction(scan, reducer.reduce_again(scan, zoom, progress))


def _steady_zoom(
    scan: Scan, reducer: Reducer, settings: Settings, progress: Progress
) -> Zoom | None:
    """Choose a window from a few angles, if one for all is as fine as one that follows."""
    if (rows := _glanced_at(scan.instrument)) is None:
        return None
    if (glance := reducer.glance(scan, rows, progress)).beam_off.any():
        return None
    coarse = assemble_reduction(scan.with_exposures(rows), glance)
    if not (following := _closer_zoom(scan, reducer.incident, coarse, settings)):
        return None
    assert following.corners is not None
    first, end = following.corners.min(axis=0), following.corners.max(axis=0) + following.shape
    # Between two angles, a corner of the sample may reach so much further.
    reach = np.ceil((end - first) / 2 * (1 / np.cos(np.radians(_GLANCE_DEG / 2)) - 1)).astype(int)
    first, end = (first - reach).clip(0), np.minimum(end + reach, scan.instrument.pixels.shape)
    height, width = (end - first).tolist()
    zoom = finest_zoom(scan, reducer.incident, settings, (height, width), following.merged)
    corners = np.tile(first, (len(scan.exposures), 1))
    return replace(zoom, corners=corners) if zoom.factor == following.factor else None


def _glanced_at(instrument: Instrument) -> Array | None:
    """Choose a few exposures near which all others lie, if the sample turns about one axis."""
    if np.isnan(instrument.tilt_deg) or np.ptp(instrument.poses[:, :3, 3], axis=0).any():
        return None
    rotations = instrument.poses[:, :3, :3].reshape(-1, 9)
    # Two rotations an angle θ apart differ by √8 sin(θ / 2) as matrices.
    rows = spread_points(
        rotations, np.sqrt(8) * np.sin(np.radians(_GLANCE_DEG / 4)), len(rotations)
    )
    return np.sort(rows) if _FEWEST_GLANCES <= len(rows) <= _GLANCE_SHARE * len(rotations) else None


def _closer_zoom(
    scan: Scan, incident: IncidentBeam, coarse: Reduction, settings: Settings
) -> Zoom | None:
    """Choose windows that follow the sample, and the widest time bins that its dips allow."""
    instrument = coarse.instrument
    if (
        not instrument.is_image
        or instrument.sampling.rank == 1
        or len(coarse.signal) < _FEWEST_ANGLES
    ):
        return None
    image = coarse.incident_image[0]
    darkness = _in_sigmas(coarse.attenuation() * np.sqrt(image), image > 0)
    is_sharp = np.median(darkness.max(axis=(1, 2))) > _SHARP_SIGMAS
    margin, merged = _SHARP_MARGIN if is_sharp else _MARGIN, _mergeable_bins(coarse, darkness)

    def zoom_on(seen: Array) -> Zoom | None:
        corners, shape = _windows(seen, margin, instrument.binning, scan.instrument.pixels.shape)
        zoom = finest_zoom(scan, incident, settings, shape, merged)
        every = np.zeros((len(coarse.counts.beam_off), 2), int)
        every[~coarse.counts.beam_off] = corners
        is_finer = instrument.binning >= _WORTHWHILE * zoom.factor
        return replace(zoom, corners=every) if is_finer else None

    # The projection costs nothing to find, and mostly settles that there is nothing to gain.
    back_projected = _stands_out(darkness, image > 0)
    if back_projected.any() and zoom_on(back_projected) is None:
        return None
    power = dip_power(coarse, settings.threads).values
    zoom = zoom_on(back_projected | _stands_out(_in_sigmas(power * image, image > 0), image > 0))
    return (
        zoom
        if zoom and _holds_the_dips(zoom, power, coarse)
        else zoom_on(np.ones_like(back_projected))
    )


def _in_sigmas(images: Array, lit: Array) -> Array:
    """Divide images by the scatter of the clear pixels, which holds any drift of the beam.

    The sample may cover most of the others, so those are sought from the lowest values up.
    """
    values = images[:, lit]
    lowest, level = np.quantile(values, [0.05, 0.25])
    scatter = level - lowest  # those quantiles of a normal noise are one deviation apart
    for _ in range(3):
        clear = values[values <= level + _EDGE_SIGMAS * scatter]
        level = median(clear)
        scatter = SIGMAS_PER_MEDIAN * median(np.abs(clear - level))
    return (images - level) / (scatter + 1e-30)


def _stands_out(sigmas: Array, lit: Array) -> Array:
    """Mask what stands out. Smoothing shows what is faint, and the pixels where it ends."""
    smooth = _in_sigmas(ndimage.gaussian_filter(sigmas, (0, 1, 1), mode="constant"), lit)
    return (smooth > max(_SEEN_SIGMAS, _FAINTEST * smooth.max())) & (sigmas > _EDGE_SIGMAS)


def _windows(
    seen: Array, margin: float, binning: int, detector: tuple[int, int]
) -> tuple[Array, tuple[int, int]]:
    """Give corners [spectrum, 2] and a shape in raw pixels. An empty view keeps them all."""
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
    """Count the bins that may be merged, by single pixels, since a bend widens a crystal's dips."""
    darkest = darkness.reshape(len(darkness), -1).argmax(axis=1)
    corners = np.stack(np.unravel_index(darkest, darkness.shape[1:]), axis=1)
    pixel, views = Patches(corners, np.ones((len(corners), 1, 1), "f4")), np.arange(len(corners))
    # Both halves of the angles must show it, so that noise cannot.
    width = min(typical_dip_width(coarse.pattern(pixel, views[half::2].copy())) for half in (0, 1))
    return max(int(width / _DIP_WIDTH_BINS), 1)


def _bounds_of(masks: Array) -> tuple[Array, Array]:
    """Give the first row and column [view, 2] of each mask, and the ends; all, if empty."""
    lines = [np.asarray(masks.any(axis=axis)) for axis in (2, 1)]
    first = np.stack([line.argmax(axis=1) for line in lines], axis=1)
    return first, np.stack([line.shape[1] - line[:, ::-1].argmax(axis=1) for line in lines], axis=1)
