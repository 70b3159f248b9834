"""The buffer stage: readouts in, references and frames of k-space out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import KSpace, Message, Readouts, Reference, Text
from stream_recon.model.records import Counters, Flag, has_flag
from stream_recon.stages.batches import WarnOnce
from stream_recon.stages.buffering.completion import MIN_EXTENT, Completion, extent, is_short, reference_has_ended
from stream_recon.stages.buffering.frame import Frame, Line
from stream_recon.stages.buffering.grid import Grid
from stream_recon.stages.buffering.references import Place, References
from stream_recon.stages.readout import require_cartesian

_WAIT_ADVICE = "set buffer.wait_for_close=true to keep every frame open until the scan ends"


@dataclass
class _OpenFrame:
    frame: Frame
    completion: Completion
    repeats_a_sent_frame: bool
    announced: bool = False
    # Set while the frame is complete but has no reference yet.
    waiting: KSpace | None = None
    reopened: bool = False


class Buffer(Stage):
    """Sort readouts into frames of k-space, and give each frame its reference (ACS).

    There is a frame for each slice, contrast, phase, repetition and set; averages and segments are merged. It is
    sent on as soon as it is complete. References may be embedded, separate or time-interleaved (TGRAPPA).
    """

    name = "buffer"
    takes = (Readouts,)
    makes = (KSpace, Reference)

    recalibrate: bool = Field(
        True, description="Use a frame's own reference lines if it has any. If false, a slice keeps its first."
    )
    interleaved_lines: int | None = Field(
        None, ge=4, description="Size of a time-interleaved reference. By default 48 lines, or 24 x 24 in 3D."
    )
    refresh: int = Field(
        0,
        ge=0,
        description="Build a time-interleaved reference anew from every so many frames. "
        "0: from all frames so far, each time that their number has doubled.",
    )
    max_waiting: int = Field(64, ge=1, description="Give up once this many frames of a slice wait for a reference.")
    incomplete: Literal["error", "skip", "keep"] = Field(
        "error", description="What to do with a frame that the end of the scan cut short."
    )
    wait_for_close: bool = Field(False, description="Send nothing before the scan ends, for headers that mislead.")

    def start(self, context: Context) -> None:
        self._header = context.header
        self._grids: dict[int, Grid] = {}
        self._open: dict[Counters, _OpenFrame] = {}
        self._sent_regions: dict[Counters, Array] = {}
        self._reference_arriving: dict[Place, _OpenFrame] = {}
        self._references = References(self.recalibrate, self.interleaved_lines, self.refresh)
        self._encodings_seen_whole: set[int] = set()
        self._warn = WarnOnce()

    def process(self, message: Readouts) -> Iterator[Message]:
        for counters, line in self._lines(message):
            if counters not in self._open:
                if not self._may_begin(counters, line):
                    yield from self._warn(
                        f"lines came after their image had been sent, and were not used; {_WAIT_ADVICE}"
                    )
                    continue
                yield from self._begin(counters)
            entry = self._open[counters]
            entry.frame.add(line)
            yield from self._announce_reference(entry, line)
            if entry.waiting:
                entry.waiting, entry.reopened = None, True
            # More lines for a frame that looked complete can only be its reference, and counting cannot tell its end.
            trusted = not entry.reopened or line.marks_end or (line.calibrating and reference_has_ended(entry.frame))
            if not self.wait_for_close and entry.completion.after_line() and trusted:
                yield from self._complete(entry)

    def finish(self) -> Iterator[Message]:
        failures: list[str] = []
        unfinished = [entry for entry in self._open.values() if entry.frame.has_image and not entry.waiting]
        for entry in sorted(unfinished, key=lambda entry: is_short(entry.frame.sampling, entry.frame.grid.limits)):
            if entry.repeats_a_sent_frame and not entry.completion.covered:
                del self._open[entry.frame.counters]
                yield from self._warn(f"some lines were acquired again after their image had been sent; {_WAIT_ADVICE}")
            elif self.incomplete != "keep" and (problem := self._cut_short(entry.frame)):
                del self._open[entry.frame.counters]
                failures.append(problem)
            else:
                yield from self._complete(entry)
        for place in dict.fromkeys(counters.place for counters in self._open):
            yield from self._release(place, last_chance=True)
        if failures and self.incomplete == "error":
            raise DataError(f"{failures[0]}. Set buffer.incomplete=skip to leave such frames out, or keep to zero-fill")
        yield from (Text(f"{problem}; it was left out", "WARNING") for problem in failures)
        yield from self._report_absent_slices()

    def _lines(self, readouts: Readouts) -> Iterator[tuple[Counters, Line]]:
        headers, index = readouts.headers, readouts.headers["idx"]
        keys = zip(
            headers["encoding_space_ref"].tolist(), *(index[n].tolist() for n in Counters._fields[1:]), strict=True
        )
        rows = zip(index["kspace_encode_step_2"].tolist(), index["kspace_encode_step_1"].tolist(), strict=True)
        properties = zip(
            index["average"].tolist(),
            (~has_flag(headers, Flag.CALIBRATION_ONLY) | has_flag(headers, Flag.CALIBRATION_AND_IMAGING)).tolist(),
            has_flag(headers, Flag.CALIBRATION).tolist(),
            has_flag(headers, Flag.ANY_END).tolist(),
            headers["discard_pre"].tolist(),
            (readouts.data.shape[-1] - headers["discard_post"].astype(int)).tolist(),
            readouts.data,
            headers,
            [readouts.noise] * len(readouts),
            strict=True,
        )
        skipped = has_flag(headers, Flag.NOT_KSPACE).tolist()
        for skip, key, row, values in zip(skipped, keys, rows, properties, strict=True):
            if not skip:
                yield Counters(*key), Line(self._grid(key[0]).row(*row), *values)

    def _grid(self, encoding: int) -> Grid:
        if encoding not in self._grids:
            require_cartesian(self._header.encoding(encoding))
            self._grids[encoding] = Grid(self._header, encoding)
        return self._grids[encoding]

    def _may_begin(self, counters: Counters, line: Line) -> bool:
        """After a frame was sent, a repeat of its lines starts it anew; a line that its image lacks is an error."""
        if counters not in self._sent_regions or not line.imaging:
            return True
        grid = self._grid(counters.encoding)
        if not grid.holds(line.row):
            raise grid.outside(line.row)
        acquired, region = np.unpackbits(self._sent_regions[counters], count=2 * grid.limits.size).reshape(
            2, *grid.shape
        )
        if not region[line.row]:
            raise DataError(
                f"{counters}: the image was sent when header and flags called it complete, but it lacks lines "
                f"that came later; {_WAIT_ADVICE}"
            )
        return bool(acquired[line.row]) or line.average > 0

    def _begin(self, counters: Counters) -> Iterator[Message]:
        for entry in [] if self.wait_for_close else list(self._open.values()):
            if not entry.waiting and entry.frame.counters in self._open and entry.completion.left_behind_by(counters):
                yield from self._complete(entry)
        frame = Frame(counters, self._grid(counters.encoding))
        self._open[counters] = _OpenFrame(frame, Completion(frame), counters in self._sent_regions)

    def _announce_reference(self, entry: _OpenFrame, line: Line) -> Iterator[Message]:
        """Flagged lines are probably over when the slice's next line is an ordinary one."""
        place = entry.frame.counters.place
        if line.calibrating:
            self._reference_arriving[place] = entry
            if not reference_has_ended(entry.frame):
                return
        holder = self._reference_arriving.pop(place, None)
        if holder and not holder.announced and (reference := self._references.announcement(holder.frame)):
            holder.announced = True
            yield reference

    def _complete(self, entry: _OpenFrame) -> Iterator[Message]:
        frame, place = entry.frame, entry.frame.counters.place
        for other in [other for key, other in self._open.items() if key.place == place and not other.frame.has_image]:
            self._references.adopt(other.frame)
            del self._open[other.frame.counters]
        if self._reference_arriving.get(place) is entry:
            del self._reference_arriving[place]
        kspace = frame.to_kspace()
        if is_short(frame.sampling, frame.grid.limits):
            problem = "the lines do not reach the header's limits, so the image has less resolution than stated"
            kspace = replace(kspace, meta={"Warnings": [problem]})
            yield from self._warn(problem)
        else:
            self._encodings_seen_whole.add(frame.counters.encoding)
        if entry.repeats_a_sent_frame:
            yield from self._warn(f"a frame came twice and gives two images; to average them, {_WAIT_ADVICE}")
        entry.waiting = self._references.learn_from(frame, kspace)
        yield from self._release(place)

    def _release(self, place: Place, last_chance: bool = False) -> Iterator[Message]:
        waiting = [entry.waiting for key, entry in self._open.items() if key.place == place and entry.waiting]
        if last_chance or len(waiting) > self.max_waiting:
            last_chance = True
            for entry in [entry for key, entry in self._open.items() if key.place == place]:
                if not entry.frame.has_image:
                    self._references.adopt(entry.frame)
        for candidate in waiting:
            if kspace := self._references.supply(candidate, last_chance):
                del self._open[kspace.counters]
                self._sent_regions[kspace.counters] = np.packbits([kspace.mask, kspace.sampling.region])
                yield kspace

    def _cut_short(self, frame: Frame) -> str:
        """Short of the limits is also what partial Fourier looks like under a careless header."""
        sampling, limits = frame.sampling, frame.grid.limits
        share = extent(sampling, limits)
        others_are_longer = frame.counters.encoding in self._encodings_seen_whole
        implausible = share == 0 or (share < MIN_EXTENT and not frame.last.marks_end)
        if is_short(sampling, limits) and (implausible or (others_are_longer and not frame.last.marks_end)):
            missed = " and without the centre of k-space" if share == 0 else ""
            return f"{frame.counters} is incomplete: the scan ended after {sampling.mask.sum()} of its lines{missed}"
        return ""

    def _report_absent_slices(self) -> Iterator[Message]:
        for index, grid in self._grids.items():
            sent = {counters.slice for counters in self._sent_regions if counters.encoding == index}
            if (limit := grid.encoding.limits.get("slice")) and 0 < len(sent) < limit.count:
                yield Text(f"the header announces {limit.count} slices, but only {len(sent)} came", "WARNING")
