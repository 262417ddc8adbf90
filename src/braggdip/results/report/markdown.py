"""Markdown for Prefect's artifacts, which show `data:` pictures but must stay under 1 MB."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from braggdip._helpers.errors import encodable
from braggdip.results.listing import INDEX_NAME, ListedScan, link_to, report_beside
from braggdip.schemas import BatchSummary, Summary

if TYPE_CHECKING:  # a run that only waits or fails loads none of the science
    from braggdip.results.model import Result
    from braggdip.results.spectrum import IndexedFile

_MOST_ROWS, _LONGEST_CELL = 200, 500  # so that the UI stays quick and legible
_PROFILE = "The measured and the fitted profile"
_URGENCY = "failed", "done", "due", "skipped"


class Markup(str):
    """Markdown of our own, which `escaped` leaves as it is."""


def escaped(text: object) -> str:
    """Text that stays text, on one line."""
    if isinstance(text, Markup):
        return text
    return re.sub(
        r"([\\`*_\[\]<>|#!~&$:@=+]|^-|(?<=www)\.)", r"\\\1", " ".join(encodable(text).split())
    )


@dataclass(frozen=True)
class Links:
    """From the files under a folder to the address at which it is served, if it is."""

    folder: Path | None = None
    address: str | None = None

    def to(self, file: Path, label: str) -> Markup:
        """Empty if it has no address."""
        if not (self.folder and self.address and file.is_relative_to(self.folder)):
            return Markup()
        base = quote(self.address.rstrip("/"), safe="/:%@[]")
        return Markup(f"[{escaped(label)}]({base}/{link_to(file.relative_to(self.folder))})")

    def index(self, results: Path) -> Markup:
        page = results / INDEX_NAME
        return self.to(page, "all scans") or Markup(f"All scans: {escaped(page)}")

    def of(self, summary: Summary, with_index: bool = False) -> Markup:
        """To those of its files that exist."""
        if not (result := summary.result):
            return Markup()
        files = {"report": report_beside(result), "result": result}
        files |= {"all scans": result.with_name(INDEX_NAME)} if with_index else {}
        links = (self.to(file, label) for label, file in files.items() if file.exists())
        return Markup(" · ".join(filter(None, links)))


def result_markdown(result: "Result", summary: Summary, links: Links) -> str:
    from braggdip.results.report.canvas import data_uri
    from braggdip.results.report.inside import has_local_orientation, local_orientation
    from braggdip.results.report.maps import grain_map
    from braggdip.results.report.patterns import pattern
    from braggdip.results.report.profiles import clearest_profile, profile_of_region
    from braggdip.results.report.strain_maps import has_strain_map, strain_map
    from braggdip.results.report.tables import (
        DIRECTION_HEADINGS,
        GRAIN_HEADINGS,
        NARROW,
        direction_rows,
        grain_lines,
    )

    title = " · ".join(filter(None, (result.scan.name, result.sample)))
    parts = [f"# {escaped(title)}", f"**{escaped(result.verdict)}**", escaped(summary.movement)]
    parts.append(links.of(summary, with_index=True))
    parts.append("\n".join(f"- ⚠ {escaped(warning)}" for warning in result.warnings))
    parts.append(escaped(" ".join(result.notes)))
    if (region := clearest_profile(result)) is None:
        parts.append(f"![The pattern with its fitted sinusoids]({data_uri(pattern(result))})")
    else:
        parts.append(f"![{_PROFILE}]({data_uri(profile_of_region(result, region))})")
    parts.append(table(DIRECTION_HEADINGS, direction_rows(result)))
    if result.grain_map.grain.size:
        parts.append(f"![Slices of the grain map]({data_uri(grain_map(result, None))})")
    if has_local_orientation(result):
        parts.append(f"![Inside the grains]({data_uri(local_orientation(result))})")
    if has_strain_map(result):
        parts.append(f"![Strain inside the grains]({data_uri(strain_map(result))})")
    rows = [row[NARROW] for row in grain_lines(result)]
    parts += [table(GRAIN_HEADINGS[NARROW], rows), f"Result: {escaped(summary.result)}"]
    return "\n\n".join(filter(None, parts))


def spectrum_markdown(found: "IndexedFile") -> str:
    from braggdip.results.report.canvas import data_uri
    from braggdip.results.report.profiles import profile_of_file

    parts = [f"# {escaped(found.path.name)}", *map(escaped, found.in_words())]
    if found.spectrum:
        parts.append(f"![{_PROFILE}]({data_uri(profile_of_file(found))})")
    return "\n\n".join(parts)


def batch_markdown(batch: BatchSummary, results: Path | None, links: Links) -> str:
    """The scans whose outcome has changed come first."""
    reasons = Counter(one.reason for one in batch.scans if one.reason)
    scans = sorted(batch.scans, key=lambda one: (not one.has_changed, _URGENCY.index(one.status)))
    rows = [
        [
            Markup(f"{escaped(one.scan.name)} {links.of(one) if n < _MOST_ROWS else ''}"),
            f"{one.earlier_outcome} → " * one.has_changed + one.outcome,
            " ".join(dict.fromkeys([one.reason, one.verdict, one.movement])),
        ]
        for n, one in enumerate(scans)
    ]
    parts = [
        f"# {batch}",
        links.index(results) if results else "",
        table(["why they were due", "scans"], reasons.most_common()),
        table(["scan", "outcome", "why it was due, and what came of it"], rows),
    ]
    return "\n\n".join(filter(None, parts))


def found_markdown(summary: Summary, links: Links) -> str:
    """For a run that found its result already made."""
    parts = [
        f"# {escaped(summary.scan.name)}",
        f"**{escaped(summary.verdict)}**",
        links.of(summary, with_index=True),
        "\n".join(f"- ⚠ {escaped(warning)}" for warning in summary.warnings),
        f"The same data and settings were processed before. Result: {escaped(summary.result)}",
    ]
    return "\n\n".join(filter(None, parts))


def listing_markdown(tally: str, newest: Sequence[ListedScan], results: Path, links: Links) -> str:
    rows = []
    for scan in newest:
        one = scan.summary
        grains, time = "" if one.grains is None else one.grains, f"{scan.time:%Y-%m-%d %H:%M}"
        detail = links.of(one) or (one.result.name if one.result else one.verdict[:_LONGEST_CELL])
        rows.append([one.scan.name, one.outcome, grains, scan.phase, time, detail])
    headings = "scan", "outcome", "grains", "phase", "processed, UTC", "result or cause"
    return f"# {tally}\n\n{links.index(results)}\n\n{table(headings, rows)}"


def table(headings: Sequence[str], rows: Sequence[Iterable[object]]) -> str:
    if not rows:
        return ""
    lines = [headings, ["---"] * len(headings), *(map(escaped, row) for row in rows[:_MOST_ROWS])]
    more = f"\n\n… and {len(rows) - _MOST_ROWS} more." if len(rows) > _MOST_ROWS else ""
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + more
