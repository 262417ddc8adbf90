"""Analyse a scan again and again as it grows, each time starting from what is known."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from braggdip._helpers.files import remove_partials
from braggdip._helpers.text import count_of
from braggdip.instrument.sampling import ENOUGH_DIRECTIONS
from braggdip.io.checksums import digest
from braggdip.io.scan import Scan
from braggdip.pipeline import writing
from braggdip.pipeline.order import map_scan
from braggdip.pipeline.outputs import (
    OpenedScan,
)
from braggdip.pipeline.running import Runner, stage_run
from braggdip.pipeline.start import LastAnswer, earlier_result
from braggdip.results import write
from braggdip.results.model import Result
from braggdip.results.replacing import check_result_path
from braggdip.schemas import Settings
from braggdip.schemas.provenance import InputFile


class ProvisionalAnalysis:
    def __init__(self, settings: Settings, run: Runner) -> None:
        self._settings, self._run, self._start = settings, run, LastAnswer(earlier_result(settings))
        self._known: Scan | None = None

    def update(self, scan: Scan, inputs: list[InputFile], out: Path) -> Result:
        """Write the result of the exposures so far. It is quickest if the known ones come first."""
        check_result_path(out, scan.files)
        known, self._known = self._known, None  # so that a failure leaves nothing half updated
        if known is None or not _begins_with(scan, known):
            self._start = LastAnswer(self._start.earlier)
        # Its files go on changing, and the exposures' marks vouch for the counts.
        opened = OpenedScan(replace(scan, files=(), fingerprint=[]), self._settings, self._start)
        opened.inputs = inputs
        found = map_scan(opened, self._run)
        self._start.learn(found.proposal, set(found.region_of_grain.tolist()))
        result = _marked(writing.result_of(found, stage_run("write-result")), len(scan.exposures))
        if known is None:  # an earlier follower may have been killed
            remove_partials(out)
        write.write_result(result, out)
        self._known = scan
        return result


def _begins_with(scan: Scan, known: Scan) -> bool:
    """Whether it has more exposures than the known scan, and differs in nothing else."""
    count = len(known.exposures)
    if len(scan.exposures) <= count:
        return False
    start = scan.with_exposures(range(count))
    return (
        marks_of(start) == marks_of(known)
        and start.counts_digest() == known.counts_digest()
        and np.allclose(start.instrument.poses, known.instrument.poses, rtol=0, atol=1e-9)
        and start.phases == known.phases
    )


def marks_of(scan: Scan) -> list[str | None]:
    return [one.mark() for one in (*scan.open_beams, *scan.darks, *scan.exposures)]


def _marked(result: Result, angles: int) -> Result:
    """With an identity that no final result has."""
    identity = digest("provisional", result.provenance.identity)
    is_early = not result.grains and len(result.spectra.beam) < ENOUGH_DIRECTIONS
    verdict = (
        "No grain yet: that takes two angles, and may take six." if is_early else result.verdict
    )
    return replace(
        result,
        provisional=True,
        verdict=f"Provisional, after {count_of(angles, 'angle')}. {verdict}",
        provenance=result.provenance.model_copy(update={"identity": identity}),
    )
