"""A beamline's settings as a Prefect Block. Prefect imports this at start-up, so it stays light."""

from pathlib import Path
from typing import Any, Self

from prefect.blocks.core import Block
from pydantic import Field, model_validator

from braggdip.facility.events import IDLE_SECONDS
from braggdip.schemas import Settings


class Beamline(Block):
    """Where a beamline's scans and results lie, and how its scans are analysed."""

    _block_type_name = "braggdip Beamline"
    _block_type_slug = "braggdip-beamline"

    data_folders: list[Path] = Field(
        min_length=1, description="Absolute paths. Only scans under these folders are processed."
    )
    results_folder: Path = Field(description="An absolute path. Results go only under this folder.")
    settings: Settings = Field(default_factory=Settings, description="Applied to every scan.")
    follow: bool = Field(
        default=False, description="Follow each folder or SWMR file that the watcher sees growing."
    )
    idle_seconds: float = Field(
        default=IDLE_SECONDS, ge=0, description="A followed scan is over after so long unchanged."
    )
    enough_precision_deg: float | None = Field(
        default=None, gt=0, description="It has enough angles once each grain is oriented so well."
    )
    enough_explained: float | None = Field(
        default=None, gt=0, le=1, description="And once this share of its dips is explained."
    )
    concurrency: int = Field(default=2, ge=1, description="Scans that a batch processes at once.")
    dask_address: str | None = Field(
        default=None, description="A Dask scheduler to run batches on, in place of local processes."
    )
    cluster_class: str | None = Field(
        default=None,
        description="Or a cluster to start for each batch, such as dask_jobqueue.SLURMCluster.",
    )
    cluster_kwargs: dict[str, Any] = Field(
        default_factory=dict,
        description="Its arguments, such as queue, cores, memory and walltime.",
    )

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.dask_address and self.cluster_class:
            raise ValueError("give dask_address or cluster_class, and not both")
        return self
