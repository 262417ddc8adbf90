"""Validated settings and summaries, and the NXDL definition of the result file."""

from braggdip.schemas.settings import Settings
from braggdip.schemas.simulation import Simulation
from braggdip.schemas.summary import Summary

__all__ = ["Settings", "Simulation", "Summary"]
