"""Reading a batch's headers run by run. A batch may be a single line, so the cost of a call counts too."""

import itertools
import operator
import struct
from typing import Any

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.records import READOUT_HEADER, Flag

_STRUCT_CODES = {"<u2": "H", "<u4": "I", "<u8": "Q", "<f4": "f"}


def copy_headers(headers: Array) -> Array:
    """NumPy copies records field by field, which takes many times longer."""
    return np.frombuffer(bytearray(headers.tobytes()), READOUT_HEADER)


def _field(name: str) -> tuple[np.dtype[Any], int]:
    outer: Any = READOUT_HEADER.fields
    if name in outer:
        return outer[name][0], outer[name][1]
    index, start = outer["idx"]
    return index.fields[name][0], start + index.fields[name][1]


class Fields:
    """Some of the flags, and some scalar fields or counters of READOUT_HEADER."""

    def __init__(self, flags: Flag, *names: str) -> None:
        fields = [_field(name) for name in ("flags", *names)]
        stored = sorted(fields, key=lambda field: field[1])
        layout, end, bits = "<", 0, np.zeros(READOUT_HEADER.itemsize, np.uint8)
        for dtype, offset in stored:
            layout += f"{offset - end}x{_STRUCT_CODES[dtype.str]}"
            end = offset + dtype.itemsize
            bits[offset:end] = 0xFF
        self._struct = struct.Struct(layout)
        # Twice the flags, which come first in a header, so that even without other fields this gives a tuple.
        self._in_order = operator.itemgetter(0, *map(stored.index, fields))
        self._flags = bits.view(READOUT_HEADER)["flags"] = int(flags)
        self._columns = np.flatnonzero(bits)
        self._bits = bits[self._columns]

    def at(self, stored: bytes | memoryview, offset: int = 0) -> tuple[int, tuple[Any, ...]]:
        """The flags and the other values of the header that begins at that byte."""
        values = self._in_order(self._struct.unpack_from(stored, offset))
        return values[0] & self._flags, values[2:]

    def runs(self, headers: Array) -> list[tuple[slice, int, tuple[Any, ...]]]:
        """Each stretch of lines that agree in these fields, with its flags and its other values."""
        stored, count = headers.tobytes(), len(headers)
        if count <= 1:
            return [(slice(0, 1), *self.at(stored))] if count else []
        keys = np.frombuffer(stored, np.uint8).reshape(count, -1)[:, self._columns] & self._bits
        changes = np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1
        edges = itertools.pairwise([0, *changes.tolist(), count])
        return [(slice(start, stop), *self.at(stored, start * headers.itemsize)) for start, stop in edges]
