"""Video packets in bags, and Foxglove's message types."""

import base64
import functools
import json
import sqlite3
from fractions import Fraction

import av
import numpy as np
import pytest

from gold_seg.errors import UserError
from gold_seg.streams.base import Sample
from tests.streams.drives.bags import ORANGE, RGB, compressed, mosaic, numbered, rosbag1, rosbag2, typesys, write
from tests.streams.drives.videos import drive, label_folder

COUNT, GOP = 16, 6
OPTIONS = {
    "libx264": ("x264-params", f"keyint={GOP}:scenecut=0:b-adapt=0:qp=5"),
    "libx265": ("x265-params", f"keyint={GOP}:scenecut=0:b-adapt=0:qp=5:repeat-headers=1:log-level=none:pools=none"),
}
# As foxglove_msgs and ffmpeg_image_transport_msgs publish them.
VIDEO, PACKET = "foxglove_msgs/msg/CompressedVideo", "ffmpeg_image_transport_msgs/msg/FFMPEGPacket"
DEFINITIONS = {
    VIDEO: "builtin_interfaces/Time timestamp\nstring frame_id\nuint8[] data\nstring format",
    PACKET: "std_msgs/Header header\nint32 width\nint32 height\nstring encoding\nuint64 pts\nuint8 flags\n"
    "bool is_bigendian\nuint8[] data",
}


def shade(index):
    return np.full((64, 64, 3), (20 + 12 * index, 100, 200), np.uint8)


@functools.cache
def packets(encoder="libx264", b_frames=0):
    """Each with the number of the frame that it shows, in the order of decoding."""
    context = av.CodecContext.create(encoder, "w")
    context.width, context.height, context.pix_fmt, context.time_base = 64, 64, "yuv420p", Fraction(1, 20)
    if encoder in OPTIONS:
        context.options = {OPTIONS[encoder][0]: f"{OPTIONS[encoder][1]}:bframes={b_frames}"}
    frames = [av.VideoFrame.from_ndarray(shade(index)) for index in range(COUNT)]
    for index, frame in enumerate(frames):
        frame.pts = index
    return [(packet.pts, bytes(packet)) for frame in [*frames, None] for packet in context.encode(frame)]


def write_packets(path, stream, described="h264", kind=VIDEO, stamps=True, storage="MCAP", definitions=DEFINITIONS):
    ros1 = path.suffix == ".bag"
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC if ros1 else typesys.Stores.ROS2_HUMBLE)
    if kind in definitions:
        store.register(typesys.get_types_from_msg(definitions[kind], kind))
    writer = (
        rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
    )
    with writer:
        connection = writer.add_connection("/video", kind, typestore=store)
        for arrival, (shown, data) in enumerate(stream):
            stamp = store.types["builtin_interfaces/msg/Time"](shown if stamps else arrival, 0)
            fields = {"header": store.types["std_msgs/msg/Header"](*[0] * ros1, stamp, ""), "timestamp": stamp}
            fields |= {"frame_id": "", "format": described, "encoding": described, "pts": shown}
            fields |= {"data": np.frombuffer(data, np.uint8)}
            message = store.types[kind](*(fields.get(name, 0) for name, _ in store.fielddefs[kind][1]))
            serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
            writer.write(connection, 10**9 + arrival * 50_000_000, serialize(message, kind))
    return path


def shown(items):
    """The number of the frame that each item shows."""
    return [round((each.image[..., 0].mean() - 20) / 12) if isinstance(each, Sample) else None for each in items]


@pytest.mark.parametrize(
    ("name", "encoder", "b_frames", "options"),
    [
        ("a", "libx264", 0, {}),
        ("a", "libx264", 2, {"stamps": False}),
        ("a", "libx265", 2, {"described": "h265", "storage": "SQLITE3"}),
        ("a", "libvpx-vp9", 0, {"described": "vp9"}),
        ("a.bag", "libx264", 2, {"kind": "sensor_msgs/msg/CompressedImage"}),
        ("a", "libx264", 0, {"kind": "sensor_msgs/msg/CompressedImage", "described": "nv12"}),
        ("a", "libx265", 0, {"kind": "sensor_msgs/msg/CompressedImage", "described": ""}),
        ("a", "libx264", 2, {"kind": PACKET, "described": "h264_nvenc"}),
        ("a", "libx265", 0, {"kind": PACKET, "described": "hevc;nv12;bgr8;bgr8"}),
        (
            "a.bag",
            "libx264",
            0,
            {"kind": PACKET, "definitions": {PACKET: DEFINITIONS[PACKET].replace("bool is_bigendian\n", "")}},
        ),
    ],
)
def test_packets_play_in_the_order_of_display_from_any_position(tmp_path, name, encoder, b_frames, options):
    order = [index for index, _ in packets(encoder, b_frames)]
    assert (order != sorted(order)) == bool(b_frames)
    stream = drive(write_packets(tmp_path / name, packets(encoder, b_frames), **options))
    assert (stream.length, stream.rate, stream.notice) == (COUNT, 20, "")
    for start in (0, 8, COUNT):
        assert shown(stream.read(start)) == list(range(start, COUNT))
    assert np.abs(next(stream.read()).image.astype(int) - shade(0)).max() <= 4


