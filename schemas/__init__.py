"""Validated settings and summaries, and the NXDL definition of the result file."""

from braggdip.schemas.calibration import Calibration
from braggdip.schemas.settings import Settings
from braggdip.schemas.simulation import Simulation
from braggdip.schemas.summary import BatchSummary, Summary

__all__ = ["BatchSummary", "Calibration", "Settings", "Simulation", "Summary"]
