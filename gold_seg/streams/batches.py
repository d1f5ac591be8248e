"""Group a stream's frames into batches."""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field

from gold_seg.streams.base import Sample, Stream, Unreadable


@dataclass
class Batch:
    """Consecutive positions of a stream, from `start` on."""

    start: int
    samples: list[Sample] = field(default_factory=list)
    skipped: list[Unreadable] = field(default_factory=list)

    @property
    def end(self) -> int:
        return self.start + len(self.samples) + len(self.skipped)


def read_batches(stream: Stream, size: int, start: int = 0, ahead: bool = False) -> Generator[Batch, None, None]:
    """A batch ends early with its round, and with its domain unless the stream mixes domains.

    With `ahead`, another thread reads the next batch while the caller works on this one.
    """
    with closing(stream.read(start)) as items, ThreadPoolExecutor(1) as reader:
        batches = _group(items, size, start, by_domain=not stream.describe().get("mixed"))
        if not ahead:
            yield from batches
            return
        coming = reader.submit(next, batches, None)
        while batch := coming.result():
            coming = reader.submit(next, batches, None)
            yield batch


def _group(items: Iterator[Sample | Unreadable], size: int, start: int, by_domain: bool) -> Iterator[Batch]:
    batch = Batch(start)
    for item in items:
        if isinstance(item, Unreadable):
            batch.skipped.append(item)
            continue
        first = batch.samples[0] if batch.samples else item
        if item.round != first.round or (by_domain and item.domain != first.domain):
            yield batch
            batch = Batch(batch.end)
        batch.samples.append(item)
        if len(batch.samples) == size:
            yield batch
            batch = Batch(batch.end)
    if batch.end > batch.start:
        yield batch
