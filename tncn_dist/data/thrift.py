"""As much of Thrift's compact protocol as Parquet's page headers and a small footer need."""

from typing import Any

TRUE, FALSE, I16, I32, I64, BINARY, LIST, STRUCT = 1, 2, 4, 5, 6, 8, 9, 12


def read_struct(view: memoryview, at: int) -> tuple[dict, int]:
    """A Thrift struct's integers and inner structs by field number, and the position after it."""
    fields: dict = {}
    number = 0
    while tag := view[at]:
        number, kind, at = number + (tag >> 4), tag & 15, at + 1
        if kind == STRUCT:
            fields[number], at = read_struct(view, at)
        elif kind not in (TRUE, FALSE):
            value, at = _varint(view, at)
            if kind == BINARY:
                at += value
            elif kind in (I16, I32, I64):
                fields[number] = (value >> 1) ^ -(value & 1)
    return fields, at + 1


def encoded(kind: int, value: Any) -> bytes:
    """A list holds (kind, value) pairs, and a struct holds them by field number.

    Integers must not be negative. Lists must have 1 to 14 items, and field numbers must rise by 15 at most.
    """
    if kind == STRUCT:
        fields = zip([0, *value], value.items(), strict=False)
        tagged = (
            bytes([(number - before) << 4 | item[0]]) + encoded(*item) for before, (number, item) in fields
        )
        return b"".join(tagged) + b"\0"
    if kind == LIST:
        return bytes([len(value) << 4 | value[0][0]]) + b"".join(encoded(*item) for item in value)
    return _as_varint(len(value)) + bytes(value) if kind == BINARY else _as_varint(value << 1)


def _as_varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _as_varint(value >> 7)


def _varint(view: memoryview, at: int) -> tuple[int, int]:
    value = shift = 0
    while True:
        byte, at = view[at], at + 1
        value, shift = value | (byte & 127) << shift, shift + 7
        if byte < 128:
            return value, at
