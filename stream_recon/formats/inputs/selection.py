"""Choosing one of a file's measurements, and giving it the noise of an earlier one."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.inputs.recording import Recording, Recordings, TruncatedError, coil_order, first_kspace_line
from stream_recon.model.errors import DataError
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Message, Readouts
from stream_recon.model.records import Flag, has_flag


def choose_measurement(recordings: Recordings, wanted: str | int | None, origin: str) -> str:
    """By name or by number from 1. By default the last that is more than noise: the earlier ones are adjustments."""
    names = list(recordings)
    if wanted is None:
        return next((name for name in names[:0:-1] if not _is_only_noise(recordings[name]())), names[0])
    if (name := str(wanted).strip("/")) in names:
        return name
    if name.isdecimal() and 1 <= int(name) <= len(names):
        return names[int(name) - 1]
    raise DataError(f"{origin} has no measurement {name!r}; it holds: {', '.join(names)}")


def _is_only_noise(recording: Recording) -> bool:
    try:
        return first_kspace_line(recording.messages) is None
    except TruncatedError:
        return False


def earlier_noise(recordings: Recordings, chosen: str, header: ScanHeader) -> tuple[str, list[Readouts]] | None:
    """A measurement's name and its noise, in the chosen scan's order of coils.

    It is the one that the header depends on or else, for a scan without noise of its own, the nearest before it.
    """
    if len(recordings) < 2:
        return None
    others = {}
    for name, load in recordings.items():
        # An adjustment that cannot be read must not keep the scan from being reconstructed.
        with suppress(DataError):
            if name != chosen:
                others[name] = parse_header((recording := load()).xml), recording
    names, messages = list(recordings), recordings[chosen]().messages
    wanted = header.noise_dependency
    named = [name for name, (other, _) in others.items() if wanted and other.measurement_id == wanted]
    with suppress(TruncatedError):
        line = first_kspace_line(messages)
        if line is None or (not named and next(_noise(messages, whole=False), None)):
            return None
        for name in named or [name for name in reversed(names[: names.index(chosen)]) if name in others]:
            other, recording = others[name]
            noise = _noise(recording.messages, whole=bool(named))
            if fitting := list(_for_coils(noise, other.coil_names, header.coil_names, line.data.shape[1])):
                return name, fitting
    return None


def _noise(messages: Iterable[Message], whole: bool) -> Iterator[Readouts]:
    """Unless `whole`, only the noise that comes before k-space."""
    for message in messages:
        if isinstance(message, Readouts):
            if len(noise := message[has_flag(message.headers, Flag.NOISE)]):
                yield noise
            if not whole and not has_flag(message.headers, Flag.NOT_KSPACE).all():
                return


def _for_coils(
    noise: Iterator[Readouts], names: Sequence[str], wanted: Sequence[str], count: int
) -> Iterator[Readouts]:
    for readouts in noise:
        if order := coil_order(names, readouts.data.shape[1], wanted, count):
            yield replace(readouts, data=readouts.data[:, order])


def with_noise(messages: Iterable[Message], noise: Sequence[Readouts]) -> Iterator[Message]:
    """`noise` in place of the scan's own."""
    yield from noise
    for message in messages:
        if not isinstance(message, Readouts) or not (own := has_flag(message.headers, Flag.NOISE)).any():
            yield message
        elif not own.all():
            yield message[~own]
