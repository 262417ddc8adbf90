"""The password of the servers that braggdip starts, and the settings with which Prefect uses it."""

import functools
import os
import secrets
from pathlib import Path
from urllib.parse import urlsplit

from filelock import FileLock, Timeout
from prefect.context import refresh_global_settings_context
from prefect.settings import get_current_settings

from braggdip._helpers.files import unwritable
from braggdip.facility.events import HEARTBEAT_SECONDS

LOOPBACK = "127.0.0.1"
# The UI is on the server's own origin, and no other page may call.
_NO_SITE = "https://none.invalid"


def state_folder() -> Path:
    folder = get_current_settings().home / "braggdip"
    try:
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)  # as Prefect does
        folder.mkdir(exist_ok=True)
        folder.chmod(0o700)
    except OSError as error:
        raise unwritable(folder, error) from error
    return folder


def password_file() -> Path:
    return state_folder() / "password"


def server_lock(port: int) -> Path:
    """Which a server of ours holds for as long as it has that port."""
    return get_current_settings().home / "braggdip" / f"server-{port}.lock"


def given_password() -> str | None:
    """From the environment or a profile, as `user:password`."""
    settings = get_current_settings()
    given = (one.auth_string for one in (settings.server.api, settings.api))
    return next(filter(None, (one.get_secret_value() for one in given if one)), None)


def kept_password() -> str:
    """Made at the first use, and readable by its owner alone."""
    file = password_file()
    try:
        with FileLock(f"{file}.lock"):
            if not (file.exists() and file.read_text().strip()):
                file.unlink(missing_ok=True)
                file.touch(mode=0o600)
                file.write_text(f"braggdip:{secrets.token_urlsafe(24)}\n")
            return file.read_text().strip()
    except OSError as error:
        raise unwritable(file, error) from error


def password_for(api: str) -> str | None:
    """The kept one goes to no server but this account's own, since another could collect it."""
    if given := get_current_settings().api.auth_string:
        return given.get_secret_value()
    return (given_password() or kept_password()) if is_ours(api) else None


def is_ours(api: str) -> bool:
    """Whether a `braggdip serve` of this account has started the server at that address."""
    address = urlsplit(api)
    lock = server_lock(address.port or 80)
    try:
        if address.hostname in (LOOPBACK, "localhost") and lock.exists():
            with FileLock(lock, timeout=0):
                pass
    except Timeout:
        return True
    return False


def server_settings() -> dict[str, str]:
    """For a server that we start, and for its clients."""
    password, api = given_password() or kept_password(), get_current_settings().server.api
    is_chosen = "cors_allowed_origins" in api.model_fields_set
    return {
        "PREFECT_SERVER_API_AUTH_STRING": password,
        "PREFECT_API_AUTH_STRING": password,
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": api.cors_allowed_origins if is_chosen else _NO_SITE,
    }


@functools.cache
def adopt_settings() -> None:
    """For the whole process, since Prefect starts its temporary server at any client's first call.

    The environment is left as it was, so that no other program inherits the password.
    """
    # The crash automation counts on this pace, whatever the site's other flows keep.
    wanted = {"PREFECT_FLOWS_HEARTBEAT_FREQUENCY": str(HEARTBEAT_SECONDS)}
    settings = get_current_settings()
    if settings.api.url:
        if password := password_for(settings.api.url):
            wanted["PREFECT_API_AUTH_STRING"] = password
    else:
        wanted |= server_settings()
    before = {name: os.environ[name] for name in wanted if name in os.environ}
    os.environ.update(wanted)
    try:
        refresh_global_settings_context()
    finally:
        for name in wanted:
            del os.environ[name]
        os.environ.update(before)
