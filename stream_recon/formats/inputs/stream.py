"""MRD message streams, from a file or a pipe."""

import functools
import io
import sys
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from stream_recon.formats.byte_source import EndedError
from stream_recon.formats.inputs.recognise import STANDARD_INPUT, is_stream, reading
from stream_recon.formats.inputs.recording import Asked, Recording, Recordings, Replay, TruncatedError
from stream_recon.formats.recording_notes import Notes, read_notes
from stream_recon.formats.wire import CLOSE, Control, Id
from stream_recon.formats.wire_reader import WireReader
from stream_recon.model.errors import DataError, ProtocolError
from stream_recon.model.messages import Message, Readouts


class _Stream:
    """Reads one measurement: whatever comes before its header, and then its messages up to the close."""

    def __init__(self, file: io.FileIO, name: str, noted: Notes, start: int = 0) -> None:
        self.reader = WireReader(lambda buffer: file.readinto(buffer) or 0)
        self.readouts = 0
        self._name = name
        self._start = start
        self._noted = noted
        self._pipeline: Control | None = None
        self._texts: list[Control] = []
        self._first: Control | Message | DataError | None = None

    @property
    def asked(self) -> Asked:
        return Asked(self._pipeline, tuple(self._texts), self._noted)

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
                self._read_up_to_data()
                return message.content
            if message.id in (Id.PIPELINE_NAME, Id.PIPELINE_TEXT):
                self._pipeline = message
        raise DataError(f"{self._name} has no header before its data")

    def _read_up_to_data(self) -> None:
        """Settings follow the header. A failure here belongs to the messages."""
        try:
            while isinstance(message := self._read(), Control) and message.id in (Id.TEXT, Id.QUERY):
                self._require_no_failure(message)
                if message.id == Id.TEXT:
                    self._texts.append(message)
            self._first = message
        except DataError as error:
            self._first = error

    def _require_no_failure(self, message: Control) -> None:
        """To a server, a client's texts are only its log lines."""
        if message.id == Id.ERROR or (message.text.startswith("ERROR") and not self._noted.is_recording):
            raise DataError(f"{self._name} reports a failure: {message.text}")

    def messages(self) -> Iterator[Message]:
        while (message := self._read()) is not CLOSE:
            if not isinstance(message, Control):
                self.readouts += len(message) if isinstance(message, Readouts) else 0
                yield message
            elif message.id == Id.HEADER:
                raise DataError(f"{self._name} has a second header after {self.readouts} readouts, without a close")
            else:
                self._require_no_failure(message)

    def _read(self) -> Control | Message:
        first, self._first = self._first, None
        if isinstance(first, DataError):
            raise first
        try:
            return self.reader.read() if first is None else first
        except EndedError as error:
            end = self._start + self.reader.bytes_read
            raise TruncatedError(
                f"{self._name} is cut short: it ends at byte {end}, after {self.readouts} readouts and without a close"
            ) from error
        except (ProtocolError, OSError) as error:
            # The server made images of what came before, and so does a replay.
            kind = TruncatedError if self._noted.is_recording else DataError
            raise kind(f"cannot read {self._name} after {self.readouts} readouts: {error}") from error


def pipe_recordings(path: Path) -> Recordings:
    """A pipe can be read only once, so it gives one measurement."""
    name = "standard input" if path == STANDARD_INPUT else str(path)
    if path == STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
        raise DataError("the input '-' needs an MRD stream piped to standard input")

    def read() -> Generator[Recording | Message, None, None]:
        standard = path == STANDARD_INPUT
        with reading(path), io.FileIO(sys.stdin.fileno() if standard else path, closefd=not standard) as file:
            stream = _Stream(file, name, Notes())
            yield Recording(stream.header(), Replay(messages), may_be_cut=True, asked=stream.asked)
            yield from stream.messages()
            if stream.reader.at_hand or (not stream.readouts and file.read(1)):
                raise DataError(f"{name} goes on after its close; save it as a file to choose among its measurements")

    def messages() -> Iterator[Message]:
        if not unread:
            raise DataError(f"{name} has already been read")
        with closing(unread.pop()):
            yield from (item for item in items if isinstance(item, Message))

    items = read()
    recording, unread = next(items), [items]
    assert isinstance(recording, Recording)
    return {"1": lambda: recording}


def stream_recordings(path: Path) -> Recordings:
    """A file may hold several streams, one after another. Only reading it through finds where they begin."""
    recordings: Recordings = {}
    start, cut, noted = 0, False, read_notes(path)
    with reading(path), io.FileIO(path) as file:
        while not cut and start < path.stat().st_size:
            file.seek(start)
            stream = _Stream(file, str(path), noted, start)
            xml = stream.header()
            try:
                for _ in stream.messages():
                    pass
            except TruncatedError:
                cut = True
            messages = Replay(functools.partial(_file_messages, path, noted, start))
            recordings[str(len(recordings) + 1)] = functools.partial(
                Recording, xml, messages, stream.readouts, cut, asked=stream.asked
            )
            if noted.is_recording:
                break  # A server ignores whatever follows the close.
            start = stream.position
    return recordings


def _file_messages(path: Path, noted: Notes, start: int) -> Iterator[Message]:
    with reading(path), io.FileIO(path) as file:
        file.seek(start)
        stream = _Stream(file, str(path), noted, start)
        stream.header()
        yield from stream.messages()
