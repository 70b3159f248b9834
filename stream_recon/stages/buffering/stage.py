"""The buffer stage: readouts in, references and frames of k-space out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.errors import DataError
from stream_recon.model.messages import KSpace, Message, Readouts, Reference, Text
from stream_recon.model.records import Counters
from stream_recon.stages.batches import WarnOnce
from stream_recon.stages.buffering.completion import MIN_EXTENT, Completion, extent, is_short, reference_has_ended
from stream_recon.stages.buffering.frame import Frame
from stream_recon.stages.buffering.ledger import WAIT_ADVICE, Ledger
from stream_recon.stages.buffering.lines import ArrivalOrder, Line, lines_of
from stream_recon.stages.buffering.references import Place, References
from stream_recon.stages.buffering.survey import Grids
from stream_recon.stages.recognition import require_no_ghost


@dataclass
class _OpenFrame:
    frame: Frame
    completion: Completion
    repeats_a_sent_frame: bool
    announced: bool = False
    # Set while the frame is complete but has no reference yet.
    waiting: KSpace | None = None
    reopened: bool = False
    # Another frame began after its last line, so the end of the scan is not what stopped it.
    outlived: bool = False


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
        self._open: dict[Counters, _OpenFrame] = {}
        self._sent = Ledger()
        self._reference_arriving: dict[Place, _OpenFrame] = {}
        self._references = References(self.recalibrate, self.interleaved_lines, self.refresh)
        self._usual_acceleration: dict[int, int] = {}
        self._references_trail = False
        self._arrival = ArrivalOrder(context.header)
        self._warn = WarnOnce()

    def process(self, message: Readouts) -> Iterator[Message]:
        for counters, line in lines_of(message):
            encoding, grid = counters.encoding, self._grids[counters.encoding]
            if self.number_lines:
                counters, line = self._arrival.number(counters, line, grid.shape[0])
            if line.imaging and not grid.holds(row := grid.row(*line.row)):
                for reason in self._grids.make_room(encoding, self._frames(encoding), row):
                    yield from self._warn(reason)
            line = line._replace(row=self._grids[encoding].row(*line.row))
            if counters not in self._open:
                if self._sent.is_too_late(counters, line, self._grids[counters.encoding]):
                    yield from self._warn(
                        f"lines came after their image had been sent, and were not used; {WAIT_ADVICE}"
                    )
                    continue
                yield from self._begin(counters)
            entry = self._open[counters]
            entry.frame.add(line)
            yield from self._announce_reference(entry, line)
            entry.outlived = False
            if entry.waiting:
                entry.waiting, entry.reopened, self._references_trail = None, True, True
            if not self.wait_for_close and entry.completion.after_line() and self._nothing_trails(entry, line):
                yield from self._complete(entry)

    def finish(self) -> Iterator[Message]:
        failures: list[str] = []
        for encoding in self._grids.known:
            yield from self._survey(encoding)
        unfinished = [entry for entry in self._open.values() if entry.frame.has_image and not entry.waiting]
        intended = {entry.frame.sampling.mask.tobytes() for entry in unfinished if entry.outlived}
        for entry in sorted(unfinished, key=lambda entry: is_short(entry.frame.sampling, entry.frame.grid.limits)):
            if entry.repeats_a_sent_frame and not entry.completion.covered:
                del self._open[entry.frame.counters]
                yield from self._warn(f"some lines were acquired again after their image had been sent; {WAIT_ADVICE}")
            elif self.incomplete != "keep" and (problem := self._cut_short(entry, intended)):
                del self._open[entry.frame.counters]
                failures.append(problem)
            else:
                yield from self._complete(entry)
        for place in dict.fromkeys(counters.place for counters, entry in self._open.items() if entry.waiting):
            yield from self._release(place, last_chance=True)
        if failures and self.incomplete == "error":
            raise DataError(f"{failures[0]}. Set buffer.incomplete=skip to leave such frames out, or keep to zero-fill")
        yield from (Text(f"{problem}; it was left out", "WARNING") for problem in failures)
        yield from (Text(shortfall, "WARNING") for shortfall in self._sent.shortfalls(self._grids.known))

    def _nothing_trails(self, entry: _OpenFrame, line: Line) -> bool:
        """Once reference lines have come after a frame's last lattice line, counting cannot tell the end."""
        if line.calibrating:
            return not entry.reopened or reference_has_ended(entry.frame)
        awaited = self._references_trail and not entry.frame.flagged
        return line.marks_end or not (entry.reopened or awaited)

    def _frames(self, encoding: int) -> list[Frame]:
        return [entry.frame for counters, entry in self._open.items() if counters.encoding == encoding]

    def _survey(self, encoding: int) -> Iterator[Message]:
        for reason in self._grids.settle(encoding, self._frames(encoding)):
            yield from self._warn(reason)

    def _begin(self, counters: Counters) -> Iterator[Message]:
        for entry in list(self._open.values()):
            entry.outlived = True
            if self.wait_for_close or entry.waiting or entry.frame.counters not in self._open:
                continue
            if entry.completion.left_behind_by(counters, self._usual_acceleration.get(entry.frame.counters.encoding)):
                yield from self._complete(entry)
        frame = Frame(counters, self._grids[counters.encoding])
        self._open[counters] = _OpenFrame(frame, Completion(frame), counters in self._sent)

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
        yield from self._survey(place[0])
        self._adopt_prescans(place)
        if self._reference_arriving.get(place) is entry:
            del self._reference_arriving[place]
        kspace = frame.to_kspace(self.reference_in_image)
        if frame.flipped.any() and not frame.flipped[frame.hits > 0].all():
            if not self.allow_ghosts:
                require_no_ghost(kspace.data, frame.flipped)
            yield from self._warn("the lines of one image alternate in direction, as in EPI; they were only flipped")
        if is_short(frame.sampling, frame.grid.limits):
            problem = "the lines do not reach the header's limits, so the image has less resolution than stated"
            kspace = replace(kspace, meta={"Warnings": [problem]})
            yield from self._warn(problem)
        if len(frame.seen) < frame.grid.averages:
            yield from self._warn(f"the header announces {frame.grid.averages} averages, but fewer came")
        if entry.repeats_a_sent_frame:
            yield from self._warn(f"a frame came twice and gives two images; to average them, {WAIT_ADVICE}")
        entry.waiting = self._references.learn_from(frame, kspace)
        yield from self._release(place)

    def _adopt_prescans(self, place: Place) -> None:
        """Take over frames that are only a reference: this slice's, in any encoding with the same field of view."""
        wanted = self._grids[place[0]].encoding
        for counters, entry in list(self._open.items()):
            other = entry.frame.grid.encoding
            same_view = (other.encoded.fov_mm[:2], other.recon.fov_mm[2]) == (
                wanted.encoded.fov_mm[:2],
                wanted.recon.fov_mm[2],
            )
            if not entry.frame.has_image and counters.slice == place[1] and same_view:
                self._references.adopt(entry.frame, place)
                if counters.encoding == place[0]:
                    del self._open[counters]

    def _release(self, place: Place, last_chance: bool = False) -> Iterator[Message]:
        waiting = [entry for counters, entry in self._open.items() if counters.place == place and entry.waiting]
        if len(waiting) > self.max_waiting:
            last_chance = True
            yield from self._warn(f"{len(waiting)} frames came without a reference; buffer.max_waiting sets the limit")
        if last_chance:
            self._adopt_prescans(place)
        for entry in waiting:
            if entry.waiting and (kspace := self._references.supply(entry.frame, entry.waiting, last_chance)):
                del self._open[kspace.counters]
                self._sent.record(kspace)
                if kspace.sampling.lattice and not is_short(kspace.sampling, entry.frame.grid.limits):
                    self._usual_acceleration[place[0]] = kspace.sampling.lattice.acceleration
                yield kspace

    def _cut_short(self, entry: _OpenFrame, intended_masks: set[bytes]) -> str:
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
        return problem if entry.completion.cut_short(self._usual_acceleration.get(frame.counters.encoding)) else ""
