"""The start of a client's stream: its pipeline, header and settings."""

from collections.abc import Callable
from typing import Any, NamedTuple

from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.wire import CLOSE, Control, Id, WireMessage, name_of
from stream_recon.graph.plan import Plan
from stream_recon.model.errors import ProtocolError
from stream_recon.model.header import ScanHeader
from stream_recon.server.feed import Feed
from stream_recon.server.requests import Planner, settings_in
from stream_recon.server.sockets import SilenceError

# How long an unknown pipeline name is given to be replaced by a settings message.
_SETTINGS_SECONDS = 2.0

# Its argument says whether texts are wanted.
Read = Callable[[bool], WireMessage]


class Opening(NamedTuple):
    """`first` is the scan's first message, if it had to be read already."""

    plan: Plan
    header: ScanHeader
    first: WireMessage | None


def read_opening(read: Read, feed: Feed, planner: Planner) -> Opening | None:
    """None if the client closes without asking for anything."""
    message: WireMessage | None = read(False)
    request = None
    if message is CLOSE:
        return None
    if isinstance(message, Control) and message.id in (Id.PIPELINE_NAME, Id.PIPELINE_TEXT):
        request, message = message, None
    if request and planner.may_be_replaced(request):
        plan = None
        feed.set_patience(_SETTINGS_SECONDS)
    else:
        plan = planner.plan(request)
    try:
        header, first, settings = _header_and_settings(read, message)
    except SilenceError:
        if plan is None:
            planner.plan(request)
        raise
    feed.set_patience(None)
    if plan is None or settings:
        plan = planner.plan(request, settings)
    return Opening(plan, header, first)


def _header_and_settings(read: Read, message: WireMessage | None) -> tuple[ScanHeader, WireMessage | None, Any]:
    message = read(False) if message is None else message
    if message is CLOSE:
        return ScanHeader(()), CLOSE, None
    if not (isinstance(message, Control) and message.id == Id.HEADER):
        raise ProtocolError(f"expected the scan's header, but got {name_of(message)}")
    header, following = parse_header(message.content), read(True)
    while isinstance(following, Control) and following.id == Id.TEXT:
        if (settings := settings_in(following)) is not None:
            return header, None, settings
        following = read(True)
    return header, following, None
