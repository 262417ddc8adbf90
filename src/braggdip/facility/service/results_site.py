"""Serve each beamline's results folder beside the Prefect UI, behind the same password."""

import base64
import contextlib
import os
import secrets
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

from prefect import get_client
from prefect.exceptions import ObjectNotFound
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from braggdip._helpers.errors import InputError
from braggdip.facility.access import given_password
from braggdip.facility.beamline import Beamline
from braggdip.flows.confinement import confined
from braggdip.results.listing import INDEX_NAME

_PREFIX = "/results/"
_HEADERS = {
    # Others may write to the folder, and a page there must not read the UI's password.
    "Content-Security-Policy": "sandbox allow-scripts allow-downloads allow-modals",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "private, no-cache",
}


def results_address(beamline: str) -> str:
    return _PREFIX + beamline


def with_results(app: ASGIApp) -> ASGIApp:
    """A link sends no password. So a browser that has logged in to the UI is given a cookie, which
    opens only the results, and only until this server stops."""
    authorization = b"Basic " + base64.b64encode(str(given_password()).encode())
    name, token = f"braggdip-{secrets.token_hex(4)}", secrets.token_urlsafe(24)
    cookie = f"{name}={token}; Path={_PREFIX}; HttpOnly; SameSite=Lax"

    async def handle(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        request = Request(scope)
        is_known = _is_same(request.headers.get("Authorization", ""), authorization)

        async def with_cookie(message: Message) -> None:
            if is_known and message["type"] == "http.response.start":
                MutableHeaders(scope=message).append("Set-Cookie", cookie)
            await send(message)

        answer = app
        if scope["path"].startswith(_PREFIX):
            is_let_in = is_known or _is_same(request.cookies.get(name, ""), token.encode())
            answer = await _file_at(scope["raw_path"]) if is_let_in else _refusal()
        return await answer(scope, receive, with_cookie)

    return handle


def _refusal() -> Response:
    asking = {"WWW-Authenticate": 'Basic realm="braggdip"'}
    return PlainTextResponse("Give the password of the Prefect UI.", 401, asking)


def _is_same(given: str, secret: bytes) -> bool:
    return secrets.compare_digest(given.encode(), secret)


async def _file_at(address: bytes) -> Response:
    beamline, _, name = os.fsdecode(unquote_to_bytes(address)).removeprefix(_PREFIX).partition("/")
    with contextlib.suppress(ObjectNotFound, InputError, OSError, KeyError, TypeError):
        async with get_client() as client:
            block = await client.read_block_document_by_name(
                quote(os.fsencode(beamline), safe=""), Beamline.get_block_type_slug()
            )
        folder = Path(block.data["results_folder"])
        file = confined(Path(name or INDEX_NAME), [folder])
        is_hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
        if not is_hidden and file.is_file():
            return FileResponse(file, headers=_HEADERS)
    return PlainTextResponse("There is no such result.", 404)
