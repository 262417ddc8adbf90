"""Prefect flows, and the Block that describes a beamline to them."""

from typing import TYPE_CHECKING

from braggdip._helpers.lazy import lazy_names
from braggdip.facility.prefect_defaults import prepare_for_prefect

prepare_for_prefect()

from braggdip.facility.beamline import Beamline as Beamline  # noqa: E402

if TYPE_CHECKING:
    from braggdip.flows.batch import process_batch as process_batch
    from braggdip.flows.batch import reprocess as reprocess
    from braggdip.flows.calibration import calibrate as calibrate
    from braggdip.flows.follow import follow_scan as follow_scan
    from braggdip.flows.scan import process_scan as process_scan
    from braggdip.flows.spectrum import index_spectrum as index_spectrum

_MODULES = {
    "calibrate": "calibration",
    "follow_scan": "follow",
    "index_spectrum": "spectrum",
    "process_batch": "batch",
    "process_scan": "scan",
    "reprocess": "batch",
}
__all__ = ["Beamline", *_MODULES]
__getattr__ = lazy_names(__name__, _MODULES)
