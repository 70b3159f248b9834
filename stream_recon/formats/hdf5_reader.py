"""Reading ISMRMRD HDF5 files."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.image_records import parse_meta
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Image, Message, Readouts, Scan, Waveform
from stream_recon.model.records import IMAGE_HEADER, READOUT_HEADER, WAVEFORM_HEADER

GROUP = "dataset"
_BLOCK_BYTES = 4 << 20


def read_scan(path: Path) -> Scan:
    """The header now; waveforms and then readouts, in blocks, each time that `messages` is iterated."""
    with _opened(path) as group:
        if "xml" not in group or "data" not in group:
            lacking = "header" if "xml" not in group else "readouts"
            raise DataError(f"{path} holds no ISMRMRD {lacking}, so it is not a raw scan")
        return Scan(parse_header(np.ravel(group["xml"][()])[0]), _Messages(path), len(group["data"]))


def read_images(path: str | Path) -> list[Image]:
    """All the images in an ISMRMRD file, by series."""
    images = []
    with _opened(Path(path)) as group:
        for series in (item for item in group.values() if isinstance(item, h5py.Group) and "attributes" in item):
            for header, meta, data in zip(series["header"], series["attributes"], series["data"], strict=True):
                pixels = data["real"] + 1j * data["imag"] if data.dtype.names else data
                images.append(Image(pixels, _by_name(np.array(header), IMAGE_HEADER), parse_meta(meta)))
    return sorted(images, key=lambda image: image.series)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    if not path.is_file():
        raise DataError(f"cannot read {path}: {'it is not a file' if path.exists() else 'no such file'}")
    try:
        if not h5py.is_hdf5(path):
            raise DataError(f"{path} is not an ISMRMRD HDF5 file")
        with h5py.File(path, "r") as file:
            names = [name for name, item in file.items() if isinstance(item, h5py.Group)]
            if GROUP not in names and len(names) != 1:
                raise DataError(f"{path} has no ISMRMRD group '{GROUP}'; it holds: {', '.join(file) or 'nothing'}")
            yield file[GROUP if GROUP in names else names[0]]
    except (OSError, RuntimeError, LookupError, ValueError, TypeError) as error:
        raise DataError(f"cannot read {path}; it is damaged, cut short or not ISMRMRD: {error}") from error


def _by_name(stored: Array, dtype: np.dtype[np.void]) -> Array:
    """Writers differ in padding and in the order of fields."""
    records = np.zeros(stored.shape, dtype)
    for name in dtype.names or ():
        records[name] = _by_name(stored[name], dtype[name]) if dtype[name].names else stored[name]
    return records


class _Messages:
    def __init__(self, path: Path) -> None:
        self._path = path

    def __iter__(self) -> Iterator[Message]:
        with _opened(self._path) as group:
            if "waveforms" in group:
                for _, block in _blocks(group["waveforms"]):
                    for header, samples in zip(_by_name(block["head"], WAVEFORM_HEADER), block["data"], strict=True):
                        yield Waveform(
                            np.array(header), samples.reshape(header["channels"], header["number_of_samples"])
                        )
            for first, block in _blocks(group["data"]):
                yield from self._readouts(first, block)

    def _readouts(self, first: int, block: Array) -> Iterator[Readouts]:
        headers = _by_name(block["head"], READOUT_HEADER)
        shapes = headers[["active_channels", "number_of_samples", "trajectory_dimensions"]].tolist()
        start = 0
        for (coils, samples, dimensions), alike in itertools.groupby(shapes):
            run = slice(start, start := start + len(list(alike)))
            for number, line in enumerate(block["data"][run], first + run.start):
                if not line.size or line.size != 2 * coils * samples:
                    raise DataError(
                        f"{self._path}: readout {number} holds {line.size // 2} samples, "
                        f"but its header says {coils} channels of {samples}"
                    )
            data = np.concatenate(block["data"][run], dtype=np.float32).view(np.complex64).reshape(-1, coils, samples)
            trajectory = np.concatenate(block["traj"][run]).reshape(-1, samples, dimensions) if dimensions else None
            yield Readouts(headers[run], data, trajectory)


def _blocks(dataset: Any) -> Iterator[tuple[int, Array]]:
    start, count = 0, 1
    while start < len(dataset):
        block = dataset[start : start + count]
        yield start, block
        start += len(block)
        # It grows by steps, since a short noise line says little about the lines after it.
        count = max(min(_BLOCK_BYTES // (block["data"][-1].nbytes + block.itemsize), 4 * count), 1)
