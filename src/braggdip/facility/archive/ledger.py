"""What became of each scan, kept beside the results so that a sweep need open no scan.

It is only a memo. Without it, every scan is checksummed once more and no result is made twice.
"""

import contextlib
import json
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import BaseModel

from braggdip._helpers.errors import BusyError
from braggdip._helpers.files import fingerprint, remove_partials, tree_of, unwritable, write_text
from braggdip.configuration import effective_settings
from braggdip.io.checksums import digest
from braggdip.results.replacing import LEDGER_FOLDER
from braggdip.schemas import Settings, Summary
from braggdip.version import __version__

UNSETTLED = ""  # the state of an outcome that the next sweep must not rely on


class Entry(BaseModel):
    summary: Summary
    last_result: Path | None  # kept through a failure, to compare the next result with
    others: list[Path]  # inputs outside the scan's own file or folder
    state: str
    time: datetime | None = None  # of the outcome. `entries` fills it in for those of 0.1.0
    announced: bool = True  # whether a failure's event has been sent
    result_state: str = ""  # which shows that the result's file is still the one that was read


class Ledger:
    """Whoever changes a scan's entry holds that scan's lock."""

    def __init__(self, results: Path, patience_seconds: float = -1) -> None:
        self.results, self._folder = results, results / LEDGER_FOLDER
        self._patience_seconds = patience_seconds  # with a lock; negative is without end

    def entry(self, scan: Path) -> Entry | None:
        return self._read(self._file(scan))

    def entries(self) -> list[Entry]:
        files = self._folder.glob("*.json")
        found = {file: entry for file in files if (entry := self._read(file))}
        for file, entry in found.items():
            entry.time = entry.time or _modified(file)
        return list(found.values())

    def knows(self, scan: Path) -> bool:
        return self._file(scan).exists()

    def settled(self, scan: Path, settings: Settings) -> Summary | None:
        """The last outcome, if neither the inputs nor the settings have changed since."""
        entry = self.entry(scan)
        if entry is None or entry.state != state_of(scan, entry.others, settings):
            return None
        return entry.summary if entry.result_state == _state_of_result(entry.summary) else None

    def record(self, summary: Summary, others: list[Path], state: str) -> Entry:
        before, result_state = self.entry(summary.scan), _state_of_result(summary)
        now = summary, others, state, result_state
        if before and (before.summary, before.others, before.state, before.result_state) == now:
            return before
        final = None if summary.provisional else summary.result
        entry = Entry(
            summary=summary,
            last_result=final or (before.last_result if before else None),
            others=others,
            state=state,
            result_state=result_state,
            time=_modified(summary.result) if summary.result else datetime.now(UTC),
            announced=summary.status != "failed",
        )
        self.save(entry)
        return entry

    def note_failure(self, failure: Summary, settings: Settings) -> Entry | None:
        """Its entry, or None if the scan has been given its result meanwhile."""
        entry, known = self.entry(failure.scan), self.settled(failure.scan, settings)
        if entry and entry.summary == failure:
            return entry
        return None if known and known.result else self.record(failure, [], UNSETTLED)

    def save(self, entry: Entry) -> None:
        file = self._file(entry.summary.scan)
        remove_partials(file)
        # pydantic's own JSON has no way to write a name that is not UTF-8.
        write_text(file, json.dumps(entry.model_dump(), default=str))

    @contextlib.contextmanager
    def lock(self, subject: str | Path) -> Iterator[None]:
        """The operating system's lock, which dies with the process that holds it."""
        lock = FileLock(self._folder / f"{digest(str(subject))[:32]}.lock", mode=0o666)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            lock.acquire(self._patience_seconds)
        except Timeout:
            raise BusyError(self.results, "another run is making this result", "Wait") from None
        except OSError as error:
            raise unwritable(self.results, error) from error
        try:
            yield
        finally:
            lock.release()

    def note_of(self, scan: Path, kind: str) -> Path:
        return self._folder / f"{digest(str(scan))[:32]}.{kind}"

    def _file(self, scan: Path) -> Path:
        return self.note_of(scan, "json")

    def _read(self, file: Path) -> Entry | None:
        """Its results are this folder's own, even if the folder is a copy."""
        try:
            entry = Entry.model_validate(json.loads(file.read_bytes()))
        except (OSError, ValueError):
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


def _state_of_result(summary: Summary) -> str:
    return digest(fingerprint([summary.result])[0][1:]) if summary.result else ""


def _modified(file: Path) -> datetime:
    return datetime.fromtimestamp(file.stat().st_mtime, UTC)
