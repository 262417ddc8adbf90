"""Repeat a run from its result's provenance alone."""

from pathlib import Path

import numpy as np

from braggdip._helpers.errors import InputError
from braggdip.configuration import Configuration
from braggdip.facility.archive.movement import describe_movement
from braggdip.facility.archive.once import summarise
from braggdip.io.assemble import with_phases
from braggdip.pipeline.order import process_scan
from braggdip.pipeline.outputs import OpenedScan
from braggdip.pipeline.running import Runner
from braggdip.pipeline.stages import read_scan
from braggdip.results.load import read_result
from braggdip.results.model import Result
from braggdip.results.replacing import check_result_path
from braggdip.schemas import Summary

_MOST_NAMED = 3  # so that the error stays a sentence


def repeat_run(earlier_file: Path, out: Path | None, run: Runner) -> Summary:
    """From the raw counts, with the phases that the result holds."""
    if out:
        check_result_path(out, [earlier_file])
    earlier = read_result(earlier_file, with_patterns=False)
    provenance = earlier.provenance
    if earlier.provisional:
        raise InputError(earlier_file, "it is provisional", "Process the finished scan")
    if any(stage.name == "place-regions" for stage in provenance.stages):
        raise InputError(earlier_file, "a flow chose its regions", "Run that flow again")
    settings = provenance.settings.model_copy(update={"cache_gb": 0.0, "report": False})
    origins = {name: value.source for name, value in provenance.values.items()}
    reading = Configuration(settings.model_copy(update={"phases": []}), origins)
    opened = run(read_scan, provenance.scan, reading)
    scan = opened.scan
    if settings.phases:
        scan = with_phases(scan, settings.phases, earlier.phases, f"result {earlier_file}")
    opened.scan, opened.settings = scan, settings
    if differences := _differences(earlier, opened):
        more = f", and {len(differences) - _MOST_NAMED} more" * (len(differences) > _MOST_NAMED)
        cause = f"since {earlier_file.name} was made, {'; '.join(differences[:_MOST_NAMED])}{more}"
        raise InputError(provenance.scan, cause, "Process it anew")
    result = process_scan(opened, out, run)
    movement = describe_movement(earlier_file, result)
    return summarise(result, out).model_copy(update={"movement": movement})


def _differences(earlier: Result, opened: OpenedScan) -> list[str]:
    provenance, values = earlier.provenance, opened.scan.values
    differences = [
        f"{name} went from '{before.value}' to '{values[name][0]}'"
        for name, before in provenance.values.items()
        if name in values and values[name][0] != before.value
    ]
    angles = np.sort(np.r_[earlier.spectra.rotation_angle, earlier.masked.beam_off_angles])
    now = np.sort(opened.scan.instrument.angles_deg)
    if not differences and (angles.shape != now.shape or not np.allclose(angles, now)):
        differences.append("its angles have changed")
    digests = {file.path: file.sha256 for file in opened.inputs}
    for file in provenance.inputs:
        if file.path not in digests and str(file.path) not in provenance.settings.phases:
            differences.append(f"{file.path} is gone, or no longer a part of it")
        elif digests.get(file.path, file.sha256) != file.sha256:
            differences.append(f"{file.path} has changed")
    return differences
