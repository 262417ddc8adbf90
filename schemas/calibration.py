"""What a scan of a known crystal says about the beamline."""

from pydantic import BaseModel, ConfigDict


class Calibration(BaseModel):
    """Each value is named like the setting that takes it, and has a standard deviation."""

    model_config = ConfigDict(frozen=True)

    flight_path_m: float
    flight_path_error_m: float
    time_offset_us: float
    time_offset_error_us: float
    tilt_deg: float
    tilt_error_deg: float

    def as_settings(self) -> dict[str, float]:
        return self.model_dump(include={"flight_path_m", "time_offset_us", "tilt_deg"})
