"""The target for Gadgetron to start: `python -m gadgetron <port> stream_recon.gadgetron.node reconstruct`."""

import os
import select
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.noise_store import NoiseStore
from stream_recon.formats.wire import CLOSE, Id, encode, name_of, text_message
from stream_recon.formats.wire_reader import WireReader
from stream_recon.gadgetron.node_scan import NodeScan, logger, replies_of
from stream_recon.graph.registry import Registry
from stream_recon.graph.trust import Trust
from stream_recon.model.errors import ProtocolError, StreamReconError, describe
from stream_recon.model.messages import Message

_QUIET_SECONDS = 0.5


def reconstruct(connection: Any) -> None:
    """Run the pipeline that the configuration names: an installed one, or one in $STREAM_RECON_PIPELINE_FOLDER."""
    if hasattr(connection, "deliver"):
        # The chain is running in stream-recon itself, which reports errors.
        _run(connection, connection.messages, connection.deliver)
        return
    # The package has read the opening and will send the close. Its readers would fail on some of what lies between.
    peer = connection.socket.socket
    try:
        _run(connection, _incoming(peer), lambda message: peer.sendall(encode(message)))
    except Exception as error:
        logger.error("%s", describe(error), exc_info=not isinstance(error, StreamReconError))
        with suppress(OSError):
            peer.sendall(encode(text_message(Id.ERROR, describe(error))))
            _discard_input(peer)


def _run(connection: Any, messages: Iterable[Message], deliver: Callable[[Message], None]) -> None:
    folder = os.environ.get("STREAM_RECON_PIPELINE_FOLDER")
    registry = Registry(pipeline_folders=[Path(folder)] if folder else [])
    scan = NodeScan(connection.raw_bytes.config.decode(errors="replace"), registry, Trust())
    with closing(replies_of(scan.run(parse_header(connection.raw_bytes.header), messages, NoiseStore()))) as replies:
        for reply in replies:
            deliver(reply)


def _incoming(peer: socket.socket) -> Iterator[Message]:
    for message in WireReader(peer.recv_into):
        if isinstance(message, Message):
            yield message
        elif message is not CLOSE and message.id != Id.TEXT:
            raise ProtocolError(f"expected the scan's data, but got {name_of(message)}")


def _discard_input(peer: socket.socket) -> None:
    """Closing a socket with unread input resets it, and the error would be lost. Gadgetron stops once it has that."""
    while select.select([peer], [], [], _QUIET_SECONDS)[0]:
        with suppress(BlockingIOError):
            if not peer.recv(1 << 20, socket.MSG_DONTWAIT):
                return
