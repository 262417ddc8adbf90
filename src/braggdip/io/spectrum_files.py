"""Read one spectrum, or a list of dips, from text or NeXus."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError, NotReadyError
from braggdip._helpers.units import ANGSTROM
from braggdip.configuration import Configuration
from braggdip.instrument.wavelengths import MICROSECONDS_PER_METRE_ANGSTROM
from braggdip.io import unused
from braggdip.io.assemble import read_scan
from braggdip.io.counts import Summed
from braggdip.io.events.reading import find_events
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.dimensions import named_signal
from braggdip.io.nexus.opening import open_hdf5
from braggdip.io.nexus.writers import superblock_flags
from braggdip.io.spectrum import Spectrum
from braggdip.io.tables import Table, read_table
from braggdip.io.wavelength_table import TIME_HEADINGS, WAVELENGTH_HEADINGS
from braggdip.schemas import Settings

_SIGNAL_HEADINGS = "transmission", "counts", "intensity", "signal", "t"
_ERROR_HEADINGS = "error", "errors", "err", "sigma", "uncertainty", "std", "e"
_BIN_HEADINGS = "stack", "bin", "channel", "slice"
_AXIS_HEADINGS = *WAVELENGTH_HEADINGS, *TIME_HEADINGS, *_BIN_HEADINGS
_NO_SIGNAL = re.compile(
    rf"(^|_)({'|'.join((*_AXIS_HEADINGS, *_ERROR_HEADINGS))}|index|energy|open|ob|flat|d|q)($|_)|^$"
)
_NORMALISED = re.compile(r"transmi|norm|ratio")
_PLAUSIBLE_LONGEST = 0.3, 100.0  # Å
_LONGEST_DIP_LIST = 100  # without a heading for the signal, more rows than this are a spectrum


def read_spectrum_or_dips(
    path: Path, configuration: Configuration
) -> tuple[Spectrum | Array, list[str]]:
    """A file's spectrum or, if it only lists dips, their wavelengths in Å; and warnings."""
    if not path.exists():
        raise NotReadyError(path, "no such file", "Check the path")
    settings = configuration.settings
    if path.is_dir() or superblock_flags(path) is not None:
        listed = None if path.is_dir() else _listed_in_nexus(path, settings)
        if listed is None:
            return _spectrum_of_scan(path, configuration)
        reasons = dict.fromkeys((*unused.OF_TIMES, "open_beam"), "the file lists wavelengths")
        return listed, unused.warnings_of_unused(settings, reasons)
    table = read_table(path, _AXIS_HEADINGS)
    content = _content_of(table, settings)
    reasons = {"wavelength_table": "it applies only to scans"}
    if table.find(*WAVELENGTH_HEADINGS) is not None or table.find(*_AXIS_HEADINGS) is None:
        reasons = dict.fromkeys((*unused.OF_TIMES, "time_bin_us"), "the table gives wavelengths")
    if not isinstance(content, Spectrum):
        reasons["open_beam"] = "the table only lists dips"
    return content, unused.warnings_of_unused(settings, reasons)


def _content_of(table: Table, settings: Settings) -> Spectrum | Array:
    path, (wavelengths, signal, errors) = table.path, _from_table(table, settings)
    if signal is None:
        return wavelengths
    if settings.open_beam:
        table = read_table(settings.open_beam, _AXIS_HEADINGS)
        others, incident, its_errors = _from_table(table, settings)
        if (
            incident is None
            or others.shape != wavelengths.shape
            or not np.allclose(others, wavelengths)
        ):
            raise InputError(settings.open_beam, "it is on other bins", "Give a matching open beam")
        signal, errors = _divided(signal, errors, incident, its_errors)
    try:
        return Spectrum.from_points(wavelengths, signal, errors)
    except ValueError as error:
        cure = "Give the whole spectrum, or only a column of the dips' wavelengths"
        raise InputError(path, str(error), cure) from error


def _divided(
    signal: Array, errors: Array | None, incident: Array, its_errors: Array | None
) -> tuple[Array, Array | None]:
    incident = np.where(incident > 0, incident, np.nan)
    transmission = signal / incident
    if errors is None:
        return transmission, None
    added = 0 if its_errors is None else transmission * its_errors
    return transmission, np.hypot(errors, added) / incident


