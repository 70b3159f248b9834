"""Sending complete frames on, each as soon as it has a reference."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from stream_recon.model.messages import KSpace, Message
from stream_recon.model.records import Counters
from stream_recon.stages.batches import WarnOnce
from stream_recon.stages.buffering.completion import Completion, is_short
from stream_recon.stages.buffering.frame import Frame
from stream_recon.stages.buffering.ledger import WAIT_ADVICE, Ledger
from stream_recon.stages.buffering.references import Place, References
from stream_recon.stages.buffering.survey import Grids
from stream_recon.stages.recognition import require_no_ghost


@dataclass
class OpenFrame:
    frame: Frame
    completion: Completion
    repeats_a_sent_frame: bool
    announced: bool = False
    # Set while the frame is complete but has no reference yet.
    waiting: KSpace | None = None
    reopened: bool = False
    # Another frame began after its last line, so the end of the scan is not what stopped it.
    outlived: bool = False


@dataclass
class Dispatcher:
    """Holds the `open` frames, and forgets each as it leaves."""

    grids: Grids
    references: References
    max_waiting: int
    reference_in_image: bool
    allow_ghosts: bool
    warn: WarnOnce
    open: dict[Counters, OpenFrame] = field(default_factory=dict)
    sent: Ledger = field(default_factory=Ledger)
    usual_acceleration: dict[int, int] = field(default_factory=dict)

    def frames(self, encoding: int) -> list[Frame]:
        return [entry.frame for counters, entry in self.open.items() if counters.encoding == encoding]

    def survey(self, encoding: int) -> Iterator[Message]:
        for reason in self.grids.settle(encoding, self.frames(encoding)):
            yield from self.warn(reason)

    def complete(self, entry: OpenFrame) -> Iterator[Message]:
        frame, place = entry.frame, entry.frame.counters.place
        assert frame.image
        yield from self.survey(place[0])
        self._adopt_prescans(place)
        kspace, flipped = frame.to_kspace(self.reference_in_image), frame.image.flipped
        if flipped.any() and not flipped[frame.hits > 0].all():
            if not self.allow_ghosts:
                require_no_ghost(kspace.data, flipped)
            yield from self.warn("the lines of one image alternate in direction, as in EPI; they were only flipped")
        if is_short(frame.sampling, frame.grid.limits):
            problem = "the lines do not reach the header's limits, so the image has less resolution than stated"
            kspace = replace(kspace, meta={"Warnings": [problem]})
            yield from self.warn(problem)
        if len(frame.seen) < frame.grid.averages:
            yield from self.warn(f"the header announces {frame.grid.averages} averages, but fewer came")
        if entry.repeats_a_sent_frame:
            yield from self.warn(f"a frame came twice and gives two images; to average them, {WAIT_ADVICE}")
        entry.waiting = self.references.learn_from(frame, kspace)
        yield from self.release(place)

    def release(self, place: Place, last_chance: bool = False) -> Iterator[Message]:
        waiting = [counters for counters, entry in self.open.items() if counters.place == place and entry.waiting]
        if len(waiting) > self.max_waiting:
            last_chance = True
            yield from self.warn(f"{len(waiting)} frames came without a reference; buffer.max_waiting sets the limit")
        if last_chance:
            self._adopt_prescans(place)
        for counters in waiting:
            entry = self.open[counters]
            if entry.waiting and (kspace := self.references.supply(entry.frame, entry.waiting, last_chance)):
                del self.open[counters]
                self.sent.record(kspace)
                if kspace.sampling.lattice and not is_short(kspace.sampling, entry.frame.grid.limits):
                    self.usual_acceleration[place[0]] = kspace.sampling.lattice.acceleration
                yield kspace

    def _adopt_prescans(self, place: Place) -> None:
        """Take over frames that are only a reference: this slice's, in any encoding with the same field of view."""
        wanted = self.grids[place[0]].encoding
        for counters, entry in list(self.open.items()):
            other = entry.frame.grid.encoding
            same_view = (other.encoded.fov_mm[:2], other.recon.fov_mm[2]) == (
                wanted.encoded.fov_mm[:2],
                wanted.recon.fov_mm[2],
            )
            if not entry.frame.image and counters.slice == place[1] and same_view:
                self.references.adopt(entry.frame, place)
                if counters.encoding == place[0]:
                    del self.open[counters]
