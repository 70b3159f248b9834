"""The three ways to a gadget: a thread of this process, a child process, and a node that listens somewhere."""

import contextvars
import math
import os
import selectors
import signal
import socket
import subprocess
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple

from stream_recon.formats.wire import CLOSE, Control, Id, WireMessage, encode, name_of, text_message
from stream_recon.formats.wire_reader import WireReader
from stream_recon.gadgetron.mailbox import POLL_SECONDS, Mailbox
from stream_recon.graph.contracts import Output
from stream_recon.graph.jobs import Job
from stream_recon.graph.runner import QUEUE_BYTES
from stream_recon.model.errors import PluginError, ProtocolError
from stream_recon.model.messages import Message, Text

_CONNECT_SECONDS = 10.0
_EXIT_SECONDS = 5.0
# The child finds modules where this process does, and not in the current folder as well.
_CHILD_PROGRAM = "import sys; sys.path[:] = sys.argv[4:]; from stream_recon.gadgetron.child import main; main()"


class Opening(NamedTuple):
    """The two XML texts that a gadget gets before any data."""

    configuration: str
    header: str


class Link(ABC):
    """Takes turns with the gadget, so that its output and what goes round it always leave in the same order."""

    def __init__(self, capacity_bytes: float = QUEUE_BYTES) -> None:
        self.mailbox = Mailbox(capacity_bytes)

    @abstractmethod
    def send(self, message: WireMessage) -> None:
        """Hand over a message, or CLOSE."""

    def settle(self) -> Iterator[Message]:
        """The output that must leave before the next input is dealt with."""
        return self.mailbox.until(lambda: self.mailbox.idle)

    def replies(self, restore: Callable[[Message], Message]) -> Iterator[Output]:
        """The output that follows an input."""
        return map(restore, self.settle())

    def _start(self, name: str, task: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                task()
            except BaseException as error:
                self.mailbox.end(error)
            else:
                self.mailbox.end()

        threading.Thread(target=contextvars.copy_context().run, args=(guarded,), name=name, daemon=True).start()


class InlineLink(Link):
    """A gadget pulls its input, so it needs a thread of its own."""

    def __init__(self, name: str, module: str, target: str, opening: Opening) -> None:
        from stream_recon.gadgetron.targets import run_target

        super().__init__()
        self._input: deque[WireMessage] = deque()
        self._start(name, lambda: run_target(module, target, *opening, self._incoming(), self.mailbox.put))

    def send(self, message: WireMessage) -> None:
        with self.mailbox.changed:
            self._input.append(message)
            self.mailbox.set_idle(False)

    def _incoming(self) -> Iterator[Message]:
        while True:
            with self.mailbox.changed:
                self.mailbox.set_idle(not self._input)
                self.mailbox.wait_for(lambda: self._input)
            if not isinstance(message := self._input.popleft(), Message):
                return
            yield message


class _SocketLink(Link):
    """Its thread reads what comes back, and is also the one that notices a cancellation and cleans up."""

    def __init__(
        self, name: str, peer: socket.socket, opening: Opening, capacity_bytes: float, patience: float = math.inf
    ) -> None:
        super().__init__(capacity_bytes)
        self._socket = peer
        self._writing = threading.Lock()
        self._patience = patience
        self._owed_since = math.inf
        self._last_heard = -math.inf
        self._selector = selectors.DefaultSelector()
        self._selector.register(peer, selectors.EVENT_READ)
        self._start(name, self._receive)
        self._write(text_message(Id.PIPELINE_TEXT, opening.configuration))
        self._write(text_message(Id.HEADER, opening.header))

    @abstractmethod
    def _handle(self, control: Control) -> None:
        """Deal with anything other than data and the close."""

    @abstractmethod
    def _lost(self) -> Exception:
        """The error for a connection that ends without a close."""

    def _write(self, message: WireMessage) -> None:
        data, self._owed_since = encode(message), time.monotonic()
        # The reading side sees the same failure, and may have the reason for it.
        with self._writing, suppress(OSError):
            self._socket.sendall(data)
        self._owed_since = time.monotonic() if message is CLOSE else math.inf

    def _receive(self) -> None:
        try:
            for message in WireReader(self._read_into):
                if isinstance(message, Message):
                    self.mailbox.put(message)
                elif message is not CLOSE:
                    self._handle(message)
        finally:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self._selector.close()
            with self._writing:
                self._socket.close()

    def _read_into(self, buffer: memoryview) -> int:
        while not self._selector.select(POLL_SECONDS):
            self.mailbox.raise_if_cancelled()
            if time.monotonic() - max(self._owed_since, self._last_heard) > self._patience:
                raise ProtocolError(f"the node neither read nor answered for {self._patience:g} s")
        with suppress(OSError):
            if count := self._socket.recv_into(buffer):
                self._last_heard = time.monotonic()
                return count
        raise self._lost()


class ChildLink(_SocketLink):
    """A query follows each message, and the child responds when its gadget asks for the next."""

    def __init__(self, name: str, module: str, target: str, opening: Opening) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-c", _CHILD_PROGRAM, str(theirs.fileno()), module, target, *map(str, sys.path)]
            self._child = subprocess.Popen(
                command, stdin=subprocess.PIPE, pass_fds=[theirs.fileno()], start_new_session=True
            )
        super().__init__(name, ours, opening, QUEUE_BYTES)
        self._write(Control(Id.QUERY))

    def send(self, message: WireMessage) -> None:
        self.mailbox.set_idle(False)
        self._write(message)
        if message is not CLOSE:
            self._write(Control(Id.QUERY))

    def _handle(self, control: Control) -> None:
        if control.id == Id.ERROR:
            raise PluginError(control.text)
        if control.id == Id.TEXT:
            self.mailbox.put(Text(control.text))
        else:
            self.mailbox.set_idle(True)

    def _lost(self) -> Exception:
        status = self._wait()
        how = f"was killed by signal {-status}" if status and status < 0 else f"ended with status {status}"
        return PluginError(f"the gadget's process {how}" if status is not None else "the gadget closed its socket")

    def _receive(self) -> None:
        try:
            super()._receive()
            self._wait()
        finally:
            with self._child, suppress(OSError):
                os.killpg(self._child.pid, signal.SIGKILL)

    def _wait(self) -> int | None:
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(_EXIT_SECONDS)
        return self._child.returncode


class NodeLink(_SocketLink):
    """A node does not say when it is done with a message, so its output leaves whenever it comes."""

    def __init__(self, name: str, address: str, port: int, opening: Opening, patience: float) -> None:
        self._place = f"{address}:{port}"
        self._turn = 0
        try:
            peer = socket.create_connection((address, port), _CONNECT_SECONDS)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise ProtocolError(f"cannot connect to the node at {self._place}: {cause}") from error
        peer.settimeout(None)
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # A node may read nothing until its output is taken. `settle` is what holds back a fast one.
        super().__init__(name, peer, opening, math.inf, patience)

    def send(self, message: WireMessage) -> None:
        self._write(message)

    def settle(self) -> Iterator[Message]:
        with self.mailbox.changed:
            self._turn += 1
            self.mailbox.changed.notify_all()
        return self.mailbox.until(lambda: True)

    def replies(self, restore: Callable[[Message], Message]) -> Iterator[Output]:
        """A job that passes output on until the next input comes."""
        turn, stage_thread = self._turn, threading.current_thread()

        def superseded() -> bool:
            # A subchain waits for jobs on the stage's own thread, where no next input could end the wait.
            return self._turn != turn or threading.current_thread() is stage_thread

        ready: Future[tuple[None, float]] = Future()
        ready.set_result((None, 0.0))
        yield Job(ready, lambda _: map(restore, self.mailbox.unless(superseded)))

    def _handle(self, control: Control) -> None:
        if control.id == Id.ERROR:
            raise ProtocolError(f"the node at {self._place} reported: {control.text}")
        raise ProtocolError(f"the node at {self._place} sent {name_of(control)}, which a node may not")

    def _lost(self) -> Exception:
        return ProtocolError(f"the node at {self._place} hung up without a close message")
