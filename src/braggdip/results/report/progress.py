"""A followed scan's course, for people."""

from typing import TYPE_CHECKING

from braggdip.results.model import Result
from braggdip.results.report.markdown import escaped, table
from braggdip.results.report.tables import GRAIN_HEADINGS, NARROW, alignment_rows, grain_lines
from braggdip.schemas.progress import Progress, Step

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def advice_in_words(progress: Progress) -> str:
    if progress.enough:
        return "That is enough."
    angles = ", ".join(f"{angle:g}°" for angle in progress.next_angles_deg)
    return f"Best next: {angles}." if angles else ""


def progress_markdown(progress: Progress, result: Result) -> str:
    from braggdip.results.report.canvas import data_uri

    picture = data_uri(course(progress.history))
    steps = [
        [
            one.angles,
            one.grains,
            *(
                f"{error:.2g}" if error else "–"
                for error in (one.precision_deg, one.worst_precision_deg)
            ),
            "–" if one.explained is None else f"{one.explained:.0%}",
        ]
        for one in reversed(progress.history)
    ]
    alignment = [row for row in alignment_rows(result) if not row[0].startswith("pulse.")]
    parts = [
        f"# {escaped(progress.scan.name)}",
        f"**{escaped(progress.verdict)}** {advice_in_words(progress)}",
        "\n".join(f"- ⚠ {escaped(warning)}" for warning in progress.warnings),
        f"![Grains and precision against the number of angles]({picture})",
        "## Alignment so far",
        table(["quantity", "unit", "recorded", "refined", "used"], alignment),
        "## Grains" * bool(result.grains),
        table(GRAIN_HEADINGS[NARROW], [row[NARROW] for row in grain_lines(result)]),
        "## Steps",
        table(["angles", "grains", "median ± (°)", "worst ± (°)", "explained"], steps),
    ]
    return "\n\n".join(filter(None, parts))


def course(history: list[Step]) -> "Figure":
    from matplotlib.ticker import MaxNLocator

    from braggdip.results.report.canvas import ACCENT, new_figure

    figure = new_figure(9, 2.8)
    counted, precise = figure.subplots(1, 2, sharex=True)
    counted.plot([one.angles for one in history], [one.grains for one in history], "o-")
    counted.set(xlabel="angles", ylabel="grains", xlim=(0, history[-1].angles + 1))
    counted.set_ylim(0, 1.1 * max(1, *(one.grains for one in history)))
    for axis in (counted.xaxis, counted.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    precise.set(xlabel="angles", ylabel="orientation error (°)")
    if indexed := [one for one in history if one.grains]:
        angles = [one.angles for one in indexed]
        precise.plot(angles, [one.worst_precision_deg for one in indexed], "o-", color=ACCENT)
        precise.plot(angles, [one.precision_deg for one in indexed], "o-")
        precise.legend(["worst grain", "median"], frameon=False)
    precise.set_ylim(bottom=0)
    return figure
