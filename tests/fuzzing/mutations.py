"""Each takes bytes and a `random.Random`, and damages one part in a way that the format's structure allows."""

import copy
import functools
import io
import re
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from random import Random
from xml.etree import ElementTree

import numpy as np
import yaml

import stream_recon as sr
from stream_recon.formats.wire import Control, Id, encode
from stream_recon.formats.wire_reader import WireReader
from stream_recon.graph.registry import Registry

_INTEGERS = (0, 1, 2, 3, 5, 7, 8, 15, 16, 17, 31, 64, 255, 1000, 4096, 32767, 65535)
_LARGE = (2**31 - 1, 2**32 - 1, 2**40, 2**63, 2**64 - 1)
_FLOATS = (0.0, -1.0, 0.5, 1e-42, 1e-20, 1e-6, 1e6, 1e15, 1e30, 3e38, np.nan, np.inf, -np.inf)
_WORDS = (
    *map(str, (*_INTEGERS, *_LARGE, *_FLOATS, -1, 1e-320, 1e300, "9" * 5000, "0x" + "f" * 5000)),
    *("", " ", "true", "null", "x", "source", "é\U0001f9e0", "²", "a@b", "{}", "[1, 2]", "[[0]]", "{a: 1}", "1:30"),
    *("epi", "interleaved", "separate", "slice", "2001-13-45", "2001-01-01", "=", "<<", "*a", "&a [*a]", ".nan"),
    *(f"!!{tag} {text}" for tag in ("int", "float", "bool", "binary", "set", "timestamp") for text in ("''", "QQ==")),
    '"\\ud800"',
)
_ENCODINGS = ("utf-16", "utf-32", "utf-7", "latin-1", "idna", "punycode", "hex", "unicode_escape", "undefined", "none")


