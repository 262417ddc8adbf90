"""Judge a planned scan, or the part of one that is done."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array, spread_indices
from braggdip._helpers.errors import InputError
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import list_reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.instrument.goniometer import beams_in_sample, rotation_terms, tilted_turntable
from braggdip.instrument.sampling import one_sided_axis, visible_directions
from braggdip.planning import precision
from braggdip.planning.course import Course
from braggdip.results.model import Result

BEST_TILT_DEG = 35.264  # sin² = 1/3, at which the beams fall evenly on all three axes
DEFAULT_DIP_ERROR = 0.001  # Å
_RIGHT_ANGLE_ERROR = np.radians(0.2)  # about a dip's width
_CANDIDATE_ANGLES = np.arange(0.0, 360, 2)
_MOST_GRAINS = 50
_GAP = "The lifts leave a part of the sample unseen. Bring them closer than the field's height."
_ONE_SIDED = (
    "All beams come from one side, so the map's depth rests on the sample's thickness. "
    "Keep its edges in view, with clear beam beside them."
)


@dataclass(frozen=True, eq=False)
class Plan:
    """What a scan can be expected to give."""

    phase: Phase
    band: tuple[float, float]
    """In Å."""
    tilt_deg: float
    angles_deg: Array
    determinant: float
    """Of the best three beams. At most 1, at a tilt of 35.264° and 120° apart."""
    condition_number: float
    """Of all the beams: by how much more the worst component of d errs than the best."""
    dips_per_spectrum: float
    ambiguities: tuple[str, ...]
    orientation_error_deg: float
    """Root mean square, from the 40 clearest reflections on a known instrument."""
    strain_error: float
    """The largest standard deviation of a component."""
    tilt_sensitivity: tuple[float, float]
    """Relative error of d, across the axis and along it, per radian of error in the tilt."""
    next_angles: tuple[tuple[float, float], ...]
    """The angles to add, in order, each with the orientation error that it would leave."""
    motion: str = ""
    """In a line. With lifts, the figures are for the place on the axis that is seen least."""
    limits: tuple[str, ...] = ()
    """What the motion will cost the map."""


def plan_scan(
    phase: Phase,
    band: tuple[float, float],
    angles_deg: Sequence[float],
    tilt_deg: float = BEST_TILT_DEG,
    dip_error: float = DEFAULT_DIP_ERROR,
    next_angles: int = 0,
    lifts_mm: Sequence[float] = (),
    field_mm: float | None = None,
    continuous: bool = False,
) -> Plan:
    """Judge a scan of randomly oriented grains.

    Args:
        phase: The sample's phase.
        band: The shortest and the longest wavelength, in Å.
        angles_deg: [n] the rotation angles, in degrees.
        tilt_deg: By how many degrees the axis leans toward the beam.
        dip_error: How well a dip will be located, in Å.
        next_angles: How many further angles to propose.
        lifts_mm: [n] for each angle, the height in mm of a stage under the goniometer.
        field_mm: The height of the detector in mm, which lifts need.
        continuous: Whether the motors run through those angles without stopping, in the same time.

    Example:
        >>> iron = braggdip.load_phase("Fe-alpha")
        >>> braggdip.plan_scan(iron, (1.2, 4.4), range(0, 360, 30)).ambiguities
        ()
        >>> braggdip.plan_scan(iron, (1.2, 4.4), range(0, 360, 30), tilt_deg=0).ambiguities
        ('The beams lie in one plane. Each grain fits as well turned by 180° ...',)
    """
    if not (0 < band[0] < band[1] and dip_error > 0 and len(angles_deg)):
        raise InputError(
            "plan", "the band, angles or dip error make no sense", "Give positive values"
        )
    course = Course.of(np.asarray(angles_deg, float), tilt_deg, lifts_mm, field_mm, continuous)
    angles, poses, _ = course.motion
    seen = course.seen | ~course.seen.any()
    beams, grains = beams_in_sample(poses[seen]), precision.typical_grains(phase)
    candidates = beams_in_sample(tilted_turntable(_CANDIDATE_ANGLES, tilt_deg))
    error, more = dip_error * course.blur, next_angles * (not continuous)
    plan = _plan(grains, band, angles[seen], tilt_deg, beams, candidates, error, more)
    limits = plan.limits + (_GAP,) * (not course.seen.any())
    return replace(plan, angles_deg=angles, motion=course.motion.in_words(), limits=limits)


def continue_scan(result: Result, next_angles: int = 5) -> Plan:
    """Judge a partial scan from its result, and propose the angles that help its grains most.

    Args:
        result: Of the angles so far.
        next_angles: How many to propose.

    Example:
        >>> plan = braggdip.continue_scan(result, next_angles=3)
        >>> angles_deg, errors_deg = zip(*plan.next_angles)
        >>> errors_deg[2] < errors_deg[0] < plan.orientation_error_deg
        True
    """
    if not result.phases:
        raise InputError(result.scan, "its phase is not known", "Process it with --phase")
    angles, beams = result.spectra.rotation_angle, result.spectra.beam
    edges = result.patterns.wavelength_edges
    band = max(float(edges[0]), 0.1), float(edges[-1])
    grains = [(grain.phase, grain.ub_matrix) for grain in result.grains[:_MOST_GRAINS]]
    known, wanted = rotation_terms(angles), rotation_terms(_CANDIDATE_ANGLES)
    if np.linalg.matrix_rank(known) < 3:
        tilt = np.nan_to_num(result.quality.used_tilt, nan=BEST_TILT_DEG)
        return plan_scan(result.phases[0], band, angles.tolist(), tilt, next_angles=next_angles)
    candidates = wanted @ np.linalg.lstsq(known, beams)[0]
    error = float(np.median([grain.residual for grain in result.grains] or [DEFAULT_DIP_ERROR]))
    grains = grains or precision.typical_grains(result.phases[0])
    tilt, stored = result.quality.used_tilt, result.patterns.transmission
    # A grain has no pattern in the exposures that did not see it.
    seen = [np.isfinite(stored[one.region]).any(axis=1) for one in result.grains[:_MOST_GRAINS]]
    return _plan(
        grains,
        band,
        angles,
        tilt,
        beams,
        candidates,
        error,
        next_angles,
        np.transpose(seen or [[True]]),
    )


def _plan(
    grains: list[tuple[Phase, Array]],
    band: tuple[float, float],
    angles: Array,
    tilt_deg: float,
    beams: Array,
    candidates: Array,
    dip_error: float,
    next_angles: int,
    seen: Array | None = None,
) -> Plan:
    """`seen` [beam, grain] says which count for each. Default: all."""
    phase, rank = grains[0][0], len(visible_directions(beams))
    gained = precision.information(grains, beams, band, dip_error)
    known = gained.sum(axis=0, where=True if seen is None else seen[..., None, None])
    options = precision.information(
        grains, candidates[: None if next_angles else 0], band, dip_error
    )
    cutoffs = 2 * list_reflections(phase, *band).spacing
    triples = np.reshape(
        list(itertools.combinations(beams[spread_indices(len(beams), 61)], 3)), (-1, 3, 3)
    )
    solvable = rank > 1 and len(cutoffs) >= 3
    return Plan(
        phase=phase,
        band=band,
        tilt_deg=tilt_deg,
        angles_deg=angles,
        determinant=float(np.abs(np.linalg.det(triples)).max(initial=0)),
        condition_number=float(np.linalg.cond(beams)) if rank == 3 else np.inf,
        dips_per_spectrum=float(((np.minimum(cutoffs, band[1]) - band[0]) / cutoffs).sum()),
        ambiguities=_ambiguities(phase, beams, rank, len(cutoffs)),
        orientation_error_deg=float(precision.orientation_error(known)) if solvable else np.nan,
        strain_error=precision.strain_error(known) if solvable else np.nan,
        tilt_sensitivity=_tilt_sensitivity(tilt_deg),
        next_angles=tuple(
            precision.best_additions(known, options, _CANDIDATE_ANGLES, angles, next_angles)
        ),
        limits=(_ONE_SIDED,) * (rank > 1 and one_sided_axis(beams) is not None),
    )


def _tilt_sensitivity(tilt_deg: float) -> tuple[float, float]:
    """The beam is (cos χ cos φ, cos χ sin φ, sin χ) about the axis: d absorbs an error in χ."""
    tangent = abs(float(np.tan(np.radians(tilt_deg))))
    return tangent if tangent < 1e9 else np.inf, 1 / tangent if tangent else np.inf


def _ambiguities(phase: Phase, beams: Array, rank: int, reflections: int) -> tuple[str, ...]:
    notes = []
    if reflections < 3:
        notes.append("Too few reflections dip within the band. Use shorter wavelengths.")
    if rank == 1:
        notes.append("There is one beam direction, so only that can be found, not an orientation.")
    if rank == 2:
        notes.append(
            "The beams lie in one plane. Each grain fits as well turned by 180° about its normal, "
            "and an unknown lattice cannot be found."
        )
    cosines = np.abs(beams[spread_indices(len(beams), 61)] @ beams.T)
    is_square = np.minimum(cosines, np.sqrt((1 - cosines**2).clip(0))) < _RIGHT_ANGLE_ERROR
    if rank > 1 and is_square.all(axis=1).any():
        notes.append(
            "One beam is at right angles to all the others, so each grain fits as well turned by "
            "180° about it. Change an angle by 10° or more."
        )
    if settings := len(symmetry_of(phase).twin_laws):
        means = "the depths of the dips must" if phase.sites else "without its atoms nothing can"
        notes.append(
            f"The lattice has more symmetry than the crystal: {means} choose among "
            f"{settings + 1} settings."
        )
    return tuple(notes)
