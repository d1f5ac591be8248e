"""Frames of a topic whose messages are the packets of a video."""

import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import av
import numpy as np

from gold_seg.streams.drives.bag_images import convert, mosaic_of
from gold_seg.streams.drives.bag_messages import Message
from gold_seg.streams.image_files import MAX_PIXELS

#: Decoders, by what publishers call the codec or its encoder: h264, H.264, libx264, hevc_nvenc, libsvtav1.
_DECODERS = {"h264": "264|avc", "hevc": "265|hevc", "libdav1d": "av1", "vp9": "vp9", "vp8": "vp8|libvpx"}
_H264_SEI = 6


def decoder_for(message: Message) -> str | None:
    if message.step is not None:
        return None
    named = next((name for name, pattern in _DECODERS.items() if re.search(pattern, message.format.lower())), None)
    # Where the format names only the pixels, Annex B's start code and the first unit's header tell.
    unit = re.match(b"\0\0\0?\1(..)", message.data[:6].tobytes(), re.DOTALL)
    if named or not unit:
        return named
    return "hevc" if unit[1][1] == 1 and not unit[1][0] & 1 and unit[1][0] != _H264_SEI else "h264"


def decode(messages: Iterable[Message | None], decoder: str) -> Iterator[av.VideoFrame | None]:
    """One item for each message, in the order of display, with None in the place of a frame that is lost."""
    context: Any = av.CodecContext.create(decoder, "r")
    context.options = {"max_pixels": str(MAX_PIXELS)}
    #: The stamps of the packets that have given no frame yet, by their number.
    waiting: dict[int, int] = {}
    recent: deque[int] = deque(maxlen=32)

    def frames_of(packet: av.Packet | None) -> Iterator[av.VideoFrame | None]:
        try:
            frames = context.decode(packet)
        except av.FFmpegError:
            return
        for frame in frames:
            if (stamp := waiting.pop(frame.pts, None)) is None:
                continue
            # A packet is lost once a frame that is shown after it has come out.
            if context.has_b_frames and any(later < earlier for earlier, later in itertools.pairwise(recent)):
                lost = [number for number, other in waiting.items() if other < stamp]
            else:
                in_order = frame.key_frame or not context.has_b_frames
                lost = [number for number in waiting if number < frame.pts and in_order]
            for number in lost:
                del waiting[number]
            yield from [*[None] * len(lost), frame]

    for number, message in enumerate(messages):
        waiting[number] = message.stamp if message else max(recent, default=0)
        if message and len(message.data):  # an empty packet would end the stream
            recent.append(message.stamp)
            packet = av.Packet(message.data.tobytes())
            packet.pts = number
            yield from frames_of(packet)
    yield from frames_of(None)
    yield from [None] * len(waiting)


def frame_to_rgb(frame: av.VideoFrame, described: str) -> np.ndarray:
    """ffmpeg_image_transport's "hevc;nv12;bayer_rggb8;bayer_rggb8" names third what it gave to the encoder."""
    given = described.split(";")[2:3]
    if given and (mosaic := mosaic_of(given[0])):
        luma: Any = frame.planes[0]
        return convert(np.frombuffer(luma, np.uint8).reshape(-1, luma.line_size)[: frame.height, : frame.width], mosaic)
    return np.ascontiguousarray(frame.to_ndarray(format="rgb24"))
