"""Run the stages' tasks for our own flows, and keep the run's progress and tags up to date."""

import contextvars
import threading
import time
from collections.abc import Callable
from typing import cast
from uuid import UUID

from prefect import get_run_logger
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.runtime import flow_run

from braggdip._helpers.progress import listener
from braggdip.io.scan import Scan
from braggdip.pipeline.outputs import OpenedScan
from braggdip.pipeline.running import STAGE_NAMES, Arguments, Outcome, Runner
from braggdip.tasks.labels import add_tags
from braggdip.tasks.stages import task_of

_PROGRESS_SECONDS = 2.0  # each report is a request to the server
# Where each long stage starts and ends in the run's progress, in per cent.
_SPANS = {
    "reduce": (2, 35),
    "find-regions": (35, 80),
    "align-instrument": (80, 90),
    "write-result": (95, 99),
}


class TaskRunner(Runner):
    """Made inside a flow run, whose progress, logs and tags it keeps up."""

    def __init__(self, beamline: str | None = None) -> None:
        super().__init__(self._report)
        self.flow_run_id, self._beamline = str(flow_run.id), beamline
        self._listener, self._context = listener.get(), contextvars.copy_context()
        self._artifact: UUID | None = None
        self._span, self._reported, self._lock = (0, 0), 0.0, threading.Lock()

    def __call__(
        self, step: Callable[Arguments, Outcome], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Outcome:
        self._span = _SPANS.get(STAGE_NAMES[step], (self._span[1], self._span[1]))
        outcome = super().__call__(
            cast(Callable[Arguments, Outcome], task_of(step)), *args, **kwargs
        )
        if isinstance(outcome, OpenedScan):
            self._describe(outcome.scan)
        return outcome

    def without_tasks(self) -> Runner:
        direct = Runner(self._listener)
        direct.flow_run_id = self.flow_run_id
        return direct

    def finish(self) -> None:
        self._publish(100, "Finished")

    def _describe(self, scan: Scan) -> None:
        for name, (value, source) in scan.values.items():
            get_run_logger().info("%s: %s (%s)", name, value, source)
        labels = {"beamline": self._beamline or scan.instrument_name, "sample": scan.sample}
        add_tags(*(f"{kind}:{label[:80]}" for kind, label in labels.items() if label))

    def _report(self, activity: str, share: float) -> None:
        self._listener(activity, share)
        with self._lock:  # the reduction reports from several threads
            if time.monotonic() - self._reported > _PROGRESS_SECONDS:
                first, last = self._span
                done = first + (last - first) * (share if 0 <= share <= 1 else 0)
                self._context.run(self._publish, done, activity)
                self._reported = time.monotonic()

    def _publish(self, per_cent: float, activity: str) -> None:
        if self._artifact is None:
            self._artifact = cast(UUID, create_progress_artifact(per_cent, description=activity))
        else:
            update_progress_artifact(self._artifact, per_cent, description=activity)
