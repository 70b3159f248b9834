"""Telling how a text file is encoded."""

import codecs
import re

# Punycode and IDNA take quadratic time.
_NOT_HEEDED = re.compile(rb"^utf|punycode|idna|escape", re.IGNORECASE)


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32: by the byte-order mark, or by the zeros beside the first two characters."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_LE, codecs.BOM_BE)):
        return "utf-16"
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get("".join("x" if byte else "0" for byte in content[:4]))


def declared_encoding(content: bytes) -> str | None:
    """The one in an XML declaration. Not a UTF, which the bytes tell apart, nor a Python codec that is no charset."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)""", content)
    return declared[1].decode() if declared and not _NOT_HEEDED.search(declared[1]) else None
