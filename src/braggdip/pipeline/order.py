"""The order of the stages. Flows, `--direct` and `follow` all keep to it."""

from pathlib import Path

from braggdip._helpers.files import check_output
from braggdip._helpers.threads import in_background
from braggdip.alignment.calibration import calibration_of
from braggdip.configuration import Configuration
from braggdip.pipeline import stages, writing
from braggdip.pipeline.outputs import IndexedGrains, MappedGrains, OpenedScan
from braggdip.pipeline.running import Runner, stage
from braggdip.results.listing import report_beside
from braggdip.results.model import Result
from braggdip.results.replacing import REPORT, check_result_path
from braggdip.schemas import Calibration


def process_file(path: Path, out: Path | None, configuration: Configuration, run: Runner) -> Result:
    return process_scan(run(stages.read_scan, path, configuration), out, run)


def process_scan(opened: OpenedScan, out: Path | None, run: Runner) -> Result:
    """Analyse a scan and, given `out`, write the result."""
    if out:
        check_result_path(out, opened.scan.files)
        if opened.settings.report:
            check_output(report_beside(out), opened.scan.files, REPORT)
    checksums = in_background(lambda: opened.inputs)
    mapped = map_scan(opened, run)
    checksums.result()
    if not out:
        return writing.result_of(mapped)
    result = run(writing.write_result, mapped, out)
    if opened.settings.report:
        run(writing.write_report, result, report_beside(out))
    return result


def map_scan(opened: OpenedScan, run: Runner) -> MappedGrains:
    return run(stages.map_grains, index_scan(opened, run))


def index_scan(opened: OpenedScan, run: Runner) -> IndexedGrains:
    regions = run(stages.find_regions, run(stages.reduce_scan, opened))
    regions = run(stages.align_instrument, regions)
    return run(stages.index_grains, run(stages.fit_sinusoids, regions))


def calibrate_file(path: Path, configuration: Configuration, run: Runner) -> Calibration:
    """Twice over, because the pulse and the bend are counted on the true wavelengths."""
    for _ in range(2):
        calibration = run(fit_beamline, index_scan(run(stages.read_scan, path, configuration), run))
        configuration = configuration.overridden(calibration.as_settings(), "calibration", path)
    return calibration


@stage("fit-beamline")
def fit_beamline(grains: IndexedGrains) -> Calibration:
    """Turn the alignment on unstrained crystals into settings, with the flight path."""
    return calibration_of(grains.scan, grains.instrument, grains.survey, grains.grains)
