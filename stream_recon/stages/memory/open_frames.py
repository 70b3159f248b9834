"""Counting, from the readouts' headers alone, how many frames a pipeline holds at once."""

from dataclasses import dataclass

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.records import Flag, has_flag
from stream_recon.stages.memory.footprint import LOOPS


@dataclass
class _Frame:
    ordinal: int
    lines: int = 0


class OpenFrames:
    """For one encoding. `until` is as in Holding, and `lines` is what completes a frame.

    A frame is known to be still open only when another of its lines comes, and then all frames begun since are taken
    to be open too. So a header that misleads cannot make a long scan of one frame after another look large.
    """

    def __init__(self, until: tuple[str, ...] | None, lines: int) -> None:
        self.most = 1
        self._trigger = None if until is None else [LOOPS.index(loop) for loop in until]
        self._lines = lines
        self._frames: dict[tuple[int, ...], _Frame] = {}
        self._begun = 0
        self._group: list[int] = []
        self._kept = 0

    def add(self, headers: Array) -> None:
        headers = headers[~has_flag(headers, Flag.NOT_KSPACE | Flag.CALIBRATION_ONLY)]
        keys = np.column_stack([headers["idx"][loop] for loop in LOOPS])
        names, first, owners, counts = np.unique(keys, True, True, True, axis=0)
        last = np.zeros(len(names), np.intp)
        np.maximum.at(last, owners.ravel(), np.arange(len(keys)))
        frames = [tuple(name) for name in names.tolist()]
        begun_before, beginnings = self._begun, []
        for index in np.argsort(first).tolist():
            if frames[index] not in self._frames:
                self._begin(frames[index])
                beginnings.append(first[index])
        begun_by_last = begun_before + np.searchsorted(beginnings, last, "right")
        for name, count, begun in zip(frames, counts.tolist(), begun_by_last.tolist(), strict=True):
            frame = self._frames[name]
            # Lines beyond a whole frame are another acquisition under the same counters.
            if frame.lines < self._lines:
                self.most = max(self.most, begun - frame.ordinal)
            frame.lines += count

    def _begin(self, name: tuple[int, ...]) -> None:
        self._frames[name] = _Frame(self._begun)
        self._begun += 1
        if self._trigger is not None:
            group = [name[loop] for loop in self._trigger]
            # Another value of the trigger releases what was kept.
            self._group, self._kept = group, 1 + self._kept * (group == self._group)
            self.most = max(self.most, self._kept)
