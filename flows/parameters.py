"""The flows' parameters, with the titles that a run's form shows for them."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, create_model
from pydantic.fields import FieldInfo

from braggdip.schemas import Settings
from braggdip.schemas.forms import form
from braggdip.schemas.settings import FIRST_IN_FORMS


def titled(title: str) -> Any:
    """Prefect replaces a field's own title with the parameter's name."""
    return Field(json_schema_extra={"title": title})


def _optional(field: FieldInfo) -> Any:
    kind = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    shown = {name: getattr(field, name) for name in ("title", "description", "examples")}
    return kind | None, Field(default=None, **shown)  # type: ignore[operator]


def _without_blanks(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    return {name: value for name, value in given.items() if value is not None}


# A form sends every field, so each needs a value that stands for leaving it alone.
_SettingsForm = create_model(
    "RunSettings",
    __doc__="Whatever is not set here comes from the settings file or the beamline.",
    __config__=ConfigDict(extra="forbid", title="set", json_schema_extra=form(*FIRST_IN_FORMS)),
    **{name: _optional(field) for name, field in Settings.model_fields.items()},
)

Scan = Annotated[Path, titled("Scan")]
Out = Annotated[Path | None, titled("Result file")]
Results = Annotated[Path | None, titled("Results folder")]
RunSettings = Annotated[
    Settings | None,
    BeforeValidator(_without_blanks, json_schema_input_type=_SettingsForm | None),
    titled("Settings"),
]
SettingsFile = Annotated[Path | None, titled("Settings file")]
BeamlineName = Annotated[str | None, titled("Beamline")]
DryRun = Annotated[bool, titled("Dry run")]
