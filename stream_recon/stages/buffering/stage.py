"""The buffer stage: readouts in, references and frames of k-space out."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.graph.node import Brisk
from stream_recon.model.errors import DataError
from stream_recon.model.messages import KSpace, Message, Readouts, Reference, Text
from stream_recon.model.records import Counters
from stream_recon.stages.batches import WarnOnce
from stream_recon.stages.buffering.completion import MIN_EXTENT, Completion, extent, is_short, reference_has_ended
from stream_recon.stages.buffering.dispatch import Dispatcher, OpenFrame
from stream_recon.stages.buffering.frame import Frame
from stream_recon.stages.buffering.ledger import WAIT_ADVICE
from stream_recon.stages.buffering.lines import ArrivalOrder, Kind, Lines, runs_of
from stream_recon.stages.buffering.references import Place, References
from stream_recon.stages.buffering.survey import Grids

# Looking further ahead would make a huge batch of repeated lines take quadratic time.
_MOST_AT_ONCE = 256


class Buffer(Stage, Brisk):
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
    reference_in_image: bool = Field(
        True, description="Put embedded calibration-only lines into the image too, which lowers its noise."
    )
    check_centre: bool = Field(True, description="Correct a centre line or partition that the signal contradicts.")
    allow_ghosts: bool = Field(False, description="Accept lines of alternating direction that do not fit together.")
    number_lines: bool = Field(
        False, description="For fully sampled scans without counters: number the lines in the order of arrival."
    )

    def start(self, context: Context) -> None:
        self._grids = Grids(context.header, self.check_centre)
        self._references = References(self.recalibrate, self.interleaved_lines, self.refresh)
        self._warn = WarnOnce()
        self._dispatcher = Dispatcher(
            self._grids, self._references, self.max_waiting, self.reference_in_image, self.allow_ghosts, self._warn
        )
        self._open = self._dispatcher.open
        self._reference_arriving: dict[Place, OpenFrame] = {}
        self._references_trail = False
        self._arrival = ArrivalOrder(context.header)

    def process(self, message: Readouts) -> Iterator[Message]:
        for counters, run in runs_of(self._arrival.number(message) if self.number_lines else message):
            taken = 0
            while taken < run.size:
                count = self._uneventful(counters, run.part(slice(taken, taken + _MOST_AT_ONCE))) if taken else 1
                yield from self._take(counters, run if count == run.size else run.part(slice(taken, taken + count)))
                taken += count

    def finish(self) -> Iterator[Message]:
        failures: list[str] = []
        for encoding in self._grids.known:
            yield from self._dispatcher.survey(encoding)
        unfinished = [entry for entry in self._open.values() if entry.frame.image and not entry.waiting]
        intended = {entry.frame.sampling.mask.tobytes() for entry in unfinished if entry.outlived}
        unfinished.sort(key=lambda entry: is_short(entry.frame.sampling, entry.frame.grid.limits))
        while unfinished:
            entry = unfinished.pop(0)
            if entry.repeats_a_sent_frame and not entry.completion.covered:
                del self._open[entry.frame.counters]
                yield from self._warn(f"some lines were acquired again after their image had been sent; {WAIT_ADVICE}")
            elif self.incomplete != "keep" and (problem := self._cut_short(entry, intended)):
                del self._open[entry.frame.counters]
                failures.append(problem)
            else:
                yield from self._complete(entry)
        for place in dict.fromkeys(counters.place for counters, entry in self._open.items() if entry.waiting):
            yield from self._dispatcher.release(place, last_chance=True)
        if failures and self.incomplete == "error":
            raise DataError(f"{failures[0]}. Set buffer.incomplete=skip to leave such frames out, or keep to zero-fill")
        yield from (Text(f"{problem}; it was left out", "WARNING") for problem in failures)
        yield from (Text(shortfall, "WARNING") for shortfall in self._dispatcher.sent.shortfalls(self._grids.known))

    def _uneventful(self, counters: Counters, rest: Lines) -> int:
        """How much of the rest of a run can be taken at once, since no decision can change before its last line."""
        entry = self._open.get(counters)
        if entry is None or entry.waiting or rest.kind.marks_end or rest.size == 1:
            return 1
        frame = entry.frame
        count = frame.can_add_at_once(rest.moved(*frame.grid.row(0, 0)))
        if rest.kind.calibrating and frame.grid.reference_lines is not None:
            count = min(count, frame.grid.reference_lines - len(frame.flagged))
        return max(count if self.wait_for_close else entry.completion.cannot_end_within(count), 1)

    def _take(self, counters: Counters, lines: Lines) -> Iterator[Message]:
        encoding, grid = counters.encoding, self._grids[counters.encoding]
        if lines.kind.imaging and not grid.holds(row := grid.row(*lines.row(0))):
            for reason in self._grids.make_room(encoding, self._dispatcher.frames(encoding), row):
                yield from self._warn(reason)
        if counters not in self._open:
            grid = self._grids[encoding]
            if self._dispatcher.sent.is_too_late(counters, lines.kind, grid.row(*lines.row(0)), grid):
                yield from self._warn(f"lines came after their image had been sent, and were not used; {WAIT_ADVICE}")
                return
            yield from self._begin(counters)
        entry = self._open[counters]
        entry.frame.add(lines.moved(*entry.frame.grid.row(0, 0)))
        if reference := self._announcement(entry, lines.kind):
            yield reference
        entry.outlived = False
        if entry.waiting:
            entry.waiting, entry.reopened, self._references_trail = None, True, True
        if not self.wait_for_close and entry.completion.after(lines.size) and self._nothing_trails(entry, lines.kind):
            yield from self._complete(entry)

    def _nothing_trails(self, entry: OpenFrame, last: Kind) -> bool:
        """Once reference lines have come after a frame's last lattice line, counting cannot tell the end."""
        if last.calibrating:
            return not entry.reopened or reference_has_ended(entry.frame)
        awaited = self._references_trail and not entry.frame.flagged
        return last.marks_end or not (entry.reopened or awaited)

    def _begin(self, counters: Counters) -> Iterator[Message]:
        for earlier in list(self._open):
            if (entry := self._open.get(earlier)) is None:
                continue
            entry.outlived = True
            if self.wait_for_close or entry.waiting:
                continue
            if entry.completion.left_behind_by(counters, self._dispatcher.usual_acceleration.get(earlier.encoding)):
                yield from self._complete(entry)
        frame = Frame(counters, self._grids[counters.encoding])
        self._open[counters] = OpenFrame(frame, Completion(frame), counters in self._dispatcher.sent)

    def _announcement(self, entry: OpenFrame, last: Kind) -> Reference | None:
        """Flagged lines are probably over when the slice's next line is an ordinary one."""
        place = entry.frame.counters.place
        if last.calibrating:
            self._reference_arriving[place] = entry
            if not reference_has_ended(entry.frame):
                return None
        holder = self._reference_arriving.pop(place, None)
        if holder and not holder.announced and (reference := self._references.announcement(holder.frame)):
            holder.announced = True
            return reference
        return None

    def _complete(self, entry: OpenFrame) -> Iterator[Message]:
        if self._reference_arriving.get(place := entry.frame.counters.place) is entry:
            del self._reference_arriving[place]
        return self._dispatcher.complete(entry)

    def _cut_short(self, entry: OpenFrame, intended_masks: set[bytes]) -> str:
        frame, sampling = entry.frame, entry.frame.sampling
        problem = f"{frame.counters} is incomplete: the scan ended after {sampling.mask.sum()} of its lines"
        if sampling.mask.sum() == 1 and frame.line_count >= frame.grid.shape[1]:
            raise DataError(
                f"all {frame.line_count} readouts of {frame.counters} have the same line counter, as from Pulseq "
                "without labels. Set buffer.number_lines=true to number them in the order of arrival"
            )
        share = extent(sampling, frame.grid.limits)
        if not share:
            return f"{problem}, without the centre of k-space"
        if frame.last.marks_end or (share >= MIN_EXTENT and sampling.mask.tobytes() in intended_masks):
            return ""
        usual_acceleration = self._dispatcher.usual_acceleration.get(frame.counters.encoding)
        return problem if entry.completion.cut_short(usual_acceleration) else ""
