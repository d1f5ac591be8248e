"""Where the camera messages lie in one file of a bag: ROS 1, MCAP or SQLite, whole or cut off.

The libraries' readers go from start to end and give up at the first fault. With a list of places, a run resumes
anywhere, and a fault costs only the frames that it touches.
"""

import contextlib
import functools
import io
import os
import shutil
import sqlite3
import struct
import tempfile
import weakref
from abc import ABC, abstractmethod
from pathlib import Path
from typing import BinaryIO, NamedTuple

import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.reader import SeekingReader
from mcap.stream_reader import get_chunk_data_stream, read_magic
from rosbags import rosbag1
from rosbags.rosbag1.reader import Header, RecordType, decompressors, normalize, read_bytes, read_uint32

from gold_seg.streams.drives.bag_messages import Channel, is_wanted

_ZSTD = b"\x28\xb5\x2f\xfd"
_MCAP_RECORD = struct.Struct("<BQ")
#: In place of a chunk's offset, for a message that is read from the file itself.
_NO_CHUNK = 0


class Entry(NamedTuple):
    part: "Part"
    channel: Channel
    nanoseconds: int
    chunk: int
    #: In its chunk or file, or the row of a table.
    offset: int

    def data(self) -> bytes:
        data = self.part.read(self)
        # ROS 2 can compress each message, and says so only in metadata.yaml.
        if self.channel.encoding == "cdr" and data.startswith(_ZSTD):
            return zstandard.ZstdDecompressor().decompressobj().decompress(data)
        return data


class Part(ABC):
    """`entries` are in the order of writing."""

    def __init__(self, path: Path) -> None:
        self.path = self._file = path
        self.entries: list[Entry] = []
        #: Why the file could not be read to its end.
        self.fault = ""
        self._first_gap: int | None = None
        try:
            if path.suffix.lower() == ".zstd":
                self._unpack()
            self._list()
        except Exception as error:  # what a damaged file raises depends on where it is damaged
            self.fault = str(error).rstrip(".") or "it ends too early"

    @property
    def has_gap(self) -> bool:
        """Whether an unknown number of messages is missing before the last of `entries`."""
        return self._first_gap is not None and self._first_gap < len(self.entries)

    @abstractmethod
    def read(self, entry: Entry) -> bytes: ...

    @abstractmethod
    def _list(self) -> None: ...

    def _add(self, channel: Channel | None, nanoseconds: int, chunk: int, offset: int) -> None:
        if channel and is_wanted(channel.type):
            self.entries.append(Entry(self, channel, nanoseconds, chunk, offset))

    def _unpack(self) -> None:
        folder = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self._file = Path(folder, "part")
        with self.path.open("rb") as packed, self._file.open("wb") as plain:
            zstandard.ZstdDecompressor().copy_stream(packed, plain)


class _ChunkedPart(Part):
    """A file of records, some of which are compressed chunks of further records."""

    @abstractmethod
    def _list_from_index(self) -> None: ...

    @abstractmethod
    def _scan(self, file: BinaryIO, chunk: int) -> None: ...

    @abstractmethod
    def _inflate(self, file: BinaryIO) -> bytes: ...

    @abstractmethod
    def _message(self, file: BinaryIO) -> bytes: ...

    def read(self, entry: Entry) -> bytes:
        with self._file.open("rb") if entry.chunk == _NO_CHUNK else io.BytesIO(_chunk(self, entry.chunk)) as file:
            file.seek(entry.offset)
            return self._message(file)

    def _list(self) -> None:
        try:
            self._list_from_index()
            self.entries.sort(key=lambda entry: (entry.chunk, entry.offset))
        except Exception:
            self.entries.clear()
            with self._file.open("rb") as file:
                self._scan(file, _NO_CHUNK)

    def _scan_chunk(self, offset: int) -> None:
        try:
            self._scan(io.BytesIO(_chunk(self, offset)), offset)
        except Exception as error:
            self.fault = f"a chunk is damaged: {error}"
            self._first_gap = len(self.entries) if self._first_gap is None else self._first_gap


@functools.lru_cache(maxsize=8)
def _chunk(part: _ChunkedPart, offset: int) -> bytes:
    with part._file.open("rb") as file:
        file.seek(offset)
        return part._inflate(file)


