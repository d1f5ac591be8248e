"""Small videos and their labels, in which each frame tells its position."""

import av
import numpy as np
from PIL import Image

from gold_seg.carla_classes import CLASSES, PALETTE
from gold_seg.streams.drives.opening import DriveSettings, open_drive

COUNT = 12


def picture(position):
    """Red says which frame it is, and green which way is up."""
    pixels = np.full((32, 48, 3), (20 * position, 0, 90), np.uint8)
    pixels[:16, :, 1] = 200
    return pixels


def film(path, codec="libx264", damaged=None):
    with av.open(str(path), "w") as container:
        video = container.add_stream(codec, rate=10, width=48, height=32)
        video.codec_context.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        video.codec_context.thread_count = 1
        frames = [av.VideoFrame.from_ndarray(picture(position), format="rgb24") for position in range(COUNT)]
        for index, packet in enumerate(packet for frame in [*frames, None] for packet in video.encode(frame)):
            if index == damaged:
                packet.update(bytes(packet.size))
            container.mux(packet)
    return path


def label_folder(folder, count=COUNT, shape=(32, 48)):
    folder.mkdir()
    for position in range(count):
        Image.fromarray(np.full(shape, position, np.uint8)).save(folder / f"frame{position + 1}.png")
    return str(folder)


def drive(source, **settings):
    return open_drive(
        DriveSettings(input=source if isinstance(source, int) else str(source), **settings), CLASSES, PALETTE
    )
