"""What the flows' common parameters amount to."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, cast

from prefect import get_client
from prefect.client.schemas.objects import FlowRun
from prefect.exceptions import ObjectNotFound
from pydantic import ValidationError

from braggdip._helpers.errors import InputError
from braggdip.configuration import Configuration, configure
from braggdip.facility.beamline import Beamline
from braggdip.facility.events import BEAMLINE_TAG, NO_PATH, path_meant
from braggdip.flows.confinement import check_confined, confined
from braggdip.schemas import Settings
from braggdip.tasks.labels import current_run

if TYPE_CHECKING:
    from braggdip.tasks.announce import Announcer

Whole = Literal["batch", "sweep"]
# No flow or task may name this: each is pickled with its globals, and a ContextVar cannot be.
_whole = ContextVar[Whole | None]("whole", default=None)


@dataclass(frozen=True)
class Request:
    configuration: Configuration
    beamline: Beamline | None
    name: str | None  # the beamline's
    file: Path | None = None  # of settings

    @classmethod
    def of(
        cls,
        settings: Settings | None,
        file: Path | None,
        beamline: str | None,
        run: FlowRun | None = None,
    ) -> "Request":
        """Parameters beat the settings file, which beats the beamline's Block.

        A deployment's run reads with the service's rights, so it names no file beyond the Block's
        folders. A program that calls a flow has its own.
        """
        if not beamline:
            return cls(configure(settings, file), None, None, file and file.absolute())
        block = load_beamline(beamline)
        usual = configuration_of(block, beamline)
        base = replace(usual, usual=usual)
        if not (run or current_run()).deployment_id:
            return cls(configure(settings, file, base), block, beamline, file and file.absolute())
        folders = [*block.data_folders, block.results_folder]
        file = file and confined(file, folders)
        configuration = configure(settings, file, base, folders[0])
        check_confined(configuration.settings, usual.settings, folders)
        return cls(configuration, block, beamline, file)

    def into(self, results: Path, is_sweep: bool = False) -> "Request":
        """For a results folder, whose scans keep what any run but a sweep gives them."""
        from braggdip.facility.archive.ledger import Ledger

        if is_sweep or part_of() == "sweep":
            usual = None
        else:
            usual = self.configuration.usual or Ledger(results).usual()
        return replace(self, configuration=replace(self.configuration, usual=usual))

    def scan(self, path: Path) -> Path:
        if path == Path(NO_PATH):
            raise InputError("The event", "it names no scan", "Put a `path` in its payload")
        path = path_meant(path)
        return confined(path, self.beamline.data_folders) if self.beamline else path.absolute()

    def output(self, path: Path | None) -> Path:
        if self.beamline:
            return confined(path or Path(), [self.beamline.results_folder])
        if path is None:
            raise InputError("results", "no place for the result was given", "Give out or results")
        return path.absolute()

    def announcer(self, results: Path | None = None) -> "Announcer":
        from braggdip.io.checksums import digest
        from braggdip.results.report.markdown import Links
        from braggdip.tasks.announce import Announcer

        block = self.beamline
        links = Links(block.results_folder, block.results_url) if block else Links()
        is_main = block is not None and results == block.results_folder
        key = f"braggdip-scans-{self.name if is_main else digest(results)[:8]}"
        return Announcer(self.name, results, key, self.configuration, links, bool(part_of()))


def configuration_of(block: Beamline, name: str) -> Configuration:
    given = block.settings.model_dump(exclude_defaults=True)
    return Configuration().overridden(given, f"Beamline block {name}", block.data_folders[0])


def beamline_of(given: str | None, run: FlowRun | None = None) -> str | None:
    """Without one, a deployment's run has its deployment's: the UI's dialogs store a blank."""
    deployment_id = (run or current_run()).deployment_id
    if given or not deployment_id:
        return given
    with get_client(sync_client=True) as client:
        deployment = client.read_deployment(deployment_id)
    tags = (tag for tag in deployment.tags if tag.startswith(BEAMLINE_TAG))
    return (
        deployment.parameters.get("beamline") or next(tags, "").removeprefix(BEAMLINE_TAG) or None
    )


@contextmanager
def as_part_of(whole: Whole) -> Iterator[None]:
    token = _whole.set(whole)
    try:
        yield
    finally:
        _whole.reset(token)


def part_of() -> Whole | None:
    return _whole.get()


def load_beamline(name: str) -> Beamline:
    try:
        return cast(Beamline, Beamline.load(name))
    except RuntimeError as error:
        if not isinstance(error.__cause__, ValidationError):
            raise
        raise invalid_block(name, error.__cause__) from error
    except (ValueError, ObjectNotFound) as error:
        raise InputError(
            name, "there is no valid Beamline block of this name", "Create or correct it in the UI"
        ) from error


def invalid_block(name: str, error: ValidationError) -> InputError:
    first = error.errors()[0]
    cause = f"its {'.'.join(map(str, first['loc'])) or 'content'} is not valid ({first['msg']})"
    return InputError(f"Beamline block {name}", cause, "Correct it in the UI")
