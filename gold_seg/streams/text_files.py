"""A user's text files, however an editor, a shell or a spreadsheet saved them."""

import io
import logging
from pathlib import Path

from bs4.dammit import UnicodeDammit

from gold_seg.errors import UserError

logger = logging.getLogger(__name__)
logging.getLogger("bs4.dammit").setLevel(logging.ERROR)  # it calls an empty file undecodable


def read_text(path: Path, kind: str = "file", max_bytes: int | None = None) -> str:
    """Without a byte-order mark, and with every line end as a line feed. `kind` says in messages what the file is."""
    try:
        if max_bytes and path.stat().st_size > max_bytes:
            raise UserError(f"The {kind} {path} is larger than {max_bytes / 2**20:g} MB, which is the limit.")
        data = path.read_bytes()
    except OSError as error:
        raise UserError(f"The {kind} {path} cannot be read: {error.strerror or error}.") from error
    # A mark decides, or else the first of these that fits. Detectors that go by statistics misread short files.
    decoded = UnicodeDammit(data, user_encodings=["utf-8", "cp1252", "latin-1"])
    text = decoded.unicode_markup or ""
    if "\0" in text:
        raise UserError(f"The {kind} {path} is not text, or is UTF-16 without a byte-order mark. Save it as UTF-8.")
    if text and not str(decoded.original_encoding).startswith("utf"):
        logger.warning("The %s %s is read as Western European text. If it is not, save it as UTF-8.", kind, path)
    return io.StringIO(text, newline=None).read()


def read_lines(path: Path, kind: str) -> list[str]:
    """Without blank lines and # comments."""
    return [line.strip() for line in read_text(path, kind).split("\n") if line.strip()[:1] not in ("", "#")]
