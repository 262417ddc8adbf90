"""Follow a growing scan: a provisional result after each new exposure, until none comes."""

import contextlib
import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Protocol

import numpy as np

from braggdip._helpers.errors import InputError, OutputError
from braggdip._helpers.files import fingerprint
from braggdip.configuration import Configuration, files_named_in
from braggdip.crystal.loading import load_phase
from braggdip.facility import events
from braggdip.instrument.sampling import ENOUGH_DIRECTIONS
from braggdip.io.growing import GrowingScan
from braggdip.io.scan import Scan
from braggdip.pipeline.kept import KeptCounts
from braggdip.pipeline.outputs import OpenedScan
from braggdip.pipeline.provisional import ProvisionalAnalysis, marks_of
from braggdip.pipeline.running import Arguments, Outcome, Runner
from braggdip.planning.plan import continue_scan
from braggdip.results.model import Result
from braggdip.results.replacing import check_result_path
from braggdip.schemas.progress import Goal, Progress, Step
from braggdip.schemas.provenance import InputFile

_LOOK_SECONDS = 0.5  # an exposure counts once it has stood unchanged for so long
_ADVISED_ANGLES = 3  # the advice changes with each, so more would be stale


class Listener(Protocol):
    def updated(self, progress: Progress, result: Result) -> None: ...

    def reached(self, event: str, progress: Progress) -> None:
        """Once for each scan: it has enough angles, or nothing indexes."""

    def waiting(self, reason: InputError) -> None: ...


# Who hears of it besides the flow: the command that runs that flow.
audience: ContextVar[Listener | None] = ContextVar("audience", default=None)


