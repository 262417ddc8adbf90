"""Steps in the poses: a sample that slips on its mount, or a motor that loses steps.

A small rotation shows as a step in the beams' tilts. After a large one the crystals' dips are gone,
and are sought anew in those exposures. A shift shows in the projections. The sample frame stays
that of the first exposures.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.linalg import block_diag

from braggdip._helpers.arrays import Array, ratio
from braggdip.alignment import tuning
from braggdip.alignment.change_point import FEWEST_EXPOSURES, likeliest_step
from braggdip.alignment.geometry import Geometry
from braggdip.crystal.orientation import rotation_angle, rotations_of
from braggdip.crystal.symmetry import symmetry_of
from braggdip.fitting.region import Region
from braggdip.instrument.goniometer import STEP_ERROR_DEG, as_pose
from braggdip.instrument.instrument import Instrument
from braggdip.propose.identify import likely_crystals, polish
from braggdip.propose.score import sigmas_by_spectrum
from braggdip.propose.whitening import WhitenedPattern, whiten

Slipped = tuple[Instrument, list[Region]]  # with the crystals in the frame of its first exposures

_LOST = 0.5  # of a crystal's usual significance in one exposure
_LEADERS = 2  # crystals that are sought anew
_LARGEST_DEG = 30  # beyond it, another grain is the likelier


def small_slip(geometry: Geometry) -> Slipped | None:
    """Find a slip from the step in the beam's tilts that the dips of each exposure give."""
    instrument, count = geometry.instrument, len(geometry.beam_tilts)
    # A rotation of the sample about the laboratory's x or y tilts the beam along the other.
    by_rotation = instrument.poses[:, [1, 0], :3] * [[-1], [1]]
    by_others = np.dstack([_by_stretch(by_rotation, instrument), np.tile(np.eye(2), (count, 1, 1))])
    weight = 1 / np.hypot(geometry.beam_tilt_errors, np.median(geometry.beam_tilt_errors)).repeat(2)
    step = likeliest_step(
        np.arange(count).repeat(2),
        geometry.beam_tilts.ravel() * weight,
        by_rotation.reshape(2 * count, -1) * weight[:, None],
        by_others.reshape(2 * count, -1) * weight[:, None],
        instrument.slips,
    )
    if step is None:
        return None
    beam_tilts = by_rotation[step.first :] @ step.size
    if np.degrees(np.sqrt(np.vecdot(beam_tilts, beam_tilts).mean())) < STEP_ERROR_DEG:
        return None
    # The crystals lie between the two places, and go with the first.
    before = (geometry.beam_tilts * weight.reshape(-1, 2))[: step.first].ravel()
    design = (by_rotation * weight.reshape(-1, 2, 1))[: step.first].reshape(-1, 3)
    start = rotations_of(np.linalg.lstsq(design, before, rcond=1e-2)[0])
    mounts = _mounts(instrument) @ as_pose(start)
    mounts[step.first :] = mounts[step.first :] @ as_pose(rotations_of(step.size))
    return _from_the_start(instrument, mounts, geometry.references)


def any_vanishes(instrument: Instrument, references: Sequence[Region]) -> bool:
    """Say whether one of the clearest crystals is gone for a part of the scan."""
    return any(len(_lost_spectra(one, instrument)) for one in references[:_LEADERS])


def _lost_spectra(reference: Region, instrument: Instrument) -> Array:
    shown = sigmas_by_spectrum(whiten(reference.on(instrument)), reference.grain)
    lost = _best_run(_LOST * (usual := np.quantile(shown, 0.8)) - shown)
    is_clear = (usual - shown[lost]).sum() > 2 * tuning.SIGNIFICANT * np.sqrt(len(lost))
    is_long = FEWEST_EXPOSURES <= len(lost) <= len(shown) - FEWEST_EXPOSURES
    return lost if is_clear and is_long else lost[:0]


def large_slip(instrument: Instrument, references: Sequence[Region]) -> Slipped | None:
    """Find a slip from a run of exposures in which a crystal is gone and a rotated copy shows."""
    for leader in references[:_LEADERS]:
        if not len(lost := _lost_spectra(leader, instrument)):
            continue
        bare = replace(instrument, beam_tilts=None)
        kept = np.setdiff1d(np.arange(len(leader.pattern.signal)), lost)
        patterns = [whiten(one.on(bare)) for one in references]
        flattened = leader.on(bare)
        grain = polish(whiten(flattened.subset(kept)), leader.grain)
        found = likely_crystals(
            whiten(flattened.subset(lost)), [grain.reflections], grain.shape, grain.dilation
        )
        crystals = [replace(one, grain=grain) if one is leader else one for one in references]
        for other, _ in found[:_LEADERS]:
            rotations = other.orientation @ symmetry_of(grain.phase).rotations @ grain.orientation.T
            if instrument.sampling.is_ambiguous:
                rotations = np.r_[rotations, instrument.sampling.half_turn @ rotations]
            rotation = rotations[rotation_angle(rotations).argmin()]
            if rotation_angle(rotation) < _LARGEST_DEG and (
                slipped := _borne_out(bare, rotation, crystals, patterns, references.index(leader))
            ):
                return slipped
    return None


