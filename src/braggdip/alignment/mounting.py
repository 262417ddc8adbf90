"""The axis's place and direction on the detector, and any mirroring, from the projections.

A projection's centre follows the image of one point of the sample, which runs round an ellipse.
Where the origin lies along the axis is a convention: as near as can be to the recorded one.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array, spread_indices, unit
from braggdip.alignment import tuning
from braggdip.fitting.region import Region
from braggdip.instrument.detector import Mounting, PixelGrid
from braggdip.instrument.goniometer import rotation_about
from braggdip.instrument.instrument import Instrument
from braggdip.model.templates import Templates
from braggdip.reduction.reduced import Reduction
from braggdip.refine.bodies import projection_centres
from braggdip.refine.comparison import compare

_FEWEST_VIEWS, _ENOUGH_VIEWS = 3, 5  # of a projection: to show the axis's place, and all the rest
_ROLLS = np.radians(np.linspace(-45, 45, 4501))
_WORST_MISS_PIXELS = 1.5  # root mean square: beyond it the projections follow no rigid motion
_DECISIVE = 3.0  # times the least sum of squares, within which a mounting fits as well
_SHARED_VIEWS = 4  # a projection's shape biases its centre alike in about so many views


@dataclass(frozen=True)
class MountingFit:
    used: Mounting
    refined: Mounting
    centre_error: float  # raw pixels: across the axis or, with several, in all
    roll_error_deg: float

    def allows(self, instrument: Instrument) -> bool:
        """Say whether an instrument's image lies within about a pixel of where this fit puts it."""
        ours, theirs = self.refined, instrument.mounting
        flips = [(one.transpose, one.flip_x, one.flip_y) for one in (ours, theirs)]
        moved = np.hypot(
            ours.centre_row - theirs.centre_row, ours.centre_column - theirs.centre_column
        )
        turned = abs(ours.roll_deg - theirs.roll_deg) - 3 * np.nan_to_num(self.roll_error_deg)
        near = moved - 3 * np.nan_to_num(self.centre_error) < instrument.binning
        return flips[0] == flips[1] and near and np.radians(turned) * max(instrument.extent) < 2


@dataclass(frozen=True, eq=False)
class _Misfit:
    """The sum of squares, as a quadratic form in (cos roll, sin roll, origin x, origin y, 1)."""

    mounting: Mounting  # with no roll, and the recorded centre
    form: Array

    def at(self, rolls: Array, centre_free: bool) -> tuple[Array, Array]:
        """Give each roll's sum of squares, and the origin's move [roll, 2] in the laboratory."""
        terms = np.c_[np.cos(rolls), np.sin(rolls), np.zeros((len(rolls), 2)), np.ones(len(rolls))]
        if centre_free:
            terms[:, 2:4] = -terms @ self.form[:, 2:4] @ self.origin_covariance
        return np.vecdot(terms @ self.form, terms), terms[:, 2:4]

    @property
    def origin_covariance(self) -> Array:
        return np.linalg.pinv(self.form[2:4, 2:4], rcond=1e-3)


def fit_mounting(
    instrument: Instrument, recorded: Mounting, tracks: Sequence[Array], fixed: Collection[str]
) -> MountingFit | None:
    """Fit the detector's mounting to tracks [spectrum, 2] in binned pixels, if they can tell."""
    # After a slip a crystal has another place.
    stretches = np.eye(len(instrument.slips) + 1, dtype=bool)[:, instrument.stretches, None]
    tracks = [
        np.where(own, one + instrument.offsets, np.nan) for one in tracks for own in stretches
    ]
    views = max(min(len(instrument.poses), _ENOUGH_VIEWS), _FEWEST_VIEWS)
    tracks = [track for track in tracks if np.isfinite(track[:, 0]).sum() >= views]
    if not tracks:
        return None
    is_still = np.sqrt(np.nanvar(np.concatenate(tracks), axis=0).sum()) < tuning.STILL_PIXELS
    if is_still or views < _ENOUGH_VIEWS:
        fixed = {*fixed, "axis_direction", "mirroring"}
    centre_free, roll_free = "axis_place" not in fixed, "axis_direction" not in fixed
    rolls = _ROLLS if roll_free else np.radians([recorded.roll_deg])
    options = [recorded] if "mirroring" in fixed else recorded.reflections()
    grids = [instrument.detector.mounted(replace(option, roll_deg=0)) for option in options]
    forms = np.stack([_forms(instrument, grids, track) for track in tracks], axis=1)
    weights = np.ones(len(tracks))
    for _ in range(2):  # the second time, a crystal whose projection misleads counts for less
        misfits = [
            _Misfit(option, np.tensordot(weights, parts, 1))
            for option, parts in zip(options, forms, strict=True)
        ]
        least = np.array([one.at(rolls, centre_free)[0].min() for one in misfits])
        # The options come by how much they change, so the first that fits as well is the plainest.
        chosen = int(np.argmax(least <= _DECISIVE * least.min() + 1e-12))
        misfit = misfits[chosen]
        squares, moves = misfit.at(rolls, centre_free)
        best = int(squares.argmin())
        terms = np.r_[np.cos(rolls[best]), np.sin(rolls[best]), moves[best], 1]
        own = forms[chosen] @ terms @ terms + 1e-12
        weights = 1 / (1 + own / (4 * np.median(own))) ** 2 * 1.5

    freedom = sum(2 * np.isfinite(track[:, 0]).sum() - 3 for track in tracks) - 2
    variance, pitch = max(squares[best], 1e-12) / freedom, instrument.pixels.pitch
    if variance > (_WORST_MISS_PIXELS * pitch) ** 2:
        return None
    variance *= _SHARED_VIEWS
    roll_error = max(np.ptp(rolls[squares <= squares[best] + variance]) / 2, 1e-4)
    centre_error = np.sqrt(variance * np.trace(misfit.origin_covariance))
    refined = _mounted(instrument, misfit.mounting, rolls[best], moves[best])

    rotation, reach = abs(rolls[best] - np.radians(recorded.roll_deg)), max(instrument.extent) / 2
    rolled = (
        rotation > tuning.SIGNIFICANT * roll_error and rotation * reach > tuning.NEGLIGIBLE_PIXELS
    )
    roll = rolls[best] if rolled else np.radians(recorded.roll_deg)
    move = misfit.at(np.array([roll]), centre_free)[1][0]
    # Each direction by itself: a second axis shows the height too, but often only just.
    spreads, directions = np.linalg.eigh(variance * misfit.origin_covariance)
    parts, errors = move @ directions, np.sqrt(spreads.clip(0))
    parts *= abs(parts) > np.maximum(tuning.SIGNIFICANT * errors, tuning.NEGLIGIBLE_PIXELS * pitch)
    used = _mounted(instrument, misfit.mounting, roll, directions @ parts)
    if not rolled:
        used = replace(used, roll_deg=recorded.roll_deg)
    return MountingFit(
        used,
        refined,
        float(centre_error / instrument.detector.pitch) if centre_free else np.nan,
        float(np.degrees(roll_error)) if roll_free else np.nan,
    )


