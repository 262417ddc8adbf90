"""Read spectra, or a list of dips, from text or NeXus."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError, NotReadyError
from braggdip._helpers.units import ANGSTROM
from braggdip.configuration import Configuration
from braggdip.io import unused
from braggdip.io.assemble import read_scan
from braggdip.io.counts import Summed
from braggdip.io.events.reading import find_events
from braggdip.io.nexus import hdf5
from braggdip.io.nexus.dimensions import named_signal
from braggdip.io.nexus.opening import open_hdf5
from braggdip.io.nexus.writers import superblock_flags
from braggdip.io.regions import MAX_REGIONS
from braggdip.io.spectrum import Spectrum
from braggdip.io.spectrum_tables import Measured, SpectrumTable, read_spectrum_table
from braggdip.io.wavelength_table import WAVELENGTH_HEADINGS
from braggdip.schemas import Settings

RegionSpectra = dict[str, Spectrum]  # by the name of each region


def read_spectra_or_dips(
    path: Path, configuration: Configuration
) -> tuple[RegionSpectra | Array, list[str]]:
    """A file's spectra or, if it only lists dips, their wavelengths in Å; and warnings."""
    if not path.exists():
        raise NotReadyError(path, "no such file", "Check the path")
    settings = configuration.settings
    if path.is_dir() or superblock_flags(path) is not None:
        listed = None if path.is_dir() else _listed_in_nexus(path, settings)
        if listed is None:
            spectrum, warnings = _spectrum_of_scan(path, configuration)
            return {"": spectrum}, warnings
        reasons = dict.fromkeys((*unused.OF_TIMES, "open_beam"), "the file lists wavelengths")
        return listed, unused.warnings_of_unused(settings, reasons)
    table = read_spectrum_table(path, settings)
    reasons = {"wavelength_table": "it applies only to scans"}
    if not table.is_timed:
        reasons = dict.fromkeys((*unused.OF_TIMES, "time_bin_us"), "the table gives wavelengths")
    if not table.regions:
        reasons["open_beam"] = "the table only lists dips"
    dips = table.wavelengths[np.isfinite(table.wavelengths)]
    content = _spectra_of(path, table, settings) if table.regions else dips
    return content, table.warnings + unused.warnings_of_unused(settings, reasons)


def _spectra_of(path: Path, table: SpectrumTable, settings: Settings) -> RegionSpectra:
    regions = table.regions
    if len(regions) > MAX_REGIONS:
        raise InputError(path, f"it has {len(regions)} regions", f"Give 1 to {MAX_REGIONS}")
    if settings.open_beam:
        beam = read_spectrum_table(settings.open_beam, settings)
        if (
            not beam.regions
            or beam.wavelengths.shape != table.wavelengths.shape
            or not np.allclose(beam.wavelengths, table.wavelengths, equal_nan=True)
        ):
            raise InputError(settings.open_beam, "it is on other bins", "Give a matching open beam")
        first = next(iter(beam.regions.values()))
        regions = {name: one.over(beam.regions.get(name, first)) for name, one in regions.items()}
    try:
        return {
            name: Spectrum.from_points(table.wavelengths, *one) for name, one in regions.items()
        }
    except ValueError as error:
        cure = "Give the whole spectrum, or only a column of the dips' wavelengths"
        raise InputError(path, str(error), cure) from error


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
    divided = Measured(signal, np.sqrt(np.abs(signal))).over(Measured(incident, its_errors))
    return Spectrum.on_bins(axis, *divided), list(scan.warnings)
