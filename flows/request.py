"""What the flows' common parameters amount to."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, cast

from prefect.exceptions import ObjectNotFound
from pydantic import ValidationError

from braggdip._helpers.errors import InputError
from braggdip.configuration import Configuration, configure
from braggdip.facility.events import NO_PATH
from braggdip.facility.prefect_defaults import set_prefect_defaults
from braggdip.flows.beamline import Beamline
from braggdip.schemas import Settings

if TYPE_CHECKING:
    from braggdip.tasks.announce import Announcer

set_prefect_defaults()

# No flow or task may name this: each is pickled with its globals, and a ContextVar cannot be.
_in_batch = ContextVar("in_batch", default=False)


@dataclass(frozen=True)
class Request:
    configuration: Configuration
    beamline: Beamline | None
    name: str | None  # the beamline's

    @classmethod
    def of(cls, settings: Settings | None, file: Path | None, beamline: str | None) -> "Request":
        """Parameters beat the settings file, which beats the beamline's Block."""
        block, base = load_beamline(beamline) if beamline else None, Configuration()
        if block:
            given = block.settings.model_dump(exclude_defaults=True)
            base = base.overridden(given, f"Beamline block {beamline}", block.data_folders[0])
        return cls(configure(settings, file, base), block, beamline)

    def scan(self, path: Path) -> Path:
        if path == Path(NO_PATH):
            raise InputError("The event", "it names no scan", "Put a `path` in its payload")
        return _confined(path, self.beamline.data_folders) if self.beamline else path.absolute()

    def output(self, path: Path | None) -> Path:
        if self.beamline:
            return _confined(path or Path(), [self.beamline.results_folder])
        if path is None:
            raise InputError("results", "no place for the result was given", "Give out or results")
        return path.absolute()

    def announcer(self, results: Path) -> "Announcer":
        from braggdip.io.checksums import digest
        from braggdip.tasks.announce import Announcer

        is_main = self.beamline is not None and results == self.beamline.results_folder
        key = f"braggdip-scans-{self.name if is_main else digest(results)[:8]}"
        return Announcer(self.name, results, key, self.configuration.settings)


@contextmanager
def as_part_of_batch() -> Iterator[None]:
    """Asking for one scan says that it is finished. A batch says no such thing, since its list may
    be older than a follower's claim."""
    token = _in_batch.set(True)
    try:
        yield
    finally:
        _in_batch.reset(token)


def is_of_batch() -> bool:
    return _in_batch.get()


def load_beamline(name: str) -> Beamline:
    try:
        return cast(Beamline, Beamline.load(name))
    except RuntimeError as error:
        if not isinstance(error.__cause__, ValidationError):
            raise
        first = error.__cause__.errors()[0]
        part = ".".join(map(str, first["loc"])) or "content"
        cause = f"its {part} is not valid ({first['msg']})"
        raise InputError(f"Beamline block {name}", cause, "Correct it in the UI") from error
    except (ValueError, ObjectNotFound) as error:
        raise InputError(
            name, "there is no valid Beamline block of this name", "Create or correct it in the UI"
        ) from error


def _confined(path: Path, folders: list[Path]) -> Path:
    """Anyone who can send an event can name a path, so links and `..` are followed first."""
    try:
        resolved = (folders[0] / path).resolve()
    except (ValueError, OSError, RuntimeError) as error:
        raise InputError(repr(str(path)), "not a valid path", "Correct it") from error
    for folder in folders:
        if resolved.is_relative_to(folder.resolve()):
            return folder / resolved.relative_to(folder.resolve())
    raise InputError(
        path,
        f"it is not under {' or '.join(map(str, folders))}",
        "Move it there, or change the folders in the Beamline block",
    )
