"""An MRD message stream: the header, the messages as they come, and the close that says that it is whole."""

import sys
from pathlib import Path
from typing import BinaryIO

from stream_recon.formats.wire import CLOSE, Id, WireMessage, encode, text_message
from stream_recon.model.errors import OutputError
from stream_recon.model.messages import Image, Message, Readouts, Waveform

STANDARD_OUTPUT = Path("-")


def _standard_output() -> BinaryIO:
    if sys.stdout is None or not hasattr(sys.stdout, "buffer") or sys.stdout.isatty():
        raise OutputError("the output - is a binary MRD stream; send standard output to a file or a pipe")
    sys.stdout.flush()
    # Unbuffered, since a buffer would fail a second time at exit once the pipe has broken.
    return getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)


class StreamWriter:
    def __init__(self, path: Path, header_xml: str) -> None:
        self._owns_file = path != STANDARD_OUTPUT
        self._file = path.open("wb", buffering=0) if self._owns_file else _standard_output()
        self._header_xml = header_xml

    def write(self, message: Message) -> None:
        if isinstance(message, Image | Readouts | Waveform):
            self._send(message)

    def finish(self) -> None:
        self._send(CLOSE)
        self.abandon()

    def abandon(self) -> None:
        if self._owns_file:
            self._file.close()

    def _send(self, message: WireMessage) -> None:
        header = encode(text_message(Id.HEADER, self._header_xml)) if self._header_xml else b""
        self._header_xml = ""
        rest = memoryview(header + encode(message))
        while rest:
            rest = rest[self._file.write(rest) :]
