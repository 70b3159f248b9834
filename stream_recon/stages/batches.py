"""Helpers for stages that take readouts."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Readouts, Text
from stream_recon.model.screening import faulty_lines


def runs(readouts: Readouts, *keys: Array) -> Iterator[Readouts]:
    """Split a batch, in order, wherever one of the per-line `keys` changes."""
    if len(readouts) == 1:
        yield readouts
        return
    changes = np.flatnonzero(np.any([key[1:] != key[:-1] for key in keys], axis=0)) + 1
    for start, stop in itertools.pairwise([0, *changes.tolist(), len(readouts)]):
        if stop > start:
            yield part_of(readouts, slice(start, stop))


def part_of(readouts: Readouts, lines: slice) -> Readouts:
    return readouts if lines.stop - lines.start == len(readouts) else readouts[lines]


def require_finite(readouts: Readouts) -> None:
    for _, problem in faulty_lines(readouts, largest=math.inf):
        raise DataError(problem)


class WarnOnce:
    """Call it for the Text of a warning; repeats give nothing."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, text: str) -> Iterator[Text]:
        if text not in self._given:
            self._given.add(text)
            yield Text(text, "WARNING")
