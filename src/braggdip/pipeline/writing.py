"""The last stages: the result with its provenance, its file and its report."""

from pathlib import Path

from braggdip.pipeline.outputs import MappedGrains
from braggdip.pipeline.running import caller, stage, stage_run
from braggdip.pipeline.tables.tabulate import tabulate
from braggdip.results import write
from braggdip.results.identity import identity_of, library_versions
from braggdip.results.model import Result
from braggdip.results.replacing import check_result_path
from braggdip.results.report import page
from braggdip.schemas.provenance import Provenance, StageRun, Value
from braggdip.version import __version__


@stage("write-result")
def write_result(grains: MappedGrains, out: str | Path) -> Result:
    """Write the result as NeXus, whole or not at all, and return it.

    Args:
        grains: From `map_grains`.
        out: The file to write.

    Example:
        >>> len(tasks.write_result(mapped, "staged.nxs").grains)
        1
    """
    path = Path(out).absolute()
    check_result_path(path, grains.scan.files)
    result = result_of(grains, stage_run("write-result"))
    write.write_result(result, path)
    return result


@stage("write-report")
def write_report(result: Result, out: Path) -> None:
    """Write the result as one HTML page."""
    page.write_report(result, out)


def result_of(mapped: MappedGrains, *later_stages: StageRun) -> Result:
    scan, settings, opened = mapped.scan, mapped.settings, mapped.opened
    # A CIF that this search did not use is no input of its result.
    unused = set(opened.settings.phases) - set(settings.phases)
    inputs = [file for file in opened.inputs if str(file.path) not in unused]
    scan.check_unchanged()
    provenance = Provenance(
        scan=scan.path,
        identity=identity_of(scan, inputs, settings),
        version=__version__,
        settings=settings,
        values={name: Value(value=v, source=source) for name, (v, source) in scan.values.items()},
        inputs=inputs,
        stages=[*mapped.record, *later_stages],
        libraries=library_versions(),
        flow_run_id=caller().flow_run_id,
    )
    result = tabulate(mapped, provenance)
    if earlier := mapped.start.earlier:
        from braggdip.pipeline.tables.renumbering import renumbered  # scipy's solver loads slowly

        return renumbered(result, earlier)
    return result
