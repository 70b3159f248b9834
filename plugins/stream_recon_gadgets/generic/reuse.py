"""Calibrating only once for a reference that comes again."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from stream_recon import PackedLines

_T = TypeVar("_T")


class Calibrations:
    """Keeps what was learned from a reference, for later buffers that bring none of their own."""

    def __init__(self, keep: bool) -> None:
        self._known: dict[Any, Any] | None = {} if keep else None

    def __reduce__(self) -> tuple[Any, ...]:
        """What another process learns does not come back."""
        return Calibrations, (False,)

    def get(self, key: Any, learn: Callable[[], _T]) -> _T:
        if self._known is None:
            return learn()
        if key not in self._known:
            self._known[key] = learn()
        return self._known[key]


def same_samples(one: PackedLines, other: PackedLines) -> bool:
    if one.shape != other.shape or not np.array_equal(one.acquired, other.acquired):
        return False
    numbers = one.numbers[one.acquired], other.numbers[one.acquired]
    # The first line nearly always tells.
    return all(np.array_equal(one.take(numbers[0][:end]), other.take(numbers[1][:end])) for end in (1, None))