@pytest.mark.parametrize("kind", [VIDEO, PACKET])
def test_a_bag_that_stores_no_definitions(tmp_path, kind):
    database = sqlite3.connect(write_packets(tmp_path / "a", packets(), kind=kind, storage="SQLITE3") / "a.db3")
    database.executescript("DROP TABLE message_definitions")
    database.close()
    assert shown(drive(tmp_path / "a").read()) == list(range(COUNT))


@pytest.mark.parametrize("b_frames", [0, 2])
@pytest.mark.parametrize("encoder", OPTIONS)
def test_a_stream_that_starts_between_key_frames_keeps_its_labels(tmp_path, encoder, b_frames):
    late = packets(encoder, b_frames)[2:]
    path, decodable = write_packets(tmp_path / "a", late, encoder), list(range(GOP, COUNT))
    for count, first in ((len(late), len(late) - len(decodable)), (len(decodable), 0)):
        stream = drive(path, labels=label_folder(tmp_path / f"labels{count}", count, (64, 64)))
        items = list(stream.read())
        assert shown(items) == [None] * (GOP - 2) + decodable and "between key frames" in stream.notice
        assert [item.label.max() for item in items[GOP - 2 :]] == list(range(first, count))
    with pytest.raises(UserError, match="needs a key frame"):
        drive(write_packets(tmp_path / "b", late[:2], encoder))


@pytest.mark.parametrize("b_frames", [0, 2])
def test_a_damaged_packet_keeps_its_place(tmp_path, b_frames):
    lost = 2 if b_frames else GOP - 1  # frames on which no other depends
    stream = [(index, b"\0\0\0\1rubbish" if index == lost else data) for index, data in packets("libx264", b_frames)]
    expected = [None if index == lost else index for index in range(COUNT)]
    assert shown(drive(write_packets(tmp_path / "a", stream)).read()) == expected


def test_a_mosaic_that_was_encoded_as_grey(tmp_path):
    context = av.CodecContext.create("libx264", "w")
    context.width, context.height, context.pix_fmt, context.options = 48, 32, "yuv420p", {"qp": "0"}
    planes = np.vstack([mosaic("rggb"), np.full((16, 48), 128, np.uint8)])
    (packet,) = [*context.encode(av.VideoFrame.from_ndarray(planes, format="yuv420p")), *context.encode(None)]
    path = write_packets(tmp_path / "a", [(0, bytes(packet))], "h264;yuv420p;bayer_rggb8;bayer_rggb8", PACKET)
    assert np.array_equal(next(drive(path).read()).image, ORANGE)


def test_the_only_standard_image_topic_stays_the_default(tmp_path):
    write(tmp_path / "a.bag", numbered())
    write_packets(tmp_path / "b.bag", packets())
    assert drive(tmp_path).describe()["topic"] == "/camera" and "/video (16 frames)" in drive(tmp_path).notice


def test_foxgloves_types_in_protobuf_and_json(tmp_path):
    pytest.importorskip("foxglove_schemas_protobuf")
    from foxglove_schemas_protobuf import CompressedImage_pb2, CompressedVideo_pb2, RawImage_pb2
    from mcap_protobuf.writer import Writer

    png = compressed(RGB, "png")[1]["data"].tobytes()
    with Writer(str(tmp_path / "a.mcap")) as writer:
        writer.write_message("/raw", RawImage_pb2.RawImage(width=48, height=32, encoding="rgb8", data=RGB.tobytes()), 0)
        writer.write_message("/png", CompressedImage_pb2.CompressedImage(format="png", data=png), 0)
        schema = writer._writer.register_schema("foxglove.CompressedImage", "jsonschema", b"{}")
        text = json.dumps({"format": "png", "data": base64.b64encode(png).decode()})
        writer._writer.add_message(writer._writer.register_channel("/json", "json", schema), 0, text.encode(), 0)
        # Converters log each packet at the time of its display, which is not the order of decoding.
        for index, data in packets("libx264", 2):
            writer.write_message("/video", CompressedVideo_pb2.CompressedVideo(format="h264", data=data), index + 1)
    items = list(drive(tmp_path / "a.mcap", topic=["/raw", "/png", "/json", "/video"]).read())
    assert all(np.array_equal(item.image, RGB) for item in items[:3]) and shown(items[3:]) == list(range(COUNT))
