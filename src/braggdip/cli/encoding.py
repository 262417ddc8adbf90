"""Plain spellings, for output whose encoding lacks our symbols."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "braggdip.plain"
_SPELLINGS = {
    "°": "deg", "±": "+/-", "×": "x", "µ": "u", "μ": "u", "─": "-", "–": "-", "−": "-", "…": "...",
    "≈": "~", "≤": "<=", "≥": ">=", "→": "->", "λ": "lambda",
}  # fmt: skip


def fall_back_to_plain_characters() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def as_shown(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def _plain(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if (name := unicodedata.name(character, "")).startswith("GREEK"):
        return name.split()[-1].title() if "CAPITAL" in name else name.split()[-1].lower()
    bare = unicodedata.normalize("NFKD", character).replace("−", "-")
    return bare.encode("ascii", "ignore").decode() or "?"


def _respell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_plain, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _respell)
