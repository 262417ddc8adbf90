"""Everything that a user can tell the analysis. The defaults need no tuning."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from braggdip.schemas.forms import form

Alignable = Literal[
    "time_offset", "tilt", "poses", "pulse", "axis_place", "axis_direction", "mirroring"
]
# What a scientist edits, in the order in which a form shows it. The rest follows.
FIRST_IN_FORMS = (
    "phases", "tilt_deg", "flight_path_m", "time_offset_us", "pixel_size_mm", "open_beam", "report",
)  # fmt: skip
EVERY_PHASE = "*"  # in place of a name
BUILT_IN_PHASES = (
    "Ag, Al, Au, Be, corundum, Cr, Cu, Fe-alpha, Fe-gamma, Ge, Mg, Mo, NaCl, Nb, Ni, Pb, pyrite, "
    "quartz, Si, Sn-beta, Ti-alpha, W, Zn, Zr-alpha"
)


class PulseSettings(BaseModel):
    """The source's pulse. Lengths are over the wavelength, at 2.5 Å."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, json_schema_extra=form()
    )

    resolution: float = Field(
        title="Resolution (σ / λ)",
        examples=[0.002],
        gt=0,
        le=0.06,
        description="The σ of its Gaussian.",
    )
    tail: float = Field(
        title="Tail (length / λ)",
        examples=[0.004],
        gt=0,
        le=0.06,
        description="The decay length of its tail.",
    )
    resolution_exponent: float = Field(
        title="Exponent of the resolution",
        examples=[-0.5],
        default=0.0,
        ge=-2,
        le=2,
        description="The power of λ that the resolution follows.",
    )
    tail_exponent: float = Field(
        title="Exponent of the tail",
        examples=[-0.5],
        default=0.0,
        ge=-2,
        le=2,
        description="The power of λ that tail and storage follow.",
    )
    stored: float = Field(
        title="Stored share",
        examples=[0.3],
        default=0.0,
        ge=0,
        le=0.9,
        description="The share that a coupled moderator holds back.",
    )
    storage: float = Field(
        title="Storage (length / λ)",
        examples=[0.02],
        default=0.01,
        gt=0,
        le=0.06,
        description="That share's decay length.",
    )
    bend: float = Field(
        title="Bend (1/Å)",
        examples=[0.001],
        default=0.0,
        ge=-0.02,
        le=0.02,
        description="Times (λ − 2.5 Å)², added to every wavelength for the pulse's changing delay.",
    )


