"""Say in plain words what was found, why not more, and what to beware of."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from braggdip._helpers.text import Remark, count_of, direction_label
from braggdip.pipeline.outputs import MappedGrains
from braggdip.pipeline.tables.alignment import cause_in_words, corrections
from braggdip.results.model import ReportedGrain
from braggdip.results.strain import STRAIN_COMPONENTS
from braggdip.schemas.settings import EVERY_PHASE

MUCH_UNEXPLAINED = 0.15  # of the dip signal: more than the model's own flaws leave
_MUCH_UNCLAIMED = 0.02  # of the volume: more than the outlines of simulated samples differ by
_SUSPECT_DILATION = 0.002  # more than stress gives in all directions at once
_SUSPECT_WANDER = 0.08  # simulated scans give 0.03 when right, and over 0.13 when mirrored
_SEVERAL_SINUSOIDS = 3  # one or two may be chance
_CROWDED = 30  # grains: up to so many, three simulated angles gave no false one
_LOPSIDED = 3.0  # the error about the worst axis over that about the next


def verdict_of(findings: MappedGrains, grains: Sequence[ReportedGrain]) -> str:
    if not grains:
        return _why_no_grain(findings)
    counts = [(sum(grain.phase == phase for grain in grains), phase) for phase in findings.phases]
    found = " and ".join(f"{count_of(n, 'grain')} of {phase.name}" for n, phase in counts if n)
    error = np.median([grain.orientation_errors for grain in grains])
    verdict = f"Found {found}, oriented to {'about ' if len(grains) > 1 else ''}{error:.1g}°."
    verdict += _weak_rotation(grains)
    if not findings.scan.phases:
        verdict += f" No phase was given; the dips show {_best_lattice(findings)}."
    return verdict


def _weak_rotation(grains: Sequence[ReportedGrain]) -> str:
    """A turn about the beam moves no dip, so a short arc knows it far worse than the others."""
    shares = [grain.orientation_covariance / grain.orientation_errors**2 for grain in grains]
    variances, axes = np.linalg.eigh(np.mean(shares, axis=0))
    if variances[2] < _LOPSIDED**2 * variances[1]:
        return ""
    axis = axes[:, 2] * np.sign(axes[np.abs(axes[:, 2]).argmax(), 2])
    others = np.median([grain.orientation_errors for grain in grains]) * np.sqrt(variances[1])
    return (
        f" That is the turn about {direction_label(axis, 2)} in the sample; "
        f"turns across it are known to {others:.1g}°."
    )


def _best_lattice(findings: MappedGrains) -> str:
    lattice = findings.lattices[0]
    edges = ", ".join(dict.fromkeys(f"{edge:.4f}" for edge in lattice.cell[:3]))
    matches = f", like {' or '.join(lattice.matches)}" if lattice.matches else ""
    return f"a {lattice.bravais} lattice of {edges} Å{matches}"


def _of_one_direction(findings: MappedGrains) -> str:
    one_angle = not np.ptp(findings.instrument.angles_deg)
    why = "The scan has one angle" if one_angle else "The axis lies along the beam"
    limit = f"{why}, so only a beam direction can be had, not an orientation."
    found, matches = findings.profiles, findings.matches
    if not findings.scan.phases:
        return f"No grain. {limit} Give --phase to find it."
    if len(matches) > 1:
        middle = "" if found else f" In one of them: {matches[len(matches) // 2].verdict}"
        return (
            f"Found the beam's direction in {len(found)} of {len(matches)} regions.{middle} {limit}"
        )
    if not found:
        return f"{matches[0].verdict} {limit}"
    direction = f"{direction_label(found[0].direction)} ± {found[0].error_deg:.2g}°"
    return f"The beam is along {direction}. {matches[0].verdict} {limit}"


def _why_no_grain(findings: MappedGrains) -> str:
    sampling, phases = findings.instrument.sampling, findings.scan.phases
    if sampling.rank == 1 and (findings.matches or not phases):
        return _of_one_direction(findings)
    if not phases and len(sampling.spaced) < 4:
        return "No grain. A lattice cannot be found from so few angles. Give --phase."
    if not phases and sampling.rank == 2:
        return (
            "No grain. With the axis across the beam a sinusoid does not show how far its g vector "
            "lies along the axis, so a lattice cannot be found from the dips. "
            "Give --phase, or incline the axis by about 35°."
        )
    names = " or ".join(phase.name for phase in phases)
    if findings.cause:
        cause = cause_in_words(findings.cause, findings.instrument)
        is_scale = findings.cause.quantity == "scale" and findings.lattices
        lattice = f" The dips fit {_best_lattice(findings)}." if is_scale else ""
        return f"No grain of {names}. The likeliest cause is {cause}.{lattice}"
    if findings.lattices and phases:
        return (
            f"No grain of {names}, but the dips fit {_best_lattice(findings)}. "
            "The likeliest cause is the phase."
        )
    curves = max((len(region.sinusoids) for region in findings.regions), default=0)
    if curves >= _SEVERAL_SINUSOIDS and phases:
        return (
            f"No grain. The dips trace {curves} sinusoids, but no tilt, time offset or flight path "
            f"makes them fit {names}. The likeliest cause is the phase."
        )
    if curves >= _SEVERAL_SINUSOIDS:
        return (
            f"No grain. The dips trace {curves} sinusoids, but those fit no lattice. The likeliest "
            "cause is the instrument, which the dips can correct only if you give --phase."
        )
    if sampling.is_short and phases:
        is_pair = len(sampling.spaced) == 2
        pairing = " Two angles may not tell which dips belong together." * is_pair
        return (
            f"No grain of {names}. The phase may be another, the sample a powder, or the counts "
            f"too few for so short a scan.{pairing} Six well spaced angles would tell."
        )
    return (
        "No grain. No dip moves with the angle: the sample may be a powder or too finely grained, "
        "or there may be too few counts."
    )


def notes_of(findings: MappedGrains) -> tuple[str, ...]:
    notes = [text for text, is_routine in _remarks(findings) if is_routine]
    unchecked = sum(not findings.regions[n].is_borne_out for n in findings.region_of_grain)
    if unchecked and not findings.instrument.sampling.is_short:
        notes.append(
            f"The dips of {count_of(unchecked, 'grain')} are too faint to be indexed one sinusoid "
            "at a time, so that check was not possible."
        )
    return tuple(notes)


def _remarks(findings: MappedGrains) -> list[Remark]:
    return [*findings.reduction.remarks, *corrections(findings.survey, findings.instrument)]


def warnings_of(findings: MappedGrains, grains: Sequence[ReportedGrain]) -> tuple[str, ...]:
    instrument = findings.instrument
    warnings = [*findings.scan.warnings, *_disputes(findings)]
    warnings += [text for text, is_routine in _remarks(findings) if not is_routine]
    if undecided := sum(profile.ambiguous for profile in findings.profiles.values()):
        warnings.append(
            f"In {count_of(undecided, 'region')} the depths of the dips cannot decide between two "
            "beam directions. Both are given."
        )
    if len(findings.matches) == 1:  # tiles would each repeat them
        warnings += findings.matches[0].warnings
    if not grains:
        return tuple(warnings)
    if findings.settings.calibrated and not findings.is_calibrated:
        warnings.append(
            "Time zero has moved since the calibration, so the errors are those of an uncalibrated "
            "beamline. Calibrate it again."
        )
    if not instrument.tilt_sign_known and instrument.sampling.rank == 3:
        warnings.append(
            "The dips cannot show which way the axis leans, so each grain fits as well when turned "
            "by 180° about it, and both orientations are given. Give --tilt to settle that."
        )
    elif instrument.sampling.is_ambiguous:
        warnings.append(
            "The beam directions lie in one plane, as they do with the axis across the beam. Each "
            "grain then fits as well when turned by 180° about that plane's normal, and both "
            "orientations are given. The shear strains along that normal change sign between them, "
            "which their errors allow for. To tell them apart, turn widely about an inclined axis."
        )
    further = sum(
        len(one.alternatives) > instrument.sampling.is_ambiguous for one in findings.grains
    )
    if further and instrument.sampling.is_short:
        most = max(len(grain.ub_matrices) for grain in grains)
        warnings.append(
            f"For {count_of(further, 'grain')} these angles cannot decide among up to {most} "
            "orientations. All are given. A further angle, not 90° from the others, may settle it."
        )
    elif further:
        warnings.append(
            f"For {count_of(further, 'grain')} the depths of the dips cannot decide between two "
            "orientations. Both are given."
        )
    if len(instrument.sampling.spaced) == 2 and len(grains) > 1:
        warnings.append(
            "With two angles, one grain's first spectrum and another's second can pass for a grain "
            "now and then. A third angle makes that far rarer."
        )
    elif len(instrument.sampling.spaced) == 3 and len(grains) > _CROWDED:
        warnings.append(
            "With three angles and so many grains, the spectra of several can pass for a grain now "
            "and then. Add a fourth angle."
        )
    if findings.explained < 1 - MUCH_UNEXPLAINED:
        warnings.append(
            f"The grains explain only {findings.explained:.0%} of the dip signal. "
            "There may be another phase, a powder, or grains too small to find."
        )
    warnings += _unclaimed(findings)
    unplaced = sum(math.isnan(grain.position[0]) for grain in grains)
    if instrument.is_image and not instrument.pixels.in_mm:
        warnings.append("The pixel size is unknown, so there is no grain map. Give --pixel-size.")
    elif instrument.is_image and (unplaced or findings.shapes.wander > _SUSPECT_WANDER):
        which = f"For {count_of(unplaced, 'grain')} the" if unplaced else "The grains'"
        warnings.append(
            f"{which} shadows do not follow one place, so positions are in doubt. Check that the "
            "detector is centred on the axis, that the motor turns as recorded, and that the "
            "sample stays in view."
        )
    if incomplete := sum(grain.rotation_incomplete for grain in grains):
        warnings.append(
            f"For {count_of(incomplete, 'grain')} a part of the bend cannot be known. With the "
            "axis across the beam, turns about the other two axes are seen only in part."
        )
    if cut := sum(grain.leaves_view for grain in grains):
        warnings.append(
            f"{count_of(cut, 'grain')} left the field of view. Such a grain has no volume, and the "
            "error of its position is its width."
        )
    if findings.scan.phases:
        warnings += _strain_warnings(grains)
    names = {EVERY_PHASE, *(phase.name.lower() for phase in findings.phases)}
    if unused := [name for name in findings.settings.stiffness if name.lower() not in names]:
        warnings.append(
            f"The stiffness of {', '.join(unused)} was not used, since the phases are named "
            f"{', '.join(phase.name for phase in findings.phases)}."
        )
    return tuple(warnings)


def _unclaimed(findings: MappedGrains) -> list[str]:
    shapes, unclaimed = findings.shapes, findings.unclaimed
    if not unclaimed.share > _MUCH_UNCLAIMED:
        return []
    parts = ndimage.label(unclaimed.mask)[0]
    cells = np.argwhere(parts == np.bincount(parts[unclaimed.mask]).argmax())
    place = ", ".join(f"{mm:z.1f}" for mm in shapes.origin + shapes.voxel * cells.mean(axis=0))
    return [
        f"No grain claims {unclaimed.share:.0%} of the sample. The largest such part lies around "
        f"({place}) mm. It may hold small or deformed grains, another phase, powder or the holder."
    ]


def _disputes(findings: MappedGrains) -> list[str]:
    doubted = np.array([region.disputed for region in findings.regions])
    has_grain = findings.grain_of_region >= 0
    warnings = []
    if dropped := int((doubted & ~has_grain).sum()):
        warnings.append(
            f"In {count_of(dropped, 'region')} the sinusoids did not bear out the crystal that "
            "the search saw, so it was left out."
        )
    if changed := int((doubted & has_grain).sum()):
        warnings.append(
            f"In {count_of(changed, 'region')} the sinusoids gave a grain that the search did not "
            "see there. Such a grain has no place in the map."
        )
    return warnings


def _strain_warnings(grains: Sequence[ReportedGrain]) -> list[str]:
    warnings = []
    if unfixed := sum(bool(np.isnan(grain.strain).any()) for grain in grains):
        warnings.append(
            f"For {count_of(unfixed, 'grain')} the angles do not fix every component of the "
            "strain. Those components are NaN."
        )
    if any_open := [grain.strain_field_open for grain in grains if grain.strain_field_open.any()]:
        names = [name for name, at in STRAIN_COMPONENTS.items() if np.any(any_open, axis=0)[at]]
        warnings.append(
            f"Inside {count_of(len(any_open), 'grain')} the angles do not show how the strain's "
            f"{', '.join(names)} change along every direction. The map leaves that part out, and "
            "its errors allow for it."
        )
    dilation = float(np.median([np.trace(grain.strain) / 3 for grain in grains]))
    if abs(dilation) > _SUSPECT_DILATION:
        warnings.append(
            f"The cells are {abs(dilation):.2%} {'larger' if dilation > 0 else 'smaller'} than "
            "the phase's. That may be the flight path: calibrate the beamline to tell."
        )
    return warnings
