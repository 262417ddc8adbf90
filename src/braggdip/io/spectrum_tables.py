"""Tell the columns of a table of spectra, or of dips, by their headings."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array, long_runs
from braggdip._helpers.errors import InputError
from braggdip._helpers.units import ANGSTROM, conversion
from braggdip.instrument.wavelengths import MICROSECONDS_PER_METRE_ANGSTROM
from braggdip.io import quantities
from braggdip.io.limits import PLAUSIBLE_LONGEST
from braggdip.io.tables import Table, read_table
from braggdip.io.wavelength_table import TIME_HEADINGS, WAVELENGTH_HEADINGS
from braggdip.schemas import Settings

_SIGNAL_HEADINGS = "transmission", "counts", "intensity", "signal", "t"
_ERROR_HEADINGS = "error", "errors", "err", "sigma", "uncertainty", "std", "e", "variance", "var"
_OPEN_HEADINGS = "open", "open_beam", "openbeam", "ob", "flat"
_ABOUT_A_SIGNAL = "mask", "flag", "valid", "weight", "weights", "fit", "model", "calc", "baseline"
_REGION_HEADINGS = "region", "roi", "name", "label"
_BIN_HEADINGS = "stack", "bin", "channel", "slice"
_AXIS_HEADINGS = *WAVELENGTH_HEADINGS, *TIME_HEADINGS, *_BIN_HEADINGS
_OTHER_AXES = "energy", "d_spacing", "dspacing"


def _any_word(*words: str) -> re.Pattern[str]:
    return re.compile(rf"(^|_)({'|'.join(words)})($|_)")


_AN_AXIS = _any_word(*_AXIS_HEADINGS, *_OTHER_AXES, "index", "d", "q")
_BESIDE_A_SIGNAL = _any_word(*_ERROR_HEADINGS, *_OPEN_HEADINGS, *_ABOUT_A_SIGNAL)
_NO_WAVELENGTH = _any_word("q|momentum|2?theta|angle|velocity|frequency|wavenumber")
_NORMALISED = re.compile(r"transmi|norm|ratio|^t$")
_CROSS_SECTION = re.compile(r"cross_?section|^xs$|^sigma(_?tot\w*)?$|^mu$|coefficient")
_THERMAL_LONGEST = 1.0  # Å: an energy in meV that is taken as eV gives a 32nd of the wavelength
_ONCE_OVER = 1.5  # of its band, which the frames of one spectrum may cover in all
_LONGEST_DIP_LIST = 100  # without a heading for the signal, more rows than this are a spectrum


class Measured(NamedTuple):
    values: Array
    errors: Array | None

    def over(self, incident: "Measured") -> "Measured":
        beam = np.where(incident.values > 0, incident.values, np.nan)
        transmission = self.values / beam
        if self.errors is None:
            return Measured(transmission, None)
        added = 0 if incident.errors is None else transmission * incident.errors
        return Measured(transmission, np.hypot(self.errors, added) / beam)


@dataclass
class SpectrumTable:
    wavelengths: Array
    is_timed: bool  # so that the flight path was used
    regions: dict[str, Measured] = field(default_factory=dict)  # none in a list of dips
    warnings: list[str] = field(default_factory=list)


def read_spectrum_table(path: Path, settings: Settings) -> SpectrumTable:
    table = read_table(path, (*_AXIS_HEADINGS, *_OTHER_AXES), last_heading_is_shared=True)
    label = table.find(*_REGION_HEADINGS)
    parts = {} if label is None else table.split_by(label)
    if not 1 < len(parts) <= len(table.rows) / _LONGEST_DIP_LIST:
        return _read(table, settings)
    # Regions that stand one below the other.
    found = {name: _read(part, settings) for name, part in parts.items()}
    first = next(iter(found.values()))
    if not all(
        np.array_equal(one.wavelengths, first.wavelengths, equal_nan=True) for one in found.values()
    ):
        raise InputError(path, "its regions are on different bins", "Give each a file of its own")
    regions = {
        f"{name} {column}" if len(one.regions) > 1 else name: measured
        for name, one in found.items()
        for column, measured in one.regions.items()
    }
    return replace(first, regions=regions)


def _read(table: Table, settings: Settings) -> SpectrumTable:
    path = table.path
    axis, found = _axis_of(table, settings)
    longest = np.nanmax(found.wavelengths, initial=0)
    if not PLAUSIBLE_LONGEST[0] < longest < PLAUSIBLE_LONGEST[1]:
        raise InputError(
            path,
            f"the wavelengths run up to {longest:g} Å",
            "Head the column 'wavelength (Å)', 'time_of_flight (us)' or 'energy (meV)'",
        )
    signals = _signal_columns(table, axis)
    spans = long_runs(found.wavelengths[np.isfinite(found.wavelengths)])
    if signals and len(spans) > 1 and np.diff(spans).sum() > _ONCE_OVER * np.ptp(spans):
        cause = "it holds several spectra, one below the other"
        raise InputError(
            path, cause, "Name each in a column 'region', or give it a file of its own"
        )
    if not signals and table.names and quantities.SPACING.search(table.names[axis]):
        cause = "the spacings of dips do not give their wavelengths"
        raise InputError(path, cause, "List the wavelengths")
    used = {axis, *(n for n, name in enumerate(table.names) if _AN_AXIS.search(name))}
    if table.names[:1] == [""]:  # the row numbers that pandas writes
        used.add(0)
    for place, column in enumerate(signals, 1):
        name = table.names[column] if table.names else ""
        label = f"{name} {place}" if table.names.count(name) > 1 else name
        measured = _measured(table, column, used, is_alone=len(signals) == 1)
        is_raw = not (_NORMALISED.search(name) or _rises_in_dips(name) or settings.open_beam)
        if is_raw and (beam := _partner(table, column, _OPEN_HEADINGS, used)) is not None:
            measured = measured.over(_measured(table, beam, used, is_alone=False))
        found.regions[label] = _as_transmission(table, column, measured, found.warnings)
        # The counts and the open beam that a column such as roi_norm was made of.
        if name.endswith("_norm"):
            used |= {n for n, one in enumerate(table.names) if one.startswith(name[:-5])}
    found.warnings += table.warnings_of_unused(used)
    if signals and (
        doubled := len(table.rows) - len(np.unique(found.wavelengths, equal_nan=False))
    ):
        found.warnings.append(f"{doubled} rows repeat a wavelength, and were left out.")
    return found


def _axis_of(table: Table, settings: Settings) -> tuple[int, SpectrumTable]:
    """By a heading or, in the first column, by its unit."""
    name, unit = (table.names[0], table.units[0]) if table.names else ("", "")

    is_like_wavelength = bool(re.search(r"wavel|lam|wl|angstr|å", name))

    def first(pattern: re.Pattern[str]) -> int | None:
        """A lone d may be anything, so it counts only in the first column."""
        named = (n for n, one in enumerate(table.names) if pattern.search(one))
        return (
            None
            if is_like_wavelength
            else next((n for n in named if not n or table.names[n] != "d"), None)
        )

    if (column := table.find(*WAVELENGTH_HEADINGS)) is not None:
        return column, SpectrumTable(table.measured(column, "length", "Å") / ANGSTROM, False)
    energy = 0 if conversion(unit, "energy") or name == "e" else first(quantities.ENERGY)
    spacing = first(quantities.SPACING)
    time = table.find(*TIME_HEADINGS)
    time = 0 if time is None and conversion(unit, "time") else time
    bins = table.find(*_BIN_HEADINGS)
    has_times = time is not None or bins is not None
    if has_times and (settings.flight_path_m or (energy is None and spacing is None)):
        column = time if time is not None else bins or 0
        return column, SpectrumTable(_from_times(table, column, time is None, settings), True)
    if energy is not None:
        return energy, _from_energies(table, energy)
    if spacing is not None:
        wavelengths = 2 * table.measured(spacing, "length", "Å") / ANGSTROM
        warning = f"The column {table.names[spacing]} {quantities.SPACING_AS_HALF}"
        return spacing, SpectrumTable(wavelengths, False, warnings=[warning])
    if _NO_WAVELENGTH.search(name):
        cause = f"its first column is {name}, which gives no wavelength"
        raise InputError(table.path, cause, "Give the wavelength, the time of flight or the energy")
    found = SpectrumTable(table.measured(0, "length", "Å") / ANGSTROM, False)
    if name and not unit and not is_like_wavelength:
        found.warnings.append(f"The column {name} was taken as the wavelength in Å.")
    return 0, found


def _from_times(table: Table, column: int, counts_bins: bool, settings: Settings) -> Array:
    if not counts_bins:
        usual = "s" if table.names[column] == "shutter_time" else ""  # as MCP detectors write it
        times = table.measured(column, "time", settings.time_units or usual)
    elif settings.time_bin_us:
        times = table.numbers(column) * settings.time_bin_us
    else:
        raise InputError(table.path, "it counts time in bins", "Give --time-bin and --flight-path")
    if not settings.flight_path_m:
        raise InputError(table.path, "it gives times, not wavelengths", "Give --flight-path")
    per_angstrom = MICROSECONDS_PER_METRE_ANGSTROM * settings.flight_path_m
    return (times + (settings.time_offset_us or 0)) / per_angstrom


def _from_energies(table: Table, column: int) -> SpectrumTable:
    energies = table.measured(column, "energy", "meV", allow_nan=True)
    found = SpectrumTable(quantities.wavelengths_of_energies(energies), False)
    if not table.units[column]:
        in_ev = quantities.wavelengths_of_energies(1e3 * energies)
        is_ev = np.nanmax(in_ev, initial=0) > _THERMAL_LONGEST
        found.wavelengths = in_ev if is_ev else found.wavelengths
        found.warnings.append(
            f"The energy has no unit, and was taken in {'eV' if is_ev else 'meV'}."
        )
    return found


def _signal_columns(table: Table, axis: int) -> list[int]:
    """One for each region, and none for a list of dips."""
    is_long, names = len(table.rows) > _LONGEST_DIP_LIST, table.names
    if not names:
        return [1] if is_long and table.width > 1 else []
    free = [n for n, name in enumerate(names) if n != axis and not _AN_AXIS.search(name)]
    free = [n for n in free if table.holds_numbers(n)]
    options = [n for n in free if names[n] and not _BESIDE_A_SIGNAL.search(names[n])]
    if word := next((word for word in _SIGNAL_HEADINGS if word in (names[n] for n in options)), ""):
        alike = [n for n in options if re.search(rf"(^|_){word}($|[_\d])", names[n])]
        return sorted(alike, key=lambda n: names[n] != word)
    rising = [n for n in options if _rises_in_dips(names[n])]
    if not is_long:
        return rising
    # Failing all else it is the next column, whatever that is called.
    following = [
        n
        for n in range(axis + 1, table.width)
        if names[n] not in _AXIS_HEADINGS and table.holds_numbers(n)
    ]
    normalised = [n for n in options if _NORMALISED.search(names[n])]
    return normalised or rising or options or free[:1] or following[:1]


def _measured(table: Table, column: int, used: set[int], is_alone: bool) -> Measured:
    used.add(column)
    if not table.names:
        errors = 2 if table.width == 3 else None  # x, y, e
    else:
        errors = _partner(table, column, _ERROR_HEADINGS, used, anywhere=is_alone)
    values = table.numbers(column, allow_nan=True)
    if errors is None:
        return Measured(values, None)
    used.add(errors)
    stated = table.numbers(errors, allow_nan=True)
    is_variance = bool(table.names) and re.search(r"(^|_)var(iance)?($|_)", table.names[errors])
    return Measured(values, np.sqrt(np.abs(stated)) if is_variance else stated)


def _partner(
    table: Table, column: int, words: tuple[str, ...], used: set[int], anywhere: bool = True
) -> int | None:
    """The column that is named after this one, or follows it, or else serves all."""
    if not table.names:
        return None
    name = table.names[column]
    own = [form.format(name, word) for word in words for form in ("{}_{}", "{1}_{0}")]
    own += [f"d{name}"] * (words is _ERROR_HEADINGS)
    if set(table.names[column + 1 : column + 2]) & {*own, *words}:
        return column + 1
    found = table.find(*own, *words * anywhere)
    return None if found == column or (found in used and words is _ERROR_HEADINGS) else found


def _rises_in_dips(name: str) -> bool:
    return bool(quantities.ATTENUATION.search(name) or _CROSS_SECTION.search(name))


def _as_transmission(
    table: Table, column: int, measured: Measured, warnings: list[str]
) -> Measured:
    if not table.names or not _rises_in_dips(name := table.names[column]):
        return measured
    values, errors = measured
    if table.units[column] == "%":
        values, errors = values / 100, None if errors is None else errors / 100
    scale = 1.0
    if is_per_length := bool(_CROSS_SECTION.search(name)):
        scale = 1 / (np.median(np.abs(np.nan_to_num(values))) or 1)
        warnings.append(f"The column {name} was read for a sample that passes 1/e of the beam.")
    if not (is_per_length or quantities.is_logarithm(name, values)):
        return Measured(1 - values, errors)
    transmission = quantities.transmission_of_logarithm(scale * values)
    return Measured(transmission, None if errors is None else scale * errors * transmission)
