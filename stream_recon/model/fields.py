"""Reading a batch's headers run by run. A batch may be a single line, so the cost of a call counts too."""

import itertools
from typing import Any

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.records import READOUT_HEADER, Flag

# NumPy copies and compares records field by field, which takes many times longer than their bytes do.
_AS_BYTES = np.dtype([("bytes", np.uint8, (READOUT_HEADER.itemsize,))])


def copy_headers(headers: Array) -> Array:
    return headers.view(_AS_BYTES)["bytes"].copy().view(READOUT_HEADER)[:, 0]


def _field(name: str) -> tuple[np.dtype[Any], int]:
    outer: Any = READOUT_HEADER.fields
    if name in outer:
        return outer[name][0], outer[name][1]
    index, start = outer["idx"]
    return index.fields[name][0], start + index.fields[name][1]


class Fields:
    """Some of the flags, and some scalar fields or counters of READOUT_HEADER."""

    def __init__(self, flags: Flag, *names: str) -> None:
        formats, offsets = zip(*map(_field, ("flags", *names)), strict=True)
        self._flags = int(flags)
        self._view = np.dtype(
            {"names": ["flags", *names], "formats": formats, "offsets": offsets, "itemsize": READOUT_HEADER.itemsize}
        )
        bits = np.zeros(READOUT_HEADER.itemsize, np.uint8)
        for dtype, offset in zip(formats, offsets, strict=True):
            bits[offset : offset + dtype.itemsize] = 0xFF
        bits.view(self._view)["flags"] = self._flags
        self._columns = np.flatnonzero(bits)
        self._bits = bits[self._columns]

    def runs(self, headers: Array) -> list[tuple[slice, int, tuple[Any, ...]]]:
        """Each stretch of lines that agree in these fields, with its flags and its other values."""
        starts = [0] if len(headers) else []
        if len(headers) > 1:
            keys = headers.view(_AS_BYTES)["bytes"][:, self._columns] & self._bits
            starts += (np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1).tolist()
        records, found = headers.view(self._view), []
        for start, stop in itertools.pairwise([*starts, len(headers)]):
            values = records.item(start)
            found.append((slice(start, stop), values[0] & self._flags, values[1:]))
        return found
