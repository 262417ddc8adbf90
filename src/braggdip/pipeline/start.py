"""What the stages start from: nothing, an earlier result, or the scan's earlier exposures."""

from collections.abc import Collection, Sequence

from braggdip._helpers.progress import Progress
from braggdip.crystal.phase import Phase
from braggdip.fitting.overview import Overview
from braggdip.fitting.proposal import Proposal
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.sampling import ENOUGH_DIRECTIONS
from braggdip.io.scan import Scan
from braggdip.pipeline.cache import reduce_or_recall
from braggdip.pipeline.earlier import expected_grains, expected_instrument
from braggdip.reduction.growing import GrowingReduction
from braggdip.reduction.reduced import Reduction
from braggdip.results.load import read_result
from braggdip.results.model import Result
from braggdip.schemas import Settings
from braggdip.search.apertures import propose_regions, searchable_reflections
from braggdip.search.continuing import ContinuingSearch
from braggdip.search.expecting import propose_expected


def earlier_result(settings: Settings) -> Result | None:
    return read_result(settings.start_from, with_patterns=False) if settings.start_from else None


class FreshStart:
    """From the counts, and from any `earlier` result of the sample."""

    def __init__(self, earlier: Result | None = None) -> None:
        self.earlier = earlier

    def reduce(self, scan: Scan, settings: Settings, progress: Progress) -> Reduction:
        return reduce_or_recall(scan, settings, progress)

    def propose(
        self,
        overview: Overview,
        phases: Sequence[Phase],
        scan: Scan,
        settings: Settings,
        progress: Progress,
    ) -> Proposal:
        """Called again, with the same exposures, if the instrument proves to be misaligned."""
        instrument = overview.instrument
        reflections = searchable_reflections(instrument, phases)
        if self.earlier and reflections and not scan.regions:
            grains = expected_grains(self.earlier, reflections, instrument.pixels.pitch)
            hoped = expected_instrument(self.earlier, instrument, settings)
            start = overview if overview.is_aligned else overview.on(hoped)
            if found := propose_expected(
                start, instrument, reflections, grains, settings, progress
            ):
                return found
        return propose_regions(overview, phases, scan.regions, settings, progress)

    def is_early(self, instrument: Instrument) -> bool:
        """Whether more angles are to come, and are the cure for having no grain."""
        return False


class LastAnswer(FreshStart):
    """Of a scan that grows. The stages change it as they go, so it serves one chain at a time."""

    def __init__(self, earlier: Result | None) -> None:
        super().__init__(earlier)
        self._reduction: GrowingReduction | None = None
        self._search: ContinuingSearch | None = None
        self._has_learnt = False

    def reduce(self, scan: Scan, settings: Settings, progress: Progress) -> Reduction:
        if self._reduction is None or not self._reduction.take(scan):
            self._reduction = self._search = None  # which frees their memory first
            self._reduction = GrowingReduction(scan, settings)
        return self._reduction.reduction_of(scan)

    def propose(
        self,
        overview: Overview,
        phases: Sequence[Phase],
        scan: Scan,
        settings: Settings,
        progress: Progress,
    ) -> Proposal:
        instrument, goes_on, self._has_learnt = overview.instrument, self._has_learnt, False
        if instrument.sampling.rank == 1 and self.is_early(instrument):
            return overview.proposing([])
        if scan.regions or not (reflections := searchable_reflections(instrument, scan.phases)):
            return super().propose(overview, phases, scan, settings, progress)
        if self._search and goes_on:
            return self._search.more_regions(overview)
        assert self._reduction
        self._search = None
        self._search = ContinuingSearch(overview, reflections, settings, self._reduction.capacity)
        return self._search.first_regions(overview)

    def is_early(self, instrument: Instrument) -> bool:
        return len(instrument.poses) < ENOUGH_DIRECTIONS

    def learn(self, judged: Proposal, clearest: Collection[int]) -> None:
        # What two directions leave in doubt, the third settles only in a fresh search.
        is_sure = len(judged.instrument.sampling.spaced) > 2
        self._has_learnt = bool(self._search and is_sure and self._search.learn(judged, clearest))
