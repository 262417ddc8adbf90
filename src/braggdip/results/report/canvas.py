"""Figures without pyplot, which keeps global state and may want a screen."""

import base64
import io
from pathlib import Path

from matplotlib.figure import Figure

from braggdip._helpers.errors import InputError
from braggdip._helpers.files import atomic_path
from braggdip._helpers.text import printable

WAVELENGTH_LABEL, ANGLE_LABEL = "wavelength λ (Å)", "rotation angle φ (°)"
ACCENT = "#d1495b"
_FORMATS = ".png", ".pdf", ".svg"
_ARTIFACT_DPI = 80  # Prefect keeps such a picture in its database, so it must be small


class _ShownFigure(Figure):
    """A notebook draws a plain figure only once pyplot has been started."""

    def _repr_png_(self) -> bytes:
        return _png(self, 100)


def new_figure(width: float, height: float) -> Figure:
    return _ShownFigure((width, height), layout="constrained")


def plain(text: str) -> str:
    """Text from a user's file, with no part of it taken as mathematics."""
    return printable(text).replace("$", r"\$")


def data_uri(figure: Figure, dpi: int = _ARTIFACT_DPI) -> str:
    return "data:image/png;base64," + base64.b64encode(_png(figure, dpi)).decode()


def _png(figure: Figure, dpi: int) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi)
    return image.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(
            path, "its extension names no picture", f"Use one of {', '.join(_FORMATS)}"
        )
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix.lower()[1:], dpi=110)
