"""Bring one file from its host, and check that it is the file."""

import dataclasses
import hashlib
import importlib.metadata
import os
import shutil
import sys
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import requests
import urllib3
from gdown.download import DEFAULT_USER_AGENT, get_url_from_gdrive_confirmation
from gdown.exceptions import FileURLRetrievalError
from requests.adapters import HTTPAdapter
from rich.filesize import decimal

from gold_seg.downloads.catalog import GITHUB, Remote
from gold_seg.errors import UserError

#: Told the bytes done so far and, where known, the total.
Report = Callable[[int, int | None], None]

MIRROR = "GOLD_SEG_MIRROR"
TIMEOUT = 60
#: A request that gets nowhere is tried again so often: at once, and then after waits that double. Seconds.
RETRIES, FIRST_WAIT, LONGEST_WAIT = 7, 2.0, 60
#: For a host that can't be reached at all, which as a rule means that there is no network.
RETRIES_UNREACHED = 2
#: A host that asks for a longer wait is not waited for.
LONGEST_RETRY_AFTER = 15 * 60
#: Drive shows pages, such as its warning of viruses, that lead on to the file.
_DRIVE_PAGES = 4
_ZIP, _PICKLE = b"PK\x03\x04", b"\x80"


class _Retry(urllib3.Retry):
    """Announces its waits, and gives up rather than wait for hours."""

    RETRY_AFTER_STATUS_CODES = frozenset({403, 429, 503})

    def sleep(self, response: urllib3.BaseHTTPResponse | None = None) -> None:
        asked = self.get_retry_after(response) if response else None
        if asked and asked > LONGEST_RETRY_AFTER:
            raise requests.HTTPError(f"the host asks to come back in {asked / 60:.0f} minutes")
        if (seconds := asked or self.get_backoff_time()) >= 1:
            cause = f"The host answers {response.status}" if response else "The connection failed"
            print(f"  {cause}. Trying again in {seconds:.0f} s.", file=sys.stderr, flush=True)
        super().sleep(response)


def _retry() -> urllib3.Retry:
    return _Retry(
        RETRIES,
        connect=RETRIES_UNREACHED,
        other=RETRIES_UNREACHED,
        status_forcelist=(408, 425, 429, 500, 502, 503, 504),
        backoff_factor=FIRST_WAIT / 2,
        backoff_max=LONGEST_WAIT,
        raise_on_status=False,
    )


def new_session() -> requests.Session:
    """It keeps its connections open, which many small files need."""
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(max_retries=_retry()))
    return session


def mirrored(remote: Remote) -> Remote:
    """With the mirror, if one is set, in the place of GitHub. For a folder, the address is a path."""
    base = os.environ.get(MIRROR, "").strip()
    if not base or not remote.url.startswith(GITHUB):
        return remote
    if base.startswith("file://"):
        base = url2pathname(urlsplit(base).path)
    return dataclasses.replace(remote, url=f"{base.rstrip('/')}/{remote.url.removeprefix(GITHUB)}")


def fetch(remote: Remote, path: Path, report: Report, session: requests.Session) -> None:
    """Download to `path`. The bytes wait in a `.part` file beside it until all have come."""
    part = path.with_name(f"{path.name}.part")
    try:
        if "://" in remote.url:
            _download(remote.url, part, report, session)
        else:
            _copy(Path(remote.url).expanduser(), part)
        part.replace(path)
    except FileURLRetrievalError as error:
        raise UserError(
            f'Google Drive sent a page in place of {remote.name}: "{error}" Try again later, or fetch '
            f"{remote.url} in a browser, save it as {path} and repeat this command."
        ) from None
    except (OSError, urllib3.exceptions.HTTPError) as error:
        raise UserError(
            f"Could not download {remote.name} from {remote.url}: {_cause(error)}. Repeat the command to resume, "
            f"or save the file from a browser as {path}."
        ) from None


def _download(url: str, part: Path, report: Report, session: requests.Session) -> None:
    """The session repeats a request until an answer starts. This asks for the rest of an answer that breaks off."""
    retry, furthest = _retry(), 0
    while True:
        try:
            return _transfer(url, part, report, session)
        except urllib3.exceptions.HTTPError as error:
            # A transfer of hours may be cut any number of times. Give up only once it stops advancing.
            if (size := part.stat().st_size if part.exists() else 0) > furthest:
                retry, furthest = _retry(), size
            retry = retry.increment("GET", url, error=error)
            retry.sleep()


def _transfer(url: str, part: Path, report: Report, session: requests.Session) -> None:
    drive = urlsplit(url).hostname == "drive.google.com"
    # Zenodo asks programs to name themselves, and Drive expects a browser.
    headers = {"User-Agent": DEFAULT_USER_AGENT if drive else _user_agent(), "Accept-Encoding": "identity"}
    if part.exists():
        headers["Range"] = f"bytes={part.stat().st_size}-"
    for _ in range(_DRIVE_PAGES):
        response = session.get(url, headers=headers, stream=True, timeout=TIMEOUT)
        if not drive or not response.ok or "Content-Disposition" in response.headers:
            break
        url = get_url_from_gdrive_confirmation(response.text)
    else:
        raise FileURLRetrievalError("It asks for confirmation again and again.")
    with response:
        if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            part.unlink()
            raise urllib3.exceptions.ProtocolError("the unfinished file is no shorter than the host's")
        response.raise_for_status()
        # A server that ignores Range sends the whole file.
        with part.open("ab" if response.status_code == HTTPStatus.PARTIAL_CONTENT else "wb") as file:
            rest = response.raw.length_remaining
            total = rest and file.tell() + rest
            require_space(part.parent, rest or 0, part.stem)
            for block in response.raw.stream(1 << 19, decode_content=True):
                file.write(block)
                report(file.tell(), total)


def _cause(error: BaseException) -> str:
    """The innermost error says it best, such as "Connection refused"."""
    inner = error
    while deeper := inner.__cause__ or inner.__context__:
        inner = deeper
    cause = str(getattr(inner, "strerror", None) or inner).rstrip(".")
    return f"the host can't be reached ({cause})" if isinstance(error, requests.ConnectionError) else cause


def _copy(source: Path, part: Path) -> None:
    if not source.is_file():
        raise UserError(f"There is no file {source}. The folder that {MIRROR} names must hold OWNER/NAME/COMMIT/PATH.")
    require_space(part.parent, source.stat().st_size, part.stem)
    shutil.copyfile(source, part)


def _user_agent() -> str:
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
