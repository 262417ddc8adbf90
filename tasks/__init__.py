"""The stages of an analysis as Prefect tasks, for flows of a facility's own.

Each takes the output of the one before, which it does not change. Of those outputs, only
`ReducedScan.dip_power` and `ReducedScan.angles_deg` are public; `write_result` gives a `Result`.
"""

from typing import TYPE_CHECKING

from braggdip._helpers.lazy import lazy_names
from braggdip.facility.prefect_defaults import prepare_for_prefect

if TYPE_CHECKING:
    from braggdip.tasks.stages import align_instrument as align_instrument
    from braggdip.tasks.stages import find_regions as find_regions
    from braggdip.tasks.stages import fit_sinusoids as fit_sinusoids
    from braggdip.tasks.stages import index_grains as index_grains
    from braggdip.tasks.stages import map_grains as map_grains
    from braggdip.tasks.stages import place_regions as place_regions
    from braggdip.tasks.stages import read_scan as read_scan
    from braggdip.tasks.stages import reduce_scan as reduce_scan
    from braggdip.tasks.stages import write_result as write_result

__all__ = [
    "align_instrument",
    "find_regions",
    "fit_sinusoids",
    "index_grains",
    "map_grains",
    "place_regions",
    "read_scan",
    "reduce_scan",
    "write_result",
]
__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, "stages"))
prepare_for_prefect()
