"""Find a sample's lattice from its clearest grains."""

from braggdip.crystal.reflections import list_reflections
from braggdip.fitting.lattice.bravais import Lattice, find_lattices
from braggdip.fitting.overview import Overview
from braggdip.fitting.sinusoids.unguided import trace_unguided
from braggdip.model.dips import DipShape
from braggdip.model.grain import Verdict
from braggdip.propose.identify import identify
from braggdip.propose.whitening import may_hold_sinusoids, whiten
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.refine.fit import fit
from braggdip.refine.profiles import Free
from braggdip.schemas import Settings
from braggdip.select.rules import Criteria, judge

_PROBES_PER_APERTURE = 3  # the brightest place may be a twin or a boundary
_CONVINCING_COMPLETENESS = 0.9  # which the common cell of two twins does not reach
_MIN_ERROR = 3e-4  # relative: no dip has exactly the model's centre


def find_lattice(overview: Overview, settings: Settings) -> list[Lattice]:
    """Rank the lattices of the probe whose best lattice predicts its own pattern most fully."""
    best: list[Lattice] = []
    best_merit = 0.0
    if overview.instrument.sampling.rank < 3:
        return best
    criteria = Criteria.of(overview.reduction, settings)
    for probe in filter(may_hold_sinusoids, overview.probes(_PROBES_PER_APERTURE)):
        model, flattened = trace_unguided(probe.flattened())
        if not model:
            continue
        blur = model.shape.blur(flattened.sampling.pulse)
        lattices = find_lattices(model.g, max(0.4 * blur, _MIN_ERROR))
        if not lattices:
            continue
        verdict = _put_to_the_test(flattened, lattices[0], model.shape, criteria)
        sigmas, completeness = verdict.significance, verdict.completeness
        # Twins together fit a larger cell, but leave much of it empty.
        merit = sigmas * completeness**2
        if sigmas >= criteria.significance and merit > best_merit:
            best, best_merit = lattices, merit
            if completeness > _CONVINCING_COMPLETENESS:
                break
    return best


def _put_to_the_test(
    flattened: FlattenedPattern, lattice: Lattice, shape: DipShape, criteria: Criteria
) -> Verdict:
    reflections = list_reflections(lattice.as_phase(), *flattened.sampling.axis.band)
    crystal, _ = identify(whiten(flattened), [reflections], shape, scale=1.0)
    return judge(fit(flattened, crystal, Free.LATTICE), criteria) if crystal else Verdict()
