"""The beamline's settings, from an aligned scan of unstrained crystals whose cell is known."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from braggdip._helpers.errors import InputError
from braggdip.alignment.equations import SHIFT, TILT
from braggdip.alignment.procedure import Survey
from braggdip.instrument.instrument import Instrument
from braggdip.io.scan import Scan
from braggdip.model.grain import Grain
from braggdip.schemas import Calibration
from braggdip.schemas.settings import PulseSettings

_STANDARD_CELL_ERROR = 1e-4  # as tables of one metal differ, or as 8 K of warmth give


def calibration_of(
    scan: Scan, instrument: Instrument, alignment: Survey, grains: Sequence[Grain]
) -> Calibration:
    flight, geometry = instrument.flight, alignment.geometry
    if not scan.phases or flight is None or np.isnan(instrument.tilt_deg):
        raise InputError(
            scan.path,
            "calibration needs a known phase, times of flight and one rotation axis",
            "Give --phase and a rotation scan",
        )
    if not grains or geometry is None:
        raise InputError(
            scan.path,
            "no grain was found to calibrate on",
            "Give a flight path within 1% and a tilt within 10° to start from",
        )
    dilations = np.array([grain.dilation for grain in grains])
    errors = np.array([grain.fit.hydrostatic_error for grain in grains])
    scale = float(np.average(dilations, weights=errors**-2))
    # Most of a grain's error is the pulse's, which all share.
    scatter = dilations.std() / np.sqrt(len(grains))
    scale_error = float(np.linalg.norm([errors.min(), scatter, _STANDARD_CELL_ERROR]))
    shift_error, _, tilt_error = np.sqrt(np.diag(geometry.uncertainty))[SHIFT : TILT + 1]
    pulse = asdict(instrument.pulse)
    del pulse["centroid_error"]
    undecided = ["tilt_deg"] * (not instrument.tilt_sign_known)
    if alignment.is_mirror_open(instrument):
        undecided += ["transpose", "flip_x", "flip_y", "roll_deg"]
    return Calibration(
        undecided=tuple(undecided),
        flight_path_m=flight.path_m * scale,
        flight_path_error_m=flight.path_m * scale_error,
        time_offset_us=flight.offset_us + instrument.shift * flight.us_per_angstrom,
        time_offset_error_us=shift_error * flight.us_per_angstrom,
        tilt_deg=instrument.tilt_deg,
        tilt_error_deg=tilt_error,
        pulse=PulseSettings(**pulse, bend=instrument.bend),
        **asdict(instrument.mounting) if alignment.mounting else {},
    )