def raw(content, random):
    start, width = random.randrange(len(content) + 1), random.choice((1, 2, 4, 8))
    number = (random.choice(_INTEGERS + _LARGE) % 256**width).to_bytes(width, "little")
    head, tail = content[:start], content[start + width :]
    return random.choice([head + number + tail] * 4 + [head, head + tail, head + content[start // 2 :]])


def _rearranged(items, random):
    first, other = (random.randrange(len(items)) for _ in range(2))
    span = slice(first, first + random.choice((1, 1, 2, len(items))))
    moved = items[span]
    if random.randrange(3):
        del items[span]
    if random.randrange(2):
        items[other:other] = copy.deepcopy(moved)


@functools.cache
def _parameters():
    registry = Registry()
    kinds = ("stage", "calibrator", "reconstructor", "combiner", "metric")
    return {name: sorted(part.model_fields) for kind in kinds for name, part in registry.components(kind).items()}


def _parameter_of(name, random):
    return random.choice([*_parameters().get(str(name), ()), "name", "inputs"])


def xml(content, random):
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError):
        return raw(content, random)
    elements = list(root.iter())
    leaf, word = random.choice([element for element in elements if not len(element)]), random.choice(_WORDS)
    action, gadgets = random.randrange(12), root.findall(".//gadget")
    if action == 0:
        return raw(content, random)
    if action == 1:
        return f'<?xml version="1.0" encoding="{random.choice(_ENCODINGS)}"?>'.encode() + ElementTree.tostring(root)
    if action in (2, 3) and len(parent := random.choice([element for element in elements if len(element)] or [root])):
        _rearranged(children := list(parent), random)
        parent[:] = children
    elif action == 4:
        random.choice(elements).tag = random.choice(elements).tag
    elif action == 5 and gadgets:
        leaf = random.choice(root.findall(".//classname") or [leaf])
        leaf.text = random.choice([*_parameters(), "grappa", "auto", "default.xml", "retrospective"])
    elif action > 7 and gadgets:
        gadget = random.choice(gadgets)
        ElementTree.SubElement(gadget, "property", name=_parameter_of(gadget.findtext("classname"), random), value=word)
    elif leaf.attrib:
        leaf.set(random.choice(sorted(leaf.attrib)), word)
    else:
        leaf.text = random.choice((word, str(random.choice(_INTEGERS))))
    return ElementTree.tostring(root)


def yaml_text(content, random):
    action, words = random.randrange(8), re.split(rb"([\w.-]+)", content)
    if action == 0 or len(words) < 2:
        return raw(content, random)
    if action == 1:
        _rearranged(lines := content.splitlines(keepends=True), random)
        return b"".join(lines)
    if action > 3:
        with suppress(yaml.YAMLError, LookupError, TypeError, AttributeError, ValueError, RecursionError):
            return _with_parameter(yaml.safe_load(content), random)
    words[random.randrange(1, len(words), 2)] = random.choice(random.choice((_WORDS, list(_parameters())))).encode()
    return b"".join(words)


def _with_parameter(document, random):
    stages = document["stages"]
    stage = stages[place := random.randrange(len(stages))]
    ((name, values),) = ({stage: {}} if isinstance(stage, str) else stage).items()
    parameter = _parameter_of(random.choice((name, values.get("method", name))), random)
    stages[place] = {name: {**values, parameter: "PLACE"}}
    return yaml.safe_dump(document).replace("PLACE", random.choice(_WORDS)).encode()


def _messages(content):
    messages = list(WireReader(io.BytesIO(content).readinto))
    return [m for m in messages for m in ([m[n : n + 1] for n in range(len(m))] if isinstance(m, sr.Readouts) else [m])]


def _array(array, random):
    if array.ndim and random.randrange(20) == 0:
        return array.ravel()[:0]
    if array.ndim and random.randrange(8 if array.dtype.names else 3) == 0:
        axis = random.randrange(array.ndim)
        length = array.shape[axis]
        return array.take(np.arange(random.choice((0, 1, 2, length // 2, length + 1, 2 * length))), axis, mode="wrap")
    part = changed = array.copy()
    while part.dtype.names:
        likely = [name for name in ("flags", "idx") if name in part.dtype.names]
        part = part[random.choice([*part.dtype.names, *likely * 8])]
    where = slice(None) if random.randrange(2) else random.randrange(part.size)
    if part.dtype.kind in "fc":
        part.flat[where] = random.choice(_FLOATS)
    elif part.dtype == np.uint64:
        part.flat[where] ^= np.uint64(1 << random.choice((*range(31), 18, 19, 20, 21, 7, 24)))
    else:
        part.flat[where] = np.array(random.choice(_INTEGERS)).astype(part.dtype)
    return changed


def _part(value, random):
    """Some array, list or attribute within a message."""
    if isinstance(value, Control):
        return replace(value, content=xml(value.content, random)) if value.id == Id.HEADER else value
    if isinstance(value, np.ndarray):
        return _array(value, random)
    if is_dataclass(value):
        name = random.choice(
            [f.name for f in fields(value) if not isinstance(getattr(value, f.name), int | str | None)]
        )
        return replace(value, **{name: _part(getattr(value, name), random)})
    if isinstance(value, tuple):
        items = list(value)
        if random.randrange(5):
            place = random.randrange(len(items))
            items[place] = _part(items[place], random)
        else:
            _rearranged(items, random)
        return tuple(items)
    return {**value, random.choice(sorted(value)): random.choice((random.choice(_WORDS), [], ["1", "x"]))}


def messages(content, random):
    """The result is framed correctly, and so reaches the stages. The pipeline stays as it is."""
    with suppress(sr.StreamReconError, ValueError, IndexError):
        first, header, *body, close = _messages(content)
        action = random.randrange(8)
        if action < 2:
            header = _part(header, random)
        elif action == 2:
            _rearranged(body, random)
        else:
            start, seed = random.choice((0, random.randrange(len(body)))), random.randrange(1 << 32)
            for place in range(start, min(start + random.choice((1, 3, len(body))), len(body))):
                body[place] = _part(body[place], Random(seed))
        return b"".join(map(encode, [first, header, *body, close]))
    return content


def framing(content, random):
    """Damages bytes near the start of a message, where its sizes and counts are."""
    starts, reader = [0], WireReader(io.BytesIO(content).readinto)
    with suppress(sr.StreamReconError):
        starts += [reader.bytes_read - reader.at_hand for _ in reader][:-1]
    start = random.choice(starts)
    stop = start + random.choice((16, 64, 400, len(content)))
    return content[:start] + raw(content[start:stop], random) + content[stop:]
