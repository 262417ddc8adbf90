"""End a process with the one that started it, even if that one was killed."""

import os
import signal
import threading
import time

_LOOK_SECONDS = 0.25  # prompt, and yet no load


def die_with_parent(parent: int, grace_seconds: float = 0) -> None:
    """Given a grace, the process gets SIGTERM that long before SIGKILL."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_LOOK_SECONDS)
        if grace_seconds:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(grace_seconds)
        os.kill(os.getpid(), signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
