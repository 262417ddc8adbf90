"""Sort scans into those that are up to date and those that are due."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from braggdip._helpers.files import remove_abandoned
from braggdip._helpers.text import listed
from braggdip.configuration import GIVEN_DIRECTLY, Configuration, effective_settings
from braggdip.crystal.loading import load_phase
from braggdip.facility.archive.claim import Claim
from braggdip.facility.archive.discovery import Finder
from braggdip.facility.archive.ledger import UNSETTLED, Entry, Ledger, is_intact
from braggdip.io.names import natural_order
from braggdip.results.listing import LEDGER_FOLDER
from braggdip.schemas import Settings, Summary
from braggdip.version import __version__


def take_stock(
    places: Iterable[Path], results: Path, configuration: Configuration, series: bool = False
) -> list[Summary]:
    """One summary for each scan: due, skipped, or failed as it did before.

    A `series` goes by the places as they are given, and within each by its scans' paths.
    """
    for phase in configuration.settings.phases:  # a slip here is no failure of any scan
        load_phase(phase)
    finder, summaries = Finder(results, configuration.settings), list[Summary]()
    if not series:
        return [_standing(finder.ledger, scan, configuration) for scan in finder.find(places)]
    found = (sorted(finder.find([place]), key=_by_numbers) for place in places)
    for scan in dict.fromkeys(scan for some in found for scan in some):
        if summaries and summaries[-1].status == "due":
            summaries.append(_due(scan, "The scan before it is due.", finder.ledger.entry(scan)))
        else:
            chained = configuration.overridden(following_on(summaries), GIVEN_DIRECTLY, Path())
            summaries.append(_standing(finder.ledger, scan, chained))
    return summaries


def begin_sweep(results: Path, settings: Settings) -> None:
    """What only a sweep does, since it speaks for the whole folder."""
    Ledger(results).note_usual(settings)
    remove_abandoned(results)
    remove_abandoned(results / LEDGER_FOLDER)


def following_on(before: Sequence[Summary]) -> dict[str, Path]:
    """The next scan of a series starts from the last result that has grains."""
    last = next((one.result for one in reversed(before) if one.result and one.grains), None)
    return {"start_from": last} if last else {}


def _by_numbers(scan: Path) -> list[list[tuple[str, int]]]:
    return [natural_order(Path(part)) for part in scan.parts]


def _standing(ledger: Ledger, scan: Path, configuration: Configuration) -> Summary:
    known = ledger.settled(scan, configuration)
    if Claim(ledger, scan).stands():
        why = "It is still being followed."
        return Summary(scan=scan, status="skipped", verdict=why, provisional=True)
    if known is None:
        entry, settings = ledger.entry(scan), ledger.configuration_of(scan, configuration).settings
        if entry and entry.last_result:
            return _due(scan, f"Its result is stale: {_staleness(entry, settings)}.", entry)
        return _due(scan, "It has no result yet.", entry)
    return known.model_copy(update={"status": "skipped", "movement": ""}) if known.result else known


def _due(scan: Path, why: str, entry: Entry | None) -> Summary:
    earlier = entry.summary.outcome if entry else None
    return Summary(scan=scan, status="due", verdict=why, reason=why, earlier_outcome=earlier)


def _staleness(entry: Entry, settings: Settings) -> str:
    if entry.version != __version__:
        return "another version of braggdip made it"
    before, now = entry.settings, effective_settings(settings)
    if changes := [
        f"{name} went from {before.get(name, 'its default')} to {now.get(name, 'its default')}"
        for name in before | now
        if before.get(name) != now.get(name)
    ]:
        return listed(changes)
    if entry.state == UNSETTLED:
        return "its last run left it unsettled"
    return "its input has changed" if is_intact(entry) else "its file was changed or removed"
