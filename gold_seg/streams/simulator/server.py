"""Reaching a CARLA server."""

import socket
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from gold_seg.errors import UserError

DEFAULT_PORT = 2000
# Seconds. Together they stay well below the 15 within which an absent server is reported.
LOOKUP_TIMEOUT = 3.0
CONNECT_TIMEOUT = 7.0


@dataclass(frozen=True)
class Server:
    """A server that has answered. `client` is a `carla.Client`."""

    url: str
    version: str
    client: Any


def connect(url: str) -> Server:
    """Shake hands with `carla://HOST:PORT`. The world is not touched."""
    host, port = _parse(url)
    url = f"carla://{host}:{port}"
    try:
        import carla
    except ImportError as error:
        raise UserError(
            f"{url} needs CARLA's Python client, which could not be imported ({error}). Install it with "
            "pip install '.[carla]'. It exists for Python 3.11 and 3.12 on x86-64 Linux and Windows."
        ) from None
    try:
        client = carla.Client(_look_up(host), port)
        client.set_timeout(CONNECT_TIMEOUT)
        return Server(url, client.get_server_version(), client)
    except RuntimeError as error:
        raise UserError(
            f"No CARLA server answered at {url} ({error}). Start the simulator, wait until it has loaded its town, "
            "and check the host and port."
        ) from None


def _parse(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url if "://" in url else f"carla://{url}")
        if parts.scheme == "carla" and parts.hostname and parts.port != 0 and parts.path in ("", "/"):
            return parts.hostname, parts.port or DEFAULT_PORT
    except ValueError:
        pass
    raise UserError(f"'{url}' is not a CARLA address. Write carla://HOST:PORT, such as carla://localhost:2000.")


def _look_up(host: str) -> str:
    """The client's time-out does not cover its name look-up, which a dead name server stalls for longer."""
    found: list[str] = []

    def look_up() -> None:
        with suppress(OSError, UnicodeError):
            found.append(socket.gethostbyname(host))

    thread = threading.Thread(target=look_up, daemon=True)
    thread.start()
    thread.join(LOOKUP_TIMEOUT)
    if not found:
        raise UserError(f"The CARLA server's host '{host}' has no known IPv4 address. Check its name.")
    return found[0]
