"""The connection that a hosted gadget is given."""

import functools
import io
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

from stream_recon.formats.wire import CLOSE, Id, encode, name_of
from stream_recon.formats.wire_reader import WireReader
from stream_recon.gadgetron.configuration import parse_configuration
from stream_recon.gadgetron.items import IDS, item_of, message_of
from stream_recon.gadgetron.lines import single_lines
from stream_recon.gadgetron.package import conforming_header, gadgetron, parsed_header
from stream_recon.model.errors import PluginError, ProtocolError
from stream_recon.model.messages import Message, Readouts, Text

_ID_BYTES = 2


class _Destination:
    """Takes what a gadget's own writers write, and decodes it."""

    def __init__(self, deliver: Callable[[Message], None]) -> None:
        self._deliver = deliver
        self._written = bytearray()

    def write(self, content: Any) -> None:
        self._written += bytes(content)

    def flush(self) -> None:
        if not self._written:
            return
        stream, self._written = io.BytesIO(self._written + encode(CLOSE)), bytearray()
        try:
            messages = list(WireReader(stream.readinto))
        except ProtocolError as error:
            raise PluginError(f"the gadget wrote bytes that are not whole messages: {error}") from error
        for message in messages:
            if isinstance(message, Message):
                self._deliver(message)
            elif message.id == Id.TEXT:
                self._deliver(Text(message.text))
            elif message is not CLOSE:
                raise PluginError(message.text if message.id == Id.ERROR else f"the gadget wrote {name_of(message)}")

    close = flush


class HostedConnection(gadgetron.external.Connection):  # type: ignore[misc]
    """The package's interface over our messages. Bytes are made only for the gadget's own readers and writers.

    `messages` and `deliver` are the same two streams without any conversion.
    """

    def __init__(
        self, configuration: str, header: str, messages: Iterator[Message], deliver: Callable[[Message], None]
    ) -> None:
        self.messages = messages
        self.deliver = deliver
        self.socket = _Destination(deliver)
        self.config = parse_configuration(configuration)
        self.raw_bytes = SimpleNamespace(config=configuration.encode(), header=conforming_header(header.encode()))
        self.readers: dict[int, Callable[[Any], Any]] = {}
        self.writers: list[tuple[Callable[[Any], Any], Callable[[Any, Any], Any]]] = []
        self.filters: list[Callable[[Any], Any]] = []
        self.exhausted = False
        self._parts: Iterator[Message] = iter(())

    @functools.cached_property
    def header(self) -> Any:
        return parsed_header(self.raw_bytes.header) if self.raw_bytes.header else None

    def add_writer(self, accepts: Callable[[Any], Any], writer: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        self.writers.insert(0, (accepts, lambda destination, item: writer(destination, item, *args, **kwargs)))

    def send(self, item: Any) -> None:
        writer = next((writer for accepts, writer in self.writers if accepts(item)), None)
        if writer:
            writer(self.socket, item)
        self.socket.flush()
        if not writer:
            self.deliver(message_of(item))

    def next(self) -> tuple[int, Any]:
        self.socket.flush()
        while True:
            message = self._next_part()
            code = int(next(code for kind, code in IDS.items() if isinstance(message, kind)))
            reader = self.readers.get(code)
            item = reader(io.BytesIO(encode(message)[_ID_BYTES:])) if reader else item_of(message)
            if all(accepts(item) for accepts in self.filters):
                return code, item
            self.deliver(message)

    def _next_part(self) -> Message:
        """A single line, or any other message."""
        while (part := next(self._parts, None)) is None:
            if (message := next(self.messages, None)) is None:
                self.exhausted = True
                raise StopIteration
            if not isinstance(message, Readouts):
                return message
            self._parts = single_lines(message)
        return part
