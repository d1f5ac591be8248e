"""Put downloads in their places. A place is filled by one rename, so it is either whole or absent."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from requests import Session
from rich.console import Console
from rich.filesize import decimal
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn, TransferSpeedColumn

from gold_seg.downloads.catalog import Remote, converted, remotes_for
from gold_seg.downloads.fetch import Report, fetch, find_fault, mirrored, new_session, require_space
from gold_seg.downloads.unpack import DamagedArchive, unpack
from gold_seg.errors import UserError
from gold_seg.progress import progress_bar
from gold_seg.storage import holding
from gold_seg.streams.simulator.recording import MANIFEST


def download(names: Iterable[str | Remote], root: Path) -> None:
    """Fetch what is missing of `names` into `root`. One file's failure does not hold up the others."""
    groups: dict[str, list[Remote]] = {}
    for remote in remotes_for(names):
        groups.setdefault(remote.group or remote.name, []).append(mirrored(remote))
    waiting, failures = root / "downloads", []
    refusal = f"Another gold-seg download is writing to {root}. Wait until it ends."
    with holding(waiting / ".lock", refusal), new_session() as session:
        for remotes in groups.values():
            first = remotes[0]
            if first.terms:
                print(first.terms)
            try:
                if first.group:
                    _install_group(remotes, root, waiting, session)
                else:
                    _install(first, root, waiting / first.name, session)
                if first.model and not (root / converted(first.model)).exists():
                    from gold_seg.downloads.weights import convert

                    convert(first.model, root / first.places[0], root / converted(first.model))
            except UserError as error:
                failures.append(str(error))
    if failures:
        raise UserError(" ".join(failures))


def _install(remote: Remote, root: Path, file: Path, session: Session) -> None:
    missing = [root / place for place in remote.places if not _is_present(remote, root / place)]
    if not missing:
        print(f"{remote.name}: already in {root}")
        return
    if not file.exists():
        print(f"{remote.name}: {decimal(remote.size) + ' ' if remote.size else ''}from {remote.url}", flush=True)
    size = _bring(remote, file, missing, session)
    print(f"{remote.name}: {decimal(size)}, now in {', '.join(map(str, missing))}")


def _install_group(remotes: list[Remote], root: Path, waiting: Path, session: Session) -> None:
    """It stops at the first failure, or a host that is out of reach would be tried for each file."""
    name, size = remotes[0].group, 0
    missing = [remote for remote in remotes if not _is_present(remote, root / remote.places[0])]
    if not missing:
        print(f"{name}: already in {root}")
        return
    print(f"{name}: {len(missing):,} files, such as {missing[0].url}", flush=True)
    with progress_bar(name, len(missing)) as advance:
        for count, remote in enumerate(missing, 1):
            size += _bring(remote, waiting / remote.name, [root / remote.places[0]], session)
            advance(count, decimal(size))
    print(f"{name}: {decimal(size)}, now in {root / name}")


def _bring(remote: Remote, file: Path, missing: list[Path], session: Session) -> int:
    """Fetch, check and place one file. Returns its size."""
    if not file.exists():
        with _progress("Downloading", remote) as report:
            fetch(remote, file, report, session)
    size = file.stat().st_size
    with _progress("Checking", remote) as report:
        fault = find_fault(remote, file, report)
    if fault is None:
        try:
            _place(remote, file, missing)
        except DamagedArchive as error:
            fault = f"it is a damaged archive ({error})"
    file.unlink(missing_ok=True)
    if fault is not None:
        raise UserError(f"{file}, from {remote.url}, was discarded: {fault}. Repeat the command to fetch it again.")
    return size


def _is_present(remote: Remote, place: Path) -> bool:
    """Whether `place` is whole. What is there and not whole is the user's, and is never replaced."""
    if not place.exists() or (remote.contents and place.is_dir() and not any(place.iterdir())):
        return False
    fault = _shortfall(remote, place) if remote.contents else find_fault(remote, place, lambda *_: None)
    if any(place.glob(f"Town*/*/*/{MANIFEST}")):
        fault = "it holds a drive from gold-seg record, not the benchmark's"
    if fault is not None:
        raise UserError(f"{place} is in the way: {fault}. Move or delete it, and repeat the command.")
    return True


def _shortfall(remote: Remote, folder: Path) -> str | None:
    for pattern, expected in remote.contents.items():
        found = sum(1 for _ in folder.glob(pattern))
        if found < expected:
            return f"it has {found:,} of {expected:,} files {pattern}"
    return None


def _place(remote: Remote, file: Path, places: list[Path]) -> None:
    # Beside the destination, which a link may have put on another disk: a rename cannot cross disks.
    staging = places[0].resolve().with_name(f".{remote.name}.unpacking")
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir(parents=True)
    try:
        if remote.contents:
            require_space(staging.parent, file.stat().st_size, f"Unpacking {remote.name}")
            with _progress("Unpacking", remote) as report:
                unpack(file, staging, report)
            sources = [_find_folder(remote, file, staging, place.name) for place in places]
        else:
            sources = [Path(shutil.move(file, staging))]
        for source, place in zip(sources, map(Path.resolve, places), strict=True):
            if place.is_dir():
                place.rmdir()
            source.rename(place)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _find_folder(remote: Remote, archive: Path, unpacked: Path, name: str) -> Path:
    """CarlaTTA's archives are not documented inside, so allow for a folder more or less around the data."""
    pattern = name if len(remote.places) > 1 else "*"
    candidates = [unpacked] if pattern == "*" else []
    candidates += [path for depth in range(3) for path in sorted(unpacked.glob("*/" * depth + pattern))]
    for folder in candidates:
        if folder.is_dir() and _shortfall(remote, folder) is None:
            return folder
    wanted = ", ".join(f"{count:,} × {files}" for files, count in remote.contents.items())
    raise UserError(f"{archive} has no folder {name} with {wanted}. The archive is kept for you to look into.")


@contextmanager
def _progress(action: str, remote: Remote) -> Iterator[Report]:
    if remote.group:
        yield lambda *_: None
        return
    console = Console(stderr=True)
    columns = (action, BarColumn(), DownloadColumn(), TransferSpeedColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(action, total=None)
        tenths = 0

        def report(done: int, total: int | None) -> None:
            nonlocal tenths
            progress.update(task, completed=done, total=total)
            if not console.is_terminal and total and 10 * done // total > tenths:  # a log file gets ten lines
                tenths = 10 * done // total
                console.print(f"  {action}: {decimal(done)} of {decimal(total)}")

        yield report
