"""From a header's bytes to its text. Names go on into DICOM, so no guess about them is silent."""

import codecs
import re
from contextlib import suppress
from logging import getLogger

from stream_recon.model.errors import DataError
from stream_recon.model.text import declared_encoding, wide_encoding

logger = getLogger("stream_recon")

# What the surrogateescape handler makes of bytes that do not decode.
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WESTERN = ("ascii", "iso8859-1", "cp1252")


def header_text(content: bytes | str) -> str:
    """Declared as the UTF-8 that it will be written in."""
    text = content.encode(errors="replace").decode() if isinstance(content, str) else _decoded(content)
    text = text.partition("\0")[0].lstrip("\ufeff \t\r\n")
    return re.sub(r"""^(<\?xml[^>]*encoding\s*=\s*)["'][^"']*["']""", r'\1"UTF-8"', text)


def _decoded(content: bytes) -> str:
    if wide := wide_encoding(content):
        # The terminator of a C string may be a single byte.
        return content.decode(wide, errors="replace").rstrip("\ufffd")
    content = content.partition(b"\0")[0]
    encoding = _encoding(content)
    try:
        text = content.decode(encoding, errors="surrogateescape")
    except (UnicodeError, LookupError) as error:
        raise DataError(f"the scan's header is not {encoding} text; --header-file supplies another") from error
    if stray := _STRAY_BYTE.search(text):
        element = re.findall(r"<([\w:]{1,64})", text[: stray.start()]) or ["header"]
        logger.warning(
            "the header has bytes that are not %s, first in <%s>. They were read as Windows-1252: check the names",
            *(encoding.upper(), element[-1]),
        )
    return _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", errors="replace"), text)


def _encoding(content: bytes) -> str:
    declared = declared_encoding(content) or "utf-8"
    try:
        name = codecs.lookup(declared).name
    except LookupError:
        if not content.isascii():
            logger.warning("the header's encoding %r is unknown, so it was read as UTF-8", declared[:40])
        return "utf-8"
    if name not in _WESTERN:
        return name
    # Libraries store UTF-8 under whatever declaration the text had, and Western text is never UTF-8 by chance.
    with suppress(UnicodeDecodeError):
        content.decode()
        return "utf-8"
    return "utf-8" if name == "ascii" else "cp1252"
