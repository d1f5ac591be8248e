"""Unpack zip and tar archives, below the given folder alone."""

import gzip
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gold_seg.downloads.fetch import Report
from gold_seg.errors import UserError


class DamagedArchive(Exception):
    """The archive's own structure or checksums show that its bytes are wrong."""


def unpack(archive: Path, folder: Path, report: Report) -> None:
    def reported(members: Iterable[Any]) -> Iterator[Any]:
        for member in members:
            yield member
            report(file.tell(), size)

    size = archive.stat().st_size
    try:
        with archive.open("rb") as file:
            if archive.suffix == ".zip":
                with zipfile.ZipFile(file) as zipped:
                    zipped.extractall(folder, reported(zipped.infolist()))
            else:
                with tarfile.open(fileobj=file) as tarred:
                    # Python has the filter from 3.11.4 on. Every tar in the catalog has passed its checksum by now.
                    tarred.extraction_filter = getattr(tarfile, "data_filter", None)
                    tarred.extractall(folder, reported(tarred))
    except (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise DamagedArchive(str(error)) from None
    except NotImplementedError as error:
        raise UserError(f"Python cannot unpack {archive}: {error}. Unpack it with another tool.") from None
