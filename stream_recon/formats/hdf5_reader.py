"""Reading ISMRMRD HDF5 files."""

import functools
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_recon.formats.cut_file import CutFile
from stream_recon.formats.image_records import parse_meta
from stream_recon.formats.inputs.recording import Recording, Recordings, TruncatedError
from stream_recon.formats.wire_records import SHAPE_FIELDS
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.fields import Fields
from stream_recon.model.messages import Image, Message, Readouts, Waveform
from stream_recon.model.records import IMAGE_HEADER, READOUT_HEADER, WAVEFORM_HEADER, Flag

GROUP = "dataset"
_BLOCK_BYTES = 4 << 20
_FAILURES = (OSError, RuntimeError, LookupError, ValueError, TypeError)
_MAX_DEPTH = 4
_SHAPE = Fields(Flag(0), *SHAPE_FIELDS)


def holds_ismrmrd(path: Path) -> bool:
    """A file that is cut short counts too, since only ISMRMRD can be read in part."""
    with _opened(path) as (file, cut):
        return cut or any("xml" in group or _has_readouts(group) or "attributes" in group for group in _groups(file))


def hdf5_recordings(path: Path) -> Recordings:
    """Every group of raw data, with dataset, dataset_1 and so on last and in the order of their numbers."""
    with _opened(path) as (file, cut):
        groups = list(_groups(file))
        names = [group.name.strip("/") or "/" for group in groups if _has_readouts(group)]
        if cut and not names:
            raise _cut_short(path, "and nothing in it can be read")
        if not names:
            raise DataError(f"{path} holds no ISMRMRD readouts, so it is not a raw scan")

    def order(name: str) -> tuple[bool, list[str]]:
        return name.startswith(GROUP), [
            part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)
        ]

    return {name: functools.partial(_recording, path, name) for name in sorted(names, key=order)}


def _recording(path: Path, name: str) -> Recording:
    """The header now; waveforms and then readouts, in blocks, each time that `messages` is iterated."""
    with _opened(path) as (file, cut):
        group = file[name]
        xml = b""
        # Some writers put the header last.
        with suppress(*_FAILURES) if cut else nullcontext():
            xml = np.ravel(group["xml"][()])[0] if "xml" in group else xml
        return Recording(xml, _Messages(path, name), len(group["data"]), cut)


def read_images(path: str | Path) -> list[Image]:
    """All the images in an ISMRMRD file, by series."""
    images = []
    with _opened(path := Path(path)) as (file, cut):
        if cut:
            raise _cut_short(path, "among its images")
        names = [name for name, item in file.items() if isinstance(item, h5py.Group)]
        if GROUP not in names and len(names) != 1:
            raise DataError(f"{path} has no ISMRMRD group '{GROUP}'; it holds: {', '.join(file) or 'nothing'}")
        group = file[GROUP if GROUP in names else names[0]]
        for series in (item for item in group.values() if isinstance(item, h5py.Group) and "attributes" in item):
            for header, meta, data in zip(series["header"], series["attributes"], series["data"], strict=True):
                pixels = data["real"] + 1j * data["imag"] if data.dtype.names else data
                images.append(Image(pixels, _by_name(np.array(header), IMAGE_HEADER), parse_meta(meta)))
    return sorted(images, key=lambda image: image.series)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, bool]]:
    """The file, and whether it has lost its end."""
    if not path.is_file():
        raise DataError(f"cannot read {path}: {'it is not a file' if path.exists() else 'no such file'}")
    cut = False
    try:
        if not h5py.is_hdf5(path):
            raise DataError(f"{path} is not an ISMRMRD HDF5 file")
        with ExitStack() as stack:
            try:
                file = h5py.File(path, "r")
            except OSError as error:
                if not (cut := "truncated file" in str(error)):
                    raise
                file = h5py.File(stack.enter_context(CutFile(path)), "r")
            yield stack.enter_context(file), cut
    except _FAILURES as error:
        if cut:
            raise _cut_short(path, "before its header or its index can be read") from error
        raise DataError(f"cannot read {path}; it is damaged, cut short or not ISMRMRD: {error}") from error


def _cut_short(path: Path, where: str, lost_readouts: bool = True) -> TruncatedError:
    return TruncatedError(f"{path} is cut short: it ends at byte {path.stat().st_size}, {where}", lost_readouts)


def _groups(group: Any, depth: int = 0) -> Iterator[Any]:
    yield group
    if depth < _MAX_DEPTH and not _has_readouts(group):
        for item in group.values():
            if isinstance(item, h5py.Group):
                yield from _groups(item, depth + 1)


def _has_readouts(group: Any) -> bool:
    return isinstance(data := group.get("data"), h5py.Dataset) and "head" in (data.dtype.names or ())


def _by_name(stored: Array, dtype: np.dtype[np.void]) -> Array:
    """Writers differ in padding and in the order of fields."""
    records = np.zeros(stored.shape, dtype)
    for name in dtype.names or ():
        records[name] = _by_name(stored[name], dtype[name]) if dtype[name].names else stored[name]
    return records


class _Messages:
    def __init__(self, path: Path, group: str) -> None:
        self._path = path
        self._group = group

    def __iter__(self) -> Iterator[Message]:
        with _opened(self._path) as (file, cut):
            group, read = file[self._group], 0
            with suppress(*_FAILURES) if cut else nullcontext():
                yield from _waveforms(group)
            for first, block in _blocks(group["data"], cut):
                yield from self._readouts(first, block)
                read += len(block)
            if cut:
                due = len(group["data"])
                raise _cut_short(self._path, f"and {read} of its {due} readouts can be read", read < due)

    def _readouts(self, first: int, block: Array) -> Iterator[Readouts]:
        headers = _by_name(block["head"], READOUT_HEADER)
        for run, _, (coils, samples, dimensions) in _SHAPE.runs(headers):
            for number, line in enumerate(block["data"][run], first + run.start):
                if not line.size or line.size != 2 * coils * samples:
                    raise DataError(
                        f"{self._path}: readout {number} holds {line.size // 2} samples, "
                        f"but its header says {coils} channels of {samples}"
                    )
            data = np.concatenate(block["data"][run], dtype=np.float32).view(np.complex64).reshape(-1, coils, samples)
            trajectory = np.concatenate(block["traj"][run]).reshape(-1, samples, dimensions) if dimensions else None
            yield Readouts(headers[run], data, trajectory)


def _waveforms(group: Any) -> Iterator[Waveform]:
    for _, block in _blocks(group["waveforms"]) if "waveforms" in group else ():
        for header, samples in zip(_by_name(block["head"], WAVEFORM_HEADER), block["data"], strict=True):
            yield Waveform(np.array(header), samples.reshape(header["channels"], header["number_of_samples"]))


def _blocks(dataset: Any, cut: bool = False) -> Iterator[tuple[int, Array]]:
    """Of a file that is `cut`, up to the first record that cannot be read."""
    start, count = 0, 1
    while start < len(dataset):
        try:
            block = dataset[start : start + count]
        except _FAILURES:
            if not cut:
                raise
            if not (count := count // 2):
                return
            continue
        yield start, block
        start += len(block)
        # It grows by steps, since a short noise line says little about the lines after it.
        count = max(min(_BLOCK_BYTES // (block["data"][-1].nbytes + block.itemsize), 4 * count), 1)
