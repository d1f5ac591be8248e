"""Text files, however an editor saved them."""

import codecs
from pathlib import Path

from gold_seg.errors import UserError


def read_lines(path: Path, kind: str) -> list[str]:
    """Without blank lines and # comments."""
    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        raise UserError(f"The {kind} {path} is not UTF-8. Save it as UTF-8.") from None
    return [line.strip() for line in text.splitlines() if line.strip()[:1] not in ("", "#")]
