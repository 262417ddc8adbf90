"""Find a sample's lattice from its clearest grains."""

from braggdip.crystal.reflections import list_reflections
from braggdip.fitting.dips.profiles import Free
from braggdip.fitting.fit import fit
from braggdip.fitting.indexing.identify import identify
from braggdip.fitting.lattice.bravais import Lattice, find_lattices
from braggdip.fitting.sinusoids.unguided import trace_unguided
from braggdip.fitting.sinusoids.whitening import may_hold_sinusoids, whiten
from braggdip.model.dips import DipShape
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.schemas import Settings
from braggdip.search.overview import Overview

_PROBES_PER_APERTURE = 3  # the brightest place may be a twin or a boundary
_CONVINCING_COMPLETENESS = 0.9  # which the common cell of two twins does not reach
_MIN_ERROR = 3e-4  # relative: no dip has exactly the model's centre


def find_lattice(overview: Overview, settings: Settings) -> list[Lattice]:
    """Ranked lattices from the probe whose best lattice predicts its own pattern most fully."""
    best: list[Lattice] = []
    best_merit = 0.0
    if overview.instrument.sampling.rank < 3:
        return best
    for probe in filter(may_hold_sinusoids, overview.probes(_PROBES_PER_APERTURE)):
        model, flattened = trace_unguided(probe.flattened())
        if not model:
            continue
        blur = model.shape.blur(flattened.sampling.pulse)
        lattices = find_lattices(model.g, max(0.4 * blur, _MIN_ERROR))
        if not lattices:
            continue
        sigmas, completeness = _put_to_the_test(flattened, lattices[0], model.shape)
        # Twins together fit a larger cell, but leave much of it empty.
        merit = sigmas * completeness**2
        if sigmas >= settings.min_significance and merit > best_merit:
            best, best_merit = lattices, merit
            if completeness > _CONVINCING_COMPLETENESS:
                break
    return best


def _put_to_the_test(
    flattened: FlattenedPattern, lattice: Lattice, shape: DipShape
) -> tuple[float, float]:
    reflections = list_reflections(lattice.as_phase(), *flattened.sampling.axis.band)
    crystal, sigmas = identify(whiten(flattened), [reflections], shape, scale=1.0)
    if not crystal:
        return 0.0, 0.0
    return sigmas, fit(flattened, crystal, Free.LATTICE).located.completeness
