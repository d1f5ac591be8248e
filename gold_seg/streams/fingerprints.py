"""Quick digests of large files, which survive a move or a copy."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

_BLOCK = 4096


def fingerprint_files(paths: Iterable[Path], blocks: int = 3, salt: str = "") -> str:
    """Covers each file's name and size, and `blocks` pieces of it from its start to its end."""
    digest = hashlib.sha256(salt.encode())
    for path in paths:
        try:
            size = path.stat().st_size
            digest.update(f"{path.name!a}{size}".encode())
            with path.open("rb", buffering=0) as file:
                for block in range(blocks):
                    file.seek(max(size - _BLOCK, 0) * block // (blocks - 1))
                    digest.update(file.read(_BLOCK))
        except OSError:
            digest.update(b"unreadable")
    return digest.hexdigest()
