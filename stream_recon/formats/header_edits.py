"""Changing values in a header's XML, so that whoever is sent the text sees them too."""

import dataclasses
import functools
import math
import re
import typing
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from stream_recon.formats.header_reader import header_tree
from stream_recon.formats.header_writer import schema
from stream_recon.graph.names import unknown
from stream_recon.model.errors import DataError

_NAMESPACE = "http://www.ismrm.org/ISMRMRD"
_STEP = re.compile(r"(\w+)(?:\[(\d{1,3})\])?")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_USER = "userParameters"

_Path = tuple[str, ...]


def edit_header(xml: bytes | str, values: Mapping[str, Any]) -> str:
    """Keys are paths of elements, like "encoding[0].reconSpace.matrixSize.y", or any unambiguous end of one.

    "userParameters.NAME" is a user parameter. None or "" removes the element.
    """
    _, root = header_tree(xml)
    for key, value in values.items():
        text = "" if value is None else str(value).strip()
        if _NOT_XML.search(text):
            raise DataError(f"header {key}: the value holds a control character")
        if key.startswith((f"{_USER}.", f"{_USER}/")):
            _set_user_parameter(root, key[len(_USER) + 1 :], text)
        else:
            _set(root, key, text)
    for parallel in root.findall("encoding/parallelImaging"):
        # The schema requires both factors, and other servers rely on it.
        for step in ("kspace_encoding_step_1", "kspace_encoding_step_2"):
            factor = _reach(parallel, ("encoding", "parallelImaging", "accelerationFactor", step), [0] * 4, start=2)
            factor.text = factor.text or "1"
    root.set("xmlns", _NAMESPACE)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, encoding="unicode")


@functools.cache
def _elements() -> dict[_Path, type]:
    """The type of every element of the schema, in its order."""

    def below(kind: Any, path: _Path) -> Iterator[tuple[_Path, type]]:
        for name, hint in typing.get_type_hints(kind).items():
            inner = next((part for part in typing.get_args(hint) if part is not type(None)), hint)
            yield (*path, name), inner
            if dataclasses.is_dataclass(inner):
                yield from below(inner, (*path, name))

    return dict(below(schema().ismrmrdHeader, ()))


def _set(root: Element, key: str, text: str) -> None:
    steps = [match for part in re.split("[./]", key.strip()) if (match := _STEP.fullmatch(part))]
    names = tuple(step[1].lower() for step in steps)
    paths = [path for path in _elements() if tuple(map(str.lower, path[-len(names) :])) == names]
    if not paths or len(steps) != len(re.split("[./]", key)):
        known = {".".join(path[-max(len(names), 1) :]) for path in _elements()}
        raise DataError(f"header: {unknown('element', key, known)}")
    if len(paths) > 1:
        raise DataError(f"header {key}: that could be {' or '.join('.'.join(path) for path in paths)}")
    (path,) = paths
    indices = [0] * (len(path) - len(steps)) + [int(step[2] or 0) for step in steps]
    if text:
        _reach(root, path, indices).text = _checked(key, text, _elements()[path])
        return
    places = [f"{name}[{index + 1}]" for name, index in zip(path, indices, strict=True)]
    parent = root.find("/".join([".", *places[:-1]]))
    if parent is not None and (element := parent.find(places[-1])) is not None:
        parent.remove(element)


def _checked(key: str, text: str, kind: type) -> str:
    if dataclasses.is_dataclass(kind):
        raise DataError(f"header {key}: name one of its parts: {', '.join(typing.get_type_hints(kind))}")
    if issubclass(kind, Enum):
        words = {str(member.value).lower(): str(member.value) for member in kind}
        if text.lower() not in words:
            raise DataError(f"header {key}: {text!r} is not one of {', '.join(words.values())}")
        return words[text.lower()]
    try:
        usable = kind not in (int, float) or math.isfinite(kind(text))
    except (ValueError, OverflowError):
        usable = False
    if not usable:
        raise DataError(f"header {key}: {text!r} is not a {'whole ' * (kind is int)}number")
    return text


def _reach(element: Element, path: _Path, indices: list[int], start: int = 0) -> Element:
    """The element at `path`, made where the schema wants it if it is not there."""
    for depth in range(start, len(path)):
        found = element.findall(path[depth])
        if indices[depth] > len(found):
            raise DataError(f"the header has {len(found)} of {path[depth]}, so there is no number {indices[depth]}")
        if indices[depth] == len(found):
            order = [other[-1] for other in _elements() if other[:-1] == path[:depth]]
            later = order[order.index(path[depth]) + 1 :]
            found.append(Element(path[depth]))
            element.insert(next((n for n, child in enumerate(element) if child.tag in later), len(element)), found[-1])
        element = found[indices[depth]]
    return element


def _set_user_parameter(root: Element, name: str, text: str) -> None:
    for section in root.findall(_USER):
        for item in [item for item in section if (item.findtext("name") or "").strip() == name]:
            section.remove(item)
    if text:
        kinds = {"Long": r"[-+]?\d+", "Double": r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", "String": "(?s).*"}
        tag = "userParameter" + next(kind for kind, pattern in kinds.items() if re.fullmatch(pattern, text))
        item = _reach(root, (_USER, tag), [0, len(root.findall(f"{_USER}/{tag}"))])
        SubElement(item, "name").text, SubElement(item, "value").text = _NOT_XML.sub("", name), text
