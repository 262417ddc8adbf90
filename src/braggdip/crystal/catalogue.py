"""Built-in phases, with their cells at room temperature."""

from braggdip.crystal.phase import Phase, Site


def _cubic(name: str, a: float, space_group: str, *sites: Site) -> Phase:
    return Phase(name, (a, a, a, 90, 90, 90), space_group, sites)


def _hexagonal(name: str, a: float, c: float, space_group: str, *sites: Site) -> Phase:
    return Phase(name, (a, a, c, 90, 90, 120), space_group, sites)


def _cubic_element(name: str, a: float, space_group: str) -> Phase:
    return _cubic(name, a, space_group, Site(name.split("-")[0], 0, 0, 0))


def _close_packed(name: str, a: float, c: float) -> Phase:
    return _hexagonal(name, a, c, "P 63/m m c", Site(name.split("-")[0], 1 / 3, 2 / 3, 1 / 4))


_FACE_CENTRED = {
    "Ag": 4.0857, "Al": 4.0496, "Au": 4.0782, "Cu": 3.6149, "Fe-gamma": 3.591, "Ni": 3.524,
    "Pb": 4.9502,
}  # fmt: skip
_BODY_CENTRED = {"Cr": 2.8848, "Fe-alpha": 2.8665, "Mo": 3.147, "Nb": 3.3004, "W": 3.1652}
_DIAMOND = {"Ge": 5.6579, "Si": 5.431}

_PHASES = [
    *(_cubic_element(name, a, "F m -3 m") for name, a in _FACE_CENTRED.items()),
    *(_cubic_element(name, a, "I m -3 m") for name, a in _BODY_CENTRED.items()),
    *(_cubic_element(name, a, "F d -3 m:1") for name, a in _DIAMOND.items()),
    _close_packed("Be", 2.2858, 3.5843),
    _close_packed("Mg", 3.2094, 5.2108),
    _close_packed("Ti-alpha", 2.9506, 4.6835),
    _close_packed("Zn", 2.6649, 4.9468),
    _close_packed("Zr-alpha", 3.2316, 5.1475),
    Phase("Sn-beta", (5.8318, 5.8318, 3.1819, 90, 90, 90), "I 41/a m d:1", (Site("Sn", 0, 0, 0),)),
    _cubic("NaCl", 5.6402, "F m -3 m", Site("Na", 0, 0, 0), Site("Cl", 0.5, 0.5, 0.5)),
    _cubic("pyrite", 5.4179, "P a -3", Site("Fe", 0, 0, 0), Site("S", 0.385, 0.385, 0.385)),
    _hexagonal(
        "corundum", 4.7589, 12.991, "R -3 c:H", Site("Al", 0, 0, 0.3522), Site("O", 0.3064, 0, 0.25)
    ),
    _hexagonal(
        "quartz", 4.9134, 5.4052, "P 32 2 1",
        Site("Si", 0.4697, 0, 2 / 3), Site("O", 0.4135, 0.2669, 0.7858),
    ),
]  # fmt: skip

BUILT_IN = {phase.name: phase for phase in _PHASES}
