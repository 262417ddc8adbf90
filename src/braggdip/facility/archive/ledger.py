"""What became of each scan, kept beside the results so that a sweep need open no scan.

Without it, every scan is checksummed once more, and no result is made twice. Only the settings
that single scans were given are then forgotten.
"""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import Timeout
from pydantic import BaseModel

from braggdip._helpers.errors import BusyError
from braggdip._helpers.files import fingerprint, tree_of, unwritable, write_text
from braggdip.configuration import Configuration, effective_settings
from braggdip.facility.archive.locks import locked
from braggdip.io.checksums import digest
from braggdip.results.listing import LEDGER_FOLDER
from braggdip.schemas import Settings, Summary
from braggdip.version import __version__

_EARLIER_RUN = "an earlier run of this scan"
_USUAL_SETTINGS = "usual.settings"
LISTED = "listed"  # the kind of note that has a digest of a scan's row in the overview
UNSETTLED = ""  # the state of an outcome that the next sweep must not rely on


class Entry(BaseModel):
    summary: Summary
    last_result: Path | None  # kept through a failure, to compare the next result with
    others: list[Path]  # inputs outside the scan's own file or folder
    state: str
    time: datetime  # of the outcome
    announced: bool = True  # whether a failure's event has been sent
    result_state: str = ""  # which shows that the result's file is still the one that was read
    version: str = ""  # with `settings`, to say why it is stale. Both are empty before 0.4.0
    settings: dict[str, Any] = {}
    own: dict[str, Any] = {}  # the settings that this scan was given on purpose, and keeps


