"""Serving one client. Its socket stays here, so whatever becomes of the session, the client is told."""

import functools
import logging
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from stream_recon.formats.wire import CLOSE, Control, encode
from stream_recon.graph.activity import stages_at_work
from stream_recon.graph.fallback import Takeover
from stream_recon.model.errors import CancelledError, StreamReconError, describe
from stream_recon.model.messages import Text
from stream_recon.server.intake import Intake
from stream_recon.server.logs import ScanLog
from stream_recon.server.outbox import Outbox
from stream_recon.server.reports import Assignment, Ended, Line, MemoryWanted, Note, Planned, Reply
from stream_recon.server.sockets import prepare, reason, shut_down, silence
from stream_recon.server.workers import Remains, Worker
from stream_recon.stages.memory import Budget, Claim

if TYPE_CHECKING:
    from stream_recon.server.monitor import Monitor
    from stream_recon.server.recorder import Recorder

# Closing a socket with unread input resets it, and the client would lose the error text.
_DISCARD_SECONDS = 10.0


@dataclass(frozen=True)
class Services:
    """What a server's connections share. `start` gives a session its sources, and `notice` words a text."""

    start: Callable[[list[socket.socket]], Worker]
    notice: Callable[[Text], Control | None]
    budget: Budget
    recorder: "Recorder | None"
    idle_seconds: float
    stall_seconds: float


