"""Elements and isotopes from the symbols, labels and formulas that CIFs use."""

import re
from collections.abc import Collection

import gemmi

_MASS_FIRST = re.compile(r"[\^\[]?(\d{1,3})[\^\]_-]?([A-Za-z]{1,2})")
_MASS_LAST = re.compile(r"([A-Za-z]{1,2})[_\[(-]?(\d{1,3})[\])]?")
_WATER = re.compile(r"wat|ow|oh", re.IGNORECASE)
_HYDROGENS = {"D": ("H", 2), "T": ("H", 3)}


def element_named(letters: str) -> str | None:
    element = gemmi.Element(letters) if letters.isascii() and len(letters) <= 2 else None
    return element.name if element and element.name.lower() == letters.lower() != "x" else None


def nucleus_of_type(symbol: str) -> tuple[str, int] | None:
    """The element and the mass number, or 0, of an atom's type such as `Fe3+`, `7Li` or `D`."""
    if (match := _MASS_FIRST.match(symbol)) and (element := element_named(match[2])):
        return element, int(match[1])
    match = _MASS_LAST.fullmatch(symbol)
    element = element_named(match[1]) if match else None
    # A small number counts the atoms, or is a charge.
    if match and element and int(match[2]) > max(1.7 * gemmi.Element(element).atomic_number, 4):
        return element, int(match[2])
    if symbol.upper() in _HYDROGENS:
        return _HYDROGENS[symbol.upper()]
    return nucleus_of_label(symbol, ())


def nucleus_of_label(label: str, expected: Collection[str]) -> tuple[str, int] | None:
    """By its first letters. `expected` elements decide whether CO1 is cobalt or carbon."""
    if (match := _MASS_FIRST.match(label)) and (element := element_named(match[2])):
        return element, int(match[1])
    letters = re.split(r"[^A-Za-z]", label)[0]
    if _WATER.match(letters) or (letters == "W" and "O" in expected and "W" not in expected):
        return "O", 0
    options = list(filter(None, (element_named(letters[:2]), element_named(letters[:1]))))
    element = next((one for one in options if one in expected), next(iter(options), None))
    return _HYDROGENS.get(element, (element, 0)) if element else None


def isotope_length(element: str, mass: int) -> float | None:
    """The coherent scattering length in fm, if it has been measured."""
    import periodictable

    table = periodictable.elements.symbol(element)
    length = table[mass].neutron.b_c if mass in table.isotopes else None
    return None if length is None else float(length)


def known_lengths(element: str) -> list[float]:
    """The natural element's coherent scattering length in fm, and then its isotopes'."""
    import periodictable

    isotopes = (isotope_length(element, n) for n in periodictable.elements.symbol(element).isotopes)
    return [gemmi.Element(element).neutron92.get_coefs()[0], *filter(None, isotopes)]


def parse_formula(text: str) -> dict[str, float] | None:
    """None for a formula with brackets, or one that cannot be read."""
    counts: dict[str, float] = {}
    terms = re.findall(r"([A-Z][a-z]?)(\d*\.?\d+|\d+\.|)|(\S)", text)
    for letters, count, stray in terms:
        if stray or not (element := element_named(letters)):
            return None
        counts[element] = counts.get(element, 0) + float(count or 1)
    return counts or None