class Ledger:
    """Whoever changes a scan's entry holds that scan's lock."""

    def __init__(self, results: Path, patience_seconds: float = -1) -> None:
        self.results, self._folder = results, results / LEDGER_FOLDER
        self._patience_seconds = patience_seconds  # with a lock; negative is without end

    def entry(self, scan: Path) -> Entry | None:
        return self._read(self._file(scan))

    def entries(self) -> list[Entry]:
        return list(filter(None, map(self._read, self._folder.glob("*.json"))))

    def knows(self, scan: Path) -> bool:
        return self._file(scan).exists()

    def forget(self, scan: Path) -> None:
        for kind in ("json", LISTED):
            self.note_of(scan, kind).unlink(missing_ok=True)

    def configuration_of(self, scan: Path, configuration: Configuration) -> Configuration:
        """With the scan's own settings, unless this run brings others."""
        entry = self.entry(scan)
        return _with_own(entry, configuration) if entry else configuration

    def usual(self) -> Configuration | None:
        """That of the last sweep, for a run that has no beamline to say what is usual here."""
        with contextlib.suppress(OSError, ValueError):
            stored = json.loads((self._folder / _USUAL_SETTINGS).read_bytes())
            return Configuration(Settings.model_validate(stored))
        return None

    def note_usual(self, settings: Settings) -> None:
        with self.lock(_USUAL_SETTINGS):
            text = json.dumps(effective_settings(settings))
            write_text(self._folder / _USUAL_SETTINGS, text, is_locked=True)

    def settled(self, scan: Path, configuration: Configuration) -> Summary | None:
        """The last outcome, if neither the inputs nor the settings have changed since."""
        if (entry := self.entry(scan)) is None:
            return None
        state = state_of(scan, entry.others, _with_own(entry, configuration).settings)
        return entry.summary if entry.state == state and is_intact(entry) else None

    def record(
        self, summary: Summary, others: list[Path], state: str, configuration: Configuration
    ) -> Entry:
        before, own = self.entry(summary.scan), configuration.departures
        now: dict[str, Any] = {
            "summary": summary,
            "others": others,
            "state": state,
            "result_state": _state_of_result(summary),
            "own": before.own if before and own is None else own or {},
        }
        if before and all(getattr(before, name) == value for name, value in now.items()):
            return before
        final = None if summary.provisional else summary.result
        entry = Entry(
            **now,
            last_result=final or (before.last_result if before else None),
            time=_modified(summary.result) if summary.result else datetime.now(UTC),
            announced=summary.status != "failed",
            version=__version__,
            settings=effective_settings(configuration.settings),
        )
        self.save(entry)
        return entry

    def note_own(self, scan: Path, configuration: Configuration) -> None:
        """For a run that asks for the very result that the scan has."""
        entry, own = self.entry(scan), configuration.departures
        if entry and own is not None and own != entry.own:
            self.save(entry.model_copy(update={"own": own}))

    def note_failure(self, failure: Summary, configuration: Configuration) -> Entry | None:
        """Its entry. None if the scan has a result that this failure says nothing about: one that
        was made meanwhile, or with other settings than this run tried."""
        entry, known = self.entry(failure.scan), self.settled(failure.scan, configuration)
        if entry and entry.summary == failure:
            return entry
        if entry and entry.summary.result and (known or configuration.departures):
            return None
        return self.record(failure, [], UNSETTLED, replace(configuration, usual=None))

    def save(self, entry: Entry) -> None:
        # pydantic's own JSON has no way to write a name that is not UTF-8.
        text = json.dumps(entry.model_dump(), default=str)
        write_text(self._file(entry.summary.scan), text, is_locked=True)

    @contextlib.contextmanager
    def lock(self, subject: str | Path) -> Iterator[None]:
        file = self.note_of(subject, "lock")
        with contextlib.ExitStack() as stack:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(file, subject, self._patience_seconds))
            except Timeout:
                cause = f"another run is making this result, and holds {file}"
                raise BusyError(self.results, cause, "Wait") from None
            except OSError as error:
                raise unwritable(self.results, error) from error
            yield

    def note_of(self, subject: str | Path, kind: str) -> Path:
        return self._folder / f"{digest(str(subject))[:32]}.{kind}"

    def read_note(self, subject: str | Path, kind: str) -> str | None:
        with contextlib.suppress(OSError):
            return os.fsdecode(self.note_of(subject, kind).read_bytes())
        return None

    def write_note(self, subject: str | Path, kind: str, text: str) -> None:
        """Without waiting for the disk, since the next sweep makes up for a lost one."""
        if text == self.read_note(subject, kind):
            return
        note = self.note_of(subject, kind)
        try:
            note.unlink(missing_ok=True)  # it may be another account's
            note.write_bytes(os.fsencode(text))
        except OSError as error:
            raise unwritable(self.results, error) from error

    def _file(self, scan: Path) -> Path:
        return self.note_of(scan, "json")

    def _read(self, file: Path) -> Entry | None:
        """Its results are this folder's own, even if the folder is a copy."""
        try:
            stored = dict(json.loads(file.read_bytes()))
            stored["time"] = stored.get("time") or _modified(file)  # 0.1.0 kept none
            entry = Entry.model_validate(stored)
        except (OSError, ValueError, TypeError):
            return None
        result, entry.last_result = (
            one and self.results / one.name for one in (entry.summary.result, entry.last_result)
        )
        entry.summary = entry.summary.model_copy(update={"result": result})
        return entry


def state_of(scan: Path, others: Iterable[Path], settings: Settings) -> str:
    """A digest that changes with the inputs, the settings or the software, from `stat` alone."""
    files = [file for path in (scan, *others) for file in tree_of(path)]
    return digest(__version__, effective_settings(settings), fingerprint(files))


def is_intact(entry: Entry) -> bool:
    """Whether its result, if any, is still the file that was recorded."""
    return entry.result_state == _state_of_result(entry.summary)


def _with_own(entry: Entry, configuration: Configuration) -> Configuration:
    if not entry.own or configuration.departures is not None:
        return configuration
    return replace(configuration.overridden(entry.own, _EARLIER_RUN, Path()), usual=None)


def _state_of_result(summary: Summary) -> str:
    return digest(fingerprint([summary.result])[0][1:]) if summary.result else ""


def _modified(file: Path) -> datetime:
    return datetime.fromtimestamp(file.stat().st_mtime, UTC)
