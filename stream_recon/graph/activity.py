"""Which stages of a run are at work, and whether the run is getting anywhere."""

import threading
from collections.abc import Sequence

# Any further stages share the last counter, and go unnamed.
_COUNTERS = 1024
BOARD_BYTES = 4 * _COUNTERS


class Activity:
    """`board` counts each stage's calls under way. In shared memory, it can still be read after a crash.

    `steps` changes whenever such a call ends or passes a checkpoint.
    """

    def __init__(self, board: memoryview | None = None) -> None:
        self.board = board or memoryview(bytearray(BOARD_BYTES))
        self.steps = 0
        self.calls = 0
        self._counters = self.board.cast("i")
        self._lock = threading.Lock()

    def count(self, stage: int, change: int) -> None:
        with self._lock:
            self._counters[min(stage, _COUNTERS - 1)] += change
            self.calls += change
            self.steps += 1


class AtWork:
    """A context for a stage's own code. Any number of threads may be in it."""

    def __init__(self, activity: Activity, stage: int) -> None:
        self._activity, self._stage = activity, stage

    def __enter__(self) -> None:
        self._activity.count(self._stage, 1)

    def __exit__(self, *exception: object) -> None:
        self._activity.count(self._stage, -1)


def stages_at_work(board: bytes, names: Sequence[str]) -> list[str]:
    return [name for name, calls in zip(names, memoryview(board).cast("i")[:-1], strict=False) if calls]