def _listed_in_nexus(path: Path, settings: Settings) -> Array | None:
    with open_hdf5(path) as file:
        if named_signal(file, settings) or find_events(file):
            return None
        holders = hdf5.groups(file, "NXdata", "NXcollection", "NXentry")
        fields = (hdf5.field(group, *WAVELENGTH_HEADINGS) for group in holders)
        item = next(filter(None, fields), None)
        return None if item is None else hdf5.measured(item, "length").ravel() / ANGSTROM


def _spectrum_of_scan(path: Path, configuration: Configuration) -> tuple[Spectrum, list[str]]:
    settings = configuration.settings.model_copy(update={"phases": []})
    scan = read_scan(path, replace(configuration, settings=settings))
    if scan.instrument.sampling.rank > 1:
        raise InputError(path, "it is a rotation scan, not one spectrum", "Use `braggdip process`")
    signal, axis = Summed(scan.exposures).totals()[0], scan.instrument.axis
    if not scan.open_beams:
        return Spectrum.on_bins(axis, np.where(signal != 0, signal, np.nan)), list(scan.warnings)
    incident = Summed(scan.open_beams).totals()[0]
    its_errors = None if scan.normalised else np.sqrt(np.abs(incident))
    divided = _divided(signal, np.sqrt(np.abs(signal)), incident, its_errors)
    return Spectrum.on_bins(axis, *divided), list(scan.warnings)


def _from_table(table: Table, settings: Settings) -> tuple[Array, Array | None, Array | None]:
    """The wavelengths and, unless the table only lists dips, the signal and any errors of it."""
    axis, wavelengths = _wavelength_column(table, settings)
    if not _PLAUSIBLE_LONGEST[0] < wavelengths.max() < _PLAUSIBLE_LONGEST[1]:
        raise InputError(
            table.path,
            f"the wavelengths run up to {wavelengths.max():g} Å",
            "Head the column 'wavelength (Å)' or 'time_of_flight (us)'",
        )
    signal = _signal_column(table, axis)
    if signal is None:
        return wavelengths, None, None
    errors = _error_column(table, signal)
    return (
        wavelengths,
        table.numbers(signal, allow_nan=True),
        None if errors is None else table.numbers(errors, allow_nan=True),
    )


def _signal_column(table: Table, axis: int) -> int | None:
    """None for a list of dips. Among several columns that may be it, none is guessed."""
    named = table.find(*_SIGNAL_HEADINGS)
    if named is not None or len(table.rows) <= _LONGEST_DIP_LIST or table.width == 1:
        return named
    if not table.names:
        return axis + 1
    options = [n for n, name in enumerate(table.names) if n != axis and not _NO_SIGNAL.search(name)]
    options = [n for n in options if _NORMALISED.search(table.names[n])] or options
    if len(options) > 1:
        cause = f"any of {', '.join(table.names[n] for n in options)} may be the signal"
        raise InputError(table.path, cause, "Head the right column 'transmission' or 'counts'")
    return next(iter(options), None)


def _error_column(table: Table, signal: int) -> int | None:
    if not table.names:
        return 2 if table.width == 3 else None  # x, y, e
    name = table.names[signal]
    own = [form.format(name, word) for word in _ERROR_HEADINGS for form in ("{}_{}", "{1}_{0}")]
    return table.find(*own, f"d{name}", *_ERROR_HEADINGS)


def _wavelength_column(table: Table, settings: Settings) -> tuple[int, Array]:
    column = table.find(*WAVELENGTH_HEADINGS)
    if column is None and (time := table.find(*TIME_HEADINGS)) is not None:
        usual = "s" if table.names[time] == "shutter_time" else ""  # as MCP detectors write it
        column, times = time, table.measured(time, "time", settings.time_units or usual)
    elif column is None and (bins := table.find(*_BIN_HEADINGS)) is not None:
        if not settings.time_bin_us:
            raise InputError(
                table.path, "it counts time in bins", "Give --time-bin and --flight-path"
            )
        column, times = bins, table.numbers(bins) * settings.time_bin_us
    else:
        return column or 0, table.measured(column or 0, "length", "Å") / ANGSTROM
    if not settings.flight_path_m:
        raise InputError(table.path, "it gives times, not wavelengths", "Give --flight-path")
    per_angstrom = MICROSECONDS_PER_METRE_ANGSTROM * settings.flight_path_m
    return column, (times + (settings.time_offset_us or 0)) / per_angstrom
