"""Settings that can have no effect on some input, so that none is ignored in silence."""

from collections.abc import Mapping

from braggdip.schemas import Settings

OF_TIMES = "flight_path_m", "time_offset_us", "wavelength_table"
OF_EVENTS = "time_bin_us", "frame_start_us", "sweep_deg"
OF_FRAMES = "spectra_times", "overlap_correction"
OF_HISTOGRAMS = "counts_path", "dimensions", "time_path", "time_units"
OF_NEXUS = "entry", "angle_path", "angle_units", "motion", "log_lag_s"


def warnings_of_unused(settings: Settings, reasons: Mapping[str, str]) -> list[str]:
    """For those that were given, of the settings that `reasons` names."""
    given = settings.model_dump(exclude_defaults=True)
    return [f"{name} was not used, since {why}." for name, why in reasons.items() if name in given]
