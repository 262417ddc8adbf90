"""Write what is derived from the code: the NXDL definition and the manual's reference tables."""

import re
from pathlib import Path
from xml.etree import ElementTree as xml

from pydantic import BaseModel
from pydantic_core import PydanticUndefined

from braggdip.results.columns import ANY, DIMENSIONLESS, Column, columns_of
from braggdip.results.layout import DEFINITION, FORMAT_VERSION, TABLES
from braggdip.results.model import IMAGES, MAP_FIELDS, Quality, ReportedGrain
from braggdip.schemas import Settings, Simulation
from braggdip.schemas.settings import PulseSettings

ROOT = Path(__file__).parent.parent
GROUPS = {"grains": ReportedGrain, **TABLES}
GRAIN_PHASE = {"phase": Column("Row in phases", None, int, ())}
NX_TYPES = {str: "NX_CHAR", int: "NX_INT", bool: "NX_BOOLEAN"}
NX_UNITS = {
    "deg": "NX_ANGLE", "mm": "NX_LENGTH", "angstrom": "NX_LENGTH", "1/angstrom": "NX_PER_LENGTH",
    "mm^2": "NX_AREA", "angstrom^2": "NX_AREA", "mm^3": "NX_VOLUME", "deg^2": "NX_ANY",
    DIMENSIONLESS: "NX_DIMENSIONLESS", "MPa": "NX_PRESSURE", "GPa": "NX_PRESSURE",
}  # fmt: skip


def stored_columns(table: type) -> dict[str, Column]:
    return columns_of(table) | (GRAIN_PHASE if table is ReportedGrain else {})


def summary_of(table: type) -> str:
    return (table.__doc__ or "").splitlines()[0]


def shape_of(table: type, column: Column) -> list[str]:
    sizes = ("k" if size == ANY else str(size) for size in column.shape)
    return [] if table is Quality else ["n", *sizes]


def element(parent: xml.Element, tag: str, doc: str = "", **attributes: str) -> xml.Element:
    child = xml.SubElement(parent, tag, attributes)
    if doc:
        xml.SubElement(child, "doc").text = doc
    return child


def column_element(group: xml.Element, name: str, column: Column, shape: list[str]) -> None:
    units = {"units": NX_UNITS[column.units]} if column.units else {}
    doc, kind = f"{column.doc}. Shape [{', '.join(shape)}].", NX_TYPES.get(column.dtype, "NX_FLOAT")
    element(group, "field", doc, name=name, type=kind, **units)


def plain_group(
    parent: xml.Element, name: str, kind: str, doc: str, /, **fields: str
) -> xml.Element:
    group = element(parent, "group", doc, name=name, type=kind)
    for field, nx_type in fields.items():
        element(group, "field", name=field, type=f"NX_{nx_type}")
    return group


def nxdl() -> str:
    root = xml.Element(
        "definition",
        xmlns="http://definition.nexusformat.org/nxdl/3.1",
        name=DEFINITION,
        extends="NXobject",
        type="group",
        category="application",
    )
    element(root, "doc").text = (
        f"Grains found from Bragg dips, format version {FORMAT_VERSION}. "
        "Vectors are in the sample frame, and unknown values are NaN."
    )
    entry = element(root, "group", name="entry", type="NXentry")
    element(
        element(element(entry, "field", name="definition"), "enumeration"), "item", value=DEFINITION
    )
    element(entry, "field", name="program_name")
    plain_group(
        entry, "summary", "NXcollection", "The outcome in words.", format_version="INT",
        verdict="CHAR", warnings="CHAR", notes="CHAR", sample="CHAR", instrument="CHAR",
        provisional="BOOLEAN",
    )  # fmt: skip
    plain_group(
        entry,
        "phases",
        "NXcollection",
        "Each phase as a CIF.",
        name="CHAR",
        cif="CHAR",
        formula="CHAR",
        space_group="CHAR",
    )
    for name, table in GROUPS.items():
        group = element(entry, "group", summary_of(table), name=name, type="NXcollection")
        for field, column in stored_columns(table).items():
            column_element(group, field, column, shape_of(table, column))
    plain_group(
        entry, "patterns", "NXdata", "Each region's transmission over its baseline.",
        transmission="FLOAT", transmission_errors="FLOAT", region="INT", rotation_angle="FLOAT",
        wavelength="FLOAT",
    )  # fmt: skip
    plain_group(
        entry, "profiles", "NXdata", "The fitted spectra of a scan with one beam direction.",
        transmission="FLOAT", region="INT", wavelength="FLOAT",
    )  # fmt: skip
    images = plain_group(
        entry, "radiographs", "NXdata", "Images on the binned pixels.", rotation_angle="FLOAT",
        row="INT", column="INT",
    )  # fmt: skip
    for name, doc in IMAGES.items():
        element(images, "field", f"{doc}.", name=name, type="NX_FLOAT")
    grain_map = plain_group(
        entry, "grain_map", "NXdata", "Row in grains, or -1.", grain="INT", z="FLOAT", y="FLOAT",
        x="FLOAT",
    )  # fmt: skip
    for name, column in MAP_FIELDS.items():
        column_element(grain_map, name, column, [*"zyx", *map(str, column.shape)])
    provenance = plain_group(
        entry, "provenance", "NXcollection", "Enough to repeat the run.", scan="CHAR",
        identity="CHAR", settings="CHAR", flow_run_id="CHAR",
    )  # fmt: skip
    plain_group(provenance, "inputs", "NXcollection", "", path="CHAR", sha256="CHAR")
    plain_group(
        provenance, "quantities", "NXcollection", "", quantity="CHAR", value="CHAR", source="CHAR"
    )
    plain_group(provenance, "libraries", "NXcollection", "", library="CHAR", version="CHAR")
    process = element(entry, "group", "One for each stage that ran.", type="NXprocess")
    for field in ("program", "version"):
        element(process, "field", name=field)
    element(process, "field", name="date", type="NX_DATE_TIME")
    element(process, "group", name="parameters", type="NXparameters")
    xml.indent(root)
    text = xml.tostring(root, "unicode")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'


