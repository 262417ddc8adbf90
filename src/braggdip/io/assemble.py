"""Make a `Scan` of what the files hold and what the settings say. The settings win."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip._helpers.files import fingerprint
from braggdip.configuration import Configuration, files_named_in
from braggdip.crystal.loading import load_phase
from braggdip.crystal.phase import Phase
from braggdip.instrument import goniometer
from braggdip.instrument.detector import Mounting, PixelGrid
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.wavelengths import (
    TimeOfFlight,
    WavelengthAxis,
)
from braggdip.io import unused
from braggdip.io.angles import read_angles
from braggdip.io.counts import Exposure
from braggdip.io.limits import PLAUSIBLE_LONGEST
from braggdip.io.motion import Motion
from braggdip.io.nexus.transformations import Chain
from braggdip.io.normalised import Transmission, as_counts
from braggdip.io.readers import read_recording
from braggdip.io.recording import Recording
from braggdip.io.regions import GivenRegion, read_regions
from braggdip.io.rotation import check_silent_motors, origin_errors, recorded_angles
from braggdip.io.scan import Scan
from braggdip.io.wavelength_table import picked, wavelengths_by_table

_FAR_ORIGIN_MM = 200  # more than any stage travels
_NOT_FOR_OPEN_BEAMS = {"angle_path": None, "entry": None, "angles": None}
_LIKE_SCAN = "Give an open beam that was recorded like the scan"
_NARROWEST_BAND = 0.02  # of the longest wavelength


def read_scan(path: Path, configuration: Configuration) -> Scan:
    """Read all but the counts."""
    recording = read_recording(path, configuration.settings)
    return scan_of(replace(recording, path=path), configuration)


def scan_of(recording: Recording, configuration: Configuration) -> Scan:
    path, settings = recording.path, configuration.settings
    if not recording.exposures:
        raise InputError(path, "no frame shows the sample", "Check image_key: 0 marks the sample")
    assembly = Assembly(recording, configuration)
    instrument = assembly.instrument()
    exposures, (open_beams, files) = recording.exposures, assembly.open_beams()
    darks = recording.darks
    if (picks := assembly.picked_bins) is not None:
        exposures, open_beams, darks = (
            picked(one, picks) for one in (exposures, open_beams, darks)
        )
    if normalised := assembly.transmissions():
        exposures, ideal_beam = as_counts(normalised, instrument.axis.widths)
        open_beams = [ideal_beam]
    count_files = dict.fromkeys(
        [*files, *filter(None, (settings.angles, settings.wavelength_table))]
    )
    named = [file for file in files_named_in(settings) if file != settings.open_beam]
    all_files = tuple(dict.fromkeys([*count_files, *named]))
    return Scan(
        path=path,
        count_files=tuple(count_files),
        files=all_files,
        fingerprint=fingerprint(all_files),
        sample=recording.sample,
        instrument_name=recording.instrument,
        exposures=tuple(exposures),
        open_beams=tuple(open_beams),
        normalised=bool(normalised),
        darks=tuple(darks),
        instrument=instrument,
        monitor=recording.monitor,
        dead_pixels=recording.dead_pixels,
        phases=assembly.phases(),
        regions=assembly.regions(instrument),
        values=assembly.values,
        warnings=assembly.all_warnings(),
    )


def with_phases(scan: Scan, names: Sequence[str], phases: tuple[Phase, ...], source: str) -> Scan:
    values = {"phases": ("; ".join(names), source), "structure": (structures_of(phases), source)}
    before = {doubt for phase in scan.phases for doubt in phase.doubts}
    warnings = [one for one in scan.warnings if one not in before]
    warnings += [doubt for phase in phases for doubt in phase.doubts]
    return replace(scan, phases=phases, values=scan.values | values, warnings=tuple(warnings))


def structures_of(phases: Sequence[Phase]) -> str:
    """What was understood of each: the atoms in its cell, and its space group."""
    return "; ".join(f"{one.formula or 'no atoms'} in {one.space_group}" for one in phases)


class Assembly:
    """Settles each quantity, and keeps a record of its value and source."""

    def __init__(self, recording: Recording, configuration: Configuration) -> None:
        self.recording, self.configuration = recording, configuration
        self.settings = configuration.settings
        self.values: dict[str, tuple[str, str]] = {}
        self.warnings: list[str] = []
        self.flight: TimeOfFlight | None = None
        self.picked_bins: Array | None = None  # where a wavelength table steps back
        self._unused = dict(recording.unused)

    def all_warnings(self) -> tuple[str, ...]:
        """Once every quantity is settled."""
        ignored = unused.warnings_of_unused(self.settings, self._unused)
        return tuple(dict.fromkeys([*self.recording.warnings, *self.warnings, *ignored]))

    def instrument(self) -> Instrument:
        settings = self.settings
        axis, (angles, poses, sweeps), (detector, mounting) = (
            self.axis(),
            self.motion(),
            self.pixels(),
        )
        pinhole = self.pinhole()
        if pinhole and not detector.in_mm:
            self.warnings.append("Without the pixel size, the rays are taken as parallel.")
        pulse = settings.pulse.model_dump() if settings.pulse else {}
        return Instrument(
            angles, poses, detector, mounting, axis, self.flight, sweeps,
            angle_error_deg=self.recording.angle_error_deg, bend=pulse.pop("bend", 0.0),
            pulse=Pulse(**pulse), pinhole_m=pinhole, tilt_recorded="tilt_deg" in self.values,
            origin_errors=origin_errors(self.recording.chain),
        )  # fmt: skip

    def pinhole(self) -> float | None:
        """A setting of 0 stands for a parallel beam."""
        return self._choose("pinhole_m", self.recording.pinhole_m) or None

    def axis(self) -> WavelengthAxis:
        recording, edges = self.recording, self.recording.wavelength_edges
        if self.settings.wavelength_table and recording.time_edges_us is not None:
            times = recording.time_edges_us + self._time_offset()
            edges, self.picked_bins = wavelengths_by_table(self.settings.wavelength_table, times)
            self._unused["flight_path_m"] = "the wavelength table stands in for the flight path"
            if self.picked_bins is not None and self.transmissions():
                cause = "it steps back, which a scan that is already normalised cannot follow"
                raise InputError(self.settings.wavelength_table, cause, "Give the raw counts")
        elif edges is None:
            flight_path = self._choose("flight_path_m", recording.flight_path_m)
            if recording.time_edges_us is None or not flight_path or not flight_path > 0:
                raise InputError(
                    recording.path, "the flight path is not in the file", "Give --flight-path"
                )
            self.flight = flight = TimeOfFlight(flight_path, self._time_offset())
            edges = (recording.time_edges_us + flight.offset_us) / flight.us_per_angstrom
        else:
            self._unused |= dict.fromkeys(unused.OF_TIMES, "the scan gives wavelengths, not times")
        if not (np.diff(edges) > 0).all():
            raise InputError(
                recording.path, "the time or wavelength axis does not ascend", "Correct that axis"
            )
        lowest, highest = PLAUSIBLE_LONGEST
        if not lowest < edges[-1] < highest or np.ptp(edges) < _NARROWEST_BAND * edges[-1]:
            raise InputError(
                recording.path,
                f"the wavelengths come out as {edges[0]:.4g} to {edges[-1]:.4g} Å",
                "Check the units of the time axis, --flight-path and --time-offset",
            )
        self._note("wavelengths", f"{edges[0]:.4f} to {edges[-1]:.4f} Å in {len(edges) - 1} bins")
        return WavelengthAxis(edges)

    def motion(self) -> Motion:
        recording, (angles, shifts) = self.recording, self._angles()
        chain = recording.chain
        if chain and len(angles) > 1:
            check_silent_motors(recording.path, chain, self.settings)
        if shifts is None:
            shifts = recording.shifts_mm
        elif chain:
            chain = chain.unshifted()
        self._note("angles", f"{len(angles)} from {angles.min():g}° to {angles.max():g}°")
        has_axis = chain is not None and chain.scanned is not None
        posed = goniometer.tilt_of(chain.poses(angles)) if chain and has_axis else None
        tilt = self._choose("tilt_deg", posed)
        if tilt is None and np.ptp(angles):
            self.warnings.append(
                "The scan does not give the rotation axis, so it is taken as upright unless "
                "the dips show a tilt. If it leans, give --tilt."
            )

        # Without the turn in it, a chain does not say where its fixed shifts belong.
        chain = chain if chain and (has_axis or np.ptp(chain.positions, axis=1).any()) else None

        sense = -1 if self.settings.reverse_rotation else 1

        def poses_at(share: float) -> Array:
            """Of each exposure's sweep, from its middle."""
            turned = sense * (angles + share * self._sweeps(chain))
            if chain and has_axis:
                return chain.moved(share).poses(turned)
            turntable = goniometer.tilted_turntable(turned, tilt or 0.0)
            return chain.poses() @ turntable if chain else turntable

        poses, sweeps = poses_at(0), goniometer.rotations_between(poses_at(-0.5), poses_at(0.5))
        poses[:, :3, 3] -= self._sample_place() if chain else 0
        if has_axis and self.settings.tilt_deg is not None:
            if goniometer.rotation_axis(poses) is None:
                raise InputError(
                    recording.path, "the sample does not turn about one axis", "Leave out --tilt"
                )
            poses = goniometer.with_tilt(poses, self.settings.tilt_deg)
        poses[:, :3, 3] += 0 if shifts is None else shifts
        if len(angles) > 1 and not np.ptp(angles) and not np.ptp(poses[:, :2, 3], axis=0).any():
            raise InputError(
                recording.path,
                f"all {len(angles)} angles are {angles[0]:g}°",
                "Give the true angles in a table with --angles",
            )
        motion = Motion(angles, poses, sweeps if np.abs(sweeps).max() > 1e-9 else None)
        self.values["motion"] = motion.in_words(), self.values["angles"][1]
        return motion

    def pixels(self) -> tuple[PixelGrid, Mounting]:
        settings, grid = self.settings, self.recording.pixels
        size = self._choose("pixel_size_mm", grid.pitch if grid else None)
        if grid is None:
            rows, columns = self.recording.exposures[0].shape[1:]
            origin = -np.array([columns - 1, rows - 1]) / 2
            grid = PixelGrid((rows, columns), origin, np.eye(2)[::-1], in_mm=False)
        else:
            grid = replace(grid, origin=grid.origin - self._sample_place()[:2])
        row, column = grid.centre.tolist()
        mounting = Mounting(
            row if settings.centre_row is None else settings.centre_row,
            column if settings.centre_column is None else settings.centre_column,
            settings.transpose, settings.flip_x, settings.flip_y, settings.roll_deg,
        )  # fmt: skip
        scale = size / grid.pitch if size else 1
        grid = replace(grid, origin=grid.origin * scale, steps=grid.steps * scale)
        return replace(grid, in_mm=size is not None), mounting

    def phases(self) -> tuple[Phase, ...]:
        in_scan = [self.recording.phase] if self.recording.phase else []
        names = self.settings.phases or in_scan
        phases = tuple(dict.fromkeys(map(load_phase, names)))
        if names:
            self._note("phases", "; ".join(names))
            self.values["structure"] = structures_of(phases), self.values["phases"][1]
        self.warnings += [doubt for phase in phases for doubt in phase.doubts]
        return phases

    def regions(self, instrument: Instrument) -> tuple[GivenRegion, ...]:
        if not (path := self.settings.regions):
            return ()
        regions, warnings = read_regions(path, instrument.pixels, instrument.angles_deg)
        self.warnings += warnings
        return regions

    def open_beams(self) -> tuple[list[Exposure], list[Path]]:
        """The open beam's exposures, and the files of those and of the scan."""
        recording, path = self.recording, self.settings.open_beam
        if self.transmissions():
            self.values["open_beam"] = "already divided out", "scan file: the signal has errors"
            if path or recording.open_beams:
                self.warnings.append("The scan is already normalised, so no open beam was used.")
            return [], recording.files
        if path is None:
            if recording.open_beams:
                self._note("open_beam", f"{len(recording.open_beams)} exposures")
            return recording.open_beams, recording.files
        other = read_recording(path, self.settings.model_copy(update=_NOT_FOR_OPEN_BEAMS))
        other.rebin_like(recording)
        exposures = other.open_beams or other.exposures
        if not exposures or not other.same_bins(recording):
            raise InputError(path, "the open beam is on other time bins than the scan", _LIKE_SCAN)
        ours, theirs = recording.exposures[0].shape[1:], exposures[0].shape[1:]
        if ours != theirs:
            raise InputError(
                path, f"the open beam has {theirs} pixels, the scan {ours}", _LIKE_SCAN
            )
        if not other.same_row_order(recording):
            raise InputError(
                path, "its rows or columns run another way than the scan's", _LIKE_SCAN
            )
        self._note("open_beam", f"{len(exposures)} exposures in {path}")
        self.warnings += [
            f"In the open beam: {one}" for one in other.warnings if one not in recording.warnings
        ]
        return exposures, recording.files + other.files

    def transmissions(self) -> list[Transmission]:
        """The exposures, if they are already normalised."""
        exposures = self.recording.exposures
        normalised = [one for one in exposures if isinstance(one, Transmission)]
        if 0 < len(normalised) < len(exposures):
            raise InputError(
                self.recording.path,
                f"{len(normalised)} of its {len(exposures)} exposures are already normalised",
                "Give all as counts, or all as transmission with errors",
            )
        return normalised

    def _sample_place(self) -> Array:
        """[3] Where the file's origin lies far from the sample, ours is moved there."""
        chain = self.recording.chain
        place = chain.poses()[:, :3, 3].mean(axis=0) if chain else np.zeros(3)
        return np.where(np.abs(place) > _FAR_ORIGIN_MM, place, 0)

    def _time_offset(self) -> float:
        return self._choose("time_offset_us", self.recording.time_offset_us) or 0.0

    def _sweeps(self, chain: Chain | None) -> Array:
        """Degrees through which the scanned angle turns in each exposure."""
        if self.recording.sweeps_deg is not None:
            return self.recording.sweeps_deg
        if chain is None or chain.sweeps is None or chain.scanned is None:
            return np.zeros(1)
        return np.asarray(chain.sweeps[chain.scanned])

    def _angles(self) -> tuple[Array, Array | None]:
        """And the shifts, if a table gives them."""
        recording = self.recording
        if self.settings.angles:
            self._unused |= dict.fromkeys(("angle_path", "angle_units"), "a table gives the angles")
            angles, shifts, warnings = read_angles(
                self.settings.angles,
                len(recording.exposures),
                recording.names,
                recording.is_beginning,
            )
            self.warnings += warnings
            return angles, shifts
        angles, warnings = recorded_angles(recording, self.settings.angle_path)
        self.warnings += warnings
        return angles, None

    def _choose(self, name: str, in_scan: float | None) -> float | None:
        given: float | None = getattr(self.settings, name)
        value = in_scan if given is None else given
        if value is not None:
            self._note(name, f"{value:.8g}")
        return value

    def _note(self, name: str, value: str) -> None:
        in_scan = f"scan file: {self.recording.sources.get(name, 'implied')}"
        self.values[name] = value, self.configuration.origins.get(name, in_scan)
