"""Writes field-coded (PAFF) H.264, which no free encoder does. Macroblocks are stored uncompressed."""

WIDTH, HEIGHT = 48, 32


def _number(value):
    return f"{value + 1:b}".zfill(2 * (value + 1).bit_length() - 1)


def _unit(header, bits):
    bits += "1"
    bits += "0" * (-len(bits) % 8)
    escaped = bytearray()
    for byte in int(bits, 2).to_bytes(len(bits) // 8):
        if escaped[-2:] == b"\0\0" and byte < 4:
            escaped.append(3)
        escaped.append(byte)
    return b"\0\0\0\1" + bytes([header]) + escaped


def _parameter_sets():
    """High profile, with a scaling list to get past, at 10 frames a second."""
    sequence = f"{100:08b}{0:08b}{30:08b}" + _number(0) + _number(1) + _number(0) * 2 + "0"
    sequence += "1" + "1" + _number(3) + _number(20) + "0" * 7
    sequence += _number(0) + _number(0) + _number(4) + _number(2) + "0" + _number(WIDTH // 16 - 1) + _number(0)
    sequence += "0010" + "1" + "0000" + f"1{1:032b}{20:032b}1" + "0000"
    picture = _number(0) * 2 + "00" + _number(0) * 3 + "000" + _number(0) * 3 + "000"
    return _unit(0x67, sequence) + _unit(0x68, picture)


def _picture(index, field, luma):
    """`field` is 0 for the top, 1 for the bottom, or None for a whole frame."""
    first = index == 0 and not field
    bits = _number(0) + _number(7) + _number(0) + f"{index % 16:04b}" + ("0" if field is None else f"1{field}")
    bits += (_number(0) if first else "") + f"{2 * index + (field or 0):08b}" + ("00" if first else "0") + _number(0)
    for _ in range(WIDTH // 16 * (2 if field is None else 1)):
        bits += _number(25)
        bits += "0" * (-len(bits) % 8) + f"{luma:08b}" * 256 + f"{128:08b}" * 128
    return _unit(0x65 if first else 0x61, bits)


def pictures(count, whole=()):
    """For each frame its coded pictures: two fields, or one where it is among `whole`. Frames get brighter."""
    frames = [
        [_picture(index, field, 30 + 15 * index + 5 * (field or 0)) for field in ([None] if index in whole else [0, 1])]
        for index in range(count)
    ]
    frames[0][0] = _parameter_sets() + frames[0][0]
    return frames
