"""Write a result in other programs' formats, one module each."""

from collections.abc import Callable
from pathlib import Path

from braggdip._helpers.errors import InputError
from braggdip._helpers.files import check_output, write_text
from braggdip.results.exports import ang, isaw, table, ubi, vti
from braggdip.results.model import Result


def export(
    result: Result,
    path: str | Path,
    *,
    slice_index: int | None = None,
    grain: int = 0,
    orientation: int | None = None,
) -> None:
    """Write a result in the format that the file's extension names.

    Args:
        result: What to export.
        path: `.csv` for the grain table, `.ang` for a slice of the grain map, `.vti` for all of
            it, `.ubi` for ImageD11, or `.mat` for an ISAW UB matrix.
        slice_index: For `.ang`, the index along z. Default: the middle.
        grain: For `.mat`, which holds one matrix, the grain's number.
        orientation: For `.ang`, `.ubi` and `.mat`, which of an ambiguous grain's `ub_matrices` to
            write. They have room for one, so such a grain needs this.

    Example:
        >>> braggdip.export(result, "grains.csv")
        >>> braggdip.export(result, "grain-2.mat", grain=2)
    """
    path = Path(path)
    formats: dict[str, Callable[[], str]] = {
        ".csv": lambda: table.grains_csv(result),
        ".ang": lambda: ang.slice_ang(result, slice_index, orientation),
        ".vti": lambda: vti.map_vti(result),
        ".ubi": lambda: ubi.grains_ubi(result, orientation),
        ".mat": lambda: isaw.grain_mat(result, grain, orientation),
    }
    if path.suffix.lower() not in formats:
        raise InputError(path, "its extension names no format", f"Use one of {', '.join(formats)}")
    check_output(path, [file.path for file in result.provenance.inputs])
    write_text(path, formats[path.suffix.lower()]())
