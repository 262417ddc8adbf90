"""Show how a followed scan stands: in one artifact, and in events for the acquisition system."""

import logging

import httpx
from prefect import get_client, get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.client.schemas.actions import ArtifactUpdate
from prefect.client.schemas.filters import ArtifactFilter

from braggdip._helpers.errors import InputError
from braggdip.facility.archive.follower import audience
from braggdip.facility.events import PROGRESS
from braggdip.results.model import Result
from braggdip.results.report.progress import advice_in_words, progress_markdown
from braggdip.schemas.progress import Progress
from braggdip.tasks.announce import Announcer
from braggdip.tasks.labels import current_run

_DESCRIPTION = "Angle by angle"
_logger = logging.getLogger("prefect.braggdip")


class ProgressPublisher:
    def __init__(self, announcer: Announcer) -> None:
        self._announcer, self._audience = announcer, audience.get()

    def updated(self, progress: Progress, result: Result) -> None:
        get_run_logger().info("%s %s", progress.verdict, advice_in_words(progress))
        self._announcer.emit(PROGRESS, progress, (current_run().id, progress.angles))
        if self._audience:
            self._audience.updated(progress, result)
        try:
            self._show(progress_markdown(progress, result))
            self._announcer.refresh_overview([progress.scan])
        except httpx.HTTPError as error:  # the scan goes on, and the server may come back
            _logger.warning("The UI is out of date: %r", error)

    def reached(self, event: str, progress: Progress) -> None:
        get_run_logger().warning("Sending %s. %s", event, progress.verdict)
        self._announcer.emit(event, progress, current_run().id)
        if self._audience:
            self._audience.reached(event, progress)

    def waiting(self, reason: InputError) -> None:
        get_run_logger().warning("Waiting. %s", reason)
        if self._audience:
            self._audience.waiting(reason)

    def _show(self, text: str) -> None:
        """In place, also of the artifact of an attempt that was killed."""
        own = {"flow_run_id": {"any_": [current_run().id]}, "type": {"any_": ["markdown"]}}
        with get_client(sync_client=True) as client:
            for artifact in client.read_artifacts(
                artifact_filter=ArtifactFilter.model_validate(own)
            ):
                if artifact.description == _DESCRIPTION:
                    client.update_artifact(artifact.id, ArtifactUpdate(data=text))
                    return
        create_markdown_artifact(text, description=_DESCRIPTION)
