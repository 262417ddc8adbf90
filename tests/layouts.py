"""One small simulated scan, stored the ways that facilities store theirs."""

from dataclasses import dataclass
from functools import cache

import h5py
import numpy as np
import tifffile
from astropy.io import fits

from braggdip.simulation.beamline import SimulatedBeamline

from helpers import small

START = "2026-05-04T03:02:01+00:00"
PERIOD_S = 1 / 14


@dataclass
class Counts:
    truth: tuple
    angles: np.ndarray
    edges_us: np.ndarray
    wavelengths: np.ndarray
    offsets_mm: np.ndarray
    flat: np.ndarray  # [bin, row, column]
    stack: np.ndarray  # [angle, bin, row, column]
    tilt = 35.264
    flight_path = 40.0


@cache
def counts(bins=400, pixels=3, level=40):
    angles = [0.0, 50, 95, 140, 185, 230, 275, 320]
    beamline = SimulatedBeamline(
        small(bins=bins, pixels=pixels, counts=level, angles_deg=angles, mosaic_deg=0.3)
    )
    stack = np.array([beamline.counts(step) for step in range(len(angles))])
    return Counts(
        beamline.specimen.grains, np.array(angles), beamline.time_edges_us, beamline.edges,
        beamline.offsets_mm, beamline.open_beam(), stack,
    )  # fmt: skip


def group(parent, name, nx_class, **attributes):
    made = parent.create_group(name)
    made.attrs.update(NX_class=nx_class, **attributes)
    return made


def field(parent, name, value, **attributes):
    parent[name] = value
    parent[name].attrs.update(attributes)
    return parent[name]


def replace(file, path, value, **options):
    attributes = dict(file[path].attrs)
    del file[path]
    if isinstance(value, h5py.ExternalLink):
        file[path] = value
    else:
        file.create_dataset(path, data=value, **options).attrs.update(attributes)


def transmission_file(path, wavelengths, transmission, errors):
    with h5py.File(path, "w") as file:
        entry = group(file, "entry", "NXentry")
        data = group(entry, "data", "NXdata", signal="transmission", axes=["wavelength"])
        field(data, "wavelength", wavelengths, units="angstrom")
        data["transmission"] = transmission
        if errors is not None:
            data["transmission_errors"] = errors


def log(parent, name, times, values, units=None, **attributes):
    made = group(parent, name, "NXlog", **attributes)
    field(made, "time", times, units="s", start=START)
    field(made, "value", values, **({"units": units} if units else {}))
    return made


def histogram(parent, cubes, angles, name="entry", edges_us=None, offset_us=0.0):
    """ORNL's layout: time last, in ns, and no geometry."""
    edges_us = counts().edges_us if edges_us is None else edges_us
    entry = group(
        parent, name, "NXentry", flight_path_m=Counts.flight_path, tof_offset_ns=1e3 * offset_us
    )
    data = group(
        entry,
        "histogram",
        "NXdata",
        signal="counts",
        axes=["rot_angle", "y", "x", "time_of_flight"],
    )
    data["counts"] = np.moveaxis(cubes, 1, -1).astype(np.uint64)
    field(data, "rot_angle", angles, units="deg", axis_mode="centers")
    field(data, "time_of_flight", 1e3 * (edges_us - offset_us), units="ns", axis_mode="edges")
    return entry


def write_histogram(path, cubes, angles, **options):
    with h5py.File(path, "w") as file:
        histogram(file, cubes, angles, **options)
    return path


