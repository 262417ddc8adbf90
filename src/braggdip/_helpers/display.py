"""A notebook asks an object for its own picture, though the code that draws one lies above it."""

from collections.abc import Callable
from typing import Any, ClassVar


class Displayed:
    html_of: ClassVar[Callable[[Any], str]]  # which the package sets when it is imported

    def _repr_html_(self) -> str:
        return Displayed.html_of(self)
