"""MCAP in every layout that its own writer has, and recordings that were cut off."""

import shutil
import sqlite3

import numpy as np
import pytest

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample, Unreadable
from tests.streams.drives.bags import RGB, assert_numbered, numbered, typesys, write
from tests.streams.drives.videos import drive, label_folder

mcap = pytest.importorskip("mcap.writer")
INDEX, COMPRESSION = mcap.IndexType, mcap.CompressionType


def write_mcap(path, order=range(6), ros1=False, **options):
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC if ros1 else typesys.Stores.ROS2_HUMBLE)
    kind, serialize = "sensor_msgs/msg/Image", store.serialize_ros1 if ros1 else store.serialize_cdr
    header = store.types["std_msgs/msg/Header"](*[0] * ros1, store.types["builtin_interfaces/msg/Time"](0, 0), "")
    writer = mcap.Writer(str(path), **{"chunk_size": 9000} | options)  # two frames a chunk
    writer.start("ros1" if ros1 else "ros2")
    schema = writer.register_schema("sensor_msgs/Image" if ros1 else kind, "ros1msg" if ros1 else "ros2msg", b"")
    camera, notes = (
        writer.register_channel("/camera", "ros1" if ros1 else "cdr", schema),
        writer.register_channel("/notes", "json", 0),
    )
    for index in order:
        data = bytes(serialize(store.types[kind](header, **numbered(1, index)[0][1]), kind))
        writer.add_message(notes, index, b"{}", 0)
        writer.add_message(camera, index * 50_000_000, data, 0)
    writer.finish()
    return path


NO_SUMMARY = dict.fromkeys(("repeat_channels", "repeat_schemas", "use_statistics", "use_summary_offsets"), False)
LAYOUTS = {
    "zstd": {},
    "lz4": {"compression": COMPRESSION.LZ4},
    "from ROS 1": {"ros1": True},
    "no message indexes": {"index_types": INDEX.CHUNK},
    "no chunk indexes": {"index_types": INDEX.MESSAGE},
    "no chunks": {"use_chunking": False},
    "no statistics": {"use_statistics": False},
    "no schemas in the summary": {"repeat_schemas": False},
    "no channels in the summary": {"repeat_channels": False},
    "no summary": NO_SUMMARY | {"index_types": INDEX.NONE},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_plays_in_the_order_of_time(tmp_path, layout):
    assert_numbered(drive(write_mcap(tmp_path / "a.mcap", (1, 5, 0, 2, 4, 3), **LAYOUTS[layout])))


def assert_first_frames(stream, fewest, most):
    samples = list(stream.read())
    assert fewest <= len(samples) == stream.length <= most and "cut off" in stream.notice
    for index, sample in enumerate(samples):
        assert np.array_equal(sample.image, np.roll(RGB, index, axis=0)) and (sample.label == index).all()


@pytest.mark.parametrize(
    ("options", "left"), [({}, 4), ({"compression": COMPRESSION.NONE}, 5), ({"use_chunking": False}, 5)]
)
@pytest.mark.parametrize("tail", [0, 100])
def test_a_cut_off_mcap_is_read_up_to_there(tmp_path, options, left, tail):
    path = write_mcap(tmp_path / "a.mcap", **options)
    data = path.read_bytes()
    end = data.rindex(RGB[0].tobytes())  # noise is stored as it is, even by zstd
    path.write_bytes(data[: end + 1000] + bytes(tail))
    assert_first_frames(drive(path, labels=label_folder(tmp_path / "labels", 6)), left, left)


@pytest.mark.parametrize("kept", [0, 0.5, 0.8, 0.97])
@pytest.mark.parametrize("suffix", [".mcap", ".db3", ".bag.active"])
def test_a_split_bag_whose_last_part_is_cut_off_anywhere(tmp_path, suffix, kept):
    (bag := tmp_path / "bag").mkdir()
    for number, messages in enumerate([numbered(2), numbered(10, 2)]):
        if ".bag" in suffix:
            part = write(tmp_path / f"{number}.bag", messages)
        else:
            folder = write(tmp_path / f"drive_{number}", messages, "MCAP" if suffix == ".mcap" else "SQLITE3")
            part = folder / f"drive_{number}{suffix}"
        part = part.rename(bag / f"drive_{number}{suffix}")
    part.write_bytes(part.read_bytes()[: int(kept * part.stat().st_size)])
    if ".bag" not in suffix:
        shutil.copy(tmp_path / "drive_0/metadata.yaml", bag)  # which doesn't list the last part yet
    assert_first_frames(drive(bag, labels=label_folder(tmp_path / "labels", 12)), 2 + 3 * (kept > 0.7), 12)


def test_compressed_chunks_of_a_ros_1_bag_without_its_index(tmp_path):
    path = write(tmp_path / "a.bag", numbered(), compression="LZ4")
    path.write_bytes(path.read_bytes()[:-20])
    assert_first_frames(drive(path, labels=label_folder(tmp_path / "labels", 6)), 6, 6)


def test_messages_that_a_killed_recorder_left_in_sqlites_log(tmp_path):
    path = write(tmp_path / "a", numbered(), "SQLITE3") / "a.db3"
    database = sqlite3.connect(path, isolation_level=None)
    rows = database.execute("SELECT * FROM messages WHERE id > 3").fetchall()
    database.executescript("DELETE FROM messages WHERE id > 3; PRAGMA journal_mode = WAL")
    database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
    shutil.copytree(path.parent, tmp_path / "killed")
    database.close()
    assert_numbered(drive(tmp_path / "killed"))


def test_a_damaged_chunk_never_shifts_the_labels(tmp_path):
    labels, row = label_folder(tmp_path / "labels", 6), np.roll(RGB, 2, axis=0).tobytes()
    for name, options in (("indexed", {}), ("bare", {"index_types": INDEX.NONE})):
        path = write_mcap(tmp_path / f"{name}.mcap", compression=COMPRESSION.NONE, **options)
        path.write_bytes(path.read_bytes().replace(row, row[::-1]))
    items = list(drive(tmp_path / "indexed.mcap", labels=labels).read())
    assert [type(item) for item in items] == [Sample] * 2 + [Unreadable] * 2 + [Sample] * 2 and (
        items[4].label == 4
    ).all()
    assert drive(path).length == 4
    with pytest.raises(UserError, match=r"4 frames, but .* 6 labels.*a chunk is damaged"):
        drive(path, labels=labels)


def test_copies_beside_the_listed_parts_are_not_played(tmp_path):
    path = write(tmp_path / "a", numbered())
    shutil.copy(path / "a.mcap", path / "recovered.mcap")
    assert_numbered(drive(path))
