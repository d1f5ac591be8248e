"""Small ROS bags, written by rosbags."""

import io

import cv2
import numpy as np
import pytest
from PIL import Image

rosbag1, rosbag2 = pytest.importorskip("rosbags.rosbag1"), pytest.importorskip("rosbags.rosbag2")
typesys = pytest.importorskip("rosbags.typesys")

RGB = np.random.default_rng(0).integers(0, 256, (32, 48, 3), np.uint8)
GREY = RGB[..., :1].repeat(3, axis=-1)
DEEP = RGB.astype(np.uint16) * 256 + 77
ORANGE = np.full_like(RGB, (220, 120, 20))


def raw(pixels, encoding="rgb8", padding=0, **changes):
    rows = np.ascontiguousarray(pixels).reshape(len(pixels), -1).view(np.uint8)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=255)
    size = {"height": pixels.shape[0], "width": pixels.shape[1], "step": rows.shape[1]}
    order = int(pixels.dtype.byteorder == ">")
    return "Image", size | {"encoding": encoding, "is_bigendian": order, "data": rows.ravel()} | changes


def compressed(pixels, described, kind="PNG"):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, kind, **({"quality": 100} if kind == "JPEG" else {}))
    return "CompressedImage", {"format": described, "data": np.frombuffer(buffer.getvalue(), np.uint8)}


def mosaic(pattern):
    return np.tile(np.array([ORANGE[0, 0, "rgb".index(letter)] for letter in pattern]).reshape(2, 2), (16, 24))


def semi_planar(image, name):
    """The rows of NV12 or NV21, and OpenCV's reading of them."""
    luma, colour = np.split(cv2.cvtColor(image, cv2.COLOR_RGB2YUV_I420), [len(image)])
    pairs = colour.reshape(2, -1).T[:, :: -1 if name == "nv21" else 1]
    rows = np.vstack([luma, pairs.reshape(-1, image.shape[1])])
    return rows, cv2.cvtColor(rows, getattr(cv2, f"COLOR_YUV2RGB_{name.upper()}"))


def numbered(count=6, first=0):
    return [raw(np.roll(RGB, index, axis=0)) for index in range(first, first + count)]


def write(path, topics, storage="MCAP", compression=None, second=0):
    """A list stands for the topic /camera. Bytes are written as they are. A topic of another type is always there."""
    ros1 = path.suffix == ".bag"
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC if ros1 else typesys.Stores.ROS2_HUMBLE)
    serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
    stamp = store.types["builtin_interfaces/msg/Time"](0, 0)
    header = store.types["std_msgs/msg/Header"](*[0] * ros1, stamp, "camera")
    if ros1:
        writer = rosbag1.Writer(path)
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression and ros1:
        writer.set_compression(writer.CompressionFormat[compression])
    elif compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        notes = writer.add_connection("/notes", "std_msgs/msg/String", typestore=store)
        writer.write(notes, 1, serialize(store.types[notes.msgtype]("text"), notes.msgtype))
        for topic, messages in ({"/camera": topics} if isinstance(topics, list) else topics).items():
            kind = f"sensor_msgs/msg/{messages[0][0] if messages else 'Image'}"
            connection = writer.add_connection(topic, kind, typestore=store)
            for index, each in enumerate(messages):
                data = each if isinstance(each, bytes) else serialize(store.types[kind](header, **each[1]), kind)
                writer.write(connection, 10**18 + second * 10**9 + index * 50_000_000, data)
    return path


def assert_numbered(stream, count=6):
    assert (stream.length, stream.rate, stream.notice) == (count, 20, "")
    for start in (0, 4, count):
        for index, sample in zip(range(start, count), stream.read(start), strict=True):
            assert sample.name == f"{index:06d}" and np.array_equal(sample.image, np.roll(RGB, index, axis=0))
            assert not stream.labelled or (sample.label == index).all()
