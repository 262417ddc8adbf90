"""What a run returns: small enough to pass through Prefect."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field


class Summary(BaseModel):
    """The outcome of processing one scan."""

    model_config = ConfigDict(frozen=True)

    scan: Path
    result: Path
    grains: int = Field(description="How many grains were accepted.")
    verdict: str = Field(description="What was found or, if nothing, why.")
    warnings: list[str]
