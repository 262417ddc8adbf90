"""Grain orientation, lattice and strain from the Bragg dips of a neutron rotation scan.

The public interface is the names here and in `braggdip.flows`, `braggdip.plots`,
`braggdip.readers`, `braggdip.schemas` and `braggdip.tasks`, with its `methods`.
Every other module may change.
"""

from typing import TYPE_CHECKING, Any

from braggdip._helpers.display import Displayed
from braggdip._helpers.lazy import lazy_names
from braggdip.version import __version__ as __version__

if TYPE_CHECKING:
    from braggdip._helpers.errors import InputError as InputError
    from braggdip.api import calibrate as calibrate
    from braggdip.api import process as process
    from braggdip.crystal.beams import orient_from_beams as orient_from_beams
    from braggdip.crystal.loading import load_phase as load_phase
    from braggdip.crystal.phase import Phase as Phase
    from braggdip.fitting.indexing.vectors import index_vectors as index_vectors
    from braggdip.fitting.lattice.bravais import find_lattices as find_lattices
    from braggdip.fitting.sinusoids.fit import fit_sinusoid as fit_sinusoid
    from braggdip.fitting.spectra.matching import index_profile as index_profile
    from braggdip.fitting.spectra.picking import pick_dips as pick_dips
    from braggdip.fitting.spectra.voting import index_spectrum as index_spectrum
    from braggdip.planning.plan import continue_scan as continue_scan
    from braggdip.planning.plan import plan_scan as plan_scan
    from braggdip.results.comparison import compare as compare
    from braggdip.results.exports import export as export
    from braggdip.results.load import load_result as load_result
    from braggdip.results.model import Grain as Grain
    from braggdip.results.model import Result as Result
    from braggdip.results.report.page import write_report as write_report
    from braggdip.schemas import Settings as Settings
    from braggdip.schemas import Simulation as Simulation
    from braggdip.simulation.write import simulate as simulate

_MODULES = {
    "Grain": "results.model",
    "InputError": "_helpers.errors",
    "Phase": "crystal.phase",
    "Result": "results.model",
    "Settings": "schemas",
    "Simulation": "schemas",
    "calibrate": "api",
    "compare": "results.comparison",
    "continue_scan": "planning.plan",
    "export": "results.exports",
    "find_lattices": "fitting.lattice.bravais",
    "fit_sinusoid": "fitting.sinusoids.fit",
    "index_profile": "fitting.spectra.matching",
    "index_spectrum": "fitting.spectra.voting",
    "index_vectors": "fitting.indexing.vectors",
    "load_phase": "crystal.loading",
    "load_result": "results.load",
    "orient_from_beams": "crystal.beams",
    "pick_dips": "fitting.spectra.picking",
    "plan_scan": "planning.plan",
    "process": "api",
    "simulate": "simulation.write",
    "write_report": "results.report.page",
}
__all__ = list(_MODULES)
__getattr__ = lazy_names(__name__, _MODULES)


def _html_of(shown: Any) -> str:
    from braggdip.results.report.notebook import html_of

    return html_of(shown)


Displayed.html_of = _html_of
