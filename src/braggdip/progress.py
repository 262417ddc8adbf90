"""How a long stage tells its caller how far it has come."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with what is being done and the share of that stage, from 0 to 1, that is finished."""


def silent(activity: str, share: float) -> None:
    """Report to nobody."""
