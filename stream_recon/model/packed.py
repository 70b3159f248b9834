"""Sorted k-space that holds only the lines that were acquired, where they already lie in memory."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_recon.model.arrays import Array, Shape


@dataclass(frozen=True, eq=False)
class PackedLines:
    """Stands for an array (slice, S, N, coil, kz, ky, kx) in which most lines may be zero.

    `blocks` are (line, coil, kx), at least one, and their lines are numbered through. `numbers` (slice, S, N, kz, ky)
    says which of them lies at each place, and is -1 where none does.
    """

    blocks: Sequence[Array]
    numbers: Array

    @classmethod
    def of(cls, data: Array) -> "PackedLines":
        present = np.asarray(data.any(axis=(3, 6)))
        return cls.at(present, [np.moveaxis(data, 3, -2)[present].astype(np.complex64, copy=False)])

    @classmethod
    def at(cls, present: Array, blocks: Sequence[Array]) -> "PackedLines":
        """For `blocks` that hold a line for each of the `present` places, in their order."""
        return cls(blocks, np.where(present, present.cumsum().reshape(present.shape) - 1, -1))

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.compact()
        return PackedLines, (own.blocks, own.numbers)

    @property
    def shape(self) -> Shape:
        _, coils, samples = self.blocks[0].shape
        return *self.numbers.shape[:3], coils, *self.numbers.shape[3:], samples

    @property
    def present(self) -> Array:
        return self.numbers >= 0

    @property
    def nbytes(self) -> int:
        return int(self.present.sum()) * math.prod(self.blocks[0].shape[1:]) * self.blocks[0].itemsize

    @functools.cached_property
    def acquired(self) -> Array:
        """The places whose line is not zero. One coil and one column tell, at a fraction of the cost of all."""
        middle = self.shape[-1] // 2
        held = [block[:, 0].any(axis=1) | block[:, :, middle].any(axis=1) for block in self.blocks]
        return np.asarray(np.concatenate([*held, [False]])[self.numbers])

    @functools.cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *map(len, self.blocks)])

    def pieces(self, numbers: Array) -> Iterator[tuple[slice, Array]]:
        """These lines as (line, coil, kx), in pieces that are views where possible, each with its part of `numbers`."""
        owners = np.searchsorted(self._starts, numbers, side="right") - 1
        rows = numbers - self._starts[owners]
        for start, stop in itertools.pairwise(np.flatnonzero(np.diff(owners, prepend=-1, append=-1)).tolist()):
            own = rows[start:stop]
            adjacent = len(own) == 1 or (np.diff(own) == 1).all()
            yield slice(start, stop), self.blocks[owners[start]][slice(own[0], own[-1] + 1) if adjacent else own]

    def take(self, numbers: Array) -> Array:
        """These lines as (line, coil, kx). It may be a view."""
        parts = [lines for _, lines in self.pieces(numbers)] or [self.blocks[0][:0]]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def part(self, places: tuple[slice, ...], columns: slice = slice(None)) -> "PackedLines":
        """A view. `places` index (slice, S, N, kz, ky)."""
        return PackedLines([block[..., columns] for block in self.blocks], self.numbers[places])

    def compact(self) -> "PackedLines":
        """With copies of its own lines, so that it keeps no others in memory."""
        lines = self.take(self.numbers[self.present])
        return self.at(self.present, [lines if lines.flags.owndata else lines.copy()])

    def frame(self, index: tuple[int, ...]) -> Array:
        """The zero-filled (coil, kz, ky, kx) at this (slice, S, N)."""
        return self._write(index, np.zeros(self.shape[3:], np.complex64))

    def dense(self) -> Array:
        data = np.zeros(self.shape, np.complex64)
        for index in np.ndindex(data.shape[:3]):
            self._write(index, data[index])
        return data

    def _write(self, index: tuple[int, ...], frame: Array) -> Array:
        for plane, numbers in zip(frame.transpose(1, 2, 0, 3), self.numbers[index], strict=True):
            plane[numbers >= 0] = self.take(numbers[numbers >= 0])
        return frame
