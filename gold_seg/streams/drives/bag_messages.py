"""The message types that hold a camera's frames, in each serialisation, read into one form."""

import base64
import contextlib
import functools
import json
import re
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from gold_seg.errors import UserError

_STAMPED = "builtin_interfaces/Time timestamp;string frame_id;"
#: For bags that store no definitions, as SQLite bags up to ROS 2 Humble don't.
_DEFINITIONS = {
    "foxglove/CompressedVideo": f"{_STAMPED}uint8[] data;string format",
    "foxglove/CompressedImage": f"{_STAMPED}uint8[] data;string format",
    "foxglove/RawImage": f"{_STAMPED}uint32 width;uint32 height;string encoding;uint32 step;uint8[] data",
    "ffmpeg_image_transport/FFMPEGPacket": "std_msgs/Header header;int32 width;int32 height;string encoding;"
    "uint64 pts;uint8 flags;bool is_bigendian;uint8[] data",
}
STANDARD_TYPES = ("sensor/Image", "sensor/CompressedImage")
CAMERA_INFO = "sensor/CameraInfo"


class Channel(NamedTuple):
    topic: str
    type: str
    #: The serialisation: cdr, ros1, protobuf or json.
    encoding: str
    definition: bytes


class Message(NamedTuple):
    #: A pixel encoding if there is a `step`, or else an image format or a codec.
    format: str
    data: np.ndarray
    width: int = 0
    height: int = 0
    step: int | None = None
    big_endian: bool = False
    #: Rises in the order in which a video's frames are shown.
    stamp: int = 0


@functools.cache
def short_type(name: str) -> str:
    """One spelling for foxglove_msgs/msg/RawImage, foxglove_msgs/RawImage and foxglove.RawImage."""
    return re.sub(r"(_msgs)?(/msg/|/|\.|::msg::|::)", "/", name, count=1)


def is_wanted(name: str) -> bool:
    return short_type(name) in _DEFINITIONS or short_type(name) in (*STANDARD_TYPES, CAMERA_INFO)


def parse(channel: Channel, data: bytes) -> Message:
    """Raises `ValueError` for a damaged message."""
    try:
        fields = _deserializer(channel)(data)
        if short_type(channel.type) == CAMERA_INFO:
            return Message("", np.empty(0, np.uint8), fields.width, fields.height)
        payload = base64.b64decode(fields.data) if isinstance(fields.data, str) else fields.data
        return Message(
            fields.format if hasattr(fields, "format") else fields.encoding,
            np.frombuffer(payload, np.uint8),
            getattr(fields, "width", 0),
            getattr(fields, "height", 0),
            getattr(fields, "step", None),
            bool(getattr(fields, "is_bigendian", False)),
            fields.pts if hasattr(fields, "pts") else _nanoseconds(fields),
        )
    except UserError:
        raise
    except Exception as error:
        raise ValueError(f"it is no whole {channel.type}") from error


def _nanoseconds(fields: Any) -> int:
    time = fields.header.stamp if hasattr(fields, "header") else getattr(fields, "timestamp", None)
    scales = {"sec": 10**9, "seconds": 10**9, "nanosec": 1, "nsec": 1, "nanos": 1}
    return sum(getattr(time, name, 0) * scale for name, scale in scales.items())


@functools.lru_cache(maxsize=64)
def _deserializer(channel: Channel) -> Callable[[bytes], Any]:
    if channel.encoding in ("cdr", "ros1"):
        return _ros_deserializer(channel.encoding == "ros1", short_type(channel.type), channel.definition)
    if channel.encoding == "json":
        return functools.partial(json.loads, object_hook=lambda fields: SimpleNamespace(**fields))
    if channel.encoding == "protobuf":
        from mcap.records import Schema
        from mcap_protobuf.decoder import DecoderFactory

        schema = Schema(id=1, data=channel.definition, encoding="protobuf", name=channel.type)
        if decoder := DecoderFactory().decoder_for("protobuf", schema):
            return decoder
    raise UserError(
        f"The topic {channel.topic} is serialised as '{channel.encoding}'. CDR, ROS 1, Protobuf and JSON are read."
    )


@functools.lru_cache(maxsize=64)
def _ros_deserializer(ros1: bool, kind: str, definition: bytes) -> Callable[[bytes], Any]:
    from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    name = kind.replace("/", "_msgs/msg/")
    if kind in _DEFINITIONS:
        types = get_types_from_msg(_DEFINITIONS[kind].replace(";", "\n"), name)
        # The bag's own definition wins, since these types differ between releases.
        with contextlib.suppress(TypesysError, ValueError):
            if (own := get_types_from_msg(definition.decode(), name))[name][1]:
                types = own
        store.register({name: types[name]})
    deserialize = store.deserialize_ros1 if ros1 else store.deserialize_cdr
    return lambda data: deserialize(data, name)
