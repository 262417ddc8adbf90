"""The sizes that a scan may have. Larger ones are refused before anything is allocated."""

import math
from pathlib import Path

from braggdip._helpers.errors import InputError

# Far beyond any real scan: a size that exceeds these is a damaged header.
MAX_EXPOSURES, MAX_BINS, MAX_PIXELS = 20_000, 200_000, 8192**2
MIN_BINS = 16  # fewer cannot show a dip beside its baseline
PLAUSIBLE_LONGEST = 0.3, 100.0  # Å, the range for the longest wavelength
SAME_FLIGHT_PATH = 5e-5  # relative: as little as a good scan shows of a strain
BLOCK_VALUES = 2**22  # that are read at once, which bounds the memory
# With fewer counts per bin a pixel's own baseline is too noisy to divide by.
LEAST_COUNTS_PER_BIN = 1.0
SIGNAL_SHARE = 0.92  # of memory_gb; the rest is for the baselines and the grains' shadows
_BYTES_PER_VALUE = 4  # int16, and the search's working copy


def most_values(memory_gb: float) -> float:
    """Exposures times pixels times bins, as they are analysed."""
    return SIGNAL_SHARE * memory_gb * 1e9 / _BYTES_PER_VALUE


def check_pixels(path: Path, shape: tuple[int, ...]) -> None:
    if (pixels := math.prod(shape)) > MAX_PIXELS:
        cause = f"{pixels:,} pixels are over the limit of {MAX_PIXELS:,}"
        raise InputError(path, cause, "Rebin or split the scan")


def check_shape(path: Path, exposures: int, bins: int, rows: int, columns: int) -> None:
    if min(exposures, rows, columns) < 1 or bins < MIN_BINS:
        raise InputError(
            path,
            f"the counts have {exposures} frames, {bins} time bins and {rows} × {columns} pixels",
            f"Give a scan with counts in at least {MIN_BINS} time bins",
        )
    check_pixels(path, (rows, columns))
    for size, limit, what in (
        (exposures, MAX_EXPOSURES, "frames"),
        (bins, MAX_BINS, "time bins"),
    ):
        if size > limit:
            raise InputError(
                path, f"{size:,} {what} are over the limit of {limit:,}", "Rebin or split the scan"
            )
