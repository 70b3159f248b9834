"""Listening as an external node, for a Gadgetron whose chain has a <connect>."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress

from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.wire import CLOSE, Control, Id, encode, name_of, text_message
from stream_recon.gadgetron.node_scan import NodeScan, replies_of
from stream_recon.model.errors import CancelledError, ProtocolError
from stream_recon.model.messages import Image, Message, Text
from stream_recon.server.connection import Connection, logger
from stream_recon.server.listener import Server


class _NodeConnection(Connection):
    def _reconstruct(self) -> None:
        if (configuration := self._expect(Id.PIPELINE_TEXT)) is None:
            return
        scan = NodeScan(configuration.text, self._planner.registry, self._planner.trust, self._planner.default)
        if (header := self._expect(Id.HEADER)) is None:
            return
        began, images = time.perf_counter(), 0
        self._run = scan.run(parse_header(header.content), self._incoming(), self._facilities.noise)
        with closing(replies_of(self._run)) as replies:
            for reply in replies:
                images += isinstance(reply, Image)
                self._outgoing.put(encode(reply))
        logger.info("%s: %d images in %.2f s", self._name, images, time.perf_counter() - began)

    def _expect(self, kind: Id) -> Control | None:
        if (message := self._read()) is CLOSE:
            return None
        if not isinstance(message, Control) or message.id != kind:
            raise ProtocolError(
                f"a node expects a configuration and then a header, but got {name_of(message)}; "
                "a scanner's client needs 'stream-recon serve'"
            )
        return message

    def _incoming(self) -> Iterator[Message]:
        while isinstance(message := self._read(), Message):
            yield message
        if message is not CLOSE:
            raise ProtocolError(f"expected the scan's data, but got {name_of(message)}")

    def _say(self, text: Text) -> None:
        """Only errors come this way."""
        with suppress(CancelledError):
            self._outgoing.put(encode(text_message(Id.ERROR, text.text)), wait=False)


class NodeServer(Server):
    """A server for Gadgetron's side of the protocol. The pipeline and its settings come from the configuration."""

    connection_class = _NodeConnection