class Connection:
    def __init__(self, client: socket.socket, log: ScanLog, services: Services, refusal: str = "") -> None:
        prepare(client, services.idle_seconds)
        self._images, self._refusal = 0, refusal
        self._socket, self._log, self._services = client, log, services
        self._outgoing = Outbox()
        self._recording = services.recorder.open(log, self._warn) if services.recorder and not refusal else None
        self._intake = Intake(client, log.name, self._recording)
        self._delivered: Counter[Hashable] = Counter()
        self._planned: Planned | None = None
        self._line: Line | None = None
        self._cancelled: Ended | None = None
        self._send_failed = False

    @property
    def has_begun(self) -> bool:
        return self._intake.bytes_read > 0

    def serve(self, monitor: "Monitor | None") -> None:
        if monitor and self._refusal:
            monitor.refused("connections")
        elif monitor:
            monitor.scan_started()
        began, ended = time.perf_counter(), self._converse()
        if monitor and not self._refusal:
            received = max(self._intake.bytes_read, ended.bytes_read)
            unrecorded = bool(self._recording and self._recording.failed)
            monitor.scan_ended(ended.outcome, time.perf_counter() - began, self._images, received, unrecorded)

    def _converse(self) -> Ended:
        sender = threading.Thread(target=self._send_all, name=f"{self._log.name} sender", daemon=True)
        sender.start()
        began = time.perf_counter()
        with ExitStack() as session:
            try:
                ended = Ended("refused", self._refusal) if self._refusal else self._reconstruct(session)
            except Exception as error:
                self._log.write(logging.ERROR, "an unexpected error", error)
                ended = Ended("failed", describe(error))
            if ended.error:
                self._say(Text(ended.error, "ERROR"))
            with suppress(CancelledError):
                self._outgoing.put(encode(CLOSE), wait=False)
            self._outgoing.end()
            self._report(ended, time.perf_counter() - began)
        if not ended.input_closed:
            # A scan cannot be repeated, so its recording waits for a scanner that pauses.
            self._intake.discard_rest(self._services.idle_seconds if self._recording else _DISCARD_SECONDS)
        sender.join()
        if self._send_failed and self._cancelled and ended.outcome in ("done", "fallback"):
            ended = replace(ended, outcome="cancelled", error=self._cancelled.error)
            self._report(ended, time.perf_counter() - began)
        self._outgoing.close()
        shut_down(self._socket)
        self._intake.close()
        if self._recording:
            self._recording.close()
        return ended

    def abort(self, why: str) -> None:
        """End the scan from another thread. What is on its way to the client still goes."""
        self._cancel(why)
        if not self.has_begun:
            shut_down(self._socket, socket.SHUT_RD)

    def drop(self) -> None:
        """Give up on a client that does not read, or does not hang up."""
        shut_down(self._socket)
        self._intake.stop()

    def _cancel(self, why: str) -> None:
        self._cancelled = self._cancelled or Ended("cancelled", why)
        if line := self._line:
            line.hang_up()

    def _reconstruct(self, session: ExitStack) -> Ended:
        if not self._intake.await_first(self._services.idle_seconds):
            return Ended("failed", str(silence(self._services.idle_seconds)))
        if not self._intake.bytes_read:
            # A bare connect and disconnect is how people check that the port is open.
            return self._cancelled or Ended("empty")
        ended = self._attempt(session, None)
        if not (ended.pipelines_fault and self._planned and self._planned.fallback):
            return ended
        session.close()
        takeover, self._planned = Takeover(self._planned.fallback, ended.error, self._delivered.copy()), None
        self._say(takeover.warning)
        try:
            ended = self._attempt(session, takeover)
        except StreamReconError as error:
            ended = Ended("failed", str(error))
        if ended.outcome == "cancelled":
            return ended
        return (
            replace(ended, error=takeover.failure(ended.error)) if ended.error else replace(ended, outcome="fallback")
        )

    def _attempt(self, session: ExitStack, takeover: Takeover | None) -> Ended:
        """Clearing up after the session is left to the stack, so that the client need not wait for it."""
        claim = session.enter_context(self._services.budget.share())
        direct = self._recording is None and takeover is None
        with session.enter_context(self._intake.relayed(direct)) as relay:
            worker = self._services.start([relay, self._socket] if direct else [relay])
        session.callback(worker.stop)
        line = self._line = worker.line
        stall = self._services.stall_seconds
        line.socket.settimeout(stall)
        try:
            line.send(Assignment(self._log.name, takeover))
            while not self._cancelled and (report := line.receive()) is not None:
                if isinstance(report, Ended):
                    return report if self._planned or report.error else replace(report, outcome="empty")
                self._handle(report, line, claim)
        except TimeoutError:
            return self._lost("stalled", worker.stop(at_once=True)._replace(how=f"no progress for {stall:g} s"))
        except CancelledError:
            pass
        return self._cancelled or self._lost("crashed", worker.stop())

    def _handle(self, report: object, line: Line, claim: Claim) -> None:
        if isinstance(report, Reply):
            self._outgoing.put(report.data)
            self._delivered[report.identity] += 1
            self._images += report.is_image
        elif isinstance(report, Text):
            self._say(report)
        elif isinstance(report, Planned):
            self._planned = report
            self._log.learn(report.header)
            if report.fallback is None:
                self._intake.stop_keeping()
        elif isinstance(report, Note) and self._recording:
            self._recording.note(report.line)
        elif isinstance(report, MemoryWanted):
            answer: object
            try:
                answer = claim(report.nbytes)
            except StreamReconError as error:
                answer = error
            # If the session has died, what it reported before is still to be read.
            with suppress(CancelledError):
                line.send(answer)

    def _lost(self, outcome: str, remains: Remains) -> Ended:
        names = [f"'{name}'" for name in stages_at_work(remains.board, self._planned.stages if self._planned else ())]
        culprit = f"stage {' or '.join(names)}" if names else "the reconstruction"
        return Ended(outcome, f"{culprit} failed: {remains.how}", pipelines_fault=True)

    def _report(self, ended: Ended, seconds: float) -> None:
        write = functools.partial(
            self._log.write, outcome=ended.outcome, images=self._images, seconds=round(seconds, 3)
        )
        if ended.error:
            write(logging.WARNING if ended.outcome in ("cancelled", "refused") else logging.ERROR, ended.error)
        elif ended.outcome != "empty":
            stages = ", ".join(f"{name} {spent:.2f}" for name, spent in ended.stage_seconds.items())
            write(logging.INFO, f"{self._images} images in {seconds:.2f} s ({stages})")

    def _warn(self, text: str) -> None:
        self._say(Text(text, "WARNING"))

    def _say(self, text: Text) -> None:
        if text.level != "ERROR":
            self._log.write(logging.getLevelName(text.level), text.text)
        if notice := self._services.notice(text):
            with suppress(CancelledError):
                self._outgoing.put(encode(notice), wait=False)

    def _send_all(self) -> None:
        try:
            for data in self._outgoing:
                self._socket.sendall(data)
        except OSError as error:
            self._send_failed = True
            self._cancel(f"cannot send to the client: {reason(error)}")
            self._outgoing.close()
        shut_down(self._socket, socket.SHUT_WR)