class McapPart(_ChunkedPart):
    def __init__(self, path: Path) -> None:
        self._schemas: dict[int, records.Schema] = {}
        self._channels: dict[int, Channel] = {}
        super().__init__(path)

    def _list_from_index(self) -> None:
        with self._file.open("rb") as file:
            summary = SeekingReader(file).get_summary()
            if not summary or not summary.statistics or not summary.statistics.channel_message_counts:
                raise LookupError
            self._schemas = summary.schemas
            for channel in summary.channels.values():
                self._add_channel(channel)
            wanted = {number for number, channel in self._channels.items() if is_wanted(channel.type)}
            for chunk in summary.chunk_indexes:
                for number in wanted & chunk.message_index_offsets.keys():
                    file.seek(chunk.message_index_offsets[number] + _MCAP_RECORD.size)
                    for nanoseconds, offset in records.MessageIndex.read(ReadDataStream(file)).records:
                        self._add(self._channels[number], nanoseconds, chunk.chunk_start_offset, offset)
            # Every index is optional, so it is trusted only if it accounts for every message.
            counts = summary.statistics.channel_message_counts
            if counts.keys() - self._channels.keys() or len(self.entries) != sum(counts.get(n, 0) for n in wanted):
                raise LookupError

    def _scan(self, file: BinaryIO, chunk: int) -> None:
        size, stream = _size(file), ReadDataStream(file)
        if chunk == _NO_CHUNK:
            read_magic(stream)
        while chunk == _NO_CHUNK or file.tell() < size:
            start, opcode, length = file.tell(), stream.read1(), stream.read8()
            end = file.tell() + length
            if opcode == Opcode.DATA_END:
                return
            if opcode == Opcode.CHUNK and end > size and read_bytes(file, 40)[28:32] == bytes(4):
                continue  # into the last chunk, which has no compression and so is good as far as it goes
            if not opcode or end > size:
                raise EOFError
            if opcode == Opcode.CHUNK and chunk == _NO_CHUNK:
                self._scan_chunk(start)
            elif opcode == Opcode.SCHEMA:
                schema = records.Schema.read(stream)
                self._schemas[schema.id] = schema
            elif opcode == Opcode.CHANNEL:
                self._add_channel(records.Channel.read(stream))
            elif opcode == Opcode.MESSAGE:
                number, _, nanoseconds = stream.read2(), stream.read4(), stream.read8()
                self._add(self._channels.get(number), nanoseconds, chunk, start)
            file.seek(end)

    def _add_channel(self, channel: records.Channel) -> None:
        schema = self._schemas[channel.schema_id] if channel.schema_id else None
        kind, definition = (schema.name, schema.data) if schema else ("", b"")
        self._channels[channel.id] = Channel(channel.topic, kind, channel.message_encoding, definition)

    def _inflate(self, file: BinaryIO) -> bytes:
        file.seek(_MCAP_RECORD.size, os.SEEK_CUR)
        stream, size = get_chunk_data_stream(records.Chunk.read(ReadDataStream(file)), validate_crc=True)
        return stream.read(size)

    def _message(self, file: BinaryIO) -> bytes:
        _, length = _MCAP_RECORD.unpack(file.read(_MCAP_RECORD.size))
        return records.Message.read(ReadDataStream(file), length).data


