"""What to simulate."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class Simulation(BaseModel):
    """A cylinder or a plate of grains along the rotation axis, and the beamline that scans it."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    seed: int = Field(default=0, ge=0, description="Chooses the grains and the noise.")
    phases: list[str] = Field(
        default=["Fe-alpha"], min_length=1, description="Given to the grains in turn."
    )
    grains: int = Field(default=5, ge=0, le=5000, description="With 0, the sample leaves no dips.")
    diameter_mm: float = Field(
        default=5.0, gt=0, description="Of the cylinder, or a plate's width."
    )
    thickness_mm: float | None = Field(
        default=None, gt=0, description="Makes it a plate, which faces the beam at 0°."
    )
    height_mm: float = Field(default=5.0, gt=0, description="Along the rotation axis.")
    offset_mm: tuple[float, float, float] = Field(
        default=(0.0, 0.0, 0.0), description="The cylinder's centre in the sample frame."
    )
    mosaic_deg: float = Field(default=0.15, gt=0, le=5, description="Full width at half maximum.")
    bend_deg: float = Field(
        default=0.0,
        ge=0,
        le=10,
        description="Each grain's lattice turns this far from one side to the other, about an axis "
        "of its own. With dendrites: their root mean square angle from its mean.",
    )
    dendrites: int = Field(
        default=0, ge=0, le=400, description="Columns along the axis, each turned at random."
    )
    strain: float = Field(
        default=0.0, ge=0, le=0.02, description="Standard deviation of each strain component."
    )
    strain_field: float = Field(
        default=0.0,
        ge=0,
        le=0.02,
        description="The largest component of the strain changes this much within each grain.",
    )
    strain_profile: Literal["linear", "core", "step", "beam"] = Field(
        default="linear",
        description="A random tensor rises along a random direction, with the square of the "
        "distance from the grain's core, or at one plane. Or the grain is bent elastically as a "
        "beam along y, stretched at +x, with the curvature that goes with that.",
    )
    angles_deg: list[float] = Field(
        default=[10.0 * step for step in range(36)],
        min_length=1,
        description="Turns about the sample's y axis.",
    )
    shifts_mm: list[tuple[float, float]] = Field(
        default=[], description="For each angle, the x and y of a stage under the goniometer."
    )
    step_seconds: float | None = Field(
        default=None,
        ge=0.1,
        description="The motors never stop, and take this long from each angle to the next. "
        "The scan then holds events, and `counts` are those of one such step.",
    )
    log_seconds: float = Field(default=1.0, ge=0.01, description="Between their readings.")
    tilt_deg: float = Field(
        default=35.264, ge=-90, le=90, description="How far that axis leans downstream."
    )
    shortest_wavelength: float = Field(default=1.2, ge=0.2, description="In Å.")
    longest_wavelength: float = Field(default=4.4, le=30, description="In Å.")
    bins: int = Field(default=1000, ge=32, le=20000, description="Of equal width.")
    pixels: int = Field(default=28, ge=1, le=1024, description="Along each side of the detector.")
    rows: int | None = Field(default=None, ge=1, le=1024, description="If they are not as many.")
    counts: float = Field(
        default=60.0, gt=0, le=1e8, description="Open-beam counts per pixel in the brightest bin."
    )
    resolution: float = Field(
        default=0.001, gt=0, le=0.02, description="The pulse's Gaussian σ, over the wavelength."
    )
    tail: float = Field(
        default=0.001, ge=0, le=0.02, description="The pulse's decay length, over the wavelength."
    )
    flight_path_m: float = Field(default=40.0, gt=1, description="From the source to the detector.")
    field_mm: float | None = Field(
        default=None, gt=0, description="The detector's width. Default: enough for the sample."
    )
    pinhole_m: float | None = Field(
        default=None, gt=0, description="Rays fan out from this far upstream. It is recorded."
    )
    tail_exponent: float = Field(
        default=0.0, ge=-2, le=2, description="The power of λ / 2.5 Å that tail and storage follow."
    )
    stored: float = Field(default=0.0, ge=0, lt=1, description="The pulse's share that comes late.")
    storage: float = Field(default=0.01, gt=0, le=0.02, description="That share's decay length.")
    time_zero: Literal["centroid", "rise"] = Field(
        default="centroid", description="Where in the pulse's prompt part the nominal time lies."
    )
    time_offset_error_us: float = Field(default=0.0, description="Unrecorded: true less recorded.")
    flight_path_error: float = Field(
        default=0.0, gt=-0.5, lt=0.5, description="Unrecorded: true over recorded, less 1."
    )
    tilt_error_deg: float = Field(default=0.0, description="Unrecorded: true less recorded.")
    pose_error_deg: float = Field(
        default=0.0, ge=0, description="Unrecorded: each pose's scatter about each axis."
    )
    axis_shift_mm: float = Field(default=0.0, description="Unrecorded: the axis's move sideways.")
    roll_deg: float = Field(default=0.0, description="Unrecorded: the detector's turn.")
    mirrored: bool = Field(default=False, description="Unrecorded: left and right swapped.")
    transposed: bool = Field(default=False, description="Unrecorded: rows and columns swapped.")

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.shortest_wavelength >= self.longest_wavelength:
            raise ValueError("shortest_wavelength must be less than longest_wavelength")
        if self.dendrites and not self.bend_deg:
            raise ValueError("dendrites need bend_deg, by which they are turned")
        if self.shifts_mm and len(self.shifts_mm) != len(self.angles_deg):
            raise ValueError("shifts_mm needs one pair for each of angles_deg")
        if self.step_seconds and len(self.angles_deg) < 2:
            raise ValueError("step_seconds needs at least two angles")
        return self
