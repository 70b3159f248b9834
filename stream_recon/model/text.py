"""Telling how a text file is encoded."""

import codecs
import re


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32: by the byte-order mark, or by the zeros beside the first two characters."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_LE, codecs.BOM_BE)):
        return "utf-16"
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get("".join("x" if byte else "0" for byte in content[:4]))


def declared_encoding(content: bytes) -> str | None:
    """The one in an XML declaration, unless it is a UTF: the bytes themselves tell those apart."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)""", content)
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None