def _borne_out(
    instrument: Instrument,
    rotation: Array,
    references: Sequence[Region],
    patterns: Sequence[WhitenedPattern],
    leader: int,
) -> Slipped | None:
    """Give the slip if the rotated crystals show in just the exposures that lack the others."""
    own, turned = np.zeros((2, len(references), len(instrument.poses)))
    for n, (one, whitened) in enumerate(zip(references, patterns, strict=True)):
        views = whitened.sampling.views
        own[n, views] = sigmas_by_spectrum(whitened, one.grain)
        turned[n, views] = sigmas_by_spectrum(
            whitened, replace(one.grain, ub=rotation @ one.grain.ub)
        )
    run = _best_run((turned - own)[leader] - np.abs(own[leader]).max() / 10)
    inside, seen = np.isin(np.arange(own.shape[1]), run), own != 0

    def mean(sigmas: Array, within: Array) -> Array:
        return ratio(sigmas @ within, seen @ within.astype(float))

    # Those that were found in the other exposures say nothing of this rotation.
    agree = (mean(turned, inside) > _LOST * mean(own, ~inside)) & (
        np.maximum(mean(own, inside), mean(turned, ~inside)) < _LOST * mean(own, ~inside)
    )
    if not (agree[leader] and 2 * agree.sum() >= (mean(own, ~inside) > mean(own, inside)).sum()):
        return None
    gains = (turned - own)[agree].sum(axis=0)
    run = _best_run(gains)
    if len(run) < FEWEST_EXPOSURES or gains[run].sum() < 2 * tuning.SIGNIFICANT * np.sqrt(len(run)):
        return None
    # Exposures at the scan's ends that say nothing either way go with their neighbours.
    first, end = run[0] * (run[0] >= FEWEST_EXPOSURES), run[-1] + 1
    end = end if end <= len(gains) - FEWEST_EXPOSURES else len(gains)
    mounts = _mounts(instrument)
    mounts[first:end] = mounts[run[len(run) // 2]] @ as_pose(rotation)
    return _from_the_start(instrument, mounts, list(compress(references, agree)))


def with_shifts(instrument: Instrument, tracks: Sequence[Array], may_add: bool) -> Instrument:
    """Fit the shift at each slip to the projections' tracks [spectrum, 2] in binned pixels.

    With `may_add`, a step in the tracks is a slip even where the dips show none.
    """
    tracks = [track for track in tracks if np.isfinite(track[:, 0]).sum() > 2 * FEWEST_EXPOSURES]
    if not tracks:
        return instrument
    unshifted = _mounts(instrument)
    unshifted[:, :3, 3] = 0
    matrices = instrument.with_mounts(unshifted).projection_matrices
    seen = [np.flatnonzero(np.isfinite(track[:, 0])) for track in tracks]
    views = np.concatenate(seen)
    misses = np.concatenate([one[rows] for one, rows in zip(tracks, seen, strict=True)])
    misses = (misses - matrices[views, :, 3]).ravel()
    by_shift = matrices[views, :, :3].reshape(-1, 3)
    by_slips = _by_stretch(matrices[:, :, :3], instrument)[views, :, 3:].reshape(len(misses), -1)
    # Each crystal's place is free, and so is the axis's on the detector.
    by_places = block_diag(*(matrices[rows, :, :3].reshape(-1, 3) for rows in seen))
    by_others = np.c_[by_places, np.tile(np.eye(2), (len(views), 1))]
    pitch = instrument.pixels.pitch
    if may_add:
        free = np.c_[by_slips, by_others]
        step = likeliest_step(views.repeat(2), misses, by_shift, free, instrument.slips)
        if step and np.linalg.norm(step.size) > 2 * tuning.NEGLIGIBLE_PIXELS * pitch:
            mounts = _mounts(instrument)
            mounts[step.first :] = mounts[step.first :] @ as_pose(np.eye(3), step.size)
            return with_shifts(instrument.with_mounts(mounts), tracks, may_add=False)
    if instrument.mounts is None:
        return instrument
    design = np.c_[by_slips, by_others]
    shifts = np.linalg.lstsq(design, misses, rcond=1e-3)[0][: by_slips.shape[1]].reshape(-1, 3)
    turned = np.diff(unshifted[np.r_[0, instrument.slips]], axis=0).any(axis=(1, 2))
    is_slight = np.linalg.norm(shifts, axis=1) < tuning.NEGLIGIBLE_PIXELS * pitch
    shifts[is_slight & turned] = 0
    mounts = unshifted.copy()
    by_view = np.r_[np.zeros((1, 3)), shifts][instrument.stretches]
    mounts[:, :3, 3] = np.vecdot(unshifted[:, :3, :3], by_view[:, None])
    return instrument.with_mounts(mounts)


def _mounts(instrument: Instrument) -> Array:
    if instrument.mounts is None:
        return np.tile(np.eye(4), (len(instrument.poses), 1, 1))
    return instrument.mounts.copy()


def _by_stretch(jacobian: Array, instrument: Instrument) -> Array:
    """Widen a Jacobian [spectrum, 2, 3] to three columns for each stretch between slips."""
    stretches = np.eye(len(instrument.slips) + 1)[instrument.stretches]
    return np.einsum("aij,as->aisj", jacobian, stretches).reshape(len(jacobian), 2, -1)


def _from_the_start(instrument: Instrument, mounts: Array, references: Sequence[Region]) -> Slipped:
    start = mounts[0]
    moved = [
        replace(one, grain=replace(one.grain, ub=start[:3, :3] @ one.grain.ub))
        for one in references
    ]
    return replace(instrument, beam_tilts=None).with_mounts(mounts @ np.linalg.inv(start)), moved


def _best_run(gains: Array) -> Array:
    """Give the rows of the run that has the largest sum."""
    sums = np.r_[0, np.cumsum(gains)]
    end = int((sums - np.minimum.accumulate(sums)).argmax())
    return np.arange(sums[: end + 1].argmin(), end)