def write_events(
    path, cubes, angles, *, moving=0, idle_flag=False, origin=True, shuffled=False, delay_us=0.0
):
    """ESS's layout, with 40 pulses at each angle and `moving` between, which carry rubbish."""
    data, rng = counts(), np.random.default_rng(1)
    pulses, readings, idle = [], [], []
    for step, cube in enumerate(cubes):
        time_bin, pixel = np.divmod(
            rng.permutation(np.repeat(np.arange(cube.size), cube.ravel())), cube[0].size
        )
        times = data.edges_us[time_bin] + rng.random(len(pixel)) * np.diff(data.edges_us)[0]
        readings.append((len(pulses), angles[step]))
        idle.append((len(pulses), 1))
        pulses += zip(np.array_split(pixel + 1, 40), np.array_split(times, 40), strict=True)
        idle.append((len(pulses), 0 if moving else 1))
        for n in range(moving if step + 1 < len(cubes) else 0):
            readings.append((len(pulses), angles[step] + 3 * (n + 1)))
            pulses.append((np.ones(5000, int), np.full(5000, data.edges_us[200])))
    zero = 5 + PERIOD_S * np.arange(len(pulses))
    order = rng.permutation(len(pulses)) if shuffled else np.arange(len(pulses))
    with h5py.File(path, "w") as file:
        entry = group(file, "entry", "NXentry")
        entry["start_time"] = START
        instrument = group(entry, "instrument", "NXinstrument")
        field(group(instrument, "source", "NXsource"), "distance", -data.flight_path, units="m")
        detector = group(instrument, "timepix3", "NXdetector")
        field(detector, "distance", 0.0, units="m")
        detector["detector_number"] = 1 + np.arange(cubes[0][0].size).reshape(cubes[0][0].shape)
        events = group(detector, "events", "NXevent_data")
        events["event_id"] = np.concatenate([pulses[n][0] for n in order]).astype(np.int32)
        times = (np.concatenate([pulses[n][1] for n in order]) + delay_us) % (1e6 * PERIOD_S)
        field(events, "event_time_offset", (1e3 * times).astype(np.int32), units="ns")
        since = {"offset": START} if origin else {}
        field(events, "event_time_zero", (1e9 * zero[order]).astype(np.int64), units="ns", **since)
        events["event_index"] = np.cumsum([0] + [len(pulses[n][0]) for n in order[:-1]])

        def before(marks):
            return 5 + PERIOD_S * (np.array([pulse for pulse, _ in marks]) - 0.5), [
                v for _, v in marks
            ]

        motor = group(instrument, "spst1_rot_y", "NXpositioner")
        turn = log(motor, "value", *before(readings), "degrees", vector=(0, 1, 0), depends_on=".")
        if idle_flag:
            log(motor, "idle_flag", *before(idle))
        group(entry, "sample", "NXsample")["depends_on"] = turn.name
    return path


def write_frames(folder, cube, starts_us, *, suffix=".tif", triggers=None, header=False):
    """An MCP folder: a frame for each bin, and its side files."""
    folder.mkdir(parents=True)
    for n, frame in enumerate(cube):
        name = folder / f"run_{n:05d}{suffix}"
        fits.writeto(name, frame.astype(np.int16)) if suffix == ".fits" else tifffile.imwrite(
            name, frame
        )
    separator = "," if header else "\t"
    rows = [
        f"{t / 1e6:.6g}{separator}{total:.0f}"
        for t, total in zip(starts_us, cube.sum(axis=(1, 2)), strict=True)
    ]
    (folder / "run_Spectra.txt").write_text(
        "\r\n".join(["shutter_time,counts"] * header + rows), newline=""
    )
    if triggers:
        (folder / "run_ShutterCount.txt").write_text(
            "".join(f"{n}\t{s}\n" for n, s in enumerate([*triggers, 0, 0]))
        )
    return folder


def write_run(base, kind, number, cube, angle, delay_us=3000.0):
    """A VENUS run file, with the frames that it names."""
    write_frames(base / "images" / f"Run_{number}", cube, counts().edges_us[:-1] - delay_us)
    (base / kind).mkdir(exist_ok=True)
    with h5py.File(base / kind / f"VENUS_{number}.nxs.h5", "w") as file:
        logs = group(group(file, "entry", "NXentry"), "DASlogs", "NXcollection")
        paths = np.array([[b"images/earlier"], [f"images/Run_{number}   ".encode()]])
        group(logs, "BL10:Exp:IM:ImageFilePath", "NXlog")["value"] = paths
        group(logs, "BL10:Det:TH:DSPT1:TIDelay", "NXlog")["average_value"] = [delay_us]
        log(logs, "BL10:Mot:rot2.RBV", [0.0], [7.0], "deg")
        log(logs, "BL10:Mot:rot4.RBV", [0.0], [angle], "deg")
    return base / kind
