"""What every reader of raw data gives."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from stream_recon.formats.recording_notes import Notes
from stream_recon.formats.wire import Control
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Image, Message, Readouts, Scan
from stream_recon.model.records import Flag, has_flag

_T = TypeVar("_T")


class TruncatedError(DataError):
    """The input ends too soon. From `reconstruct`, `images` has the images that were complete."""

    def __init__(self, text: str, lost_readouts: bool = True) -> None:
        super().__init__(text)
        self.lost_readouts = lost_readouts
        self.images: Sequence[Image] = ()


@dataclass(frozen=True)
class Replay(Generic[_T]):
    """Calls `read` each time that it is iterated."""

    read: Callable[[], Iterable[_T]]

    def __iter__(self) -> Iterator[_T]:
        yield from self.read()


@dataclass(frozen=True)
class Asked:
    """What a stream says besides its scan: the client's `pipeline`, the `texts` after its header, a server's notes."""

    pipeline: Control | None
    texts: tuple[Control, ...]
    noted: Notes


@dataclass(frozen=True)
class Recording:
    """One measurement. The header is still text, so that one that cannot be used can be overridden.

    With `may_be_cut`, `messages` may end by raising TruncatedError. `notes` say what a reader assumed.
    """

    xml: bytes | str
    messages: Iterable[Message]
    readouts: int | None = None
    may_be_cut: bool = False
    notes: tuple[str, ...] = ()
    asked: Asked | None = None


Recordings = dict[str, Callable[[], Recording]]


@dataclass(frozen=True)
class FileScan(Scan):
    """A scan, and where it came from. `measurements` names all that the file holds."""

    format: str = ""
    measurement: str = ""
    measurements: tuple[str, ...] = ()
    may_be_cut: bool = False
    notes: tuple[str, ...] = ()
    asked: Asked | None = None


def first_kspace_line(messages: Iterable[Message]) -> Readouts | None:
    for message in messages:
        if isinstance(message, Readouts) and not (other := has_flag(message.headers, Flag.NOT_KSPACE)).all():
            return message[~other][:1]
    return None


def coil_order(names: Sequence[str], count: int, wanted_names: Sequence[str], wanted_count: int) -> list[int] | None:
    """Where the wanted coils are among another scan's; None unless all are. Without names, the order is trusted."""
    if len(set(names)) != count or len(set(wanted_names)) != wanted_count:
        return list(range(count)) if count == wanted_count else None
    return [names.index(name) for name in wanted_names] if set(wanted_names) <= set(names) else None
