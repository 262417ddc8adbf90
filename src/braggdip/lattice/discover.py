"""The stage that finds a sample's lattice from its clearest grains."""

from braggdip.crystal.reflections import list_reflections
from braggdip.dips.comparison import Detail
from braggdip.dips.profile import DipShape
from braggdip.indexing.identify import identify
from braggdip.indexing.refine import refine
from braggdip.lattice.bravais import Lattice, find_lattices
from braggdip.reduction.reduced import Reduction
from braggdip.regions.probes import Overview
from braggdip.schemas import Settings
from braggdip.sinusoids.evidence import weigh_evidence
from braggdip.sinusoids.unguided import unguided_model

_PROBES_PER_APERTURE = 3
_CONVINCING_COMPLETENESS = 0.9
_MIN_ERROR = 3e-4


def find_lattice(reduction: Reduction, settings: Settings) -> list[Lattice]:
    """Ranked lattices from the probe whose best lattice predicts its own pattern most fully."""
    best: list[Lattice] = []
    best_merit = 0.0
    if reduction.sampling.rank < 3:
        return best
    for detail in Overview(reduction, settings.threads).probes(_PROBES_PER_APERTURE):
        model = unguided_model(detail)
        if model is None:
            continue
        lattices = find_lattices(model.g, max(0.4 * model.shape.blur, _MIN_ERROR))
        if not lattices:
            continue
        sigmas, completeness = _put_to_the_test(detail, lattices[0], model.shape)
        # Twins together fit a larger cell, but leave much of it empty.
        merit = sigmas * completeness**2
        if sigmas >= settings.min_significance and merit > best_merit:
            best, best_merit = lattices, merit
            if completeness > _CONVINCING_COMPLETENESS:
                break
    return best


def _put_to_the_test(detail: Detail, lattice: Lattice, shape: DipShape) -> tuple[float, float]:
    reflections = list_reflections(lattice.as_phase(), *detail.sampling.axis.band)
    crystal, sigmas = identify(weigh_evidence(detail), [reflections], shape, dilation=1.0)
    return (sigmas, refine(detail, crystal).located.completeness) if crystal else (0.0, 0.0)
