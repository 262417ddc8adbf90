"""Where a result came from: enough to repeat its run."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict

from braggdip.schemas.settings import Settings


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class InputFile(_Record):
    path: Path
    sha256: str


class Value(_Record):
    value: str
    source: str


class StageRun(_Record):
    name: str
    date: str  # ISO 8601
    seconds: float | None  # unknown for the stage that writes the record
    task_run_id: str = ""


class Provenance(_Record):
    scan: Path
    identity: str  # a digest of the inputs' content, the settings and the software's version
    version: str
    settings: Settings
    values: dict[str, Value]  # each quantity that a flag, a settings file or the scan supplied
    inputs: list[InputFile]
    stages: list[StageRun]
    libraries: dict[str, str]
    flow_run_id: str = ""
