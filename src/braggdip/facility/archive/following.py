"""Follow a scan to its end, and give it the result that processing it would give."""

from collections.abc import Callable
from pathlib import Path

from braggdip._helpers.errors import InputError, NotReadyError
from braggdip.configuration import Configuration
from braggdip.facility.archive.claim import Claim
from braggdip.facility.archive.follower import Follower, Listener
from braggdip.facility.archive.ledger import UNSETTLED, Ledger
from braggdip.facility.archive.once import ensure_result, summarise, write_to
from braggdip.pipeline.running import Runner
from braggdip.results.model import Result
from braggdip.schemas import Summary
from braggdip.schemas.progress import Goal, Progress

Ending = tuple[Summary, Result | None]
_PATIENCE_SECONDS = 2.0  # with a locked ledger, since someone is waiting


def follow_to(
    scan: Path,
    out: Path,
    configuration: Configuration,
    run: Runner,
    goal: Goal,
    idle_seconds: float,
    listener: Listener,
) -> Ending:
    """Each result replaces the one before, under a name that the user chose."""
    follower = Follower(scan, out, configuration, goal, run.without_tasks())
    follower.follow(idle_seconds, listener)
    return _finish(follower, lambda: write_to(scan, out, configuration, follower.recalling(run)))


def follow_in(
    scan: Path,
    results: Path,
    configuration: Configuration,
    run: Runner,
    goal: Goal,
    idle_seconds: float,
    listener: Listener,
) -> Ending:
    """In a results folder. Raises `BusyError` if another run follows the scan."""
    ledger, claim = Ledger(results), Claim(Ledger(results, _PATIENCE_SECONDS), scan)
    with claim.held():
        claim.stake(idle_seconds)
        configuration = ledger.configuration_of(scan, configuration)
        try:
            follower = Follower(scan, claim.provisional, configuration, goal, run.without_tasks())
            follower.follow(idle_seconds, _Recording(listener, ledger, configuration), claim.renew)
            final = follower.recalling(run)
            ending = _finish(follower, lambda: ensure_result(scan, results, configuration, final))
        except InputError:
            claim.give_up()
            raise
        claim.give_up()  # not if it is stopped or killed, since it will be resubmitted
    return ending


def _finish(follower: Follower, analyse: Callable[[], Ending]) -> Ending:
    """A file that its writer still holds open keeps its provisional result."""
    try:
        ending = analyse()
    except NotReadyError as error:
        if follower.latest is None:
            raise
        summary = summarise(follower.latest, follower.out)
        warnings = [*summary.warnings, f"The result stays provisional. {error}"]
        return summary.model_copy(update={"warnings": warnings}), follower.latest
    follower.forget()
    return ending


class _Recording:
    """Lists each provisional result in the ledger, where it never counts as settled."""

    def __init__(self, listener: Listener, ledger: Ledger, configuration: Configuration) -> None:
        self._listener, self._ledger, self._configuration = listener, ledger, configuration
        self.reached, self.waiting = listener.reached, listener.waiting

    def updated(self, progress: Progress, result: Result) -> None:
        with self._ledger.lock(progress.scan):
            summary = summarise(result, progress.result)
            self._ledger.record(summary, [], UNSETTLED, self._configuration)
        self._listener.updated(progress, result)
