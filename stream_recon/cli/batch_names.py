"""The outputs of a batch of files: their names, and which of them are finished."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py

from stream_recon.formats.outputs import FORMATS, STANDARD_OUTPUT, format_of
from stream_recon.model.errors import OutputError

_FIELD = re.compile(r"\{(stem|parent)\}")


@dataclass(frozen=True)
class Entry:
    """An input, with the format of each of its outputs."""

    source: Path
    outputs: dict[Path, str]

    def unfinished(self) -> dict[Path, str]:
        return {path: format for path, format in self.outputs.items() if not _is_finished(path, format)}


def is_batch(sources: Sequence[Path], outputs: Sequence[Path]) -> bool:
    return len(sources) > 1 or any(_FIELD.search(str(output)) for output in outputs)


def name_outputs(
    sources: Sequence[Path], outputs: Sequence[Path], format: str | None, inputs: Sequence[Path]
) -> list[Entry]:
    """Refuses, before any work is spent, names that clash with each other or with one of the `inputs`."""
    if STANDARD_OUTPUT in (*sources, *outputs):
        raise OutputError("standard input and output serve a single file, without a name pattern")
    patterns = dict(_pattern(output, format, len(set(outputs)) == 1) for output in outputs)
    read = {_identity(path) for path in inputs}
    makers: dict[object, Path] = {}
    entries = []
    for source in sources:
        entries.append(Entry(source, {_filled(pattern, source): name for pattern, name in patterns.items()}))
        for path in entries[-1].outputs:
            if (identity := _identity(path)) in read:
                raise OutputError(f"{path}, the output of {source}, is an input; choose another folder or pattern")
            if identity in makers:
                raise OutputError(
                    f"{makers[identity]} and {source} would both be written to {path}; "
                    "a pattern may use {stem}, the input's name, and {parent}, its folder's"
                )
            makers[identity] = source
    return entries


def _pattern(output: Path, format: str | None, only_output: bool) -> tuple[Path, str]:
    """And its format. A folder holds a file for each input, by default ISMRMRD."""
    if unknown := re.search(r"\{\w*\}", _FIELD.sub("", str(output))):
        raise OutputError(f"the pattern {output} has {unknown[0]}, but only {{stem}} and {{parent}} are known")
    if not _FIELD.search(str(output)) and (output.is_dir() or not output.suffix):
        name = format_of(output, format or "h5")
        return output / ("{stem}" + ("" if name == "dicom" else FORMATS[name].suffixes[0])), name
    name = format_of(output, format, only_output)
    return (output.with_name(f"{output.name}.cfl") if name == "cfl" and output.suffix != ".cfl" else output), name


def _filled(pattern: Path, source: Path) -> Path:
    fields = {"stem": source.stem, "parent": Path(os.path.normpath(source.absolute())).parent.name}
    return Path(_FIELD.sub(lambda match: fields[match[1]], str(pattern)))


def _identity(path: Path) -> object:
    """The same for all names of a file, whether it exists or not."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _is_finished(path: Path, format: str) -> bool:
    """Ours appear whole or not at all, but a copy may have been cut short, and a folder may be merely there."""
    try:
        if format == "dicom" and path.is_dir():
            names = [entry.name for entry in path.iterdir()]
            return any(name.endswith(".dcm") for name in names) and not any(name.endswith(".part") for name in names)
        if format == "h5":
            with h5py.File(path) as file:
                return any(name.startswith("image_") for name in file["dataset"])
        return path.is_file() and path.stat().st_size > 0
    except (OSError, KeyError):
        return False
