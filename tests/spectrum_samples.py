"""Seeded spectra of crystals and of things that are none, as a beamline might record them.

They are made block by block from Bragg's law, with three laws of extinction and a moderator's
pulse, so they share the structure factors with the analysis and nothing else.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from braggdip import Phase
from braggdip._helpers.arrays import unit
from braggdip.crystal.catalogue import BUILT_IN
from braggdip.crystal.reflections import list_reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.model.lattice import invert

from helpers import LAUE_CLASSES, laue_phase

STEP = 3e-4  # in the logarithm of the wavelength
FINE = np.exp(np.arange(np.log(0.55), np.log(7), STEP))
EXTINCTION = (lambda x: 1 / (1 + x), lambda x: np.exp(-x), lambda x: (1 + np.exp(-2 * x)) / 2)
PHASES = [*BUILT_IN.values(), *map(laue_phase, LAUE_CLASSES)]


@dataclass(frozen=True)
class Sample:
    phase: Phase  # as the analysis is told it
    wavelengths: np.ndarray
    transmission: np.ndarray
    errors: np.ndarray | None
    beam: np.ndarray | None = None  # in the crystal frame
    mosaic_deg: float = np.nan
    scale: float = np.nan


def crystal(seed, phase=None, mosaic_deg=None, beam=None):
    """The Laue classes in turn, with a spread of 0.1° to 1°."""
    rng = np.random.default_rng([seed, 1])
    phase = phase or laue_phase(list(LAUE_CLASSES)[seed % len(LAUE_CLASSES)])
    mosaic_deg = mosaic_deg or _log_uniform(rng, 0.1, 1)
    beam = unit(rng.normal(size=3) if beam is None else np.array(beam, float))
    transmission = _passed(rng, phase, mosaic_deg, beam)
    return replace(_recorded(rng, phase, transmission), beam=beam, mosaic_deg=mosaic_deg)


def pair(seed, phases=None):
    """Two crystals, one behind the other, and their beams. By default both are of one metal."""
    rng = np.random.default_rng([seed, 5])
    phases = phases or [BUILT_IN[rng.choice(["Cu", "Fe-alpha", "Al", "Mg", "Pb"])]] * 2
    beams = unit(rng.normal(size=(2, 3)))
    one, other = (
        _passed(rng, phase, _log_uniform(rng, 0.15, 0.6), beam)
        for phase, beam in zip(phases, beams, strict=True)
    )
    return _recorded(rng, phases[0], one * other), beams


def fibre(seed):
    """Grains that share an axis to within 1°, with the beam 2° to 10° off it."""
    rng = np.random.default_rng([seed, 6])
    phase, hkl = (BUILT_IN["Mg"], (0, 0, 1)) if seed % 2 else (BUILT_IN["Cu"], (1, 1, 1))
    axis = unit(phase.reciprocal_basis @ hkl)
    lean = Rotation.from_rotvec(rng.uniform(2, 10) * unit(np.cross(axis, (1, 0, 0))), degrees=True)
    beams = Rotation.from_rotvec(np.outer(rng.uniform(0, 2 * np.pi, 4000), axis)).apply(
        lean.apply(axis)
    )
    beams = unit(beams + rng.normal(0, np.radians(rng.uniform(0.3, 1)) / 2.355, beams.shape))
    normals, cutoffs, strengths = _planes(phase)
    removal = _removal(cutoffs * np.abs(beams @ normals.T), strengths)
    return _recorded(
        rng, phase, 1 / (1 + rng.uniform(0.3, 2) * removal / np.quantile(removal, 0.95))
    )


def _passed(rng, phase, mosaic_deg, beam):
    sigma = np.radians(mosaic_deg) / 2.355
    lean = np.linspace(-4, 4, 800)
    share = np.exp(-(lean**2) / 2) / np.exp(-(lean**2) / 2).sum()
    normals, cutoffs, strengths = _planes(phase)
    glancing = np.arcsin(np.abs(normals @ beam).clip(0, 1))
    seen = cutoffs * np.sin(glancing) > FINE[0]
    wavelengths = cutoffs[seen, None] * np.sin(glancing[seen, None] + sigma * lean)
    removal = [
        _removal(blocks, strength * share)
        for blocks, strength in zip(wavelengths, strengths[seen], strict=True)
    ]
    # From dips of a tenth to saturated ones, whatever the material.
    thickness = _log_uniform(rng, 0.3, 20) / np.sort(np.max(removal, axis=1))[-10]
    return EXTINCTION[rng.integers(3)](thickness * np.array(removal)).prod(axis=0)


def powder(seed):
    rng = np.random.default_rng([seed, 2])
    phase = PHASES[rng.integers(len(PHASES))]
    return _recorded(rng, phase, np.exp(-rng.uniform(0.2, 2.5) * powder_removal(phase)))


def powder_removal(phase):
    """On `FINE`, over its greatest."""
    _, cutoffs, strengths = _planes(phase)
    removal = FINE**2 * ((FINE[:, None] < cutoffs) @ (strengths / cutoffs))
    return removal / removal.max()


def textured(seed):
    """Fibres or a few components, 4° to 25° wide, in 100 to 3,000 grains."""
    rng = np.random.default_rng([seed, 3])
    phase, grains = PHASES[rng.integers(len(PHASES))], int(_log_uniform(rng, 100, 3000))
    beams = unit(rng.normal(size=(rng.integers(1, 5), 3)))
    beams = beams[rng.integers(len(beams), size=grains)]
    if rng.random() < 0.5:
        fibre = unit(phase.basis @ [(0, 0, 1), (1, 1, 0), (1, 1, 1)][rng.integers(3)])
        beams = Rotation.from_rotvec(np.outer(rng.uniform(0, 7, grains), fibre)).apply(beams)
    beams = unit(beams + rng.normal(0, np.radians(_log_uniform(rng, 4, 25)) / 2.355, beams.shape))
    normals, cutoffs, strengths = _planes(phase)
    removal = _removal(cutoffs * np.abs(beams @ normals.T), strengths)
    removal = ndimage.gaussian_filter1d(removal, _log_uniform(rng, 1e-3, 5e-3) / STEP)
    return _recorded(rng, phase, np.exp(-rng.uniform(0.3, 3) * removal / removal.max()))


def wrong_phase(seed):
    """Not one whose cell is the true one's to 2%, which would give the right direction."""
    rng = np.random.default_rng([seed, 4])
    while True:
        true, told = (PHASES[n] for n in rng.integers(len(PHASES), size=2))
        if not np.allclose(true.cell, told.cell, rtol=0.02):
            return replace(crystal(seed, true), phase=told, beam=None)


