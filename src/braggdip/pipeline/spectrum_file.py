"""Index the spectrum or the list of dips in a file, and say what came of it."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip._helpers.threads import threads_at_hand
from braggdip.configuration import Configuration
from braggdip.crystal.loading import load_phase
from braggdip.crystal.phase import Phase
from braggdip.fitting.spectra.judging import IndexedProfile
from braggdip.fitting.spectra.matching import match_spectrum
from braggdip.fitting.spectra.picking import pick_dips
from braggdip.fitting.spectra.voting import BeamDirection, index_spectrum
from braggdip.io.spectrum import Spectrum
from braggdip.io.spectrum_files import RegionSpectra, read_spectra_or_dips
from braggdip.results.spectrum import IndexedFile


def index_file(path: Path, configuration: Configuration) -> IndexedFile:
    phases = [load_phase(name) for name in configuration.settings.phases]
    if not phases:
        raise InputError(path, "one spectrum cannot show an unknown lattice", "Give --phase")
    content, warnings = read_spectra_or_dips(path, configuration)
    with threads_at_hand(configuration.settings.threads):
        if isinstance(content, dict):
            found = _index_regions(path, content, phases)
        else:
            found = IndexedFile(path, _by_vote(content, phases))
    warnings += [doubt for phase in phases for doubt in phase.doubts]
    warnings += found.summary.get("warnings", [])
    return replace(found, summary=found.summary | {"warnings": warnings})


def _index_regions(path: Path, spectra: RegionSpectra, phases: list[Phase]) -> IndexedFile:
    """Each by itself. The first that shows a crystal speaks for the file."""
    found = {name: _index(path, spectrum, phases) for name, spectrum in spectra.items()}
    leader = max(found, key=lambda name: bool(found[name].summary["beam_direction"]))
    if len(found) == 1:
        return found[leader]
    regions = [{"region": name} | one.summary for name, one in found.items()]
    summary = found[leader].summary | {"region": leader, "regions": regions}
    return replace(found[leader], summary=summary)


def _index(path: Path, content: Spectrum, phases: list[Phase]) -> IndexedFile:
    match = match_spectrum(content, phases)
    remarks = {
        "candidates": [
            _candidate(one, one.phase, one.significance, accepted) | _figures(one)
            for one, accepted in match.candidates
        ],
        "warnings": list(match.warnings),
    }
    if (crystal := match.crystal) is None:
        dips = pick_dips(content.axis.centres, content.transmission)
        summary = _not_indexed(dips, match.verdict) | remarks
    else:
        summary = _indexed(crystal, crystal.phase, match.verdict, _figures(crystal) | remarks)
    return IndexedFile(path, summary, content, match.crystals, match.doubtful)


def _candidate(
    beam: BeamDirection | IndexedProfile, phase: Phase, significance: float, accepted: bool
) -> dict[str, Any]:
    return {
        "beam_direction": beam.direction.tolist(),
        "phase": phase.name,
        "significance": significance,
        "accepted": accepted,
        "error_deg": beam.error_deg,
    }


def _figures(crystal: IndexedProfile) -> dict[str, Any]:
    return {
        "mosaic_deg": crystal.mosaic_deg,
        "wavelength_scale": crystal.scale,
        "wavelength_scale_error": crystal.scale_error,
        "correlation": crystal.correlation,
        "rival_direction": crystal.rival_direction.tolist(),
        "rival_correlation": crystal.rival_correlation,
        "ambiguous": crystal.ambiguous,
        "significance": crystal.significance,
    }


def _by_vote(dips: Array, phases: list[Phase]) -> dict[str, Any]:
    found = [(beam, phase) for phase in phases if (beam := index_spectrum(dips, phase))]
    if not found:
        return _not_indexed(
            dips, f"No crystal: no one beam direction explains the {len(dips)} dips."
        )
    beam, phase = max(found, key=lambda pair: pair[0].log_odds)
    explained = beam.hkl.any(axis=1).sum()
    verdict = f"One crystal of {phase.name} explains {explained} of {len(beam.hkl)} dips."
    sigmas = math.sqrt(2 * beam.log_odds)  # at which a Gaussian falls by those odds
    return _indexed(beam, phase, verdict, {"candidates": [_candidate(beam, phase, sigmas, True)]})


def _indexed(
    beam: BeamDirection | IndexedProfile, phase: Phase, verdict: str, figures: dict[str, Any]
) -> dict[str, Any]:
    columns = beam.wavelengths.tolist(), beam.hkl.tolist(), beam.residuals.tolist()
    return {
        "beam_direction": beam.direction.tolist(),
        "verdict": verdict,
        "phase": phase.name,
        "error_deg": beam.error_deg,
        **figures,
        "dips": [
            _dip(wavelength, hkl, miss) if any(hkl) else _dip(wavelength)
            for wavelength, hkl, miss in zip(*columns, strict=True)
        ],
    }


def _not_indexed(dips: Array, verdict: str) -> dict[str, Any]:
    listed = list(map(_dip, dips.tolist()))
    return {"beam_direction": None, "verdict": verdict, "candidates": [], "dips": listed}


def _dip(
    wavelength: float, hkl: list[int] | None = None, residual: float | None = None
) -> dict[str, Any]:
    return {"wavelength": wavelength, "hkl": hkl, "residual": residual}
