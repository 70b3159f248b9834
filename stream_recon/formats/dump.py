"""Dump files: any messages, whole, for a look inside a pipeline.

A line names the format and its version. Each message is then a line of JSON, followed by its arrays in NumPy's .npy
format, and the line `end` closes the file. It only grows, so a run that fails leaves all that came before.
"""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

from stream_recon.formats.atomic import writing
from stream_recon.model import compound, header, messages, packed, records, sampling
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, OutputError, describe
from stream_recon.model.messages import Message

VERSION = 1
_MAGIC = b"stream-recon dump "
_END = b"end\n"


def _field_names(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.init]
    return list(getattr(kind, "_fields", ()))


# The reader builds these classes only: a file never chooses code to import or run.
_OWN_TYPES = {
    name: kind
    for module in (compound, header, messages, packed, records, sampling)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and _field_names(kind)
}


def check_dump_path(path: Path, overwrite: bool) -> None:
    """Even with `overwrite` only a dump is replaced, so a slip cannot cost a scan."""
    with writing(path):
        if not os.path.lexists(path):
            return
        if not overwrite:
            raise OutputError(f"{path} exists; choose another file for the dump, or allow overwriting")
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(_MAGIC)) == _MAGIC:
                    return
    raise OutputError(f"{path} is not a dump, so it is not replaced by one")


class DumpWriter:
    """Opens the file for each message, since a stage is not told when its run fails."""

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        check_dump_path(path, overwrite)
        self._path = path.absolute()
        with writing(path):
            if overwrite:
                path.unlink(missing_ok=True)
            path.touch(0o600, exist_ok=False)
        self._append(b"%s%d\n" % (_MAGIC, VERSION))

    def write(self, message: Message) -> None:
        arrays: list[Array] = []
        value = flatten(message, arrays)
        self._append(json.dumps({"arrays": len(arrays), "message": value}).encode() + b"\n", *arrays)

    def finish(self) -> None:
        self._append(_END)

    def _append(self, line: bytes, *arrays: Array) -> None:
        with writing(self._path), self._path.open("r+b") as file:
            file.seek(0, os.SEEK_END)
            file.write(line)
            for array in arrays:
                np.save(file, array, allow_pickle=False)


def flatten(value: Any, arrays: list[Array]) -> Any:
    """`value` as plain JSON data, with its arrays moved to `arrays`."""
    kind = type(value)
    if isinstance(value, np.ndarray | np.generic | complex | bytes) and not np.asarray(value).dtype.hasobject:
        arrays.append(np.asarray(bytearray(value) if isinstance(value, bytes) else value))
        form = "array" if isinstance(value, np.ndarray) else "bytes" if isinstance(value, bytes) else "scalar"
        return {form: len(arrays) - 1}
    if value is None or isinstance(value, str | int | float):
        return value
    if names := _field_names(kind):
        name = kind.__name__ if _OWN_TYPES.get(kind.__name__) is kind else f"{kind.__module__}.{kind.__name__}"
        return {"type": name, "fields": {field: flatten(getattr(value, field), arrays) for field in names}}
    if isinstance(value, Mapping):
        return {"items": [[flatten(key, arrays), flatten(item, arrays)] for key, item in value.items()]}
    if isinstance(value, slice):
        return {"slice": flatten([value.start, value.stop, value.step], arrays)}
    if isinstance(value, list | tuple):
        items = [flatten(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    return f"<{kind.__name__}, not stored>"


def _decode(value: Any, arrays: list[Array]) -> Any:
    match value:
        case list():
            return [_decode(item, arrays) for item in value]
        case {"array": index}:
            return arrays[index]
        case {"scalar": index}:
            return arrays[index][()]
        case {"bytes": index}:
            return arrays[index].tobytes()
        case {"tuple": items}:
            return tuple(_decode(items, arrays))
        case {"slice": items}:
            return slice(*_decode(items, arrays))
        case {"items": items}:
            return dict(_decode(items, arrays))
        case {"type": name, "fields": fields}:
            values = {key: _decode(item, arrays) for key, item in fields.items()}
            return _OWN_TYPES[name](**values) if name in _OWN_TYPES else SimpleNamespace(__type__=name, **values)
    return value


def read_dump(path: str | Path) -> Iterator[Any]:
    """The messages of a dump, in order. A plugin's own types come as namespaces of their fields, with `__type__`.

    The dump of a run that failed gives its whole messages, and then raises DataError.
    """
    try:
        with Path(path).open("rb") as file:
            yield from _messages(file, path)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or error}") from error


def _messages(file: IO[bytes], path: str | Path) -> Iterator[Any]:
    if file.read(len(_MAGIC)) != _MAGIC:
        raise DataError(f"{path} is not a stream-recon dump")
    if (version := file.readline(20).strip().decode("latin-1")) != str(VERSION):
        raise DataError(f"{path} is a dump of version {version!r}, but this stream-recon reads version {VERSION}")
    while (line := file.readline()) != _END:
        if not line:
            raise DataError(f"{path} is incomplete: the run that wrote it did not finish")
        try:
            entry = json.loads(line)
            arrays = [np.lib.format.read_array(file, allow_pickle=False) for _ in range(entry["arrays"])]
            message = _decode(entry["message"], arrays)
        except Exception as error:
            raise DataError(f"{path} is damaged or cut short: {describe(error)}") from error
        yield message
