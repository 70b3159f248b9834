"""Serving one scan over one connection."""

import logging
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.noise_store import NoiseStore
from stream_recon.formats.wire import CLOSE, Control, Id, WireMessage, encode, name_of, text_message
from stream_recon.graph.plan import Plan
from stream_recon.graph.runner import Run
from stream_recon.model.compound import DependencyReply
from stream_recon.model.errors import CancelledError, ProtocolError, StreamReconError, describe
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Image, Measurement, Message, Readouts, Scan, Text, Waveform
from stream_recon.server.outbox import Outbox
from stream_recon.server.queries import respond
from stream_recon.server.requests import Planner, settings_in
from stream_recon.server.sockets import SilenceError, reader_for, reason, shut_down
from stream_recon.stages.memory import Budget

logger = logging.getLogger("stream_recon.server")

# Closing a socket with unread input resets it, and the client would lose the error text.
_DRAIN_SECONDS = 10.0
# How long an unknown pipeline name is given to be replaced by a settings message.
_SETTINGS_SECONDS = 2.0


@dataclass(frozen=True)
class Facilities:
    """What a server's connections share."""

    planner: Planner
    noise: NoiseStore
    budget: Budget
    executor: Executor | None
    idle_seconds: float


class Connection:
    def __init__(self, client: socket.socket, name: str, facilities: Facilities) -> None:
        self._socket = client
        self._name = name
        self._planner = facilities.planner
        self._facilities = facilities
        self._reader = reader_for(client, facilities.idle_seconds)
        self._outgoing = Outbox()
        self._run: Run | None = None
        self._input_closed = False

    def serve(self) -> None:
        sender = threading.Thread(target=self._send_all, name=f"{self._name} sender", daemon=True)
        sender.start()
        try:
            self._reconstruct()
        except CancelledError:
            logger.warning("%s: cancelled", self._name)
        except Exception as error:
            # A bare connect and disconnect is how people check that the port is open.
            level = logging.ERROR if self._reader.bytes_read else logging.DEBUG
            logger.log(level, "%s: %s", self._name, describe(error), exc_info=not isinstance(error, StreamReconError))
            self._say(Text(describe(error), "ERROR"))
        finally:
            with suppress(CancelledError):
                self._outgoing.put(encode(CLOSE), wait=False)
            self._outgoing.end()
            if not self._input_closed:
                self._discard_input()
            sender.join()
            self._outgoing.close()
            shut_down(self._socket)

    def abort(self, why: str) -> None:
        """End the scan from another thread."""
        self._say(Text(why, "ERROR"))
        if self._run:
            self._run.cancel()
        shut_down(self._socket, socket.SHUT_RD)

    def _read(self, keep_text: bool = False) -> WireMessage:
        """Queries are answered on the way, and a client's texts are its own log lines."""
        while isinstance(message := self._reader.read(), Control):
            if message.id == Id.QUERY:
                self._outgoing.put(encode(respond(message)))
            elif message.id != Id.TEXT or keep_text:
                break
        self._input_closed = message is CLOSE
        return message

    def _open(self) -> tuple[Plan, ScanHeader, WireMessage] | None:
        """Read up to the first message of the scan itself. None if the client closes without asking for anything."""
        message: WireMessage | None = self._read()
        request = None
        if message is CLOSE:
            return None
        if isinstance(message, Control) and message.id in (Id.PIPELINE_NAME, Id.PIPELINE_TEXT):
            request, message = message, None
        if request and self._planner.may_be_replaced(request):
            plan = None
            self._socket.settimeout(_SETTINGS_SECONDS)
        else:
            plan = self._planner.plan(request)
        try:
            header, first, settings = self._header_and_settings(message)
        except SilenceError:
            if plan is None:
                self._planner.plan(request)
            raise
        self._socket.settimeout(self._facilities.idle_seconds)
        if plan is None or settings:
            plan = self._planner.plan(request, settings)
        return plan, header, self._read() if first is None else first

    def _header_and_settings(self, message: WireMessage | None) -> tuple[ScanHeader, WireMessage | None, Any]:
        message = self._read() if message is None else message
        if message is CLOSE:
            return ScanHeader(()), CLOSE, None
        if not (isinstance(message, Control) and message.id == Id.HEADER):
            raise ProtocolError(f"expected the scan's header, but got {name_of(message)}")
        header, following = parse_header(message.content), self._read(keep_text=True)
        while isinstance(following, Control) and following.id == Id.TEXT:
            if (settings := settings_in(following)) is not None:
                return header, None, settings
            following = self._read(keep_text=True)
        return header, following, None

    def _reconstruct(self) -> None:
        if (opening := self._open()) is None:
            return
        plan, header, first = opening
        began, images = time.perf_counter(), 0
        wanted = (Image, Measurement, Text, DependencyReply, *plan.description.replies)
        shared = self._facilities
        with shared.budget.admit(Scan(header, self._scan_messages(plan, first)), plan) as scan:
            self._run = Run(plan, scan, wanted=wanted, executor=shared.executor, noise=shared.noise)
            with closing(iter(self._run)) as outputs:
                for output in outputs:
                    images += isinstance(output, Image)
                    if isinstance(output, Text | Measurement):
                        self._say(output if isinstance(output, Text) else Text(str(output)))
                    else:
                        self._outgoing.put(encode(output))
        stages = ", ".join(f"{name} {timing.seconds:.2f}" for name, timing in self._run.timings.items())
        logger.info("%s: %d images in %.2f s (%s)", self._name, images, time.perf_counter() - began, stages)

    def _scan_messages(self, plan: Plan, message: WireMessage) -> Iterator[Message]:
        while message is not CLOSE:
            if isinstance(message, Control):
                raise ProtocolError(f"expected the scan's data, but got {name_of(message)}")
            if not plan.description.any_input and not isinstance(message, Readouts | Waveform):
                raise ProtocolError(f"got {name_of(message)}, but the pipeline does not set 'any_input: true'")
            yield message
            message = self._read()

    def _say(self, text: Text) -> None:
        if text.level != "ERROR":
            logger.log(logging.getLevelName(text.level), "%s: %s", self._name, text.text)
        if text.level != "DEBUG":
            with suppress(CancelledError):
                self._outgoing.put(encode(text_message(Id.TEXT, f"{text.level:<8} {text.text}")), wait=False)

    def _send_all(self) -> None:
        try:
            for data in self._outgoing:
                self._socket.sendall(data)
            shut_down(self._socket, socket.SHUT_WR)
        except OSError as error:
            logger.debug("%s: cannot send: %s", self._name, reason(error))
            self._outgoing.close()
            if self._run:
                self._run.cancel()
            shut_down(self._socket)

    def _discard_input(self) -> None:
        """Until the client hangs up, or has been silent for a while."""
        scratch = bytearray(1 << 20)
        with suppress(OSError):
            self._socket.settimeout(_DRAIN_SECONDS)
            while self._socket.recv_into(scratch):
                pass
