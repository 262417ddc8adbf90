"""Wait for a scan that is late, locked or still growing, but not for one that is wrong."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from braggdip._helpers.errors import BusyError, InputError, NotReadyError, OutputError
from braggdip._helpers.files import fingerprint, tree_of

Outcome = TypeVar("Outcome")

_FIRST_DELAY, _LONGEST_DELAY = 1.0, 60.0  # s
_GROWTH_SECONDS, _RECENT_SECONDS = 2.0, 120.0  # to see a file grow; after that it is at rest


def with_retries(
    attempt: Callable[[], Outcome],
    scan: Path,
    seconds: float,
    wait: Callable[[float, InputError], None],
    waited: float = 0,
) -> Outcome:
    """Try with doubling delays until `seconds` have passed. Another run's work is always awaited.

    Args:
        wait: Lets that many seconds pass, for that reason.
        waited: Seconds that earlier processes have already spent.
    """
    start = time.monotonic() - waited
    while True:
        before = fingerprint(tree_of(scan))
        try:
            return attempt()
        except InputError as error:
            spent = time.monotonic() - start
            delay = min(max(spent, _FIRST_DELAY), _LONGEST_DELAY)
            if not isinstance(error, BusyError):
                if isinstance(error, OutputError) or spent >= seconds:
                    raise
                if not isinstance(error, NotReadyError) and not _is_growing(scan, before):
                    raise
                delay = min(delay, seconds - spent)
            wait(delay, error)


def _is_growing(scan: Path, before: list[tuple[str, int, int]]) -> bool:
    if time.time() - max((modified for *_, modified in before), default=0) / 1e9 < _RECENT_SECONDS:
        time.sleep(_GROWTH_SECONDS)
    return fingerprint(tree_of(scan)) != before
