"""Writing ISMRMRD HDF5 files: images, and the readouts and waveforms of a scan."""

import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_recon.formats.hdf5_reader import GROUP
from stream_recon.formats.image_records import image_record
from stream_recon.formats.wire_records import stored_headers
from stream_recon.model.arrays import Array
from stream_recon.model.messages import Image, Message, Readouts, Waveform
from stream_recon.model.records import READOUT_HEADER, WAVEFORM_HEADER

_FLOATS = h5py.vlen_dtype(np.float32)
_TEXT = h5py.string_dtype("ascii")
_ACQUISITION = np.dtype([("head", READOUT_HEADER), ("traj", _FLOATS), ("data", _FLOATS)])
_WAVEFORM = np.dtype([("head", WAVEFORM_HEADER), ("data", h5py.vlen_dtype(np.uint32))])


class _ForgivingFile(io.FileIO):
    """Holds a write error back until asked. HDF5 writes from destructors too, where h5py can only print it."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


class Hdf5Writer:
    def __init__(self, path: Path, header_xml: str) -> None:
        self._storage = _ForgivingFile(path, "w+")
        self._file = h5py.File(self._storage, "w", rdcc_nbytes=0)
        self._datasets: dict[str, Any] = {}
        self._group = self._file.create_group(GROUP)
        self._series_layouts: dict[int, list[tuple[Any, ...]]] = {}
        if header_xml:
            self._append("xml", np.array([header_xml.encode()], _TEXT))

    def write(self, message: Message) -> None:
        if isinstance(message, Image):
            self._write_image(message)
        elif isinstance(message, Readouts):
            self._write_readouts(message)
        elif isinstance(message, Waveform):
            self._append("waveforms", np.array([(message.header, message.data.astype(np.uint32).ravel())], _WAVEFORM))

    def finish(self) -> None:
        self.abandon()
        self._storage.check()

    def abandon(self) -> None:
        try:
            self._file.close()
        finally:
            self._storage.close()

    def _write_readouts(self, readouts: Readouts) -> None:
        records = np.empty(len(readouts), _ACQUISITION)
        records["head"] = stored_headers(readouts)
        for index, line in enumerate(readouts.data):
            trajectory = () if readouts.trajectory is None else readouts.trajectory[index]
            records["traj"][index] = np.ravel(trajectory).astype(np.float32)
            records["data"][index] = line.ravel().view(np.float32)
        self._append("data", records)

    def _write_image(self, image: Image) -> None:
        header, meta = image_record(image)
        # One group holds one size and pixel type, so a series that changes them continues in image_<series>_<n>.
        layouts = self._series_layouts.setdefault(image.series, [])
        if (layout := (image.data.shape, image.data.dtype)) not in layouts:
            layouts.append(layout)
        name = f"image_{image.series}" + (f"_{layouts.index(layout)}" if layout != layouts[0] else "")
        pixels = np.ascontiguousarray(image.data)
        if np.iscomplexobj(pixels):
            pixels = pixels.view([("real", pixels.real.dtype), ("imag", pixels.real.dtype)])
        self._append(f"{name}/header", header[np.newaxis])
        self._append(f"{name}/attributes", np.array([meta], _TEXT))
        self._append(f"{name}/data", pixels[np.newaxis])

    def _append(self, name: str, rows: Array) -> None:
        if name not in self._datasets:
            shape = rows.shape[1:]
            chunk = (1, 1, 1, *shape[2:]) if shape else (64,)
            self._datasets[name] = self._group.create_dataset(
                name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=chunk
            )
        dataset = self._datasets[name]
        dataset.resize(len(dataset) + len(rows), axis=0)
        dataset[-len(rows) :] = rows
        self._storage.check()