def dips_along(beam, phase, shortest):
    wavelengths = np.abs(
        invert(list_reflections(phase, shortest, 9.0).hkl @ phase.reciprocal_basis.T) @ beam
    )
    return wavelengths[wavelengths > shortest]


def degrees_between(found, true, phase):
    cosine = np.abs(symmetry_of(phase).rotations @ found @ true).max()
    return np.degrees(np.arccos(min(cosine, 1)))


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _planes(phase):
    listed = list_reflections(phase, float(FINE[0]), float(FINE[-1]))
    normals = unit(listed.hkl @ phase.reciprocal_basis.T)
    return normals, 2 * listed.spacing, listed.power * listed.spacing**2


def _removal(wavelengths, strengths):
    cells = np.rint(np.log(wavelengths.clip(0.1, 20) / FINE[0]) / STEP).clip(-1, len(FINE))
    areas = (strengths * wavelengths**2).ravel()
    return np.bincount(cells.astype(int).ravel() + 1, areas, len(FINE) + 2)[1:-1] / FINE


def _recorded(rng, phase, transmission):
    """Through a pulse, onto bins that may change their width, with counting noise."""
    fast, slow = _log_uniform(rng, 3e-4, 1.5e-3), _log_uniform(rng, 5e-4, 3e-3)
    delays = np.arange(200) * STEP
    pulse = np.convolve(delays**2 * np.exp(-delays / fast), np.exp(-delays / slow))[:200]
    pulse /= pulse.sum()
    scale = 1 + rng.uniform(-0.004, 0.004)
    blurred = np.convolve(np.pad(transmission, (199, 0), "edge"), pulse, "valid")
    blurred *= np.exp(-rng.uniform(0, 1) - rng.uniform(0, 0.4) * FINE)
    seen_at = FINE * scale * np.exp(STEP / 2 - pulse @ delays)

    shortest, longest = rng.uniform(0.6, 1.3), rng.uniform(4, 6.5)
    widths = np.full(20_000, _log_uniform(rng, 1.5e-3, 4e-3))
    if rng.random() < 0.5:
        widths *= rng.choice([0.1, 0.5, 1, 2], 200).repeat(100)
    edges = shortest + np.cumsum(widths)
    edges = edges[edges < longest]
    integral = np.cumsum(blurred * np.gradient(seen_at))
    mean = np.diff(np.interp(edges, seen_at, integral)) / np.diff(edges)
    centres = (edges[1:] + edges[:-1]) / 2
    flux = centres**-5 * np.exp(-((rng.uniform(2, 3.6) / centres) ** 2))
    flux = (flux / flux.max() + 0.05 / centres) * np.diff(edges) / 0.003
    flux *= _log_uniform(rng, 1e4, 1e6)
    counts = rng.poisson(mean * flux)
    errors = np.sqrt(counts) / flux if rng.random() < 0.5 else None
    return Sample(phase, centres, counts / flux, errors, scale=scale)
