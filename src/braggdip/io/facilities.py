"""What facilities' files leave unsaid, or say under names of their own."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class EventBank:
    """A detector whose events do not say where their pixel ids lie. The ids count along rows."""

    group: str
    shape: tuple[int, int]
    first_id: int


@dataclass(frozen=True)
class RunLogs:
    """Where the entry of one exposure keeps what NeXus has other places for."""

    name: str
    group: str
    frames: tuple[str, ...]  # each may name a folder of frames, from that above the file's own
    bins: tuple[str, str, str]  # the start and the width in µs, and the count, of frames' bins
    delay: str  # of the detector's clock
    delay_units: str  # by the beamline's convention, where the log does not say
    motors: re.Pattern[str]  # names in `group`


EVENT_BANKS = (EventBank("bank100_events", (514, 514), 1_000_000),)  # VENUS
RUN_LOGS = (
    RunLogs(
        name="VENUS",
        group="DASlogs",
        frames=(
            "DASlogs/BL10:Exp:IM:ImageFilePath/value",
            "DASlogs/BL10:Exp:IM:ConfigTpxFilePath/value",
        ),
        bins=(
            "DASlogs/BL10:Det:T1:TSStart_RBV/value",
            "DASlogs/BL10:Det:T1:TSBinSize_RBV/value",
            "DASlogs/BL10:Det:T1:TSSize_RBV/value",
        ),
        delay="DASlogs/BL10:Det:TH:DSPT1:TIDelay/average_value",
        delay_units="us",
        motors=re.compile(r"BL10:Mot:rot\w*\.RBV"),
    ),
)
PULSE_CHARGE_LOGS = (
    "neutron_prod_info/pulse_charge", "instrument/source/pulse_charge",  # ESS
    "DASlogs/proton_charge",  # SNS
)  # fmt: skip
# Lists of events that are no neutrons on the detector: rustpix's raw hits, and the SNS's rejects.
RAW_HITS = "hits"
LESSER_EVENTS = RAW_HITS, "bank_error_events", "bank_unmapped_events"
PIXEL_MASKS = "pixel_masks/dead", "pixel_masks/hot"  # rustpix
# Attributes of an entry or its data at ORNL: the quantity, and the factor to its unit.
ATTRIBUTES = {"flight_path_m": ("flight_path_m", 1.0), "tof_offset_ns": ("time_offset_us", 1e-3)}
