"""A beamline's settings as a Prefect Block. Prefect imports this at start-up, so it stays light."""

from pathlib import Path

from prefect.blocks.core import Block
from pydantic import Field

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
    concurrency: int = Field(default=2, ge=1, description="Scans that a batch processes at once.")
    dask_address: str | None = Field(
        default=None, description="A Dask scheduler to run batches on, in place of local processes."
    )