def mirror_planes(recorded: Mounting, used: Instrument) -> Array:
    """Give the normals [n, 3] of mirrors in which the sample would cast the recorded images.

    One is for a reversed motor and one for a tilt of the wrong sign, the likelier first. One that
    also needs the detector to be upside down is left out.
    """
    axis, beam = used.scan_axis, used.stage[0, 2, :3]
    at_zero = rotation_about(axis, used.angles_deg[0]) @ beam
    before, now = (used.detector.mounted(one).steps for one in (recorded, used.mounting))
    upward = unit(used.stage[0, :2, :3] @ axis)
    # 1 if the image was mirrored about the axis, and −1 if along it.
    kept = upward @ now @ np.linalg.solve(before, upward)
    planes = sorted([(kept, unit(np.cross(axis, at_zero))), (-kept, axis)], key=lambda one: -one[0])
    return np.array([normal for likeness, normal in planes if likeness > -np.sqrt(0.5)])


def track_of_reference(reduction: Reduction, reference: Region) -> Array:
    """Track the middle of a grain's projection, roughly, since other crystals are in the way."""
    instrument, window = reduction.instrument, reduction.whole_detector()
    flattened, model = reference.on(instrument), reference.grain
    rows = spread_indices(len(flattened.signal), tuning.TRACKED_VIEWS)
    views = flattened.sampling.views[rows]
    window.values[np.setdiff1d(np.arange(len(window.values)), views)] = 0
    weight = compare(flattened.subset(rows), model).weight.mean(axis=0)
    sampling = instrument.sampling_through(reference.pattern.places)
    projection = Templates(model, sampling, weight).measure(reduction, window)
    track = np.full((len(window.values), 2), np.nan)
    track[views] = projection_centres(
        projection.amount[views], window.corners[views], instrument.pixels.shape
    )
    return track


def _forms(instrument: Instrument, grids: Sequence[PixelGrid], track: Array) -> Array:
    """Give one crystal's part of a `_Misfit` on each grid, with its place left free."""
    seen = np.isfinite(track[:, 0])
    raw = track[seen] * instrument.binning + (instrument.binning - 1) / 2
    poses = instrument.poses[seen]
    places = np.array([grid.origin + raw @ grid.steps.T for grid in grids])
    terms = np.empty((*places.shape, 5))
    terms[..., 0], terms[..., 1] = places, places[..., ::-1] * [-1, 1]
    terms[..., 2:4], terms[..., 4] = -np.eye(2), -poses[:, :2, 3]
    terms, design = terms.reshape(len(grids), -1, 5), poses[:, :2, :3].reshape(-1, 3)
    left = terms - design @ (np.linalg.pinv(design, rcond=1e-13) @ terms)
    return left.mT @ left


def _mounted(instrument: Instrument, mounting: Mounting, roll: float, move: Array) -> Mounting:
    rolled = replace(mounting, roll_deg=float(np.degrees(roll)))
    row, column = np.linalg.solve(instrument.detector.mounted(rolled).steps, move).tolist()
    return replace(
        rolled, centre_row=rolled.centre_row + row, centre_column=rolled.centre_column + column
    )
