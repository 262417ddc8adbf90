"""A result in memory. Vectors are in the sample frame, and what is unknown is NaN."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.display import Displayed
from braggdip.crystal.orientation import orientation_of
from braggdip.crystal.phase import Phase
from braggdip.results.columns import ANY, DIMENSIONLESS, Column, column, empty, later_column
from braggdip.schemas.provenance import Provenance

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

_ANGSTROM, _PER_ANGSTROM = "angstrom", "1/angstrom"
_MATRIX = (3, 3)
_BY_ROW = ""  # the units of a column whose rows each name their own


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReportedGrain(Displayed):
    """One accepted grain.

    Example:
        >>> grain = result.grains[0]
        >>> grain.euler_angles.shape, grain.deviatoric_strain.shape, grain.ambiguous
        ((3,), (3, 3), False)
    """

    phase: Phase
    ub_matrix: Array = column(
        "Columns a*, b*, c* of the refined conventional cell, without 2π",
        _PER_ANGSTROM,
        shape=_MATRIX,
    )
    euler_angles: Array = column("Bunge angles, in the setting of ub_matrix", "deg", shape=(3,))
    orientation_errors: float = column("Root mean square misorientation from the truth", "deg")
    cell_lengths: Array = column("Refined a, b, c", _ANGSTROM, shape=(3,))
    cell_lengths_errors: Array = column("Their standard deviations", _ANGSTROM, shape=(3,))
    cell_angles: Array = column("Refined α, β, γ", "deg", shape=(3,))
    cell_angles_errors: Array = column("Their standard deviations", "deg", shape=(3,))
    strain: Array = column(
        "Against the given phase; NaN where the scan cannot fix it", DIMENSIONLESS, shape=_MATRIX
    )
    strain_errors: Array = column(
        "Its standard deviations, over all orientations that fit", DIMENSIONLESS, shape=_MATRIX
    )
    position: Array = column("Centre of mass, of the part in view", "mm", shape=(3,))
    volume: float = column("Volume in the grain map; NaN if it leaves the view", "mm^3")
    mosaic_spread: float = column("Full width at half maximum, at one place in it", "deg")
    completeness: float = column("Dips seen over dips clearly expected", DIMENSIONLESS)
    residual: float = column("Weighted root mean square misfit of the dip centres", _ANGSTROM)
    significance: float = column(
        "√Δχ² of the fit without it, in counts that did not choose it", DIMENSIONLESS
    )
    dip_count: int = column("Dips that the refinement used", dtype=int)
    ambiguous: bool = column("True where a second orientation fits as well", dtype=bool)
    alternative_ub_matrix: Array = column("That second orientation", _PER_ANGSTROM, shape=_MATRIX)
    region: int = column("Row in regions of the pattern that it was refined on", dtype=int)
    deviatoric_strain: Array = column(
        "The strain less its mean, which no flight path can feign",
        DIMENSIONLESS,
        shape=_MATRIX,
        since=2,
    )
    deviatoric_strain_errors: Array = column(
        "Its standard deviations, likewise", DIMENSIONLESS, shape=_MATRIX, since=2
    )
    hydrostatic_strain: float = column("The mean of the strain's diagonal", DIMENSIONLESS, since=2)
    hydrostatic_strain_errors: float = column("Its standard deviation", DIMENSIONLESS, since=2)
    hydrostatic_calibrated: bool = column(
        "True where the scan rests on a calibration that still holds", dtype=bool, since=2
    )
    leaves_view: bool = column("True where the detector's edge cuts it", dtype=bool, since=2)
    orientation_spread: float = column(
        "Mean angle of its voxels from ub_matrix; 0 where the dips show no bend", "deg", since=2
    )
    rotation_incomplete: bool = column(
        "True where it is bent, and the angles leave a part of that open", dtype=bool, since=2
    )
    further_ub_matrices: Array = column(
        "Any third and further orientations that fit as well; NaN beyond a grain's last",
        _PER_ANGSTROM,
        shape=(ANY, *_MATRIX),
        since=3,
    )
    orientation_covariance: Array = column(
        "Of the rotation vector to the truth. Its trace is orientation_errors squared",
        "deg^2",
        shape=_MATRIX,
        since=3,
    )
    position_errors: Array = column(
        "Standard deviations of its position, over both readings of a mirror",
        "mm",
        shape=(3,),
        since=3,
    )
    volume_errors: float = column("That of its volume", "mm^3", since=3)
    deviatoric_strain_precision: Array = column(
        "What its errors would be if ub_matrix were known to be the true one of its orientations",
        DIMENSIONLESS,
        shape=_MATRIX,
        since=3,
    )
    strain_spread: float = column(
        "Root mean square norm of its voxels' strain about the mean; 0 where the dips show none",
        DIMENSIONLESS,
        since=3,
    )
    strain_field_open: Array = column(
        "True for a component whose change along some direction the angles leave open",
        dtype=bool,
        shape=_MATRIX,
        since=3,
    )
    stress: Array = later_column("From its whole strain and its stiffness", "MPa", _MATRIX, since=3)
    stress_errors: Array = later_column("Its standard deviations", "MPa", _MATRIX, since=3)
    von_mises_stress: float = later_column("The equivalent of that stress", "MPa", since=3)
    stiffness: Array = later_column(
        "Voigt's matrix in the crystal frame; NaN if the phase's is unknown", "GPa", (6, 6), since=3
    )
    stiffness_source: str = later_column("Where that is from", None, dtype=str, since=3)
    number: int = column(
        "Its row, unless it keeps the number that it has in start_from", dtype=int, since=3
    )
    hydrostatic_strain_precision: float = later_column(
        "Its error without scale_error, which cancels between grains", DIMENSIONLESS, since=4
    )
    stress_precision: Array = later_column("The stress's errors, likewise", "MPa", _MATRIX, since=4)
    deviatoric_stress: Array = later_column("The stress less its mean", "MPa", _MATRIX, since=4)
    deviatoric_stress_errors: Array = later_column(
        "Its standard deviations", "MPa", _MATRIX, since=4
    )
    von_mises_stress_errors: float = later_column("At most its standard deviation", "MPa", since=4)

    @property
    def ub_matrices(self) -> Array:
        """[n, 3, 3] every orientation that fits: `ub_matrix` alone, unless it is `ambiguous`."""
        others = [self.alternative_ub_matrix, *self.further_ub_matrices] if self.ambiguous else []
        return np.array([self.ub_matrix, *others])

    @property
    def orientation(self) -> Array:
        """The rotation matrix [3, 3] from the crystal frame to the sample frame."""
        return orientation_of(self.ub_matrix, self.phase)

    def to_scipy(self) -> "Rotation":
        """`orientation` as a scipy rotation, which takes crystal vectors to the sample frame.

        Example:
            >>> grain = result.grains[0]
            >>> np.allclose(grain.to_scipy().apply([1, 0, 0]), grain.orientation[:, 0])
            True
        """
        from scipy.spatial.transform import Rotation

        return Rotation.from_matrix(self.orientation)

    def to_orix(self) -> Any:
        """An `orix.quaternion.Orientation`, which takes sample vectors to the crystal frame.

        Example:
            >>> result.grains[0].to_orix().symmetry.name
            'm-3m'
        """
        from braggdip.crystal.orix_bridge import orix_orientations

        return orix_orientations(self.orientation, self.phase)

    def __repr__(self) -> str:
        angles = ", ".join(f"{angle:.3f}°" for angle in self.euler_angles)
        return f"<Grain {self.number} of {self.phase.name} at {angles}>"


Grain = ReportedGrain  # its public name


@dataclass(frozen=True, eq=False)
class Regions:
    """One row for each region."""

    name: Array = column("As the user named it, or how it was found", dtype=str)
    grain: Array = column("Row in grains, or -1", dtype=int)
    phase: Array = column("Row in phases, or -1", dtype=int)
    position: Array = column("Its centre", "mm", shape=(3,))
    beam_direction: Array = column(
        "In the crystal frame, for a scan with only one", DIMENSIONLESS, shape=(3,)
    )
    beam_direction_errors: Array = column("Root mean square angle from the truth", "deg")
    mosaic_spread: Array = column("Full width at half maximum, by that profile", "deg", since=2)
    wavelength_scale: Array = column(
        "Its wavelengths over those that the cell predicts", DIMENSIONLESS, since=2
    )
    wavelength_scale_errors: Array = column("Its standard deviation", DIMENSIONLESS, since=2)
    correlation: Array = column("Of the fitted with the measured profile", DIMENSIONLESS, since=2)
    significance: Array = column("Standard deviations ahead of chance", DIMENSIONLESS, since=2)
    rival_beam_direction: Array = column(
        "The best other direction", DIMENSIONLESS, shape=(3,), since=2
    )
    rival_correlation: Array = column("Its correlation", DIMENSIONLESS, since=2)
    ambiguous: Array = column("True where that rival fits as well", dtype=bool, since=2)
    disputed: Array = column(
        "True where its sinusoids gave another answer than the search", dtype=bool, since=2
    )


@dataclass(frozen=True, eq=False)
class Candidates:
    """For a scan with one beam direction, the crystals that each region may hold, best first."""

    region: Array = column("Row in regions", dtype=int, since=3)
    phase: Array = column("Row in phases", dtype=int, since=3)
    accepted: Array = column("False where it is too doubtful to state", dtype=bool, since=3)
    beam_direction: Array = column("In the crystal frame", DIMENSIONLESS, shape=(3,), since=3)
    beam_direction_errors: Array = column("Root mean square angle, if it is right", "deg", since=3)
    mosaic_spread: Array = column("Full width at half maximum", "deg", since=3)
    wavelength_scale: Array = column(
        "Its wavelengths over those that the cell predicts", DIMENSIONLESS, since=3
    )
    correlation: Array = column("With the profile, less any other crystal", DIMENSIONLESS, since=3)
    rival_correlation: Array = column("That of the best other direction", DIMENSIONLESS, since=3)
    significance: Array = column("Standard deviations ahead of chance", DIMENSIONLESS, since=3)


@dataclass(frozen=True, eq=False)
class Rejected:
    """One row for each candidate that was examined and not kept, the most significant first."""

    ub_matrix: Array = column("As far as it was refined", _PER_ANGSTROM, shape=_MATRIX, since=4)
    phase: Array = column("Row in phases", dtype=int, since=4)
    position: Array = column(
        "The middle of its body; NaN if it has none", "mm", shape=(3,), since=4
    )
    significance: Array = column(
        "As that of a grain, and so perhaps negative", DIMENSIONLESS, since=4
    )
    reason: Array = column("Why it is not among the grains", dtype=str, since=4)


@dataclass(frozen=True, eq=False)
class Spectra:
    """One row for each exposure that had beam."""

    rotation_angle: Array = column("The position of the motor that moved most", "deg")
    beam: Array = column("The beam's direction, as used", DIMENSIONLESS, shape=(3,))
    lean: Array = column(
        "How far its refined pose leans the beam along the laboratory's x and y",
        "deg",
        shape=(2,),
        since=2,
    )
    projection: Array = column(
        "From a sample point (x, y, z, 1) in mm to its row and column in radiographs",
        _BY_ROW,
        shape=(2, 4),
        since=2,
    )
    sweep: Array = column("How far the sample turned during it", "deg", since=3)


@dataclass(frozen=True, eq=False)
class Alignment:
    """One row for each quantity of the instrument."""

    quantity: Array = column("Named like its setting, if it has one", dtype=str, since=2)
    unit: Array = column("Of the four numbers; a yes or no is 1 or 0", dtype=str, since=2)
    recorded: Array = column("By the file or the settings", _BY_ROW, since=2)
    refined: Array = column("By the dips or the projections", _BY_ROW, since=2)
    refined_errors: Array = column("Its standard deviation", _BY_ROW, since=2)
    used: Array = column("What the grains rest on", _BY_ROW, since=2)


@dataclass(frozen=True, eq=False)
class Slips:
    """One row for each time that the sample slipped on its mount, or a motor lost steps."""

    spectrum: Array = column("Row in spectra of the first exposure after it", dtype=int, since=4)
    rotation: Array = column(
        "The vector by which the sample had then turned since the start", "deg", shape=(3,), since=4
    )
    rotation_errors: Array = column("Its root mean square angle from the truth", "deg", since=4)
    shift: Array = column(
        "How far its origin had moved, to a third of a pixel; NaN without an image",
        "mm",
        shape=(3,),
        since=4,
    )


@dataclass(frozen=True, eq=False)
class BeamMap:
    """For a scan with one beam direction, one row for each crystal behind each square of pixels."""

    cell: Array = column("Row and column of the square", dtype=int, shape=(2,), since=2)
    layer: Array = column("0 for the square's clearest crystal, then 1 and 2", dtype=int, since=2)
    position: Array = column("Laboratory x and y, in the first exposure", "mm", shape=(2,), since=2)
    phase: Array = column("Row in phases", dtype=int, since=2)
    beam_direction: Array = column("In the crystal frame", DIMENSIONLESS, shape=(3,), since=2)
    beam_direction_errors: Array = column("Root mean square angle from the truth", "deg", since=2)
    mosaic_spread: Array = column("Full width at half maximum along the ray", "deg", since=2)
    wavelength_scale: Array = column(
        "Its wavelengths over those that the cell predicts", DIMENSIONLESS, since=2
    )
    wavelength_scale_errors: Array = column("Its standard deviation", DIMENSIONLESS, since=2)
    strain: Array = column(
        "The mean along the ray, in the crystal frame of beam_direction; NaN where it is not fixed",
        DIMENSIONLESS,
        shape=_MATRIX,
        since=3,
    )
    strain_errors: Array = column("Its standard deviations", DIMENSIONLESS, shape=_MATRIX, since=3)
    strain_along_beam: Array = column("Its normal component along the beam", DIMENSIONLESS, since=3)
    strain_along_beam_errors: Array = column("Its standard deviation", DIMENSIONLESS, since=3)
    strain_across_beam: Array = column("The mean of those across the beam", DIMENSIONLESS, since=3)
    strain_across_beam_errors: Array = column("Its standard deviation", DIMENSIONLESS, since=3)
    strain_precision: Array = column(
        "Its errors without scale_error, which cancels between rays",
        DIMENSIONLESS,
        shape=_MATRIX,
        since=4,
    )
    strain_along_beam_precision: Array = column("Likewise", DIMENSIONLESS, since=4)
    strain_across_beam_precision: Array = column("Likewise", DIMENSIONLESS, since=4)


@dataclass(frozen=True, eq=False)
class Dips:
    """One row for each located dip."""

    region: Array = column("Row in regions", dtype=int)
    spectrum: Array = column("Row in spectra", dtype=int)
    sinusoid: Array = column("Row in sinusoids, or -1", dtype=int)
    wavelength: Array = column("Its centroid", _ANGSTROM)
    wavelength_errors: Array = column("Its standard deviation", _ANGSTROM, np.float32)
    width: Array = column("The standard deviation of its profile", _ANGSTROM, np.float32)
    depth: Array = column("At its deepest bin, over the baseline", DIMENSIONLESS, np.float32)


@dataclass(frozen=True, eq=False)
class Sinusoids:
    """One row for each curve λ = k̂·d, fitted to its own dips alone."""

    region: Array = column("Row in regions", dtype=int)
    d: Array = column(
        "Only its part in the beams' plane, if they lie in one", _ANGSTROM, shape=(3,)
    )
    d_covariance: Array = column("The covariance of d", "angstrom^2", shape=_MATRIX)
    g: Array = column("-2 d / |d|^2; NaN if the beams lie in one plane", _PER_ANGSTROM, shape=(3,))
    hkl: Array = column("In the setting of its grain; zeros without one", dtype=int, shape=(3,))
    residual: Array = column("Root mean square misfit of its dips", _ANGSTROM)
    dip_count: Array = column("Dips on it", dtype=int)


@dataclass(frozen=True, eq=False)
class Neighbours:
    """One row for each pair of grains that touch in the map."""

    grains: Array = column("Two rows in grains", dtype=int, shape=(2,))
    area: Array = column("Of their boundary", "mm^2")
    misorientation: Array = column("NaN between phases or beside an ambiguous grain", "deg")
    sigma3: Array = column(
        "True if any reading of theirs is within 2° of a cubic Σ3 twin", dtype=bool
    )


@dataclass(frozen=True, eq=False)
class Lattices:
    """One row for each lattice found from the data alone, the best first."""

    bravais: Array = column("Such as 'cubic F'", dtype=str)
    cell_lengths: Array = column("Conventional a, b, c", _ANGSTROM, shape=(3,))
    cell_lengths_errors: Array = column("Their standard deviations", _ANGSTROM, shape=(3,))
    cell_angles: Array = column("Conventional α, β, γ", "deg", shape=(3,))
    cell_angles_errors: Array = column("Their standard deviations", "deg", shape=(3,))
    distortion: Array = column("Largest strain needed for this symmetry", DIMENSIONLESS)
    indexed: Array = column("Sinusoids that it explains", dtype=int)
    matches: Array = column("Built-in phases with this cell, separated by spaces", dtype=str)


@dataclass(frozen=True, eq=False)
class Quality:
    """Figures for the whole scan."""

    explained: float = column("Share of the dip signal that the grains explain", DIMENSIONLESS)
    poor: bool = column("True with no grain, or with much signal unexplained", dtype=bool)
    recorded_tilt: float = column("Tilt of the axis by the file or the settings", "deg")
    refined_tilt: float = column("Tilt of the axis by the dips", "deg")
    refined_tilt_errors: float = column("Its standard deviation", "deg")
    used_tilt: float = column("The one of the two that the grains rest on", "deg")
    pixel_binning: int = column("Pixels summed along each side", dtype=int)
    unclaimed: float = later_column(
        "Share of the sample's volume that no grain claims; NaN if it has no outline",
        DIMENSIONLESS,
        since=3,
    )
    numbers_used: int = later_column(
        "By its grains, and by all before it in its series", None, dtype=int, since=3
    )
    scale_error: float = later_column(
        "Of the wavelengths, relative. It is in every error of a cell, a strain and a stress",
        DIMENSIONLESS,
        since=4,
    )


@dataclass(frozen=True, eq=False)
class Masked:
    """What the reduction left out."""

    dead_pixels: Array = column("Row and column of each", dtype=int, shape=(2,))
    hot_pixels: Array = column("Row and column of each", dtype=int, shape=(2,))
    gap_bins: Array = column("Time bins in readout gaps", dtype=int)
    beam_off_angles: Array = column("Angles without beam", "deg")


@dataclass(frozen=True, eq=False)
class Patterns:
    """Transmission over its smooth baseline, [region, spectrum, bin]."""

    transmission: Array
    errors: Array
    wavelength_edges: Array  #: [bin + 1] Å


@dataclass(frozen=True, eq=False)
class Profiles:
    """The fitted spectra of a scan with one beam direction, on the scale and bins of `Patterns`."""

    region: Array = field(default_factory=lambda: np.zeros(0, int))  #: rows in regions, ascending
    transmission: Array = field(default_factory=lambda: np.zeros((0, 0), np.float32))  #: [n, bin]


@dataclass(frozen=True, eq=False)
class Radiographs:
    """Images [spectrum, row, column] on the binned pixels, within any crop. See `IMAGES`."""

    transmission: Array
    dip_power: Array
    unexplained: Array


IMAGES = {
    "transmission": "Over the whole band, against the pixels beside the sample",
    "dip_power": "The mean square dip signal",
    "unexplained": "What is left of that without the dips of the search's crystals",
}


@dataclass(frozen=True, eq=False)
class GrainMap:
    """`grain[z, y, x]` is a row in the grains, or −1. The axes ascend, in mm.

    The fields of `MAP_FIELDS` are unknown everywhere if they are left out.
    """

    grain: Array
    x: Array
    y: Array
    z: Array
    rotation: Array = field(default_factory=lambda: np.zeros(0))
    rotation_errors: Array = field(default_factory=lambda: np.zeros(0))
    misorientation: Array = field(default_factory=lambda: np.zeros(0))
    kernel_misorientation: Array = field(default_factory=lambda: np.zeros(0))
    strain: Array = field(default_factory=lambda: np.zeros(0))
    strain_errors: Array = field(default_factory=lambda: np.zeros(0))
    unclaimed: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        for name, one in MAP_FIELDS.items():
            if not getattr(self, name).size:
                unknown = np.broadcast_to(one.unknown(1)[0], self.grain.shape + one.shape)
                object.__setattr__(self, name, unknown)


def _voxels(doc: str, units: str, *shape: int) -> Column:
    return Column(doc, units, np.float32, shape)


MAP_FIELDS = {
    "rotation": _voxels("The vector that turns the grain's ub_matrix to the voxel's", "deg", 3),
    "rotation_errors": _voxels("Its root mean square angle from the truth, in a bent grain", "deg"),
    "misorientation": _voxels("The length of that vector", "deg"),
    "kernel_misorientation": _voxels(
        "The mean angle to the six neighbours in the same grain (KAM)", "deg"
    ),
    "strain": _voxels("The voxel's strain less its grain's mean", DIMENSIONLESS, *_MATRIX),
    "strain_errors": _voxels(
        "Its standard deviations, in an unevenly strained grain", DIMENSIONLESS, *_MATRIX
    ),
    "unclaimed": Column(
        "True where the sample weakens the beam but holds no grain", None, bool, ()
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class Result(Displayed):
    """All that was learnt from one scan. Its tables have the columns of the result file."""

    verdict: str  #: what was found or, if nothing, why
    warnings: tuple[str, ...]  #: what needs the user's attention
    sample: str
    instrument: str
    grains: tuple[ReportedGrain, ...]
    phases: tuple[Phase, ...]
    grain_map: GrainMap
    neighbours: Neighbours
    regions: Regions
    patterns: Patterns
    spectra: Spectra
    dips: Dips
    sinusoids: Sinusoids
    lattices: Lattices
    quality: Quality
    masked: Masked
    provenance: Provenance
    profiles: Profiles = field(default_factory=Profiles)
    alignment: Alignment = field(default_factory=lambda: empty(Alignment))
    beam_map: BeamMap = field(default_factory=lambda: empty(BeamMap))
    provisional: bool = False  #: of a scan that was still growing
    radiographs: Radiographs = field(default_factory=lambda: Radiographs(*np.zeros((3, 0, 0, 0))))
    candidates: Candidates = field(default_factory=lambda: empty(Candidates))
    notes: tuple[str, ...] = ()  #: the routine corrections
    slips: Slips = field(default_factory=lambda: empty(Slips))
    rejected: Rejected = field(default_factory=lambda: empty(Rejected))

    @property
    def scan(self) -> Path:
        return self.provenance.scan

    def __repr__(self) -> str:
        return f"<Result of {self.scan.name}: {self.verdict}>"
