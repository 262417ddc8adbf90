"""The one error that bad input raises."""

import errno
from pathlib import Path

_OF_THE_PATH = errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG, errno.EINVAL


def encodable(text: object) -> str:
    """With `?` for each byte of a file's name that is not UTF-8, which no server would take."""
    return str(text).encode(errors="replace").decode()


class InputError(Exception):
    """Input that cannot be used. The message names the source, the cause and the cure."""

    def __init__(self, source: Path | str, cause: str, cure: str) -> None:
        super().__init__(str(source), cause, cure)
        self.source, self.cause, self.cure = str(source), cause, cure

    def __str__(self) -> str:
        return encodable(f"{self.source}: {self.cause}. {self.cure}.")

    @property
    def is_hopeless(self) -> bool:
        """Whether it stands until the input changes. A failure of permission or of I/O may not."""
        cause = self.__cause__
        while cause is not None and not isinstance(cause, OSError):
            cause = cause.__cause__
        from_system = cause is not None and cause.errno not in (None, *_OF_THE_PATH)
        return not (from_system or isinstance(self, OutputError | NotReadyError))


class NoCountsError(InputError):
    """A sound file that is no scan."""

    is_result = False


class OutputError(InputError):
    """A place that cannot be written to, through no fault of the scan."""


class NotReadyError(InputError):
    """Input that is missing, locked or still being written, and may be fine later."""


class BusyError(NotReadyError):
    """Another run is at the same work."""
