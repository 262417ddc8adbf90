"""Sort scans into those that are up to date and those that are due."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from braggdip.facility.archive.claim import Claim
from braggdip.facility.archive.discovery import Finder
from braggdip.facility.archive.ledger import Ledger
from braggdip.io.names import natural_order
from braggdip.schemas import Settings, Summary


def take_stock(
    places: Iterable[Path], results: Path, settings: Settings, series: bool = False
) -> list[Summary]:
    """One summary for each scan: due, skipped, or failed as it did before.

    A `series` goes by the places as they are given, and within each by its scans' paths.
    """
    finder, summaries = Finder(results, settings), list[Summary]()
    if not series:
        return [_standing(finder.ledger, scan, settings) for scan in finder.find(places)]
    found = (sorted(finder.find([place]), key=_by_numbers) for place in places)
    for scan in dict.fromkeys(scan for some in found for scan in some):
        if summaries and summaries[-1].status == "due":
            summaries.append(Summary(scan=scan, status="due", verdict="The scan before it is due."))
        else:
            summaries.append(_standing(finder.ledger, scan, following_on(summaries, settings)))
    return summaries


def following_on(before: Sequence[Summary], settings: Settings) -> Settings:
    """Those for the next scan of a series, which starts from the last result that has grains."""
    last = next((one.result for one in reversed(before) if one.result and one.grains), None)
    return settings.model_copy(update={"start_from": last}) if last else settings


def _by_numbers(scan: Path) -> list[list[tuple[str, int]]]:
    return [natural_order(Path(part)) for part in scan.parts]


def _standing(ledger: Ledger, scan: Path, settings: Settings) -> Summary:
    known = ledger.settled(scan, settings)
    if Claim(ledger, scan).stands():
        why = "It is still being followed."
        return Summary(scan=scan, status="skipped", verdict=why, provisional=True)
    if known is None:
        had_one = (entry := ledger.entry(scan)) and entry.last_result
        why = "Its result is stale." if had_one else "It has no result yet."
        return Summary(scan=scan, status="due", verdict=why)
    return known.model_copy(update={"status": "skipped", "movement": ""}) if known.result else known
