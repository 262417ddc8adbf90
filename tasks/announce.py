"""Tell people and automations what became of a scan: logs, artifacts, events and the overview."""

import contextlib
import logging
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from prefect import get_client, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.actions import ArtifactCreate, ArtifactUpdate
from prefect.client.schemas.filters import ArtifactFilter, ArtifactFilterKey
from prefect.client.schemas.sorting import ArtifactSort
from prefect.events import emit_event
from prefect.utilities.annotations import quote

from braggdip._helpers.errors import OutputError
from braggdip.facility.archive.ledger import Ledger
from braggdip.facility.archive.overview import INDEX_NAME, write_overview
from braggdip.facility.events import POOR_QUALITY, RESULT_WRITTEN, SCAN_FAILED, resource_of
from braggdip.results.listing import ListedScan
from braggdip.results.report import markdown
from braggdip.schemas import BatchSummary, Settings, Summary
from braggdip.schemas.progress import Progress
from braggdip.tasks.labels import current_run

if TYPE_CHECKING:
    from braggdip.results.model import Result
    from braggdip.results.spectrum import IndexedFile

_logger = logging.getLogger("prefect.braggdip")


@task(name="publish-summary", cache_policy=NO_CACHE, persist_result=False)
def publish_summary(summary: Summary, result: "Result") -> None:
    """One artifact with the verdict, the warnings, the grains and their pictures."""
    create_markdown_artifact(markdown.result_markdown(result, summary), description="Grains")


@dataclass(frozen=True)
class Announcer:
    """Given a results folder, it keeps that folder's overview, and repeats no failure."""

    beamline: str | None
    results: Path | None = None
    overview_key: str = ""
    settings: Settings = field(default_factory=Settings)

    def result(self, summary: Summary, result: "Result | None") -> None:
        """`result` is None if another run made it."""
        logger = get_run_logger()
        if result is None:
            logger.info("Already processed, as %s", summary.result)
            create_markdown_artifact(markdown.found_markdown(summary), description="Earlier result")
        else:
            logger.info("%s %s", summary.verdict, summary.movement)
            for note in result.notes:
                logger.info("%s", note)
            for warning in summary.warnings:
                logger.warning("%s", warning)
            for event in [RESULT_WRITTEN] + [POOR_QUALITY] * summary.poor:
                self.emit(event, summary, current_run().id)
        self.refresh_overview()
        if result is not None:
            # The result is safe by now, so a picture that fails must not fail the run.
            publish_summary(summary, quote(result), return_state=True)

    def failures(self, failures: Iterable[Summary]) -> None:
        for failure in failures:
            if not self._announce_once(failure):
                self.emit(SCAN_FAILED, failure, uuid.uuid4())
        self.refresh_overview()

    def has_result(self, scan: Path) -> bool:
        known = Ledger(self.results).settled(scan, self.settings) if self.results else None
        return bool(known and known.result)

    def refresh_overview(self) -> None:
        if self.results:
            try:
                write_overview(self.results, self._publish_overview)
            except OutputError as error:
                _logger.warning("The overview is out of date. %s", error)

    def _announce_once(self, failure: Summary) -> bool:
        """False if the ledger cannot keep count."""
        if not self.results:
            return False
        ledger = Ledger(self.results)
        with contextlib.suppress(OutputError), ledger.lock(failure.scan):
            if entry := ledger.note_failure(failure, self.settings):
                if not entry.announced:
                    self.emit(SCAN_FAILED, failure, entry.time)
                    ledger.save(entry.model_copy(update={"announced": True}))
                return True
        return False

    def emit(self, event: str, summary: Summary | Progress, occasion: object) -> None:
        """An attempt that repeats a killed one's event gives it the same id."""
        emit_event(
            event,
            resource_of(self.beamline),
            payload=summary.model_dump(mode="json"),
            id=uuid.uuid5(uuid.NAMESPACE_URL, ascii((event, summary.scan, str(occasion)))),
        )

    def _publish_overview(self, scans: list[ListedScan]) -> None:
        """In place, since a new version for each scan would fill the database."""
        assert self.results
        text = markdown.listing_markdown(scans, self.results / INDEX_NAME)
        with get_client(sync_client=True) as client:
            keyed = ArtifactFilter(key=ArtifactFilterKey(any_=[self.overview_key]))
            newest = ArtifactSort.CREATED_DESC
            if found := client.read_artifacts(artifact_filter=keyed, sort=newest, limit=1):
                client.update_artifact(found[0].id, ArtifactUpdate(data=text))
            else:
                about = f"The scans in {markdown.escaped(self.results)}"
                client.create_artifact(
                    ArtifactCreate(
                        key=self.overview_key, type="markdown", data=text, description=about
                    )
                )


def announce_spectrum(found: "IndexedFile") -> None:
    get_run_logger().info("%s", " ".join(found.in_words()))
    create_markdown_artifact(markdown.spectrum_markdown(found), description="Spectrum")


def announce_batch(batch: BatchSummary) -> None:
    get_run_logger().info("%s", batch)
    create_markdown_artifact(markdown.batch_markdown(batch), description="Scans")
