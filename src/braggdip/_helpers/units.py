"""Units as files spell them. A unit is never guessed."""

import math
import unicodedata
from typing import Literal

Quantity = Literal["time", "length", "angle", "energy"]

_PREFIXES = {
    ("", ""): 1.0, ("c", "centi"): 1e-2, ("m", "milli"): 1e-3, ("u", "micro"): 1e-6,
    ("n", "nano"): 1e-9, ("p", "pico"): 1e-12,
}  # fmt: skip


def _with_prefixes(value: float, *names: str) -> dict[str, float]:
    return {
        prefix + name: scale * value
        for prefixes, scale in _PREFIXES.items()
        for prefix in prefixes
        for name in names
    }


ANGSTROM = 1e-7  # mm

# To µs, mm, degrees and meV.
_FACTORS: dict[Quantity, dict[str, float]] = {
    "time": _with_prefixes(1e6, "s", "sec", "second") | {"min": 6e7, "minute": 6e7},
    "length": _with_prefixes(1e3, "m", "meter", "metre")
    | dict.fromkeys(("a", "aa", "ang", "angstrom", "angstroem"), ANGSTROM)
    | {"micron": 1e-3},
    "angle": _with_prefixes(math.degrees(1), "rad", "radian")
    | dict.fromkeys(("deg", "degree", "°"), 1.0),
    "energy": _with_prefixes(1e3, "ev"),
}


def conversion(spelling: str, quantity: Quantity) -> float | None:
    """The factor to µs, mm, degrees or meV; None if the spelling is no unit of that quantity."""
    letters = unicodedata.normalize("NFKD", spelling.lower()).replace("μ", "u")
    name = "".join(c for c in letters if not unicodedata.combining(c) and c not in " _-.[]()")
    factors = _FACTORS[quantity]
    return factors.get(name, factors.get(name.removesuffix("s")) if len(name) > 3 else None)
