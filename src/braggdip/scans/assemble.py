"""Make a `Scan` of what the files hold and what the settings say. The settings win."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from braggdip.arrays import Array
from braggdip.configuration import Configuration
from braggdip.crystal.loading import load_phase
from braggdip.errors import InputError
from braggdip.files import fingerprint
from braggdip.geometry import goniometer
from braggdip.geometry.detector import PixelGrid
from braggdip.geometry.wavelengths import MICROSECONDS_PER_METRE_ANGSTROM, WavelengthAxis
from braggdip.scans.counts import Exposure
from braggdip.scans.nexus import read_nexus
from braggdip.scans.recording import Recording
from braggdip.scans.regions import read_regions
from braggdip.scans.scan import Scan

_PLAUSIBLE_WAVELENGTHS = 0.3, 100.0  # Å, for the longest of a scan
_SAME_EDGE = 0.05  # of a bin


def read_scan(path: Path, configuration: Configuration) -> Scan:
    """Read all but the counts."""
    settings = configuration.settings
    recording = read_nexus(path)
    if not recording.exposures:
        raise InputError(path, "no frame shows the sample", "Check image_key: 0 marks the sample")
    assembly = Assembly(recording, configuration)
    axis, (angles, poses), pixels = assembly.axis(), assembly.rotation(), assembly.pixels()
    open_beams, files = recording.open_beams, recording.files
    if settings.open_beam:
        other = read_nexus(settings.open_beam)
        open_beams, files = _matching_open_beams(other, recording), files + other.files
    count_files = dict.fromkeys([*files, *filter(None, (settings.angles, settings.wavelength_table))])
    cifs = [Path(phase) for phase in settings.phases if Path(phase).is_absolute()]
    all_files = (*count_files, *filter(None, [settings.regions]), *cifs)
    return Scan(
        path=path,
        count_files=tuple(count_files),
        files=all_files,
        fingerprint=fingerprint(all_files),
        sample=recording.sample,
        instrument=recording.instrument,
        exposures=tuple(recording.exposures),
        open_beams=tuple(open_beams),
        darks=tuple(recording.darks),
        axis=axis,
        angles_deg=angles,
        poses=poses,
        monitor=recording.monitor,
        pixels=pixels,
        dead_pixels=recording.dead_pixels,
        phases=tuple(dict.fromkeys(map(load_phase, assembly.phases()))),
        regions=read_regions(settings.regions, pixels, angles) if settings.regions else (),
        values=assembly.values,
        warnings=tuple(assembly.warnings),
    )


class Assembly:
    """Settles each quantity, and keeps a record of its value and source."""

    def __init__(self, recording: Recording, configuration: Configuration) -> None:
        self.recording, self.configuration = recording, configuration
        self.settings = configuration.settings
        self.values: dict[str, tuple[str, str]] = {}
        self.warnings: list[str] = []

    def axis(self) -> WavelengthAxis:
        recording, edges = self.recording, self.recording.wavelength_edges
        if edges is None:
            flight_path = self._choose("flight_path_m", recording.flight_path_m)
            if recording.time_edges_us is None or not flight_path or not flight_path > 0:
                raise InputError(
                    recording.path, "the flight path is not in the file", "Give --flight-path"
                )
            offset = self._choose("time_offset_us", recording.time_offset_us) or 0.0
            times = recording.time_edges_us + offset
            edges = times / (MICROSECONDS_PER_METRE_ANGSTROM * flight_path)
        if not (np.diff(edges) > 0).all():
            raise InputError(
                recording.path, "the time or wavelength axis does not ascend", "Correct that axis"
            )
        lowest, highest = _PLAUSIBLE_WAVELENGTHS
        if not lowest < edges[-1] < highest or np.ptp(edges) < 1e-3 * edges[-1]:
            raise InputError(
                recording.path,
                f"the wavelengths come out as {edges[0]:.4g} to {edges[-1]:.4g} Å",
                "Check the units of the time axis, --flight-path and --time-offset",
            )
        self._note("wavelengths", f"{edges[0]:.4f} to {edges[-1]:.4f} Å in {len(edges) - 1} bins")
        return WavelengthAxis(edges)

    def rotation(self) -> tuple[Array, Array]:
        """The angles and the poses."""
        recording = self.recording
        angles, poses = recording.angles_deg, recording.poses
        if len(recording.exposures) == 1 and angles is None:
            angles = np.zeros(1)
        if angles is None:
            raise InputError(
                recording.path,
                "the rotation angles are not in the file",
                "Give the sample a depends_on chain or a rotation_angle",
            )
        if len(angles) > 1 and np.ptp(angles) == 0:
            raise InputError(
                recording.path,
                f"all {len(angles)} angles are {angles[0]:g}°",
                "Check that the rotation motor was recorded",
            )
        self._note("angles", f"{len(angles)} from {angles.min():g}° to {angles.max():g}°")
        tilt = self._choose("tilt_deg", None if poses is None else goniometer.tilt_of(poses))
        if poses is None:
            if tilt is None and len(angles) > 1:
                self.warnings.append(
                    "The scan does not give the rotation axis, so it is taken as upright and "
                    "across the beam. If it leans, give --tilt."
                )
            return angles, goniometer.tilted_turntable(angles, tilt or 0.0)
        if self.settings.tilt_deg is None:
            return angles, poses
        if goniometer.rotation_axis(poses) is None:
            raise InputError(
                recording.path, "the sample does not turn about one axis", "Leave out --tilt"
            )
        return angles, goniometer.with_tilt(poses, self.settings.tilt_deg)

    def pixels(self) -> PixelGrid:
        settings, grid = self.settings, self.recording.pixels
        size = self._choose("pixel_size_mm", grid.pitch if grid else None)
        if grid is None:
            rows, columns = self.recording.exposures[0].shape[1:]
            origin = -np.array([columns - 1, rows - 1]) / 2
            grid = PixelGrid((rows, columns), origin, np.eye(2)[::-1], in_mm=False)
        centre = np.linalg.solve(grid.steps, -grid.origin)
        for dimension, given in enumerate((settings.centre_row, settings.centre_column)):
            centre[dimension] = centre[dimension] if given is None else given
        mirror = np.diag([-1 if flip else 1 for flip in (settings.flip_x, settings.flip_y)])
        steps = mirror @ grid.steps * (size / grid.pitch if size else 1)
        return replace(grid, origin=-steps @ centre, steps=steps, in_mm=size is not None)

    def phases(self) -> list[str]:
        in_scan = [self.recording.phase] if self.recording.phase else []
        phases = self.settings.phases or in_scan
        if phases:
            self._note("phases", "; ".join(phases))
        return phases

    def _choose(self, name: str, in_scan: float | None) -> float | None:
        given: float | None = getattr(self.settings, name)
        value = in_scan if given is None else given
        if value is not None:
            self._note(name, f"{value:.8g}")
        return value

    def _note(self, name: str, value: str) -> None:
        in_scan = f"scan file: {self.recording.sources.get(name, 'implied')}"
        self.values[name] = value, self.configuration.origins.get(name, in_scan)


def _matching_open_beams(other: Recording, scan: Recording) -> list[Exposure]:
    exposures = other.open_beams or other.exposures
    ours, theirs = (
        part.wavelength_edges if part.time_edges_us is None else part.time_edges_us
        for part in (scan, other)
    )
    if not exposures or exposures[0].shape != scan.exposures[0].shape:
        raise InputError(
            other.path,
            f"the open beam has [bins, rows, columns] {exposures[0].shape if exposures else 0}, "
            f"but the scan has {scan.exposures[0].shape}",
            "Give an open beam that was recorded like the scan",
        )
    assert ours is not None
    assert theirs is not None
    if np.abs(ours - theirs).max() > _SAME_EDGE * np.median(np.diff(ours)):
        raise InputError(
            other.path,
            "the open beam is on other time bins than the scan",
            "Give an open beam that was recorded like the scan",
        )
    return exposures
