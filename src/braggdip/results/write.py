"""Write a result as NeXus."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from nexusformat import nexus as nx

from braggdip._helpers.arrays import Array
from braggdip._helpers.files import atomic_path, check_space
from braggdip.results.columns import DIMENSIONLESS, Column, columns_of
from braggdip.results.layout import DEFINITION, FORMAT_VERSION, TABLES
from braggdip.results.model import IMAGES, MAP_FIELDS, GrainMap, ReportedGrain, Result
from braggdip.results.packing import WORTH_PACKING_BYTES, PackedField
from braggdip.results.replacing import remove_report_of
from braggdip.schemas.provenance import Provenance

_STRUCTURE_BYTES = 2**20  # HDF5's own, beside the arrays
# Marks a field that holds only the row of its values in a list of `large` ones. nexusformat would
# copy those, and compress them on one thread.
_STANDS_IN = "stands_in"


def write_result(result: Result, path: Path) -> None:
    """The file appears whole or not at all."""
    large: list[Array] = []
    root = nx.NXroot(entry=_entry(result, large))
    root.attrs["default"] = "entry"
    fields = [item for item in root.walk() if isinstance(item, nx.NXfield)]
    threads = result.provenance.settings.threads
    once = {id(values): values for values in large}
    by_id = {key: PackedField(values, threads) for key, values in once.items()}
    packed = {
        field.nxpath: by_id[id(large[int(field.nxvalue)])]
        for field in fields
        if _STANDS_IN in field.attrs
    }
    size = sum(field.nbytes for field in fields) + sum(one.size for one in packed.values())
    with atomic_path(path) as temporary:
        # HDF5 cannot close a file cleanly on a full disk, so find that out first.
        check_space(temporary, size + _STRUCTURE_BYTES)
        try:
            # Nobody else knows this name, and not every file system has locks.
            file = nx.NXFile(temporary, "w", locking=False)
            file.open(locking=False)
            with file:
                file.writefile(root)
            with h5py.File(temporary, "r+", locking=False) as stored:
                stored.attrs["file_name"] = _storable(path.name)  # not the temporary one
                for name, field in packed.items():
                    attributes = dict(stored[name].attrs)
                    del stored[name], attributes[_STANDS_IN]
                    field.write(stored, name).attrs.update(attributes)
        except (nx.NeXusError, RuntimeError) as error:
            raise OSError(str(error)) from error
        remove_report_of(path)


def _entry(result: Result, large: list[Array]) -> nx.NXentry:
    provenance = result.provenance
    entry = nx.NXentry()
    entry.attrs["default"] = "patterns"
    entry["title"] = _text(f"braggdip analysis of {provenance.scan.name}")
    entry["definition"] = nx.NXfield(DEFINITION, attrs={"version": str(FORMAT_VERSION)})
    entry["program_name"] = nx.NXfield("braggdip", attrs={"version": provenance.version})
    entry["summary"] = nx.NXcollection(
        format_version=FORMAT_VERSION,
        verdict=_text(result.verdict),
        warnings=_text(result.warnings),
        notes=_text(result.notes),
        sample=_text(result.sample),
        instrument=_text(result.instrument),
        provisional=result.provisional,
    )
    rows = {
        name: [getattr(grain, name) for grain in result.grains]
        for name in columns_of(ReportedGrain)
    }
    entry["grains"] = _table(columns_of(ReportedGrain), rows, large)
    entry["grains/phase"] = np.array([result.phases.index(g.phase) for g in result.grains], int)
    entry["phases"] = nx.NXcollection(cif=_text([phase.as_cif() for phase in result.phases]))
    for name in ("name", "formula", "space_group"):
        entry[f"phases/{name}"] = _text([getattr(phase, name) for phase in result.phases])
    for name, table in TABLES.items():
        entry[name] = _table(columns_of(table), vars(getattr(result, name)), large)
    entry["patterns"] = _patterns(result, large)
    entry["profiles"] = _profiles(result, large)
    entry["radiographs"] = _radiographs(result, large)
    entry["grain_map"] = _grain_map(result.grain_map, large)
    entry["provenance"] = _provenance(provenance)
    for index, stage in enumerate(provenance.stages, 1):
        parameters = nx.NXparameters(
            stage=stage.name,
            settings=_text(provenance.settings.model_dump_json(exclude_defaults=True)),
            duration=nx.NXfield(np.nan if stage.seconds is None else stage.seconds, units="s"),
            task_run_id=_text(stage.task_run_id),
        )
        entry[f"stage_{index:02d}_{stage.name.replace('-', '_')}"] = nx.NXprocess(
            program="braggdip",
            version=provenance.version,
            date=stage.date,
            sequence_index=np.uint32(index),
            parameters=parameters,
        )
    return entry


def _storable(text: object) -> str:
    """HDF5 can store neither NUL nor the bytes of an undecodable file name."""
    return str(text).replace("\0", "").encode(errors="backslashreplace").decode()


def _text(value: Any) -> nx.NXfield:
    if isinstance(value, str):
        return nx.NXfield(_storable(value), dtype=h5py.string_dtype())
    texts = np.array([_storable(text) for text in value], h5py.string_dtype())
    return nx.NXfield(texts, shape=texts.shape, dtype=texts.dtype)


def _table(
    columns: Mapping[str, Column], values: Mapping[str, Any], large: list[Array]
) -> nx.NXcollection:
    group = nx.NXcollection()
    for name, column in columns.items():
        if column.dtype is str:
            group[name] = _text(values[name])
        else:
            group[name] = _numbers(column.stacked(values[name]), column.units, large)
        group[name].attrs["description"] = column.doc
    return group


def _numbers(values: Array, units: str | None, large: list[Array]) -> nx.NXfield:
    attrs = {} if units is None else {"units": units}
    if values.nbytes >= WORTH_PACKING_BYTES:
        large.append(values)
        return nx.NXfield(len(large) - 1, attrs=attrs | {_STANDS_IN: "yes"})
    plain = {"compression": None, "chunks": None, "shuffle": None} if values.ndim else {}
    return nx.NXfield(values, attrs=attrs, **plain)


def _plot(signal: str, axes: list[str], **fields: nx.NXfield) -> nx.NXdata:
    group = nx.NXdata()
    for name, field in fields.items():
        group[name] = field
    group.attrs["signal"], group.attrs["axes"] = signal, axes
    for dimension, axis in enumerate(axes):
        group.attrs[f"{axis}_indices"] = dimension
    return group


def _patterns(result: Result, large: list[Array]) -> nx.NXdata:
    patterns = result.patterns
    return _plot(
        "transmission",
        ["region", "rotation_angle", "wavelength"],
        transmission=_numbers(patterns.transmission, DIMENSIONLESS, large),
        transmission_errors=_numbers(patterns.errors, DIMENSIONLESS, large),
        region=_numbers(np.arange(len(patterns.transmission)), None, large),
        rotation_angle=_numbers(result.spectra.rotation_angle, "deg", large),
        wavelength=_numbers(patterns.wavelength_edges, "angstrom", large),
    )


def _profiles(result: Result, large: list[Array]) -> nx.NXdata:
    profiles, edges = result.profiles, result.patterns.wavelength_edges
    return _plot(
        "transmission",
        ["region", "wavelength"],
        transmission=_numbers(
            profiles.transmission.reshape(-1, len(edges) - 1), DIMENSIONLESS, large
        ),
        region=_numbers(profiles.region, None, large),
        wavelength=_numbers(edges, "angstrom", large),
    )


def _radiographs(result: Result, large: list[Array]) -> nx.NXdata:
    images = {
        name: _numbers(getattr(result.radiographs, name), DIMENSIONLESS, large) for name in IMAGES
    }
    for name, description in IMAGES.items():
        images[name].attrs["description"] = description
    count, rows, columns = result.radiographs.transmission.shape
    axes = {
        "rotation_angle": _numbers(result.spectra.rotation_angle[:count], "deg", large),
        "row": _numbers(np.arange(rows), None, large),
        "column": _numbers(np.arange(columns), None, large),
    }
    return _plot("transmission", list(axes), **images, **axes)


def _grain_map(grain_map: GrainMap, large: list[Array]) -> nx.NXdata:
    axes = {name: _numbers(getattr(grain_map, name), "mm", large) for name in "zyx"}
    group = _plot("grain", list(axes), grain=_numbers(grain_map.grain, None, large), **axes)
    for name, column in MAP_FIELDS.items():
        group[name] = _numbers(getattr(grain_map, name), column.units, large)
        group[name].attrs["description"] = column.doc
    return group


def _provenance(provenance: Provenance) -> nx.NXcollection:
    def table(**columns: Any) -> nx.NXcollection:
        group = nx.NXcollection()
        for name, texts in columns.items():
            group[name] = _text(texts)
        return group

    values, inputs = provenance.values, provenance.inputs
    group = table(
        scan=str(provenance.scan),
        identity=provenance.identity,
        settings=provenance.settings.model_dump_json(),
        flow_run_id=provenance.flow_run_id,
    )
    group["inputs"] = table(path=[f.path for f in inputs], sha256=[f.sha256 for f in inputs])
    group["quantities"] = table(
        quantity=list(values),
        value=[item.value for item in values.values()],
        source=[item.source for item in values.values()],
    )
    group["libraries"] = table(
        library=list(provenance.libraries), version=list(provenance.libraries.values())
    )
    return group
