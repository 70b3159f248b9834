"""MRD message streams, from a file or a pipe."""

import functools
import io
import sys
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from stream_recon.formats.byte_source import EndedError
from stream_recon.formats.inputs.recognise import STANDARD_INPUT, is_stream, reading
from stream_recon.formats.inputs.recording import Recording, Recordings, Replay, TruncatedError
from stream_recon.formats.wire import CLOSE, Control, Id
from stream_recon.formats.wire_reader import WireReader
from stream_recon.model.errors import DataError, ProtocolError
from stream_recon.model.messages import Message, Readouts


class _Stream:
    """Reads one measurement: whatever comes before its header, and then its messages up to the close."""

    def __init__(self, file: io.FileIO, name: str, start: int = 0) -> None:
        self.reader = WireReader(lambda buffer: file.readinto(buffer) or 0)
        self.readouts = 0
        self._name = name
        self._start = start

    @property
    def position(self) -> int:
        return self._start + self.reader.bytes_read - self.reader.at_hand

    def header(self) -> bytes:
        try:
            if not is_stream(self.reader.peek(2).tobytes()):
                raise DataError(f"{self._name} is not an MRD stream at byte {self._start}")
        except EndedError as error:
            raise DataError(f"{self._name} ends after {self.reader.bytes_read} bytes, before any header") from error
        while isinstance(message := self._read(), Control) and message is not CLOSE:
            if message.id == Id.HEADER:
                return message.content
        raise DataError(f"{self._name} has no header before its data")

    def messages(self) -> Iterator[Message]:
        while (message := self._read()) is not CLOSE:
            if not isinstance(message, Control):
                self.readouts += len(message) if isinstance(message, Readouts) else 0
                yield message
            elif message.id == Id.HEADER:
                raise DataError(f"{self._name} has a second header after {self.readouts} readouts, without a close")
            elif message.id == Id.ERROR or message.text.startswith("ERROR"):
                raise DataError(f"{self._name} reports a failure: {message.text}")

    def _read(self) -> Control | Message:
        try:
            return self.reader.read()
        except EndedError as error:
            end = self._start + self.reader.bytes_read
            raise TruncatedError(
                f"{self._name} is cut short: it ends at byte {end}, after {self.readouts} readouts and without a close"
            ) from error
        except (ProtocolError, OSError) as error:
            raise DataError(f"cannot read {self._name} after {self.readouts} readouts: {error}") from error


def pipe_recordings(path: Path) -> Recordings:
    """A pipe can be read only once, so it gives one measurement."""
    name = "standard input" if path == STANDARD_INPUT else str(path)
    if path == STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
        raise DataError("the input '-' needs an MRD stream piped to standard input")

    def read() -> Generator[bytes | Message, None, None]:
        standard = path == STANDARD_INPUT
        with reading(path), io.FileIO(sys.stdin.fileno() if standard else path, closefd=not standard) as file:
            stream = _Stream(file, name)
            yield stream.header()
            yield from stream.messages()
            if stream.reader.at_hand or (not stream.readouts and file.read(1)):
                raise DataError(f"{name} goes on after its close; save it as a file to choose among its measurements")

    items = read()
    xml = next(items)
    assert isinstance(xml, bytes)
    unread = [items]

    def messages() -> Iterator[Message]:
        if not unread:
            raise DataError(f"{name} has already been read")
        with closing(unread.pop()):
            yield from (item for item in items if isinstance(item, Message))

    return {"1": lambda: Recording(xml, Replay(messages), may_be_cut=True)}


def stream_recordings(path: Path) -> Recordings:
    """A file may hold several streams, one after another. Only reading it through finds where they begin."""
    recordings: Recordings = {}
    start, cut = 0, False
    with reading(path), io.FileIO(path) as file:
        while not cut and start < path.stat().st_size:
            file.seek(start)
            stream = _Stream(file, str(path), start)
            xml = stream.header()
            try:
                for _ in stream.messages():
                    pass
            except TruncatedError:
                cut = True
            messages = Replay(functools.partial(_file_messages, path, start))
            recordings[str(len(recordings) + 1)] = functools.partial(Recording, xml, messages, stream.readouts, cut)
            start = stream.position
    return recordings


def _file_messages(path: Path, start: int) -> Iterator[Message]:
    with reading(path), io.FileIO(path) as file:
        file.seek(start)
        stream = _Stream(file, str(path), start)
        stream.header()
        yield from stream.messages()
