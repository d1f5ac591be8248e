"""Unpack zip and tar archives: plain files and folders only, and only below the given folder."""

import gzip
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import BinaryIO

from gold_seg.downloads.fetch import Report
from gold_seg.errors import UserError


class DamagedArchive(Exception):
    """The archive's own structure or checksums show that its bytes are wrong."""


def unpack(archive: Path, folder: Path, report: Report) -> None:
    size = archive.stat().st_size
    unpack_members = _unpack_zip if archive.suffix == ".zip" else _unpack_tar
    try:
        with archive.open("rb") as file:
            for _ in unpack_members(file, folder):
                report(file.tell(), size)
    except (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise DamagedArchive(str(error)) from None
    except NotImplementedError as error:
        raise UserError(f"Python cannot unpack {archive}: {error}. Unpack it with another tool.") from None


def _unpack_zip(file: BinaryIO, folder: Path) -> Iterator[None]:
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            _require_safe(file.name, member.filename, plain=not stat.S_ISLNK(member.external_attr >> 16))
            archive.extract(member, folder)
            yield


def _unpack_tar(file: BinaryIO, folder: Path) -> Iterator[None]:
    with tarfile.open(fileobj=file) as archive:
        while member := archive.next():
            _require_safe(file.name, member.name, plain=member.isfile() or member.isdir())
            # Copying the bytes alone leaves the archive no say in owners and permissions.
            if content := archive.extractfile(member):
                path = folder / member.name
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as output:
                    shutil.copyfileobj(content, output)
            # tarfile would remember each header, and one archive of ImageNet-C has a million.
            archive.members.clear()  # type: ignore[attr-defined]
            yield


def _require_safe(archive: str, name: str, plain: bool) -> None:
    path = PureWindowsPath(name)  # knows both separators, and drives
    if path.anchor or ".." in path.parts:
        raise UserError(f"{archive} was not unpacked: its member {name!r} points outside the folder.")
    if not plain:
        raise UserError(f"{archive} was not unpacked: its member {name!r} is a link or a special file.")
