"""What a scan of a known crystal says about the beamline."""

from typing import Any

from pydantic import BaseModel, ConfigDict

from braggdip.schemas.settings import PulseSettings, Settings


class Calibration(BaseModel):
    """Each value is named like the setting that takes it. The errors are standard deviations."""

    model_config = ConfigDict(frozen=True)

    flight_path_m: float
    flight_path_error_m: float
    time_offset_us: float
    time_offset_error_us: float
    tilt_deg: float
    tilt_error_deg: float
    pulse: PulseSettings | None = None
    # None where the detector is no image, or the shadows could not tell.
    centre_row: float | None = None
    centre_column: float | None = None
    roll_deg: float | None = None
    transpose: bool | None = None
    flip_x: bool | None = None
    flip_y: bool | None = None
    # Measured, but left out of the settings, since another reading fits as well.
    undecided: tuple[str, ...] = ()

    def as_settings(self) -> dict[str, Any]:
        decided = set(Settings.model_fields) - set(self.undecided)
        values = self.model_dump(include=decided, exclude_none=True)
        scale_error = self.flight_path_error_m / self.flight_path_m
        return values | {"calibrated": True, "scale_error": scale_error}
