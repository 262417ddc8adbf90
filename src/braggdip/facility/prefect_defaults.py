"""What must be set before Prefect is imported or used. The user's own values win."""

import os

_DEFAULTS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "DO_NOT_TRACK": "1",
    # The temporary server's first start migrates a database, which can take over its usual 20 s.
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
}


def set_prefect_defaults(**more: str) -> None:
    for name, value in (_DEFAULTS | more).items():
        os.environ.setdefault(name, value)


def prepare_for_prefect(**more: str) -> None:
    """Those defaults, and only then Prefect itself, with its password."""
    set_prefect_defaults(**more)
    from braggdip.facility.access import adopt_settings

    adopt_settings()
