"""Stand-ins, on loopback, for a Gadgetron and for its external nodes."""

import socket
import threading
import time
import warnings
from contextlib import contextmanager, suppress

from stream_recon.formats.wire import CLOSE, Id, encode, text_message
from stream_recon.gadgetron.package import gadgetron


@contextmanager
def mock_node(serve):
    """Calls `serve(socket)` for each connection. Gives the port, and the list of connections so far."""
    accepted = []

    def accept_all():
        with suppress(OSError):
            while True:
                accepted.append(listener.accept()[0])
                with accepted[-1] as peer, suppress(ConnectionError):
                    serve(peer)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=accept_all, daemon=True)
        thread.start()
        try:
            yield listener.getsockname()[1], accepted
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join(10)


def with_package(handler):
    """A node made with the `gadgetron` package's own connection."""

    def serve(peer):
        with gadgetron.external.Connection(peer) as connection:
            handler(connection)

    return serve


def opening(header_xml, **properties):
    """What Gadgetron sends a node first."""
    items = "".join(f'<property name="{key}" value="{value}"/>' for key, value in properties.items())
    configuration = text_message(Id.PIPELINE_TEXT, f'<?xml version="1.0"?>\n<configuration>{items}</configuration>')
    return encode(configuration) + encode(text_message(Id.HEADER, header_xml))


def traffic(header_xml, messages, **properties):
    return opening(header_xml, **properties) + b"".join(map(encode, [*messages, CLOSE]))


def read_with_package(header_xml, reply):
    """The items that the package's readers make of a node's reply. They must use up all of it."""
    ours, theirs = socket.socketpair()
    with ours, theirs, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A builtin ctypes object")
        sender = threading.Thread(target=theirs.sendall, args=(opening(header_xml) + reply + b"end",))
        sender.start()
        items = list(gadgetron.external.Connection(ours))
        sender.join()
        assert ours.recv(100) == b"end"
    return items


def eventually(condition, seconds=10):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()
