"""Analyse a scan again and again as it grows, each time starting from what is known."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from braggdip._helpers.files import check_output, remove_partials
from braggdip._helpers.threads import threads_at_hand
from braggdip.io.checksums import digest
from braggdip.io.scan import Scan
from braggdip.pipeline import stages, writing
from braggdip.pipeline.outputs import (
    FoundRegions,
    IndexedGrains,
    OpenedScan,
    ReducedScan,
    RegionSinusoids,
)
from braggdip.pipeline.running import Runner, stage, stage_run
from braggdip.reduction.growing import GrowingReduction
from braggdip.results import write
from braggdip.results.model import Result
from braggdip.results.verdict import count_of
from braggdip.schemas import Settings
from braggdip.schemas.provenance import InputFile
from braggdip.search.alignment.procedure import Survey, align
from braggdip.search.apertures import searchable_reflections
from braggdip.search.continuing import ContinuingSearch
from braggdip.search.grains import index_regions
from braggdip.search.overview import Overview
from braggdip.search.region import ProposedRegions

ANGLES_TO_INDEX = 6  # with which even a misaligned instrument should give a grain


class ProvisionalAnalysis:
    def __init__(self, settings: Settings, run: Runner) -> None:
        self._settings, self._run = settings, run
        self._known: Scan | None = None
        self._reduction: GrowingReduction | None = None
        self._search: ContinuingSearch | None = None

    def update(self, scan: Scan, inputs: list[InputFile], out: Path) -> Result:
        """Write the result of the exposures so far. It is quickest if the known ones come first."""
        check_output(out, scan.files)
        # Its files go on changing, and the exposures' marks vouch for the counts.
        opened = OpenedScan(replace(scan, files=(), fingerprint=[]), self._settings)
        opened.inputs = inputs
        known, self._known = self._known, None  # so that a failure leaves nothing half updated
        if known is None or not _begins_with(scan, known):
            self._reduction = self._search = None
        with threads_at_hand(self._settings.threads):
            grains = self._index(self._run(_reduce, opened, self))
        mapped = self._run(stages.map_grains, grains)
        result = _marked(writing.result_of(mapped, stage_run("write-result")), len(scan.exposures))
        remove_partials(out)
        write.write_result(result, out)
        self._known = scan
        return result

    def reduce(self, opened: OpenedScan) -> ReducedScan:
        if self._reduction is None or not self._reduction.take(opened.scan):
            self._reduction = self._search = None  # which frees their memory first
            self._reduction = GrowingReduction(opened.scan, self._settings)
        reduction = self._reduction.reduction_of(opened.scan)
        return ReducedScan(opened, Overview.of(reduction, self._settings))

    def find_and_align(self, reduced: ReducedScan) -> FoundRegions:
        scan, overview, settings = reduced.opened.scan, reduced.overview, self._settings
        proposed = (
            self._search.more_regions(overview) if self._search else self._start(overview, scan)
        )
        proposed, alignment = align(overview, proposed, lambda on: self._start(on, scan), settings)
        return FoundRegions(reduced, scan, settings, scan.phases, [], proposed, alignment)

    def _index(self, reduced: ReducedScan) -> IndexedGrains:
        run, scan = self._run, reduced.opened.scan
        instrument = reduced.overview.instrument
        if instrument.sampling.rank == 1 and len(instrument.poses) < ANGLES_TO_INDEX:
            whole = reduced.overview.as_one_region([])
            regions = FoundRegions(
                reduced, scan, self._settings, scan.phases, [], whole, Survey(instrument)
            )
            regions.record = reduced.record
        elif scan.regions or not searchable_reflections(instrument, scan.phases):
            regions = run(stages.align_instrument, run(stages.find_regions, reduced))
        else:
            regions = run(_find_regions, reduced, self)
        index = _index_early if len(instrument.poses) < ANGLES_TO_INDEX else stages.index_grains
        grains = run(index, run(stages.fit_sinusoids, regions))
        # What two directions leave in doubt, the third settles only in a fresh search.
        is_sure = len(instrument.sampling.spaced) > 2
        if self._search and not (is_sure and self._search.learn(regions.proposed, grains.accepted)):
            self._search = None
        return grains

    def _start(self, overview: Overview, scan: Scan) -> ProposedRegions:
        assert self._reduction
        reflections = searchable_reflections(overview.instrument, scan.phases)
        self._search = None
        capacity = self._reduction.capacity
        self._search = ContinuingSearch(overview, reflections, self._settings, capacity)
        return self._search.first_regions(overview)


@stage("reduce")
def _reduce(opened: OpenedScan, analysis: ProvisionalAnalysis) -> ReducedScan:
    return analysis.reduce(opened)


@stage("find-regions")
def _find_regions(reduced: ReducedScan, analysis: ProvisionalAnalysis) -> FoundRegions:
    return analysis.find_and_align(reduced)


@stage("index-grains")
def _index_early(sinusoids: RegionSinusoids) -> IndexedGrains:
    """With no search for the reason if there is no grain, since more angles are the cure."""
    regions = sinusoids.regions
    accepted = index_regions(
        regions.proposed, sinusoids.traced, regions.alignment.geometry, regions.settings
    )
    return IndexedGrains(sinusoids, accepted, [], regions.lattices, None)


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
    is_early = not result.grains and len(result.spectra.beam) < ANGLES_TO_INDEX
    verdict = (
        "No grain yet: that takes two angles, and may take six." if is_early else result.verdict
    )
    return replace(
        result,
        provisional=True,
        verdict=f"Provisional, after {count_of(angles, 'angle')}. {verdict}",
        provenance=result.provenance.model_copy(update={"identity": identity}),
    )