class Follower:
    def __init__(
        self, scan: Path, out: Path, configuration: Configuration, goal: Goal, run: Runner
    ) -> None:
        """`run` calls the stages of the provisional results, which go to `out`."""
        check_result_path(out, [scan, *files_named_in(configuration.settings)])
        if scan.is_dir() and out.parent.samefile(scan) and not out.name.startswith("."):
            raise InputError(out, "it would become a part of the scan", "Choose another folder")
        for phase in configuration.settings.phases:
            load_phase(phase)
        self.scan, self.out, self._goal = scan, out, goal
        self.latest: Result | None = None
        self._growing, self._kept = GrowingScan(scan, configuration), KeptCounts(scan, out)
        self._analysis = ProvisionalAnalysis(configuration.settings, run)
        self._arrivals: dict[str | None, int] = {}
        self._analysed: list[str | None] = []

    def follow(
        self, idle_seconds: float, listener: Listener, is_over: Callable[[], bool] = lambda: False
    ) -> None:
        """Each update takes all the exposures that are whole by then, so no backlog can form."""
        seen, changed, trouble = None, time.monotonic(), ""
        while not is_over():
            started = time.monotonic()
            state = fingerprint(self._growing.files())
            if state != seen:
                changed = started
            elif started - changed >= idle_seconds:
                break
            # What is missing may turn up in a place that we do not know to watch.
            if state != seen or self._growing.lacks_something:
                try:
                    self._catch_up(listener)
                except OutputError:
                    raise
                except InputError as error:
                    if str(error) != trouble:
                        listener.waiting(error)
                    trouble = str(error)
            # Looking in vain must not take over the file server.
            time.sleep(max(_LOOK_SECONDS, 4 * (time.monotonic() - started) * (state == seen)))
            seen = state
        # The final analysis needs the memory.
        del self._analysis

    def recalling(self, run: Runner) -> Runner:
        """For the final analysis, which then reads nothing that was read before."""
        return _Recalling(run, self._kept)

    def forget(self) -> None:
        self._kept.remove()

    def _catch_up(self, listener: Listener) -> None:
        while (scan := self._whole_exposures()) is not None:
            damaged, before = len(self._kept.unreadable), self._analysed
            self._analysed = marks_of(scan)  # if it fails, it is not tried again unchanged
            try:
                self.latest = self._analysis.update(scan, self._inputs(scan), self.out)
            except InputError:
                if len(self._kept.unreadable) > damaged:
                    self._analysed = before
                    continue
                raise
            except Exception as error:  # the next angle and the final result may well succeed
                cause = f"its provisional analysis failed ({error!r})"
                raise InputError(self.scan, cause, "Wait for the next angle") from error
            self._kept.forget_others(scan)
            self._tell(listener, self.latest, len(scan.exposures))
            return

    def _whole_exposures(self) -> Scan | None:
        """In the order in which they came. None if they are those of the last update."""
        first = set(marks_of(self._kept.recalling(self._growing.so_far())))
        if first - self._kept.unreadable == set(self._analysed):
            return None
        time.sleep(_LOOK_SECONDS)
        scan = self._kept.recalling(self._growing.so_far())
        whole = first - self._kept.unreadable
        if any(one.mark() not in whole for one in (*scan.open_beams, *scan.darks)):
            return None
        marks = [one.mark() for one in scan.exposures]
        rows = [n for n, mark in enumerate(marks) if mark in whole]
        for n in rows:
            self._arrivals.setdefault(marks[n], len(self._arrivals))
        if not rows:
            return None
        scan = scan.with_exposures(sorted(rows, key=lambda n: self._arrivals[marks[n]]))
        return None if marks_of(scan) == self._analysed else scan

    def _inputs(self, scan: Scan) -> list[InputFile]:
        """A single file has no checksum until it is closed."""
        if self.scan.is_dir():
            return self._kept.checksums(scan.files)
        return [InputFile(path=file, sha256="") for file in scan.files]

    def _tell(self, listener: Listener, result: Result, angles: int) -> None:
        step, steps = _step_of(result, angles), self._kept.notes("steps")
        self._kept.note("steps", steps := steps | {str(angles): step.model_dump_json()})
        history = sorted(map(Step.model_validate_json, steps.values()), key=lambda one: one.angles)
        # With fewer angles a small grain may be missing, and yet the signal look explained.
        table, can_tell = result.alignment, len(result.spectra.beam) >= ENOUGH_DIRECTIONS
        progress = Progress(
            **step.model_dump(),
            scan=self.scan,
            result=self.out,
            verdict=result.verdict,
            warnings=list(result.warnings),
            alignment={
                name: used
                for name, used in zip(table.quantity, table.used.tolist(), strict=True)
                if math.isfinite(used)
            },
            next_angles_deg=_advice(result),
            enough=can_tell and self._goal.is_met_by(step),
            history=[one for one in history if one.angles <= angles],
        )
        listener.updated(progress, result)
        sent = self._kept.notes("events")
        in_vain = can_tell and not result.grains
        for event, is_due in ((events.ENOUGH, progress.enough), (events.NOTHING_INDEXED, in_vain)):
            if is_due and event not in sent:
                listener.reached(event, progress)
                self._kept.note("events", sent := sent | {event: str(angles)})


class _Recalling(Runner):
    def __init__(self, run: Runner, kept: KeptCounts) -> None:
        self._run, self._kept, self.flow_run_id = run, kept, run.flow_run_id

    def __call__(
        self, step: Callable[Arguments, Outcome], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Outcome:
        outcome = self._run(step, *args, **kwargs)
        if isinstance(outcome, OpenedScan):
            outcome.inputs = self._kept.checksums(outcome.scan.files)
            outcome.scan = self._kept.recalling(outcome.scan)
        return outcome


def _step_of(result: Result, angles: int) -> Step:
    errors, explained = [one.orientation_errors for one in result.grains], result.quality.explained
    return Step(
        angles=angles,
        grains=len(errors),
        precision_deg=float(np.median(errors)) if errors else None,
        worst_precision_deg=max(errors, default=None),
        explained=explained if errors and math.isfinite(explained) else None,
    )


def _advice(result: Result) -> list[float]:
    if (result.spectra.sweep > 0).any():  # a motor that never stops has no angle to choose
        return []
    with contextlib.suppress(InputError):  # while the phase is not known
        return [angle for angle, _ in continue_scan(result, _ADVISED_ANGLES).next_angles]
    return []
