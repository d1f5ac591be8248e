"""Bring one file from its host, and check that it is the file."""

import dataclasses
import hashlib
import importlib.metadata
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import gdown
from rich.filesize import decimal

from gold_seg.downloads.catalog import GITHUB, Remote
from gold_seg.errors import UserError

#: Told the bytes done so far and, where known, the total.
Report = Callable[[int, int | None], None]

MIRROR = "GOLD_SEG_MIRROR"
TIMEOUT = 60
RETRIES = 2
_ZIP, _PICKLE = b"PK\x03\x04", b"\x80"


def mirrored(remote: Remote) -> Remote:
    """With the mirror, if one is set, in the place of GitHub. For a folder, the address is a path."""
    base = os.environ.get(MIRROR, "").strip()
    if not base or not remote.url.startswith(GITHUB):
        return remote
    if base.startswith("file://"):
        base = url2pathname(urlsplit(base).path)
    return dataclasses.replace(remote, url=f"{base.rstrip('/')}/{remote.url.removeprefix(GITHUB)}")


def fetch(remote: Remote, path: Path, report: Report) -> None:
    """Download to `path`. The bytes wait in a `.part` file beside it until all have come."""
    if "://" not in remote.url:
        return _copy(Path(remote.url).expanduser(), path)
    reached = 0

    def watch(done: int, total: int | None) -> None:
        nonlocal reached
        if not reached and total:
            require_space(path.parent, total - done, remote.name)
        reached = max(reached, done)
        report(done, total)

    while True:
        before = reached
        try:
            gdown.download(
                remote.url,
                str(path),
                quiet=True,
                use_cookies=False,
                resume=True,
                progress=watch,
                timeout=TIMEOUT,
                retries=RETRIES,
                user_agent=_user_agent(remote.url),
            )
            return
        except gdown.FileURLRetrievalError as error:
            answer = " ".join(str(error).split("You may still")[0].removeprefix("Failed to retrieve file url:").split())
            raise UserError(
                f'Google Drive sent a page in place of {remote.name}: "{answer}" Try again later, or fetch '
                f"{remote.url} in a browser, save it as {path} and repeat this command."
            ) from None
        except (gdown.DownloadError, OSError) as error:
            # A transfer of hours may be cut any number of times. Give up only once it stops advancing.
            if reached == before:
                kept = [part for part in path.parent.glob(f"{path.name}*.part") if part.stat().st_size]
                advice = f" Repeat the command to resume, or delete {kept[0]} to start again." if kept else ""
                if getattr(getattr(error, "response", None), "status_code", None) in (403, 429):
                    advice = f" The host turns this client away. Try later, or save it from a browser as {path}."
                cause = " ".join(str(error).split()).rstrip(".")
                if unreached := re.search(r"Max retries exceeded.*\[(?:Errno|WinError) -?\d+\] ([\w ]+)", cause):
                    cause = f"the host can't be reached ({unreached[1]})"
                raise UserError(f"Could not download {remote.name} from {remote.url}: {cause}.{advice}") from None


def _copy(source: Path, path: Path) -> None:
    if not source.is_file():
        raise UserError(f"There is no file {source}. The folder that {MIRROR} names must hold OWNER/NAME/COMMIT/PATH.")
    require_space(path.parent, source.stat().st_size, path.name)
    Path(shutil.copyfile(source, path.with_name(f"{path.name}.part"))).replace(path)


def _user_agent(url: str) -> str | None:
    """Zenodo asks programs to name themselves. gdown's default poses as a browser, and is left to Drive alone."""
    if urlsplit(url).hostname == "drive.google.com":
        return None
    try:
        return f"gold-seg/{importlib.metadata.version('gold-seg')}"
    except importlib.metadata.PackageNotFoundError:
        return "gold-seg"


def find_fault(remote: Remote, path: Path, report: Report) -> str | None:
    """Why `path` is not the file that `remote` describes, or None."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(512)
        if head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"<"):
            return "it is a web page"
        if remote.size is not None and size != remote.size:
            return f"it has {size:,} bytes, not {remote.size:,}"
        if remote.checksum is not None:
            algorithm, expected = remote.checksum.split(":")
            digest = hashlib.new(algorithm, head, usedforsecurity=False)
            while block := file.read(1 << 22):
                digest.update(block)
                report(file.tell(), size)
            if not digest.hexdigest().startswith(expected):
                return f"its {algorithm} is {digest.hexdigest()}, not {expected}"
    if path.suffix in (".pt", ".pth") and not head.startswith((_ZIP, _PICKLE)):
        return "it is not a PyTorch checkpoint"
    return None


def require_space(folder: Path, needed: int, name: str) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise UserError(
            f"{name} needs {decimal(needed)} more in {folder}, which has {decimal(free)} free. "
            "Make room, or name another --data-root."
        )
