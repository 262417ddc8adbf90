"""Give a scan its result in a results folder, computing it only if that identity has none yet."""

from pathlib import Path

from braggdip._helpers.errors import InputError
from braggdip._helpers.files import remove_partials
from braggdip.configuration import Configuration, files_named_in
from braggdip.facility.archive.claim import Claim
from braggdip.facility.archive.ledger import UNSETTLED, Ledger, state_of
from braggdip.facility.archive.movement import describe_movement
from braggdip.facility.archive.names import follow_renaming, name_result, result_named
from braggdip.pipeline.order import process_file, process_scan
from braggdip.pipeline.running import Runner
from braggdip.pipeline.stages import read_scan
from braggdip.pipeline.writing import write_report
from braggdip.results.identity import identity_of
from braggdip.results.listing import report_beside
from braggdip.results.load import read_result
from braggdip.results.model import Result
from braggdip.results.replacing import IDENTITY_DIGITS
from braggdip.schemas import Settings, Summary

_LONGEST_STEM_BYTES = 150  # with suffixes, within a name's 255 bytes


def summarise(result: Result, path: Path | None, scan: Path | None = None) -> Summary:
    return Summary(
        scan=scan or result.scan,
        status="done",
        result=path,
        grains=len(result.grains),
        verdict=result.verdict,
        warnings=list(result.warnings),
        poor=result.quality.poor,
        phases=[phase.name for phase in result.phases],
        provisional=result.provisional,
    )


def write_to(
    scan: Path, out: Path, configuration: Configuration, run: Runner
) -> tuple[Summary, Result | None]:
    """Compute the result and write it under a name that the user chose."""
    result = process_file(scan, out, configuration, run)
    return summarise(result, out), result


def ensure_result(
    scan: Path,
    results: Path,
    configuration: Configuration,
    run: Runner,
    patience_seconds: float = -1,
) -> tuple[Summary, Result | None]:
    """The summary, and the result if this run computed it, be it in an attempt that was killed."""
    ledger = Ledger(results, patience_seconds)
    with ledger.lock(scan):
        follow_renaming(ledger, scan)
        configuration = ledger.configuration_of(scan, configuration)
        known, settings = ledger.settled(scan, configuration), configuration.settings
        if known and known.result:
            with ledger.lock(known.result.stem[-IDENTITY_DIGITS:]):
                if made := _made_before(scan, known.result, settings, run):
                    ledger.note_own(scan, configuration)
                    return made
        named = files_named_in(settings)
        before = state_of(scan, named, settings)
        try:
            summary, result, files = _compute(scan, ledger, configuration, run)
        except InputError as error:
            # Sweeps then leave it until something changes. Other settings say nothing of that.
            is_final = error.is_hopeless and not configuration.departures
            if is_final and state_of(scan, named, settings) == before:
                blamed = [*named, *filter(Path.is_absolute, [Path(error.source)])]
                failure = Summary.of_failure(scan, error)
                ledger.record(failure, blamed, state_of(scan, blamed, settings), configuration)
            raise
        outside = {f for f in files if not any(f.is_relative_to(p) for p in (scan, *named))}
        others = [*named, *sorted(outside)]
        is_unchanged = state_of(scan, named, settings) == before
        state = state_of(scan, others, settings) if is_unchanged else UNSETTLED
        Claim(ledger, scan).provisional.unlink(missing_ok=True)
        ledger.record(summary, others, state, configuration)
    return summary, result


def _made_before(
    scan: Path, path: Path, settings: Settings, run: Runner
) -> tuple[Summary, Result | None] | None:
    """With whatever a killed run had still to do. The caller holds the identity's lock.

    None if the result is damaged, and then it is removed.
    """
    try:
        result, report = read_result(path, with_patterns=True), report_beside(path)
    except InputError as error:
        if not error.is_hopeless:
            raise
        path.unlink()
        return None
    if settings.report and not report.exists():
        remove_partials(report)
        run(write_report, result, report)
    summary = summarise(result, path, scan)
    if run.flow_run_id and run.flow_run_id == result.provenance.flow_run_id:
        return summary, result
    return summary.model_copy(update={"status": "skipped"}), None


def _compute(
    path: Path, ledger: Ledger, configuration: Configuration, run: Runner
) -> tuple[Summary, Result | None, tuple[Path, ...]]:
    settings = configuration.settings
    opened = run(read_scan, path, configuration)
    scan = opened.scan
    mark = identity_of(scan, opened.inputs, settings)[:IDENTITY_DIGITS]
    with ledger.lock(mark):
        out = ledger.results / f"{_stem(path)}.{mark}.nxs"
        earlier = result_named(ledger, mark)
        for existing in filter(Path.exists, (earlier or out, out)):
            if made := _made_before(path, existing, settings, run):
                return *made, scan.files
        if earlier:  # its writer may have been killed
            remove_partials(earlier)
        name_result(ledger, mark, out)
        result = process_scan(opened, out, run)
    entry = ledger.entry(path)
    movement = describe_movement(entry.last_result, result) if entry and entry.last_result else ""
    return summarise(result, out).model_copy(update={"movement": movement}), result, scan.files


def _stem(scan: Path) -> str:
    stem = scan.name if scan.is_dir() else scan.stem.removesuffix(".nxs")
    return stem.encode(errors="replace")[:_LONGEST_STEM_BYTES].decode(errors="ignore").lstrip(".")
