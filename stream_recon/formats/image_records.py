"""An image's header and meta attributes as ISMRMRD stores them, on the wire and in HDF5 alike."""

import re
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, OutputError
from stream_recon.model.messages import Image, Meta
from stream_recon.model.xml_tree import XmlTree

PIXEL_TYPES = {
    code: np.dtype(f"<{name}") for code, name in enumerate(["u2", "i2", "u4", "i4", "f4", "f8", "c8", "c16"], start=1)
}
VERSION, PIPELINE = "StreamReconVersion", "StreamReconPipeline"
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def image_record(image: Image) -> tuple[Array, bytes]:
    """The header, brought in line with the pixels, and the meta XML."""
    code = next((code for code, dtype in PIXEL_TYPES.items() if dtype == image.data.dtype), None)
    if code is None:
        raise OutputError(f"ISMRMRD has no pixel type {image.data.dtype}")
    meta = meta_xml(image.meta)
    channels, *shape = image.data.shape
    sizes = {"matrix_size": shape[::-1], "channels": channels, "attribute_string_len": len(meta)}
    return image.with_header(version=1, data_type=code, **sizes).header, meta


def meta_numbers(meta: Meta, name: str) -> list[float]:
    """An attribute's values, whether they are numbers or text. Empty unless all are finite numbers."""
    try:
        values = np.ravel(meta.get(name, [])).astype(float)
    except (TypeError, ValueError):
        return []
    return values.tolist() if np.isfinite(values).all() else []


class ParsedMeta(Mapping[str, str | list[str]]):
    """Attributes as they were read, which are written back byte for byte. Values stay text; several make a list."""

    def __init__(self, values: dict[str, str | list[str]], xml: bytes) -> None:
        self._values = values
        self.xml = xml

    def __getitem__(self, name: str) -> str | list[str]:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


def meta_xml(meta: Meta) -> bytes:
    if isinstance(meta, ParsedMeta):
        return meta.xml
    if not meta:
        return b""
    root = Element("ismrmrdMeta")
    for name, values in sorted(meta.items()):
        entry = SubElement(root, "meta")
        SubElement(entry, "name").text = _NOT_XML.sub("?", name)
        for value in values if isinstance(values, list | tuple) else [values]:
            SubElement(entry, "value").text = _NOT_XML.sub("?", str(value))
    return b'<?xml version="1.0"?>\n' + tostring(root, "us-ascii")


def parse_meta(xml: bytes) -> ParsedMeta:
    xml = xml.partition(b"\0")[0]
    entries = XmlTree(xml.strip(), "an image's meta text", DataError).root.findall("meta") if xml.strip() else []
    meta = {entry.findtext("name", ""): [value.text or "" for value in entry.findall("value")] for entry in entries}
    return ParsedMeta({name: values[0] if len(values) == 1 else values for name, values in meta.items()}, xml)
