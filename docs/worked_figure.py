"""Draw evidence.png, the worked example of method.md."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import braggdip
from braggdip.instrument.goniometer import rotation_about
from braggdip.pipeline import stages
from braggdip.refine.fit import Fit
from braggdip.select.evidence import evidence_for

SCAN = braggdip.Simulation(phases=["Cu"], grains=1, pixels=1, counts=100, mosaic_deg=0.3, seed=1)
COLOURS = {"The crystal": "#1b6ca8", "Its twin, which is not there": "#d1495b"}
SHOWN = 30  # reflections, the clearest first


def candidates():
    with tempfile.TemporaryDirectory() as folder:
        braggdip.simulate(path := Path(folder, "scan.nxs"), SCAN)
        scan = stages.read_scan(path, braggdip.Settings(phases=SCAN.phases, cache_gb=0))
        (region,) = stages.find_regions(stages.reduce_scan(scan)).regions
    real, pattern = region.grain, region.pattern.flattened()
    twin = real.orientation @ rotation_about(np.ones(3), 60) @ real.phase.reciprocal_basis
    return Fit(pattern, real), Fit(pattern, replace(real, ub=twin))


def depths_by_reflection(fitted):
    """Measured over predicted, for a crystal that fills the region as the fit has it."""
    reflection, weight = fitted.overlay.dips.reflection, fitted.located.clarity**2
    total = np.bincount(reflection, weight)
    clearest = np.argsort(-total)[:SHOWN]
    seen = np.bincount(reflection, weight * fitted.located.amplitude)[clearest] / total[clearest]
    return np.sort(seen)[::-1]


if __name__ == "__main__":
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    spectrum, depths = figure.subplots(1, 2, width_ratios=[3, 2])
    real, ghost = candidates()
    wavelengths = real.pattern.sampling.axis.centres
    spectrum.plot(wavelengths, 1 - real.pattern.signal[0], color="0.65", lw=0.7)
    for (name, colour), fitted in zip(COLOURS.items(), (real, ghost), strict=True):
        drawn = fitted.pattern.signal - fitted.overlay.residual
        label = f"{name}: Z = {evidence_for(fitted).significance.item():.0f}".replace("-", "−")
        spectrum.plot(wavelengths, 1 - drawn[0], color=colour, lw=1.2)
        depths.plot(np.arange(SHOWN) + 1, depths_by_reflection(fitted), "o", c=colour, label=label)
    spectrum.set(xlim=(1.2, 2.7), xlabel="wavelength (Å)", ylabel="counts over their baseline")
    depths.axhline(0.5, color="0.4", ls=":")
    depths.set(xlabel="reflection, the deepest first", ylabel="measured over fitted depth")
    depths.legend(frameon=False)
    figure.savefig(Path(__file__).with_name("evidence.png"), dpi=100)