def markdown_table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [
        headings,
        ["---"] * len(headings),
        *([c.replace("|", "\\|") for c in row] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def settings_table(model: type[BaseModel]) -> str:
    def default(value: object) -> str:
        if isinstance(value, list) and len(value) > 3:
            return f"`[{value[0]:g}, {value[1]:g}, …, {value[-1]:g}]`"
        return (
            ""
            if value in (None, [], {}, PydanticUndefined)
            else f"`{str(value).lower() if isinstance(value, bool) else value}`"
        )

    rows = [
        [f"`{name}`", default(field.default), field.description or ""]
        for name, field in model.model_fields.items()
    ]
    return markdown_table(["key", "default", "meaning"], rows)


def columns_table(columns: dict[str, Column]) -> str:
    """Errors that are plain standard deviations get a mark, and no row of their own."""
    plain = {
        name
        for name, one in columns.items()
        if re.fullmatch("(Its|Their) standard deviations?", one.doc)
    }
    rows = [
        [f"`{name}`" + " ±" * (f"{name}_errors" in plain), shape_and_units(one), one.doc]
        for name, one in columns.items()
        if name not in plain
    ]
    return markdown_table(["field", "shape, units", "meaning"], rows)


def shape_and_units(column: Column) -> str:
    shape = "×".join("k" if size == ANY else str(size) for size in column.shape)
    return ", ".join(filter(None, (shape, column.units != DIMENSIONLESS and column.units)))


def result_tables() -> str:
    voxels = (
        "`grain[z, y, x]` is a row in `grains` or −1, on ascending axes in mm. The numbers "
        "beside it are 0 in a perfect grain, and NaN outside the grains."
    )
    images = "Images at each angle. Without an open beam, the mean exposure stands in."
    sections = {
        name: (summary_of(table), columns_table(stored_columns(table)))
        for name, table in GROUPS.items()
    }
    sections = {
        "grains": ("One row for each grain.", sections.pop("grains")[1]),
        "grain_map": (voxels, columns_table(MAP_FIELDS)),
        **sections,
        "radiographs": (
            images,
            markdown_table(["field", "meaning"], [[f"`{n}`", doc] for n, doc in IMAGES.items()]),
        ),
    }
    return "\n".join(
        f"### `{name}`\n\n{about}\n\n{rows}" for name, (about, rows) in sections.items()
    )


def filled(path: Path, **blocks: str) -> str:
    text = path.read_text("utf-8")
    for name, block in blocks.items():
        before, _, after = re.split(
            rf"(?s)(?<=<!-- {name} -->\n)(.*?)(?=<!-- end -->)", text, maxsplit=1
        )
        text = before + block + after
    return text


def generated() -> dict[Path, str]:
    settings, result = ROOT / "docs/settings.md", ROOT / "docs/result-file.md"
    return {
        ROOT / f"schemas/{DEFINITION}.nxdl.xml": nxdl(),
        settings: filled(
            settings,
            settings=settings_table(Settings),
            pulse=settings_table(PulseSettings),
            simulation=settings_table(Simulation),
        ),
        result: filled(result, tables=result_tables()),
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, "utf-8")
