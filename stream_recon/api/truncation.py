"""Getting the complete frames out of an input that ends too soon.

A pipeline, here or on a server, flushes whatever it holds when the scan ends, and a failure would cost it the
frames under way. So the lines of a frame are held back until the buffer stage finds it complete. At the cut, the
incomplete ones are dropped and the scan ends as usual; the error is raised once the images are out.
"""

from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stream_recon.api.survey import SumCoils, frames_of, survey
from stream_recon.formats.inputs.recording import FileScan, TruncatedError
from stream_recon.model.errors import DataError, StreamReconError
from stream_recon.model.header import Limit, ScanHeader
from stream_recon.model.messages import KSpace, Message, Readouts, Scan
from stream_recon.model.records import Counters, Flag, has_flag
from stream_recon.model.roles import is_calibration_only
from stream_recon.stages.buffering.stage import Buffer
from stream_recon.stages.readout import PrepareReadouts


@dataclass
class _Frame:
    """`last` and `complete_to` number the scan's lines."""

    last: int = -1
    complete_to: int = -1
    marks_end: bool = False
    lines_by_average: Counter[int] = field(default_factory=Counter)


class _Line(NamedTuple):
    number: int
    frame: _Frame
    imaging: bool


class _Gate:
    def __init__(self, header: ScanHeader) -> None:
        self._header = header
        self._sorter = survey([SumCoils(), PrepareReadouts(), Buffer(incomplete="skip")], header)
        self._frames: dict[Counters, _Frame] = {}
        self._held: deque[tuple[Message, list[_Line | None]]] = deque()
        self._lines = 0
        self._complete_to = -1

    def add(self, message: Message) -> None:
        self._held.append((message, self._numbered(message) if isinstance(message, Readouts) else []))
        for output in self._sorter.push(message):
            if isinstance(output, KSpace):
                self._complete(self._frames[output.counters])

    def ready(self) -> Iterator[Message]:
        """What is held, in its order, up to the first line of an incomplete frame."""
        while self._held:
            message, lines = self._held[0]
            count = next((n for n, line in enumerate(lines) if not self._is_ready(line)), len(lines))
            if isinstance(message, Readouts) and count < len(lines):
                if count:
                    self._held[0] = message[count:], lines[count:]
                    yield message[:count]
                return
            yield self._held.popleft()[0]

    def everything(self) -> Iterator[Message]:
        while self._held:
            yield self._held.popleft()[0]

    def salvage(self) -> Iterator[Message]:
        """What is held, without the lines of incomplete frames."""
        with suppress(DataError):
            self._judge_open_frames()
        for message, lines in self._held:
            keep = np.array([self._is_ready(line) for line in lines], bool)
            if keep.all():
                yield message
            elif isinstance(message, Readouts) and keep.any():
                yield message[keep]

    def _judge_open_frames(self) -> None:
        usual = [frame.lines_by_average for frame in self._frames.values() if frame.complete_to >= 0]
        for output in self._sorter.finish():
            if isinstance(output, KSpace):
                # The buffer gives the last frame of a scan the benefit of the doubt. A cut one must prove itself.
                frame = self._frames[output.counters]
                averages = self._header.encoding(output.counters.encoding).limits.get("average", Limit()).count
                counts = list(frame.lines_by_average.values())
                ended = frame.marks_end and len(counts) >= averages and counts[-1] >= counts[0]
                if ended or frame.lines_by_average in usual:
                    self._complete(frame)

    def _numbered(self, readouts: Readouts) -> list[_Line | None]:
        headers = readouts.headers
        imaging = ~is_calibration_only(headers)
        facts = imaging, has_flag(headers, Flag.NOT_KSPACE), has_flag(headers, Flag.ANY_END), headers["idx"]["average"]
        lines: list[_Line | None] = []
        for counters, *fact in zip(frames_of(readouts), *(values.tolist() for values in facts), strict=True):
            is_imaging, other, marks_end, average = fact
            if other:
                lines.append(None)
                continue
            frame = self._frames.get(counters) or self._frames.setdefault(counters, _Frame())
            self._lines += 1
            frame.last, frame.marks_end = self._lines, marks_end
            frame.lines_by_average[average] += 1
            lines.append(_Line(self._lines, frame, is_imaging))
        return lines

    def _complete(self, frame: _Frame) -> None:
        frame.complete_to = frame.last
        self._complete_to = max(self._complete_to, frame.last)

    def _is_ready(self, line: _Line | None) -> bool:
        """Reference lines may have counters of their own, and then go with the frame that follows them."""
        return line is None or line.number <= (line.frame.complete_to if line.imaging else self._complete_to)


class Salvage:
    """`scan` has only complete frames, and ends as usual. Do all that is done with it inside `reporting()`."""

    def __init__(self, scan: FileScan) -> None:
        self.cut: TruncatedError | None = None
        self.scan: Scan = replace(scan, messages=self._gated(scan)) if scan.may_be_cut else scan

    @contextmanager
    def reporting(self) -> Iterator[None]:
        try:
            yield
        except StreamReconError as error:
            if self.cut:
                raise DataError(f"{self.cut}; {error}") from error
            raise
        if self.cut:
            raise self.cut

    def _gated(self, scan: Scan) -> Iterator[Message]:
        gate, messages = _Gate(scan.header), iter(scan.messages)
        try:
            for message in messages:
                try:
                    gate.add(message)
                except DataError:
                    # Not a scan that can be judged here. The pipeline may know better, and a cut is a plain failure.
                    break
                yield from gate.ready()
        except TruncatedError as cut:
            self.cut = cut
            yield from gate.salvage() if cut.lost_readouts else gate.everything()
        else:
            yield from gate.everything()
            yield from messages
