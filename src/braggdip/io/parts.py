"""What the names of a scan's files and folders say of them: open beams, darks and spare copies."""

import filecmp
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from braggdip._helpers.text import listed
from braggdip.io.names import angle_in_name, natural_order
from braggdip.io.recording import DARK, OPEN_BEAM, SAMPLE

_ROLES = {
    DARK: re.compile(r"(^|[_ -])(dark([_ -]?(field|current))?|df|dc)s?($|[_ \d-])", re.IGNORECASE),
    OPEN_BEAM: re.compile(r"(^|[_ -])(ob|open[_ -]?beam|flat)s?($|[_ \d-])", re.IGNORECASE),
}
# Beside an angle the other words may be a sample's, as in flat_bar_30deg or DC04_30deg.
_DESPITE_AN_ANGLE = re.compile(
    r"(^|[_ -])(ob|open[_ -]?beam)($|[_ \d-])|^(flat|dark)[_ -]*(ang|-?\d)", re.IGNORECASE
)
# As Windows, macOS, GNOME and browsers name them.
_COPY = re.compile(r" ?\((\d+|copy)\)|( - | |_)(copy|kopie|copie)( \d+)?", re.IGNORECASE)


def subfolders(folder: Path) -> list[Path]:
    return sorted(filter(Path.is_dir, folder.iterdir()), key=natural_order)


def role_by_name(name: str) -> int:
    """As an image key."""
    roles = (key for key, words in _ROLES.items() if words.search(name))
    is_plain = angle_in_name(name) is None or _DESPITE_AN_ANGLE.search(name)
    return next(roles, SAMPLE) if is_plain else SAMPLE


def without_copies(
    parts: Sequence[Path], telling: Callable[[Path], Iterable[Path]] = lambda part: [part]
) -> tuple[list[Path], list[str]]:
    """And a warning. A copy is named like one, and its `telling` files equal the original's."""

    def is_copy(part: Path) -> bool:
        original = part.parent / _COPY.sub("", part.name)
        if original == part or original not in parts:
            return False
        pairs = list(zip(telling(part), telling(original), strict=False))
        return bool(pairs) and all(filecmp.cmp(*pair, shallow=False) for pair in pairs)

    copies = list(filter(is_copy, parts))
    warning = f"Left out, as mere copies: {listed(one.name for one in copies)}."
    return [one for one in parts if one not in copies], [warning] * bool(copies)