class Settings(BaseModel):
    """Settings of one analysis. A value left unset is taken from the scan or from its data."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, json_schema_extra=form(*FIRST_IN_FORMS)
    )

    phases: list[str] = Field(
        title="Phases",
        examples=[["Fe-alpha", "austenite.cif", "3.615 3.615 3.615 90 90 90 Fm-3m"]],
        default=[],
        description="CIF files, cells with their space group, or built-in names: "
        f"{BUILT_IN_PHASES}. "
        "Default: the sample's cell in the scan.",
    )
    open_beam: Path | None = Field(
        title="Open beam",
        examples=["open-beam.nxs"],
        default=None,
        description="A file or folder with the open beam, in place of the scan's own.",
    )
    regions: Path | None = Field(
        title="Regions",
        examples=["regions.csv"],
        default=None,
        description="A file of regions to analyse, in place of the search.",
    )
    start_from: Path | None = Field(
        title="Result to start from",
        examples=["run41.5c0ffee12345.nxs"],
        default=None,
        description="An earlier result of this sample. Its grains are tried first, and keep their "
        "numbers.",
    )
    angles: Path | None = Field(
        title="Table of angles",
        examples=["angles.csv"],
        default=None,
        description="A table of rotation angles, in place of the scan's own.",
    )
    wavelength_table: Path | None = Field(
        title="Table of wavelengths",
        examples=["wavelengths.csv"],
        default=None,
        description="A table from time of flight to wavelength, in place of the flight path.",
    )
    tilt_deg: Annotated[float, Field(ge=-90, le=90)] | None = Field(
        title="Tilt (°)",
        examples=[35.264],
        default=None,
        description="Angle by which the top of the rotation axis leans downstream, in degrees.",
    )
    flight_path_m: Annotated[float, Field(gt=0, le=1000)] | None = Field(
        title="Flight path (m)",
        examples=[25.013],
        default=None,
        description="Distance from the source to the detector, in m.",
    )
    time_offset_us: float | None = Field(
        title="Time offset (µs)",
        examples=[-3.2],
        default=None,
        description="Added to every time of flight, in µs.",
    )
    pixel_size_mm: Annotated[float, Field(gt=0, le=1000)] | None = Field(
        title="Pixel size (mm)",
        examples=[0.055],
        default=None,
        description="Distance between neighbouring pixels, in mm.",
    )
    reverse_rotation: bool = Field(
        title="Reverse the rotation",
        default=False,
        description="The motor turns against the sense that the scan records.",
    )
    flip_x: bool = Field(
        title="Flip x", default=False, description="Mirror the detector left to right."
    )
    flip_y: bool = Field(
        title="Flip y", default=False, description="Mirror the detector top to bottom."
    )
    transpose: bool = Field(
        title="Transpose", default=False, description="Swap the detector's rows and columns."
    )
    roll_deg: float = Field(
        title="Detector roll (°)",
        examples=[0.4],
        default=0.0,
        ge=-45,
        le=45,
        description="Turn the detector about the beam, from x toward y, after the three above.",
    )
    centre_column: float | None = Field(
        title="Centre column (pixels)",
        examples=[255.5],
        default=None,
        description="The column, counted from 0, onto which the origin projects.",
    )
    centre_row: float | None = Field(
        title="Centre row (pixels)",
        examples=[255.5],
        default=None,
        description="The row, counted from 0, onto which the origin projects.",
    )
    pinhole_m: Annotated[float, Field(ge=0, le=1000)] | None = Field(
        title="Pinhole distance (m)",
        examples=[10],
        default=None,
        description="Distance from the pinhole to the sample, in m. 0: a parallel beam.",
    )
    pulse: PulseSettings | None = Field(
        title="Pulse",
        default=None,
        description="The pulse's shape to start from. Default: from the dips.",
    )
    fixed: list[Alignable] = Field(
        title="Not to be aligned",
        examples=[["tilt", "poses"]],
        default=[],
        description="What the alignment must leave as given: time_offset, tilt, poses, pulse, "
        "axis_place, axis_direction or mirroring.",
    )
    calibrated: bool = Field(
        title="Calibrated",
        default=False,
        description="The flight path and the time offset were measured on a standard. "
        "A calibration sets this.",
    )
    scale_error: Annotated[float, Field(ge=0, le=0.02)] | None = Field(
        title="Wavelength scale error (relative)",
        examples=[0.0003],
        default=None,
        description="The relative standard deviation of the wavelengths, from the flight path and "
        "the pulse's delay. A calibration measures it. Default: 0.005, or 0.0003 if calibrated.",
    )
    stiffness: dict[str, dict[str, float]] = Field(
        title="Stiffness (GPa)",
        examples=[{"Cu": {"c11": 168, "c12": 121, "c44": 75}}],
        default={},
        description="By phase name, single-crystal constants in GPa such as c11, c12 and c44. "
        "Without a name they hold for every phase. Default: those of the built-in phases.",
    )
    entry: str | None = Field(
        title="NeXus entry",
        examples=["entry1"],
        default=None,
        description="The NXentry to read, among several.",
    )
    counts_path: str | None = Field(
        title="Counts in the file",
        examples=["/entry/data/data"],
        default=None,
        description="The HDF5 path of the counts, where no attribute marks them.",
    )
    dimensions: list[Literal["frame", "time", "row", "column"]] | None = Field(
        title="Dimensions of the counts",
        examples=[["frame", "time", "row", "column"]],
        default=None,
        description="What each dimension of the counts is, slowest first.",
    )
    time_path: str | None = Field(
        title="Time axis in the file",
        examples=["/entry/data/time_of_flight"],
        default=None,
        description="The HDF5 path of the time-of-flight or wavelength axis.",
    )
    time_units: str | None = Field(
        title="Units of the time axis",
        examples=["us"],
        default=None,
        description="The units of that axis.",
    )
    angle_path: str | None = Field(
        title="Angles in the file",
        examples=["/entry/sample/rotation_angle"],
        default=None,
        description="The HDF5 path of the rotation angles, as a field or an NXlog.",
    )
    angle_units: str | None = Field(
        title="Units of the angles",
        examples=["deg"],
        default=None,
        description="The units of those angles.",
    )
    time_bin_us: Annotated[float, Field(gt=0)] | None = Field(
        title="Time bin (µs)",
        examples=[10],
        default=None,
        description="Bin width for events, in µs. Default: 0.1% of the middle time of flight.",
    )
    frame_start_us: Annotated[float, Field(ge=0)] | None = Field(
        title="Frame start (µs)",
        examples=[8000],
        default=None,
        description="For events, the shortest true time of flight in µs. Earlier events belong "
        "to a previous pulse. Default: the quiet part of the frame, if the band wraps around.",
    )
    motion: Literal["steps", "continuous"] | None = Field(
        title="Motion",
        default=None,
        description="Whether the scanned motor stands between the readings in its log. "
        "Default: from the log and the counts.",
    )
    log_lag_s: Annotated[float, Field(ge=-3600, le=3600)] | None = Field(
        title="Lag of the motor log (s)",
        examples=[0.1],
        default=None,
        description="By how many seconds the motors' readings are stamped later than they held.",
    )
    sweep_deg: Annotated[float, Field(ge=0.01, le=30)] | None = Field(
        title="Turn per exposure (°)",
        examples=[0.5],
        default=None,
        description="For events on the move, the turn in each exposure. "
        "Default: from the dips, the counts and the memory.",
    )
    spectra_times: Literal["starts", "ends"] = Field(
        title="Times in _Spectra.txt",
        default="starts",
        description="Which edge of its bin a time in a _Spectra.txt file marks.",
    )
    overlap_correction: bool | None = Field(
        title="Overlap correction",
        default=None,
        description="Whether to correct MCP frames for overlap. Default: if they are still raw.",
    )
    pixel_binning: Annotated[int, Field(ge=1)] | None = Field(
        title="Binning (pixels)",
        examples=[4],
        default=None,
        description="Pixels summed along each side. Default: from the counts and the memory.",
    )
    memory_gb: float = Field(
        title="Memory (GB)",
        examples=[8],
        default=1.3,
        ge=0.001,
        description="Bounds the analysis. The program itself takes up to 0.5 GB more.",
    )
    min_significance: float | None = Field(
        title="Least significance (σ)",
        examples=[8],
        default=None,
        ge=4,
        description="Standard deviations above chance that a grain must reach. Default: what "
        "noise reaches in one scan in a thousand, which is 5 to 7.5.",
    )
    min_completeness: float = Field(
        title="Least completeness (share)",
        examples=[0.7],
        default=0.6,
        ge=0,
        le=1,
        description="Share of a grain's clearly expected dips that must be seen.",
    )
    cache_gb: float = Field(
        title="Cache (GB)",
        examples=[50],
        default=10.0,
        ge=0,
        description="Disk space for reduced scans, which spare a rerun the raw counts. 0: none.",
    )
    report: bool = Field(
        title="Write a report",
        default=False,
        description="Write an HTML report beside each result.",
    )
    threads: Annotated[int, Field(ge=1, le=256)] | None = Field(
        title="Threads",
        examples=[4],
        default=None,
        description="Threads to use. Default: the CPUs given to the job, up to 8.",
    )

    @field_validator(
        "tilt_deg",
        "flight_path_m",
        "time_offset_us",
        "pixel_size_mm",
        "pinhole_m",
        "roll_deg",
        mode="before",
    )
    @classmethod
    def _decimal_comma(cls, given: Any) -> Any:
        """But not in 1,234, where it may just as well mark thousands."""
        is_decimal = isinstance(given, str) and not re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", given)
        return given.replace(",", ".") if is_decimal else given

    @field_validator("stiffness", mode="before")
    @classmethod
    def _for_every_phase(cls, given: Any) -> Any:
        is_flat = isinstance(given, dict) and any(not isinstance(v, dict) for v in given.values())
        return {EVERY_PHASE: given} if is_flat else given

    @field_validator("stiffness")
    @classmethod
    def _voigt_names(cls, given: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
        def named(key: str) -> str:
            if not (match := re.fullmatch(r"c_?([1-6])([1-6])", key.strip().lower())):
                raise ValueError(f"write the constants as c11 to c66, not as '{key}'")
            return "c" + "".join(sorted(match.groups()))

        return {name: {named(key): own[key] for key in own} for name, own in given.items()}

    @field_validator("phases", "fixed", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        names = [given] if isinstance(given, str | Path) else given
        if isinstance(names, list | tuple):
            return [str(name) if isinstance(name, Path) else name for name in names]
        return names
