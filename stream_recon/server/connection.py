"""Serving one scan over one connection."""

import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress

from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.wire import CLOSE, Control, Id, WireMessage, encode, text_message
from stream_recon.graph.channel import Channel
from stream_recon.graph.loading import MAX_PIPELINE_BYTES, load_named_pipeline
from stream_recon.graph.pipeline_yaml import parse_pipeline
from stream_recon.graph.plan import Plan, make_plan
from stream_recon.graph.registry import Registry
from stream_recon.graph.runner import Run
from stream_recon.model.errors import CancelledError, PipelineError, ProtocolError, StreamReconError, describe
from stream_recon.model.messages import Image, Measurement, Message, Scan, Text
from stream_recon.server.sockets import reader_for, reason, shut_down

logger = logging.getLogger("stream_recon.server")

# Simple clients read nothing until they have sent everything, so their images must wait somewhere.
_OUTPUT_BYTES = 256 << 20
# Closing a socket with unread input resets it, and the client would lose the error text.
_DRAIN_SECONDS = 10.0


class Connection:
    def __init__(
        self, client: socket.socket, name: str, registry: Registry, default_plan: Plan, idle_seconds: float
    ) -> None:
        self._socket = client
        self._name = name
        self._registry = registry
        self._default_plan = default_plan
        self._reader = reader_for(client, idle_seconds)
        self._outgoing: Channel[bytes] = Channel(_OUTPUT_BYTES)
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
                self._outgoing.put(encode(CLOSE), 0)
                self._outgoing.put(b"", 0)
            if not self._input_closed:
                self._discard_input()
            sender.join()
            shut_down(self._socket)

    def abort(self, why: str) -> None:
        """End the scan from another thread."""
        self._say(Text(why, "ERROR"))
        if self._run:
            self._run.cancel()
        shut_down(self._socket, socket.SHUT_RD)

    def _read(self) -> WireMessage:
        """The next message that is not text: a client's texts are its own log lines."""
        while isinstance(message := self._reader.read(), Control) and message.id == Id.TEXT:
            logger.debug("%s: the client sent %d bytes of text", self._name, len(message.content))
        self._input_closed = message is CLOSE
        return message

    def _reconstruct(self) -> None:
        message, plan = self._read(), self._default_plan
        if isinstance(message, Control) and message.id in (Id.PIPELINE_NAME, Id.PIPELINE_TEXT):
            plan, message = self._plan(message), self._read()
        if message is CLOSE:
            return
        if not (isinstance(message, Control) and message.id == Id.HEADER):
            raise ProtocolError(f"expected the scan's header, but got {_name_of(message)}")
        began, images = time.perf_counter(), 0
        scan = Scan(parse_header(message.content), self._scan_messages())
        self._run = Run(plan, scan, wanted=(Image, Measurement, Text))
        with closing(iter(self._run)) as outputs:
            for output in outputs:
                if isinstance(output, Image):
                    images += 1
                    self._outgoing.put(encode(output), output.nbytes)
                else:
                    self._say(output if isinstance(output, Text) else Text(str(output)))
        stages = ", ".join(f"{name} {timing.seconds:.2f}" for name, timing in self._run.timings.items())
        logger.info("%s: %d images in %.2f s (%s)", self._name, images, time.perf_counter() - began, stages)

    def _plan(self, request: Control) -> Plan:
        if request.id == Id.PIPELINE_NAME:
            return make_plan(load_named_pipeline(request.text, self._registry), self._registry)
        if len(request.content) > MAX_PIPELINE_BYTES:
            raise PipelineError("the text is too large to be a pipeline")
        return make_plan(parse_pipeline(request.text, "the client's pipeline"), self._registry)

    def _scan_messages(self) -> Iterator[Message]:
        while (message := self._read()) is not CLOSE:
            if isinstance(message, Control | Image):
                raise ProtocolError(f"expected acquisitions or waveforms, but got {_name_of(message)}")
            yield message

    def _say(self, text: Text) -> None:
        if text.level != "ERROR":
            logger.log(logging.getLevelName(text.level), "%s: %s", self._name, text.text)
        if text.level != "DEBUG":
            with suppress(CancelledError):
                self._outgoing.put(encode(text_message(Id.TEXT, f"{text.level:<8} {text.text}")), 0)

    def _send_all(self) -> None:
        try:
            while data := self._outgoing.get():
                self._socket.sendall(data)
            shut_down(self._socket, socket.SHUT_WR)
        except OSError as error:
            logger.debug("%s: cannot send: %s", self._name, reason(error))
            self._outgoing.cancel()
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


def _name_of(message: WireMessage) -> str:
    kind = message.id.name.replace("_", " ") if isinstance(message, Control) else type(message).__name__
    return f"a message of the kind '{kind.lower()}'"
