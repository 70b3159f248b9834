"""Telling the formats apart. A suffix says little: ".h5" and ".mrd" are each used for several."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from pathlib import Path

import h5py

from stream_recon.formats.hdf5_reader import holds_ismrmrd
from stream_recon.formats.wire import Id
from stream_recon.model.errors import DataError

STANDARD_INPUT = Path("-")
_RAID_TABLE_BYTES = 9736


class Format(Enum):
    ISMRMRD = "ISMRMRD HDF5"
    STREAM = "MRD stream"
    SIEMENS = "Siemens .dat"
    NPY = "NumPy .npy"
    NPZ = "NumPy .npz"
    MAT = "MATLAB .mat"
    MAT_HDF5 = "MATLAB v7.3 .mat"
    CFL = "BART .cfl"
    HDF5_ARRAYS = "HDF5 arrays (fastMRI)"

    @property
    def holds_arrays(self) -> bool:
        return self not in (Format.ISMRMRD, Format.STREAM, Format.SIEMENS)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or error}") from error


def is_pipe(path: Path) -> bool:
    return path == STANDARD_INPUT or path.is_fifo()


def cfl_pair(path: Path) -> tuple[Path, Path] | None:
    """BART's header and samples, from the name of either or, as BART takes it, of neither."""
    if path.suffix not in (".cfl", ".hdr") and path.exists():
        return None
    stem = path.with_suffix("") if path.suffix in (".cfl", ".hdr") else path
    header, samples = Path(f"{stem}.hdr"), Path(f"{stem}.cfl")
    return (header, samples) if header.is_file() and samples.is_file() else None


def recognise(path: Path) -> Format:
    with reading(path):
        if is_pipe(path):
            return Format.STREAM
        if cfl_pair(path):
            return Format.CFL
        if not path.is_file():
            raise DataError(f"cannot read {path}: {'it is not a file' if path.exists() else 'no such file'}")
        with path.open("rb") as file:
            start = file.read(128)
        if h5py.is_hdf5(path):
            if start.startswith(b"MATLAB"):
                return Format.MAT_HDF5
            return Format.ISMRMRD if holds_ismrmrd(path) else Format.HDF5_ARRAYS
    for magic, kind in ((b"\x93NUMPY", Format.NPY), (b"PK\x03\x04", Format.NPZ), (b"MATLAB", Format.MAT)):
        if start.startswith(magic):
            return kind
    if _is_siemens(start):
        return Format.SIEMENS
    if is_stream(start):
        return Format.STREAM
    if not start:
        raise DataError(f"{path} is empty")
    if path.suffix in (".cfl", ".hdr"):
        raise DataError(f"cannot read {path}: BART's format needs both a .cfl and a .hdr file of that name")
    raise DataError(
        f"{path} is not an ISMRMRD HDF5 file, an MRD stream, a Siemens .dat file or an array (.npy, .npz, .mat, .cfl)"
    )


def is_stream(start: bytes) -> bool:
    return int.from_bytes(start[:2], "little") in (Id.PIPELINE_NAME, Id.PIPELINE_TEXT, Id.HEADER, Id.TEXT, Id.QUERY)


def _is_siemens(start: bytes) -> bool:
    """From VD on, a table of measurements comes first; VB begins with its protocol's sections."""
    if len(start) < 24:
        return False
    first, count, _, offset = struct.unpack_from("<IIQQ", start)
    has_table = first < 10_000 and _RAID_TABLE_BYTES <= offset < 1 << 20
    return 1 <= count <= 64 and (has_table or start[8:].startswith((b"Config\0", b"Dicom\0", b"Meas\0", b"MeasYaps\0")))
