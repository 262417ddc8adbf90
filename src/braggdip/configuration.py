"""Settings from a file and from flags, with the origin of each value."""

import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from braggdip._helpers.errors import InputError
from braggdip._helpers.text import closest, read_text
from braggdip.schemas import Settings

GIVEN_DIRECTLY = "flag or parameter"
# They change how a result is made, but none of its numbers.
_NO_EFFECT = {"threads", "cache_gb", "report"}
# Nobody gives all of these one by one.
_IN_EVERY_DUMP = {"calibrated", "cache_gb", "min_completeness", "spectra_times", "transpose"}
Model = TypeVar("Model", bound=BaseModel)


@dataclass(frozen=True)
class Configuration:
    settings: Settings = field(default_factory=Settings)
    origins: Mapping[str, str] = field(default_factory=dict)  # of the settings that were given
    # That of the results folder, for a run that may depart from it on purpose. A sweep does not.
    usual: "Configuration | None" = None

    def overridden(self, values: Mapping[str, Any], origin: str, folder: Path) -> "Configuration":
        """With these values on top. Relative paths among them start from `folder`."""
        given = validate(Settings, values, origin)
        changes = {name: _anchored(name, getattr(given, name), folder) for name in values}
        return replace(
            self,
            settings=self.settings.model_copy(update=changes),
            origins={**self.origins, **dict.fromkeys(changes, origin)},
        )

    @property
    def direct(self) -> Settings:
        """Only those that were given directly, for a flow that is told the rest by their source."""
        names = {name for name, origin in self.origins.items() if origin == GIVEN_DIRECTLY}
        return Settings(**self.settings.model_dump(include=names))

    @property
    def departures(self) -> dict[str, Any] | None:
        """The values that were given and are not the usual ones. None if none was given."""
        if (usual := self.usual) is None:
            return None
        given = {name for name, source in self.origins.items() if source != usual.origins.get(name)}
        ours, theirs = (
            one.settings.model_dump(mode="json", include=given - _NO_EFFECT)
            for one in (self, usual)
        )
        return {name: ours[name] for name in ours if ours[name] != theirs[name]} if ours else None


def configure(
    settings: Settings | None = None,
    file: Path | None = None,
    base: Configuration | None = None,
    folder: Path | None = None,
) -> Configuration:
    """The file's settings on top of `base`, and those given directly on top of both.

    Relative paths among the latter start from `folder`, by default the working directory.
    """
    configuration = base or Configuration()
    if file is not None:
        file = file.absolute()
        configuration = configuration.overridden(
            read_keys(file), f"settings file {file}", file.parent
        )
    given = given_in(settings) if settings else {}
    return configuration.overridden(given, GIVEN_DIRECTLY, folder or Path.cwd())


def given_in(settings: Settings) -> dict[str, Any]:
    """Prefect stores a model with all its defaults. Of such a dump, only the others count."""
    is_dump = settings.model_fields_set >= _IN_EVERY_DUMP
    return settings.model_dump(exclude_unset=True, exclude_none=True, exclude_defaults=is_dump)


def files_named_in(settings: Settings) -> list[Path]:
    """The files and folders that anchored settings point to."""
    cifs = [Path(phase) for phase in settings.phases if Path(phase).is_absolute()]
    return [*(value for value in vars(settings).values() if isinstance(value, Path)), *cifs]


def effective_settings(settings: Settings) -> dict[str, object]:
    return settings.model_dump(mode="json", exclude_defaults=True, exclude=_NO_EFFECT)


def _anchored(name: str, value: Any, folder: Path) -> Any:
    """Absolute paths, because workers run in a folder of their own."""
    if isinstance(value, Path):
        return folder / value.expanduser()
    if name == "phases":
        return [
            str(folder / phase)
            if phase.lower().endswith(".cif") or _is_file(folder / phase)
            else phase
            for phase in value
        ]
    return value


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def read_keys(path: Path) -> dict[str, Any]:
    """The keys and values of a TOML, YAML or JSON file."""
    import yaml

    text, suffix = read_text(path), path.suffix.lower()
    try:
        if suffix in (".yaml", ".yml"):
            table = yaml.safe_load(text)
        else:
            table = json.loads(text) if suffix == ".json" else tomllib.loads(text)
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        problem = " ".join(str(error).split())
        raise InputError(
            path, f"cannot be parsed ({problem})", "Correct it: it may be TOML, YAML or JSON"
        ) from error
    if not isinstance(table, dict | None):
        raise InputError(path, "it holds no keys and values", "Write one `key = value` per line")
    return {str(key).strip().lower(): value for key, value in (table or {}).items()}


def validate(model: type[Model], values: Mapping[str, Any], source: Path | str) -> Model:
    """The model, or one error that names the first bad key."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"][:1])
        if first["type"] == "extra_forbidden":
            guess = closest(key, model.model_fields)
            cure = f"Write '{guess}', if that was meant" if guess else "Remove it"
            raise InputError(source, f"'{key}' is not a setting", cure) from error
        cause = f"{key} = {first['input']!r} is not valid" if key else "the values conflict"
        raise InputError(source, cause, first["msg"].rstrip(".")) from error
