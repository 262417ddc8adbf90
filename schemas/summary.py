"""What runs return: small enough to pass through Prefect."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, computed_field

from braggdip._helpers.errors import InputError, encodable

Status = Literal["done", "skipped", "failed", "due"]
Outcome = Literal["good", "poor", "no-grain", "provisional", "failed", "due"]


class Summary(BaseModel):
    """The outcome for one scan."""

    model_config = ConfigDict(frozen=True)

    scan: Path
    status: Status = Field(description="skipped: nothing changed. due: a dry run would process it.")
    result: Path | None = None
    grains: int | None = None
    verdict: str = Field(description="What was found or, if nothing, why.")
    warnings: list[str] = []
    poor: bool = Field(default=False, description="No grain, or much signal unexplained.")
    movement: str = Field(default="", description="How the grains differ from the earlier result.")
    phases: list[str] = Field(default=[], description="The names of those that were looked for.")
    provisional: bool = Field(default=False, description="The scan was still growing.")
    reason: str = Field(default="", description="In a batch, why the scan was due.")
    earlier_outcome: Outcome | None = Field(default=None, description="And its outcome till then.")

    @computed_field  # type: ignore[prop-decorator]
    @property
    def outcome(self) -> Outcome:
        if self.status in ("failed", "due"):
            return self.status
        return "provisional" if self.provisional else self.quality

    @property
    def quality(self) -> Outcome:
        """A scan of one angle has no grain, and is good if it gave the beam's direction."""
        return "good" if not self.poor else "poor" if self.grains else "no-grain"

    @property
    def has_changed(self) -> bool:
        """Whether a batch gave it another outcome than it had."""
        return self.status != "due" and self.earlier_outcome not in (None, self.outcome)

    @classmethod
    def of_failure(cls, scan: Path, error: Exception) -> Self:
        cause = str(error) if isinstance(error, InputError) else f"{scan}: {error!r}"
        return cls(scan=scan, status="failed", verdict=encodable(cause))


class BatchSummary(BaseModel):
    """The outcomes for many scans, in the order of their paths."""

    model_config = ConfigDict(frozen=True)

    scans: list[Summary]

    @classmethod
    def of(cls, stock: list[Summary], outcomes: Mapping[Path, Summary]) -> Self:
        """From how each scan stood before, and the outcomes of those that were processed."""

        def outcome_of(before: Summary) -> Summary:
            history = {"reason": before.reason, "earlier_outcome": before.earlier_outcome}
            return outcomes.get(before.scan, before).model_copy(update=history)

        return cls(scans=list(map(outcome_of, stock)))

    def count(self, status: Status) -> int:
        return sum(scan.status == status for scan in self.scans)

    def __str__(self) -> str:
        statuses: list[Status] = ["done", "skipped", "failed"]
        if self.count("due"):
            statuses[0] = "due"
        counts = ", ".join(f"{self.count(status)} {status}" for status in statuses)
        changed = sum(scan.has_changed for scan in self.scans)
        return f"{counts}; {changed} with another outcome" if changed else counts
