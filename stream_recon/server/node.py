"""Listening as an external node, for a Gadgetron whose chain has a <connect>."""

from collections.abc import Iterator
from contextlib import closing

from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.wire import CLOSE, Control, Id, name_of, text_message
from stream_recon.gadgetron.node_scan import NodeScan, replies_of
from stream_recon.model.errors import ProtocolError
from stream_recon.model.messages import Message, Text
from stream_recon.server.listener import Server
from stream_recon.server.session import Session


class _NodeSession(Session):
    @staticmethod
    def notice(text: Text) -> Control | None:
        """Gadgetron gives up on a node that sends a text."""
        return text_message(Id.ERROR, text.text) if text.level == "ERROR" else None

    def _reconstruct(self) -> None:
        if (configuration := self._expect(Id.PIPELINE_TEXT)) is None:
            return
        planner = self._facilities.planner
        scan = NodeScan(configuration.text, planner.registry, planner.trust, planner.default)
        if (message := self._expect(Id.HEADER)) is None:
            return
        header = parse_header(message.content)
        self._announce(header, scan.plan)
        self._run = scan.run(header, self._incoming(), self._facilities.noise, self.activity)
        with closing(replies_of(self._run)) as replies:
            self._deliver(replies)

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


class NodeServer(Server):
    """A server for Gadgetron's side of the protocol. The pipeline and its settings come from the configuration."""

    session_class = _NodeSession
