"""Reconstructing one client's stream, in a process of its own or on threads of the server's."""

import logging
import queue
import socket
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from stream_recon.formats.noise_store import NoiseStore
from stream_recon.formats.recording_notes import NoteTaker
from stream_recon.formats.wire import CLOSE, Control, Id, WireMessage, encode, name_of, text_message
from stream_recon.graph.activity import Activity
from stream_recon.graph.fallback import identity
from stream_recon.graph.plan import Plan
from stream_recon.graph.runner import Run
from stream_recon.model.compound import DependencyReply
from stream_recon.model.errors import (
    CancelledError,
    PipelineError,
    ProtocolError,
    StageError,
    StreamReconError,
    describe,
)
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Image, Measurement, Message, Readouts, Scan, Text, Waveform
from stream_recon.model.noise import NoiseLibrary
from stream_recon.server.feed import Feed
from stream_recon.server.logs import ScanLog
from stream_recon.server.opening import read_opening
from stream_recon.server.queries import respond
from stream_recon.server.reports import Assignment, Ended, Line, MemoryWanted, Note, Planned, Progress, Reply
from stream_recon.server.requests import Planner
from stream_recon.server.sockets import reader_of
from stream_recon.stages.memory import within_budget

_MOST_PULSE_SECONDS = 1.0
_PULSES_PER_STALL = 8


@dataclass(frozen=True)
class Facilities:
    """What a server's sessions have in common."""

    planner: Planner
    noise: NoiseStore
    budget_bytes: int
    idle_seconds: float
    stall_seconds: float
    records: bool
    executor: Executor | None = None


class Session:
    """Reads from `sources`, as a Feed does, and reports over `line`. It stops when the line is hung up."""

    def __init__(
        self, facilities: Facilities, line: Line, sources: list[socket.socket], board: memoryview | None = None
    ) -> None:
        self.activity = Activity(board)
        self._facilities = facilities
        self._line = line
        self._feed = Feed(sources, facilities.idle_seconds)
        self._reader = reader_of(self._feed.recv_into, facilities.idle_seconds)
        self._answers: queue.SimpleQueue[bool | StreamReconError] = queue.SimpleQueue()
        self._over = threading.Event()
        self._run: Run | None = None
        self._input_closed = False

    @staticmethod
    def notice(text: Text) -> Control | None:
        return text_message(Id.TEXT, f"{text.level:<8} {text.text}") if text.level != "DEBUG" else None

    def serve(self) -> None:
        with closing(self._line), closing(self._feed), suppress(CancelledError):
            if (assignment := self._line.receive()) is not None:
                self._assignment: Assignment = assignment
                self._log = ScanLog(assignment.name)
                for task in (self._listen, self._pulse):
                    threading.Thread(target=task, name=f"{assignment.name} line", daemon=True).start()
                ended = self._outcome()
                self._line.send(replace(ended, input_closed=self._input_closed, bytes_read=self._reader.bytes_read))

    def _outcome(self) -> Ended:
        try:
            self._reconstruct()
        except (Exception, SystemExit) as error:
            if not isinstance(error, StreamReconError):
                self._log.write(logging.ERROR, "an unexpected error", error)
            return Ended("failed", describe(error), isinstance(error, StageError))
        return Ended(
            stage_seconds={name: time.seconds for name, time in self._run.timings.items()} if self._run else {}
        )

    def _listen(self) -> None:
        with suppress(OSError, ValueError):  # closed by the thread that serves
            while (answer := self._line.receive()) is not None:
                self._answers.put(answer)
        self._over.set()
        self._answers.put(CancelledError("the scan has been ended"))
        if self._run:
            self._run.cancel()

    def _pulse(self) -> None:
        """Waiting for the scanner counts as progress, unless a stage should be getting on meanwhile."""
        activity, steps = self.activity, -1
        with suppress(CancelledError):
            while not self._over.wait(min(self._facilities.stall_seconds / _PULSES_PER_STALL, _MOST_PULSE_SECONDS)):
                before, steps = steps, activity.steps
                if steps != before or (self._feed.is_active() and not activity.calls):
                    self._line.send(Progress())

    def _claim(self, nbytes: int) -> bool:
        self._line.send(MemoryWanted(nbytes))
        if isinstance(answer := self._answers.get(), StreamReconError):
            raise answer
        return answer

    def _read(self, keep_text: bool = False) -> WireMessage:
        """Queries are answered on the way, and a client's texts are its own log lines."""
        while isinstance(message := self._reader.read(), Control):
            if message.id == Id.QUERY:
                takeover = self._assignment.takeover
                if not takeover or takeover.is_owed(Id.RESPONSE):
                    self._line.send(Reply(encode(respond(message)), Id.RESPONSE))
            elif message.id != Id.TEXT or keep_text:
                break
        self._input_closed = message is CLOSE
        return message

    def _announce(self, header: ScanHeader, plan: Plan, fallback: str | None = None) -> None:
        self._log.learn(header)
        self._feed.may_move_on = fallback is None
        self._line.send(Planned(header, tuple(item.name for item in plan.stages), fallback))

    def _reconstruct(self) -> None:
        shared, takeover = self._facilities, self._assignment.takeover
        if (opening := read_opening(self._read, self._feed, shared.planner)) is None:
            return
        plan = opening.plan
        if takeover:
            if plan.fallback is None:
                raise PipelineError("the pipeline no longer names it")
            plan = plan.fallback.plan
        self._announce(opening.header, plan, plan.fallback.name if plan.fallback else None)
        noise: NoiseLibrary = shared.noise
        if shared.records:
            noise = notes = NoteTaker(shared.noise, lambda line: self._line.send(Note(line)))
            if not takeover:
                notes.note_plan(plan)
        scan = Scan(opening.header, self._scan_messages(plan, opening.first))
        self._run = Run(
            plan,
            within_budget(scan, plan, shared.budget_bytes, self._claim),
            wanted=(Image, Measurement, Text, DependencyReply, *plan.description.replies),
            executor=shared.executor,
            noise=noise,
            activity=self.activity,
        )
        with closing(iter(self._run)) as outputs:
            self._deliver(takeover.remainder(outputs) if takeover else outputs)

    def _deliver(self, outputs: Iterable[Message]) -> None:
        for output in outputs:
            if isinstance(output, Text | Measurement):
                self._line.send(output if isinstance(output, Text) else Text(str(output)))
            else:
                self._line.send(Reply(encode(output), identity(output), isinstance(output, Image)))

    def _scan_messages(self, plan: Plan, first: WireMessage | None) -> Iterator[Message]:
        message = self._read() if first is None else first
        while message is not CLOSE:
            if isinstance(message, Control):
                raise ProtocolError(f"expected the scan's data, but got {name_of(message)}")
            if not plan.description.any_input and not isinstance(message, Readouts | Waveform):
                raise ProtocolError(f"got {name_of(message)}, but the pipeline does not set 'any_input: true'")
            yield message
            message = self._read()
