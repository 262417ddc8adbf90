"""Read a result file of this or any earlier format version."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.crystal.cif import parse_cif
from braggdip.crystal.phase import Phase
from braggdip.io.nexus.opening import open_hdf5
from braggdip.results.columns import columns_of
from braggdip.results.layout import FORMAT_VERSION, TABLES
from braggdip.results.model import (
    IMAGES,
    GrainMap,
    Patterns,
    Profiles,
    Radiographs,
    ReportedGrain,
    Result,
)
from braggdip.results.scale import scale_error_of, with_scale_error
from braggdip.results.strain import deviator, von_mises_error
from braggdip.schemas import Settings
from braggdip.schemas.provenance import InputFile, Provenance, StageRun, Value

_NO_IMAGES = np.zeros((0, 0, 0), np.float32)


def load_result(path: str | Path) -> Result:
    """Read a result file.

    Args:
        path: Of this or any earlier format version.

    Example:
        >>> braggdip.load_result("result.nxs")
        <Result of scan.nxs: Found 4 grains of Fe-alpha, oriented to about ...°.>
    """
    return read_result(Path(path), with_patterns=True)


def read_result(path: Path, with_patterns: bool) -> Result:
    """Without its patterns, which are most of the file, a result is quick to read."""
    with open_hdf5(path) as file:
        entry = _checked_entry(file, path)
        summary, stored = _fields(entry["summary"]), _fields(entry["phases"])
        phases = tuple(
            replace(parse_cif(cif, path), name=str(name))
            for name, cif in zip(stored["name"], stored["cif"], strict=True)
        )
        version = summary["format_version"]
        columns = _columns(entry["grains"], ReportedGrain, version)
        if "number" not in entry["grains"]:
            columns["number"] = np.arange(len(columns["phase"]))
        if version < 2:
            columns |= _split_strain(columns["strain"])
        if version < 4:
            columns["deviatoric_stress"] = deviator(columns["stress"])
            columns["deviatoric_stress_errors"] = columns["stress_errors"]
            columns["von_mises_stress_errors"] = np.array(
                [von_mises_error(errors) for errors in columns["stress_errors"]]
            )
        grains = tuple(
            _grain(phases[phase], columns, n) for n, phase in enumerate(columns["phase"])
        )
        patterns, regions = entry["patterns"], slice(None if with_patterns else 0)
        result = Result(
            verdict=summary["verdict"],
            warnings=tuple(map(str, summary["warnings"])),
            notes=tuple(map(str, summary.get("notes", ()))),
            sample=summary["sample"],
            instrument=summary["instrument"],
            grains=grains,
            phases=phases,
            grain_map=GrainMap(**_fields(entry["grain_map"])),
            patterns=Patterns(
                patterns["transmission"][regions],
                patterns["transmission_errors"][regions],
                patterns["wavelength"][()],
            ),
            provenance=_provenance(entry),
            provisional=summary["provisional"] if version >= 2 else False,
            profiles=_profiles(entry["profiles"]) if version >= 2 else Profiles(),
            radiographs=Radiographs(
                *(entry["radiographs"][name][()] if version >= 2 else _NO_IMAGES for name in IMAGES)
            ),
            **{
                name: table(**_columns(entry[name], table, version))
                for name, table in TABLES.items()
                if name in entry or min(one.since for one in columns_of(table).values()) == 1
            },
        )
    if version < 4:  # whose errors lack the calibration's
        holds = all(grain.hydrostatic_calibrated for grain in grains)
        return with_scale_error(result, scale_error_of(result.provenance.settings, holds))
    return result


def _checked_entry(file: h5py.File, path: Path) -> h5py.Group:
    if "entry/summary/format_version" not in file:
        raise InputError(path, "not a braggdip result", "Give a file that `braggdip process` wrote")
    version = file["entry/summary/format_version"][()]
    if version > FORMAT_VERSION:
        raise InputError(path, f"it has the newer format version {version}", "Upgrade braggdip")
    return file["entry"]


def _columns(group: h5py.Group, table: type, version: int) -> dict[str, Any]:
    """Those that the file's version did not have yet are unknown."""
    stored = _fields(group)
    later = {name: one for name, one in columns_of(table).items() if one.since > version}
    first = next(iter(stored.values()))
    if np.isscalar(first):  # figures for the whole scan, whose type has defaults
        return stored
    return stored | {name: column.unknown(len(first)) for name, column in later.items()}


def _grain(phase: Phase, columns: dict[str, Any], row: int) -> ReportedGrain:
    described = columns_of(ReportedGrain).items()
    return ReportedGrain(
        phase=phase, **{name: one.unpadded(_plain(columns[name][row])) for name, one in described}
    )


def _split_strain(strain: Array) -> dict[str, Array]:
    """Its errors cannot be split, since their correlations were not stored."""
    mean = np.linalg.trace(strain) / 3
    return {"hydrostatic_strain": mean, "deviatoric_strain": deviator(strain)}


def _profiles(group: h5py.Group) -> Profiles:
    return Profiles(group["region"][()], group["transmission"][()])


def _fields(group: h5py.Group) -> dict[str, Any]:
    return {
        name: _plain((item.asstr() if h5py.check_string_dtype(item.dtype) else item)[()])
        for name, item in group.items()
        if isinstance(item, h5py.Dataset)
    }


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _provenance(entry: h5py.Group) -> Provenance:
    group = entry["provenance"]
    top, inputs, values, libraries = (
        _fields(group[name]) for name in (".", "inputs", "quantities", "libraries")
    )
    stages = [entry[name] for name in sorted(entry) if name.startswith("stage_")]
    return Provenance(
        scan=top["scan"],
        identity=top["identity"],
        version=entry["program_name"].attrs["version"],
        settings=Settings.model_validate_json(top["settings"]),
        values={
            name: Value(value=value, source=source)
            for name, value, source in zip(
                values["quantity"], values["value"], values["source"], strict=True
            )
        },
        inputs=[
            InputFile(path=file, sha256=digest)
            for file, digest in zip(inputs["path"], inputs["sha256"], strict=True)
        ],
        stages=[_stage(stage) for stage in stages],
        libraries=dict(zip(libraries["library"], libraries["version"], strict=True)),
        flow_run_id=top["flow_run_id"],
    )


def _stage(process: h5py.Group) -> StageRun:
    parameters = _fields(process["parameters"])
    return StageRun(
        name=parameters["stage"],
        date=_fields(process)["date"],
        seconds=None if np.isnan(parameters["duration"]) else parameters["duration"],
        task_run_id=parameters["task_run_id"],
    )
