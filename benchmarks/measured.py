"""Hold the dip model of rotation scans against one measured spectrum of a crystal.

The spectrum is a CSV of wavelength in Å, transmission and error, under one line of headings.
"""

import argparse

import numpy as np

import braggdip
from braggdip.crystal.reflections import list_reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.fitting.spectra.contrast import Contrast, wavelength_above
from braggdip.instrument.sampling import Sampling
from braggdip.io.spectrum import Spectrum
from braggdip.model.dips import FWHM_PER_SIGMA
from braggdip.model.grain import Grain
from braggdip.reduction.baseline import Baseline, Baselines
from braggdip.reduction.pattern import Pattern
from braggdip.refine.comparison import with_real_weight
from braggdip.refine.fit import Fit, first_guesses, fit
from braggdip.refine.profiles import Free


def as_in_a_rotation_scan(spectrum, found):
    """The correlation, band and shape, from where dips are one width apart to the last one."""
    width = Contrast.of(spectrum, found.phase).width
    shortest = wavelength_above(1 / (3 * FWHM_PER_SIGMA * width), found.phase)
    part = spectrum.merged(shortest, width / 3)
    inside = part.usable & (part.axis.centres < 1.05 * found.wavelengths.max())
    values = np.nan_to_num(part.transmission)
    blocks, flux = (
        Baseline.of_counts(part.axis, ~part.usable),
        np.nan_to_num(values / part.variance),
    )
    baseline = blocks.smooth(values, flux)
    weight = np.where(inside, baseline * flux.clip(0), 0)
    sampling = Sampling(found.direction[None], part.axis)
    baselines = Baselines.of(
        part.axis, ~part.usable, width / np.median(part.axis.widths / part.axis.centres)
    )
    flattened = Pattern(
        sampling, *np.float32([[1 - values / baseline], [weight]]), baselines
    ).flattened()

    listed = list_reflections(found.phase, *part.axis.band)
    shape, pulse = first_guesses(flattened)
    best = Fit(
        flattened.with_pulse(pulse),
        Grain(listed, found.phase.reciprocal_basis / found.scale, shape),
    )
    for _ in range(3):
        fitted = fit(
            with_real_weight(best.pattern, best.grain), best.grain, Free.SHAPE | Free.PULSE
        )
        best = Fit(flattened.with_pulse(fitted.pattern.sampling.pulse), fitted.grain)
    measured, left = flattened.signal[0, inside], best.overlay.residual[0, inside]
    shares = (part.axis.widths / part.axis.centres)[inside]
    (ours, shared), (_, theirs) = np.cov(measured - left, measured, aweights=shares)
    return shared / np.sqrt(ours * theirs), part.axis.centres[inside][[0, -1]], best.grain.shape


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("phase")
    arguments = parser.parse_args()
    phase = braggdip.load_phase(arguments.phase)
    columns = np.loadtxt(arguments.file, delimiter=",", skiprows=1).T

    def indexed(rows):
        return braggdip.index_profile(*columns[:2, rows], phase, columns[2, rows])

    found = indexed(slice(None))
    print(
        f"{found.direction.round(4)} ± {found.error_deg:.3f}°, spread {found.mosaic_deg:.2f}°, "
        f"scale {found.scale:.4f}, correlation {found.correlation:.3f} against "
        f"{found.rival_correlation:.2f}, {found.significance:.1f} σ"
    )
    below = columns[0] < np.median(found.wavelengths)
    if all(halves := [indexed(below), indexed(~below)]):
        cosine = np.abs(symmetry_of(phase).rotations @ halves[0].direction @ halves[1].direction)
        print(
            f"Its two halves give directions {np.degrees(np.arccos(cosine.max())):.3f}° apart, "
            f"against a stated {np.hypot(halves[0].error_deg, halves[1].error_deg):.3f}°"
        )
    correlation, band, shape = as_in_a_rotation_scan(Spectrum.from_points(*columns), found)
    print(
        f"As in a rotation scan, {band[0]:.2f}–{band[1]:.2f} Å: correlation {correlation:.3f}, "
        f"with dips that saturate at {shape.ceiling:.2f}"
    )


if __name__ == "__main__":
    main()
