"""What `braggdip serve` was told. A flag acts only when it differs from that of the last start,
so that a restart undoes nothing that was set in the UI."""

from collections.abc import Callable, Mapping
from typing import Any, cast

from prefect.variables import Variable

from braggdip.io.checksums import digest


class Flags:
    """Those of the last start are a Prefect variable, which lives and moves with the block."""

    def __init__(self, beamline: str, given: Mapping[str, Any], say: Callable[[str], None]) -> None:
        self.given, self.say, self._name = dict(given), say, f"braggdip-{beamline}-flags"
        self._last = cast(dict[str, str] | None, Variable.get(self._name))
        self._now: dict[str, str] | None = {name: _mark(value) for name, value in given.items()}

    def decide(self, name: str, current: Any, default: Any = None) -> Any:
        """The value that this flag's subject is to have now.

        Where no start is on record, only a default gives way: all else may have been typed in.
        """
        wanted = self.given.get(name, current)
        if wanted == current:
            return current
        is_new = current == default if self._last is None else self._last.get(name) != _mark(wanted)
        if is_new:
            self.say(f"Changed {name} from {current} to {wanted}.")
        else:
            self.say(f"Kept {name} at {current}, as in the UI, and not at {wanted}.")
        return wanted if is_new else current

    def put_off(self, names: list[str]) -> None:
        """These could not act, so the next start takes them up as this one did."""
        if self._last is None or self._now is None:
            self._now = None
        else:
            self._now |= {name: self._last.get(name, "") for name in names}

    def remember(self) -> None:
        if self._now is not None:
            Variable.set(self._name, cast(Any, self._now), overwrite=True)


def _mark(value: object) -> str:
    """A variable holds only 5,000 characters."""
    return digest(value)[:12]