class Ros1Part(_ChunkedPart):
    def __init__(self, path: Path) -> None:
        self._channels: dict[int, Channel] = {}
        super().__init__(path)

    def _list_from_index(self) -> None:
        with rosbag1.Reader(self._file) as reader:
            for each in reader.connections:
                channel = Channel(each.topic, each.msgtype, "ros1", each.msgdef.data.encode())
                for place in reader.indexes[each.id]:
                    self._add(channel, place.time, place.chunk_pos, place.offset)

    def _scan(self, file: BinaryIO, chunk: int) -> None:
        size = _size(file)
        if chunk == _NO_CHUNK and file.readline(16) != b"#ROSBAG V2.0\n":
            raise ValueError("it does not begin as a ROS 1 bag")
        while file.tell() < size:
            start, header, length = file.tell(), Header.read(file), read_uint32(file)
            end, kind = file.tell() + length, header.get_uint8("op")
            if header.get("encryptor"):
                raise ValueError("it is encrypted")
            if kind == RecordType.CHUNK and header["compression"] == b"none":
                continue  # into the chunk, whose length is 0 until it is finished
            if end > size:
                raise EOFError
            if kind == RecordType.CHUNK and chunk == _NO_CHUNK:
                self._scan_chunk(start)
            elif kind == RecordType.CONNECTION:
                file.seek(-4, os.SEEK_CUR)
                topic, fields = normalize(header.get_string("topic")), Header.read(file)
                channel = Channel(topic, fields.get_string("type"), "ros1", fields["message_definition"])
                self._channels[header.get_uint32("conn")] = channel
            elif kind == RecordType.MSGDATA:
                self._add(self._channels.get(header.get_uint32("conn")), header.get_time("time"), chunk, start)
            file.seek(end)
        if chunk == _NO_CHUNK:
            raise EOFError("it has no index")

    def _inflate(self, file: BinaryIO) -> bytes:
        inflate = decompressors[Header.read(file, RecordType.CHUNK).get_string("compression")]
        return inflate(read_bytes(file, read_uint32(file)))

    def _message(self, file: BinaryIO) -> bytes:
        # An index may point at the connection record that comes before a topic's first message.
        while Header.read(file).get_uint8("op") != RecordType.MSGDATA:
            file.seek(read_uint32(file), os.SEEK_CUR)
        return read_bytes(file, read_uint32(file))


class SqlitePart(Part):
    def read(self, entry: Entry) -> bytes:
        with contextlib.closing(self._connect()) as database:
            return database.execute("SELECT data FROM messages WHERE id = ?", (entry.offset,)).fetchone()[0]

    def _list(self) -> None:
        with contextlib.closing(self._connect()) as database:
            definitions = {}
            with contextlib.suppress(sqlite3.DatabaseError):  # they are stored from ROS 2 Iron on
                query = "SELECT topic_type, CAST(encoded_message_definition AS BLOB) FROM message_definitions"
                definitions = dict(database.execute(query))
            topics = database.execute("SELECT id, name, type, serialization_format FROM topics").fetchall()
            channels = {row[0]: Channel(row[1], row[2], row[3], definitions.get(row[2], b"")) for row in topics}
            whole, row, query = True, 0, "SELECT id, topic_id, timestamp FROM messages"
            try:
                for row, topic, nanoseconds in database.execute(f"{query} ORDER BY id"):
                    self._add(channels.get(topic), nanoseconds, _NO_CHUNK, row)
            except sqlite3.DatabaseError:
                whole = False
                # Python reads one row ahead, and drops the last good one with the error.
                with contextlib.suppress(sqlite3.DatabaseError):
                    for last, topic, nanoseconds in database.execute(f"{query} WHERE id = ?", (row + 1,)):
                        self._add(channels.get(topic), nanoseconds, _NO_CHUNK, last)
            (pages,), (page_size,) = (
                database.execute(f"PRAGMA {key}").fetchone() for key in ("page_count", "page_size")
            )
        with self._file.open("rb") as file:
            declared = max(int.from_bytes(file.read(32)[28:]), pages)
            if whole and (self._has_log or _size(file) >= declared * page_size):
                return
        while self.entries and not self._last_message():
            self.entries.pop()
        # SQLite fills a page that is cut short with zeros.
        if self._file.stat().st_size % page_size and self._last_message().endswith(b"\0"):
            self.entries.pop()
        raise EOFError

    def _last_message(self) -> bytes:
        with contextlib.suppress(sqlite3.DatabaseError, IndexError):
            return self.read(self.entries[-1])
        return b""

    @property
    def _has_log(self) -> bool:
        """A recorder that was killed leaves its last messages in the write-ahead log."""
        log = Path(f"{self._file}-wal")
        return log.exists() and log.stat().st_size > 0

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(
            f"{self._file.absolute().as_uri()}?mode=ro{'' if self._has_log else '&immutable=1'}", uri=True
        )
        # Without this, SQLite refuses a file that is shorter than its header says. The file stays read-only.
        database.execute("PRAGMA writable_schema = ON")
        return database


def _size(file: BinaryIO) -> int:
    position, size = file.tell(), file.seek(0, os.SEEK_END)
    file.seek(position)
    return size


PARTS: dict[str, type[Part]] = {".bag": Ros1Part, ".mcap": McapPart, ".db3": SqlitePart}
