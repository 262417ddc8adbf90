"""Tell people and automations what became of a scan: logs, artifacts, events and the overview."""

import contextlib
import itertools
import json
import logging
import uuid
from collections.abc import Collection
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

from braggdip._helpers.errors import OutputError, encodable
from braggdip.configuration import Configuration
from braggdip.facility.archive.ledger import Ledger
from braggdip.facility.archive.overview import write_overview
from braggdip.facility.events import POOR_QUALITY, RESULT_WRITTEN, SCAN_FAILED, resource_of
from braggdip.results.listing import ListedScan
from braggdip.results.report import markdown
from braggdip.schemas import BatchSummary, Summary
from braggdip.schemas.progress import Progress
from braggdip.tasks.labels import current_run

if TYPE_CHECKING:
    from braggdip.results.model import Result
    from braggdip.results.spectrum import IndexedFile

_MOST_LOGGED = 1000  # changes of outcome in one batch
_logger = logging.getLogger("prefect.braggdip")


@task(name="publish-summary", cache_policy=NO_CACHE, persist_result=False)
def publish_summary(summary: Summary, result: "Result", links: markdown.Links) -> None:
    """One artifact with the verdict, the warnings, the grains and their pictures."""
    create_markdown_artifact(markdown.result_markdown(result, summary, links), description="Grains")


@dataclass(frozen=True)
class Announcer:
    """Given a results folder, it keeps that folder's overview, and repeats no failure."""

    beamline: str | None
    results: Path | None = None
    overview_key: str = ""
    configuration: Configuration = field(default_factory=Configuration)
    links: markdown.Links = field(default_factory=markdown.Links)
    in_batch: bool = False  # whose end brings the overview up to date

    def result(self, summary: Summary, result: "Result | None") -> None:
        """`result` is None if another run made it."""
        logger = get_run_logger()
        if result is None:
            logger.info("Already processed, as %s", summary.result)
        else:
            logger.info("%s %s", summary.verdict, summary.movement)
            for note in result.notes:
                logger.info("%s", note)
            for warning in summary.warnings:
                logger.warning("%s", warning)
            for event in [RESULT_WRITTEN] + [POOR_QUALITY] * summary.poor:
                self.emit(event, summary, current_run().id)
        self.refresh_overview([summary.scan])
        if result is None:
            text = markdown.found_markdown(summary, self.links)
            create_markdown_artifact(text, description="Earlier result")
        else:
            # The result is safe by now, so a picture that fails must not fail the run.
            publish_summary(summary, quote(result), self.links, return_state=True)

    def failures(self, failures: Collection[Summary]) -> None:
        for failure in failures:
            if not self._announce_once(failure):
                self.emit(SCAN_FAILED, failure, uuid.uuid4())
        self.refresh_overview([failure.scan for failure in failures])

    def batch(self, batch: BatchSummary) -> None:
        logger = get_run_logger()
        for one in itertools.islice((one for one in batch.scans if one.has_changed), _MOST_LOGGED):
            logger.info(
                "%s went from %s to %s. %s", one.scan, one.earlier_outcome, one.outcome, one.reason
            )
        logger.info("%s", batch)
        create_markdown_artifact(
            markdown.batch_markdown(batch, self.results, self.links), description="Scans"
        )

    def has_result(self, scan: Path) -> bool:
        known = Ledger(self.results).settled(scan, self.configuration) if self.results else None
        return bool(known and known.result)

    def refresh_overview(self, changed: Collection[Path] | None = None) -> None:
        """The rows of those scans or, by default, all."""
        if self.results:
            try:
                write_overview(self.results, changed, self._publish_overview, self.in_batch)
            except OutputError as error:
                _logger.warning("The overview is out of date. %s", error)

    def _announce_once(self, failure: Summary) -> bool:
        """False if the ledger cannot keep count."""
        if not self.results:
            return False
        ledger = Ledger(self.results)
        with contextlib.suppress(OutputError), ledger.lock(failure.scan):
            if entry := ledger.note_failure(failure, self.configuration):
                if not entry.announced:
                    self.emit(SCAN_FAILED, failure, entry.time)
                    ledger.save(entry.model_copy(update={"announced": True}))
                return True
        return False

    def emit(self, event: str, summary: Summary | Progress, occasion: object) -> None:
        """An attempt that repeats a killed one's event gives it the same id."""
        # pydantic's own JSON has no way to write a name that is not UTF-8.
        payload = encodable(json.dumps(summary.model_dump(), default=str, ensure_ascii=False))
        emit_event(
            event,
            resource_of(self.beamline),
            payload=json.loads(payload),
            id=uuid.uuid5(uuid.NAMESPACE_URL, ascii((event, summary.scan, str(occasion)))),
        )

    def _publish_overview(self, tally: str, newest: list[ListedScan]) -> None:
        """In place, since a new version for each scan would fill the database."""
        assert self.results
        text = markdown.listing_markdown(tally, newest, self.results, self.links)
        with get_client(sync_client=True) as client:
            keyed = ArtifactFilter(key=ArtifactFilterKey(any_=[self.overview_key]))
            order = ArtifactSort.CREATED_DESC
            if found := client.read_artifacts(artifact_filter=keyed, sort=order, limit=1):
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
