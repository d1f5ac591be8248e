"""Telling the second field of an interlaced H.264 frame from a new frame, without decoding.

FFmpeg hands each field out as a packet, and PyAV does not show what its parser knows. The syntax is that of
ITU-T H.264, 7.3.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

_SLICES, _SEQUENCE, _PICTURE = (1, 2, 5), 7, 8
_PROFILES_WITH_CHROMA_FORMAT = (44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244)
_START_CODE = re.compile(b"\0\0\1")
#: Bytes of a unit that hold all that is read here.
_HEAD = 1024


class _Sequence(NamedTuple):
    bits_before_frame_number: int
    frame_number_bits: int
    may_have_fields: bool


class FieldPairs:
    """Give it every packet of a stream, in order."""

    def __init__(self, extradata: bytes | None) -> None:
        self._sequences: dict[int, _Sequence] = {}
        self._sequence_of_picture: dict[int, int] = {}
        #: The frame number and parity of a field that waits for its other half.
        self._waiting: tuple[int, int] | None = None
        self._length_size = 0
        extradata = extradata or b""
        if len(extradata) > 6 and extradata[0] == 1:  # MP4's and Matroska's form, where units have a length
            self._length_size = (extradata[4] & 3) + 1
            self._read(_configured_units(extradata))
        else:
            self._read(self._units(memoryview(extradata)))

    def completes_a_frame(self, packet: memoryview) -> bool:
        """Whether the packet only adds the second field to an earlier packet's frame."""
        pictures = self._read(self._units(packet))
        return bool(pictures) and all(pictures)

    def _read(self, units: Iterator[memoryview]) -> list[bool]:
        """For each picture, whether it is a second field."""
        pictures = []
        for unit in units:
            # What is damaged counts as a frame, which the decoder then reports.
            with contextlib.suppress(IndexError, KeyError, ValueError):
                kind = unit[0] & 31
                if kind == _SEQUENCE:
                    self._read_sequence(_Bits(unit))
                elif kind == _PICTURE:
                    bits = _Bits(unit)
                    picture = bits.number()
                    self._sequence_of_picture[picture] = bits.number()
                elif kind in _SLICES and not any(each.may_have_fields for each in self._sequences.values()):
                    break
                elif kind in _SLICES and (bits := _Bits(unit[:32])).number() == 0:  # a picture's first slice
                    pictures.append(self._is_second_field(bits))
        return pictures

    def _is_second_field(self, bits: "_Bits") -> bool:
        bits.number()  # slice_type
        sequence = self._sequences[self._sequence_of_picture[bits.number()]]
        bits.take(sequence.bits_before_frame_number)
        number = bits.take(sequence.frame_number_bits)
        field = (number, bits.take(1)) if sequence.may_have_fields and bits.take(1) else None
        second = field is not None and self._waiting == (number, 1 - field[1])
        self._waiting = None if second else field
        return second

    def _read_sequence(self, bits: "_Bits") -> None:
        profile, _, identifier, separate_planes = bits.take(8), bits.take(16), bits.number(), 0
        if profile in _PROFILES_WITH_CHROMA_FORMAT:
            full_chroma = bits.number() == 3
            separate_planes = full_chroma and bits.take(1)
            bits.skip_numbers(2)  # bit depths
            bits.take(1)
            for index in range((12 if full_chroma else 8) if bits.take(1) else 0):
                if bits.take(1):
                    _skip_scaling_list(bits, 16 if index < 6 else 64)
        frame_number_bits, order_type = bits.number() + 4, bits.number()
        if order_type == 0:
            bits.number()
        elif order_type == 1:
            bits.take(1)
            bits.skip_numbers(2)
            bits.skip_numbers(bits.number())
        bits.number()  # max_num_ref_frames
        bits.take(1)
        bits.skip_numbers(2)  # width and height
        self._sequences[identifier] = _Sequence(2 * separate_planes, frame_number_bits, not bits.take(1))

    def _units(self, data: memoryview) -> Iterator[memoryview]:
        if not self._length_size:
            yield from (data[code.end() :] for code in _START_CODE.finditer(data))
            return
        while len(data) > self._length_size:
            end = self._length_size + int.from_bytes(data[: self._length_size])
            yield data[self._length_size : end]
            data = data[end:]


class _Bits:
    """A unit's payload. Reading past its end raises `ValueError`."""

    def __init__(self, unit: memoryview) -> None:
        payload = bytes(unit[1:_HEAD]).replace(b"\0\0\3", b"\0\0")
        self._digits, self._at = f"{int.from_bytes(payload):0{8 * len(payload)}b}", 0

    def take(self, count: int) -> int:
        self._at += count
        return int(self._digits[self._at - count : self._at], 2) if count else 0

    def number(self) -> int:
        """An unsigned Exp-Golomb code."""
        return self.take(2 * (self._digits.index("1", self._at) - self._at) + 1) - 1

    def skip_numbers(self, count: int) -> None:
        for _ in range(count):
            self.number()


def _skip_scaling_list(bits: _Bits, size: int) -> None:
    scale = 8
    for _ in range(size):
        code = bits.number()
        scale = (scale + ((code + 1) // 2 if code % 2 else -code // 2)) % 256
        if not scale:
            return


def _configured_units(record: bytes) -> Iterator[memoryview]:
    at = 5
    for mask in (31, 255):  # the counts of sequence and of picture parameter sets
        count, at = int.from_bytes(record[at : at + 1]) & mask, at + 1
        for _ in range(count):
            end = at + 2 + int.from_bytes(record[at : at + 2])
            yield memoryview(record)[at + 2 : end]
            at = end
