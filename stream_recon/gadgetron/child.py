"""The program that runs a Python gadget in a process of its own."""

import os
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress

from stream_recon.formats.wire import CLOSE, Control, Id, WireMessage, encode, text_message
from stream_recon.formats.wire_reader import WireReader
from stream_recon.model.errors import describe
from stream_recon.model.messages import Message, Text


def _end_with_parent() -> None:
    """The parent holds the other end of standard input, and never writes to it."""
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


def _incoming(reader: WireReader, send: Callable[[WireMessage], None]) -> Iterator[Message]:
    """A turn is read whole, since the parent takes no output while it writes one."""
    turn: list[Message] = []
    while (message := reader.read()) is not CLOSE:
        if isinstance(message, Message):
            turn.append(message)
            continue
        while turn:
            yield turn.pop(0)
        send(Control(Id.RESPONSE))


def main() -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    descriptor, module, target = sys.argv[1:4]
    del sys.argv[1:]
    lock = threading.Lock()
    with socket.socket(fileno=int(descriptor)) as parent, suppress(ConnectionError):
        parent.set_inheritable(False)

        def send(message: WireMessage) -> None:
            with lock:
                parent.sendall(encode(text_message(Id.TEXT, message.text) if isinstance(message, Text) else message))

        try:
            reader = WireReader(parent.recv_into)
            configuration, header = (text.text for text in (reader.read(), reader.read()) if isinstance(text, Control))
            from stream_recon.gadgetron.targets import run_target

            run_target(module, target, configuration, header, _incoming(reader, send), send)
        except BaseException as error:
            if os.environ.get("STREAM_RECON_TRACEBACK"):
                traceback.print_exc()
            sys.stdout.flush()
            send(text_message(Id.ERROR, describe(error)))
        send(CLOSE)
