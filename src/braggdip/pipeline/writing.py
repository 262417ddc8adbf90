"""The last stages: the result with its provenance, its file and its report."""

from pathlib import Path

from braggdip._helpers.files import check_output
from braggdip.pipeline.outputs import MappedGrains
from braggdip.pipeline.running import caller, stage, stage_run
from braggdip.results import write
from braggdip.results.findings import Findings
from braggdip.results.identity import identity_of, library_versions
from braggdip.results.model import Result
from braggdip.results.report import page
from braggdip.results.tabulate import tabulate
from braggdip.schemas.provenance import Provenance, StageRun, Value
from braggdip.version import __version__


@stage("write-result")
def write_result(grains: MappedGrains, out: str | Path) -> Result:
    """Write the result as NeXus, whole or not at all, and return it."""
    path = Path(out).absolute()
    check_output(path, grains.grains.sinusoids.regions.scan.files)
    result = result_of(grains, stage_run("write-result"))
    write.write_result(result, path)
    return result


@stage("write-report")
def write_report(result: Result, out: Path) -> None:
    """Write the result as one HTML page."""
    page.write_report(result, out)


def result_of(mapped: MappedGrains, *later_stages: StageRun) -> Result:
    grains, regions = mapped.grains, mapped.grains.sinusoids.regions
    scan, settings, opened = regions.scan, regions.settings, regions.reduced.opened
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
    overview = regions.reduced.overview
    findings = Findings(
        scan, overview.reduction, overview.power.values, regions.phases, grains.lattices,
        regions.alignment, regions.proposed, grains.sinusoids.traced, grains.matches,
        grains.accepted, mapped.shapes, mapped.rotations, mapped.beams, grains.cause,
    )  # fmt: skip
    return tabulate(findings, provenance)
