"""Read one spectrum, or a list of dips, from text or NeXus."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from braggdip.arrays import Array, ratio
from braggdip.configuration import Configuration
from braggdip.crystal.loading import load_phase
from braggdip.errors import InputError, NotReadyError
from braggdip.geometry.goniometer import beams_in_sample
from braggdip.geometry.sampling import visible_directions
from braggdip.geometry.wavelengths import MICROSECONDS_PER_METRE_ANGSTROM
from braggdip.scans import hdf5
from braggdip.scans.assemble import read_scan
from braggdip.scans.counts import Summed
from braggdip.scans.dimensions import named_signal
from braggdip.scans.events import find_events
from braggdip.scans.wavelength_table import TIME_HEADINGS, WAVELENGTH_HEADINGS
from braggdip.schemas import Settings
from braggdip.spectra.picking import pick_dips
from braggdip.spectra.voting import best_direction
from braggdip.tables import Table, read_table
from braggdip.units import ANGSTROM

_SIGNAL_HEADINGS = "transmission", "counts", "intensity", "signal", "t"
_BIN_HEADINGS = "stack", "bin", "channel", "slice"
_AXIS_HEADINGS = *WAVELENGTH_HEADINGS, *TIME_HEADINGS, *_BIN_HEADINGS
_LONGEST_WAVELENGTH = 100.0  # Å
_LONGEST_DIP_LIST = 100  # without a heading for the signal, more rows than this are a spectrum


def index_file(path: Path, configuration: Configuration) -> dict[str, Any]:
    """The beam direction, or None, and each dip's indices and residual, fit for JSON."""
    phases = [load_phase(name) for name in configuration.settings.phases]
    if not phases:
        raise InputError(path, "one spectrum cannot show an unknown lattice", "Give --phase")
    dips = read_dips(path, configuration)
    phase, beam = best_direction(dips, phases) or (None, None)
    if phase is None or beam is None:
        return {
            "beam_direction": None,
            "verdict": f"No crystal: no one beam direction explains the {len(dips)} dips.",
            "dips": [{"wavelength": dip, "hkl": None, "residual": None} for dip in dips.tolist()],
        }
    explained = np.isfinite(beam.residuals).sum()
    return {
        "beam_direction": beam.direction.tolist(),
        "verdict": f"One crystal of {phase.name} explains {explained} of {len(beam.hkl)} dips.",
        "phase": phase.name,
        "error_deg": beam.error_deg,
        "dips": [
            {
                "wavelength": dip,
                "hkl": hkl if any(hkl) else None,
                "residual": miss if any(hkl) else None,
            }
            for dip, hkl, miss in zip(
                beam.wavelengths.tolist(), beam.hkl.tolist(), beam.residuals.tolist(), strict=True
            )
        ],
    }


def read_dips(path: Path, configuration: Configuration) -> Array:
    """The wavelengths, in Å, of the dips that a file lists or that its spectrum shows."""
    if not path.exists():
        raise NotReadyError(path, "no such file", "Check the path")
    if path.is_dir() or h5py.is_hdf5(path):
        listed = None if path.is_dir() else _listed_in_nexus(path, configuration.settings)
        return _dips_of_scan(path, configuration) if listed is None else listed
    settings = configuration.settings
    wavelengths, signal = _from_table(read_table(path, _AXIS_HEADINGS), settings)
    if signal is None:
        return wavelengths
    if settings.open_beam:
        others, incident = _from_table(read_table(settings.open_beam, _AXIS_HEADINGS), settings)
        if (
            incident is None
            or others.shape != wavelengths.shape
            or not np.allclose(others, wavelengths)
        ):
            raise InputError(settings.open_beam, "it is on other bins", "Give a matching open beam")
        signal = np.where(incident > 0, ratio(signal, incident), np.nan)
    return pick_dips(wavelengths, signal)


def _listed_in_nexus(path: Path, settings: Settings) -> Array | None:
    with hdf5.open_hdf5(path) as file:
        if named_signal(file, settings) or find_events(file):
            return None
        holders = hdf5.groups(file, "NXdata", "NXcollection", "NXentry")
        fields = (hdf5.field(group, *WAVELENGTH_HEADINGS) for group in holders)
        item = next(filter(None, fields), None)
        return None if item is None else hdf5.measured(item, "length").ravel() / ANGSTROM


def _dips_of_scan(path: Path, configuration: Configuration) -> Array:
    settings = configuration.settings.model_copy(update={"phases": []})
    scan = read_scan(path, replace(configuration, settings=settings))
    if len(visible_directions(beams_in_sample(scan.poses))) > 1:
        raise InputError(path, "it is a rotation scan, not one spectrum", "Use `braggdip process`")
    signal = Summed(scan.exposures).totals()[0]
    incident = Summed(scan.open_beams).totals()[0] if scan.open_beams else (signal != 0) * 1.0
    return pick_dips(scan.axis.centres, np.where(incident > 0, ratio(signal, incident), np.nan))


def _from_table(table: Table, settings: Settings) -> tuple[Array, Array | None]:
    """The wavelengths and, unless the table only lists dips, the signal."""
    axis, wavelengths = _wavelength_column(table, settings)
    if not 0 < wavelengths.max() < _LONGEST_WAVELENGTH:
        raise InputError(
            table.path,
            f"the wavelengths run up to {wavelengths.max():g} Å",
            "Head the column 'wavelength (Å)' or 'time_of_flight (us)'",
        )
    signal = table.find(*_SIGNAL_HEADINGS)
    if signal is None and axis + 1 < table.width and len(wavelengths) > _LONGEST_DIP_LIST:
        signal = axis + 1
    return wavelengths, None if signal is None else table.numbers(signal, allow_nan=True)


def _wavelength_column(table: Table, settings: Settings) -> tuple[int, Array]:
    column = table.find(*WAVELENGTH_HEADINGS)
    if column is None and (time := table.find(*TIME_HEADINGS)) is not None:
        column, times = time, table.measured(time, "time", settings.time_units or "")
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
