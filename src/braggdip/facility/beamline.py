"""A beamline's settings as a Prefect Block.

Prefect imports this into all its own programs, so it stays light and changes no setting.
"""

from pathlib import Path
from typing import Any, Self, cast

from prefect.blocks.core import Block
from pydantic import ConfigDict, Field, model_validator

from braggdip.facility.events import IDLE_SECONDS
from braggdip.schemas import Settings
from braggdip.schemas.forms import form


def _as_form(schema: dict[str, Any], model: type[Block]) -> None:
    cast(Any, Block.model_config["json_schema_extra"])(schema, model)
    form()(schema)


class Beamline(Block):
    """Where a beamline's scans and results lie, and how its scans are analysed."""

    _block_type_name = "braggdip Beamline"
    _block_type_slug = "braggdip-beamline"
    model_config = ConfigDict(json_schema_extra=_as_form)

    data_folders: list[Path] = Field(
        title="Data folders",
        examples=["/data/scans"],
        min_length=1,
        description="Absolute paths. Only scans under these folders are processed.",
    )
    results_folder: Path = Field(
        title="Results folder",
        examples=["/data/results"],
        description="An absolute path. Results go only under this folder.",
    )
    settings: Settings = Field(
        title="Analysis settings", default_factory=Settings, description="Applied to every scan."
    )
    results_url: str | None = Field(
        title="Address of the results folder",
        examples=["https://data.example.org/results"],
        default=None,
        description="Where a browser finds that folder, for the links in artifacts.",
    )
    follow: bool = Field(
        title="Follow growing scans",
        default=False,
        description="Follow each folder or SWMR file that the watcher sees growing.",
    )
    idle_seconds: float = Field(
        title="Idle time (s)",
        examples=[600],
        default=IDLE_SECONDS,
        ge=0,
        description="A followed scan is over after so long unchanged.",
    )
    enough_precision_deg: float | None = Field(
        title="Enough precision (°)",
        examples=[0.01],
        default=None,
        gt=0,
        description="It has enough angles once each grain is oriented so well.",
    )
    enough_explained: float | None = Field(
        title="Enough explained (share)",
        examples=[0.9],
        default=None,
        gt=0,
        le=1,
        description="And once this share of its dips is explained.",
    )
    concurrency: int = Field(
        title="Scans at once",
        examples=[4],
        default=2,
        ge=1,
        description="Scans that a batch processes at once.",
    )
    dask_address: str | None = Field(
        title="Dask scheduler",
        examples=["tls://head:8786"],
        default=None,
        description="A Dask scheduler to run batches on, in place of local processes.",
    )
    cluster_class: str | None = Field(
        title="Cluster class",
        examples=["dask_jobqueue.SLURMCluster"],
        default=None,
        description="Or a Dask cluster to start for each batch.",
    )
    cluster_kwargs: dict[str, Any] = Field(
        title="Cluster arguments",
        examples=[{"queue": "spare", "cores": 2, "memory": "4GB"}],
        default_factory=dict,
        description="What that class is given.",
    )

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.dask_address and self.cluster_class:
            raise ValueError("give dask_address or cluster_class, and not both")
        return self
