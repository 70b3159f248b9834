"""Finding the arrays in NumPy, MATLAB, BART and fastMRI files."""

import math
import pickle
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.inputs.recognise import Format, cfl_pair
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.header import Space

_BART_AXES = {0: "kx", 1: "ky", 2: "kz", 3: "coil", 5: "contrast", 10: "repetition", 11: "phase", 13: "slice"}
_BART_AXES |= {14: "average"}
_TRAJECTORY = re.compile(r"(?i)(k_?)?(traj(ectory)?|coords?)")
_NOT_RAW = re.compile(r"(?i)sens|maps?$|csm|cov|(^|[._/])(im|img|image|recon)s?$")
_PARTS = [(joint + real, joint + imaginary) for joint in "_./" for real, imaginary in (("real", "imag"), ("re", "im"))]


@dataclass(frozen=True)
class StoredArray:
    """`axes` and `view`, the image's size and extent, are given if the format defines them.

    `doubt` says why the axes cannot be assumed. `others` names the file's arrays that were passed over.
    """

    values: Array
    axes: tuple[str, ...] = ()
    view: Space | None = None
    doubt: str = ""
    non_cartesian: bool = False
    others: list[str] = field(default_factory=list)


def read_array(path: Path, kind: Format, variable: str | None = None, usual: str = "kspace") -> StoredArray:
    """The array called `variable`; by default the one called `usual`, or the only complex one."""
    with _damage_explained(path):
        if kind in (Format.NPY, Format.CFL):
            if variable:
                raise DataError(f"{path} holds one array, which has no name")
            return _read_cfl(path) if kind == Format.CFL else StoredArray(np.load(path, mmap_mode="r"))
        if kind == Format.NPZ:
            with path.open("rb") as file, np.load(file) as arrays:
                return _pick(path, list(arrays), arrays.__getitem__, variable, usual)
        if kind == Format.MAT:
            found = dict(_matlab_arrays(path))
            return _pick(path, list(found), found.__getitem__, variable, usual)
        with h5py.File(path, "r") as file:
            return _read_hdf5(path, file, kind == Format.MAT_HDF5, variable, usual)


@contextmanager
def _damage_explained(path: Path) -> Iterator[None]:
    damage = (OSError, ValueError, EOFError, TypeError, LookupError, RuntimeError, zipfile.BadZipFile, zlib.error)
    try:
        yield
    except (*damage, pickle.UnpicklingError) as error:
        raise DataError(f"cannot read {path}; it is damaged, cut short or not an array of numbers: {error}") from error


def _pick(path: Path, names: list[str], load: Callable[[str], Array], variable: str | None, usual: str) -> StoredArray:
    listing = ", ".join(names) or "nothing"
    pairs = _pairs(names)
    choices = [*names, *pairs]
    if variable is None:
        if usual in choices or len(names) == 1:
            candidates = [usual] if usual in choices else names
        else:
            candidates = [*pairs, *(name for name in names if _is_complex_array(load, name))]
            if len(candidates) == 1 and _NOT_RAW.search(candidates[0]):
                candidates = []
        if len(candidates) != 1:
            raise DataError(f"{path} has no array called {usual!r}; choose one with --variable. It holds: {listing}")
        variable = candidates[0]
    if variable not in choices:
        raise DataError(f"{path} has no array called {variable!r}; it holds: {listing}")
    used = pairs.get(variable, (variable,))
    parts = [load(name) for name in used]
    if parts[0].shape != parts[-1].shape:
        raise DataError(f"in {path}, {' and '.join(used)} differ in shape")
    others = [name for name in names if name not in used]
    non_cartesian = any(_TRAJECTORY.fullmatch(re.split("[./]", name)[-1]) for name in others)
    values = parts[0] + np.complex64(1j) * parts[1] if variable in pairs else parts[0]
    return StoredArray(values, non_cartesian=non_cartesian, others=others)


def _pairs(names: list[str]) -> dict[str, tuple[str, ...]]:
    """Arrays stored in two parts, such as kspace_real and kspace_imag, by the name that they share."""
    return {
        stem: (name, stem + imaginary)
        for name in names
        for real, imaginary in _PARTS
        if name.endswith(real) and (stem := name.removesuffix(real)) not in names and stem + imaginary in names
    }


def _is_complex_array(load: Callable[[str], Array], name: str) -> bool:
    try:
        values = load(name)
    except ValueError as error:
        # NumPy pickles a dictionary of settings, and refuses to load it.
        if "allow_pickle" in str(error):
            return False
        raise
    return np.iscomplexobj(values) and values.ndim > 1


def _matlab_arrays(path: Path) -> Iterator[tuple[str, Array]]:
    from scipy.io import matlab

    def arrays(name: str, value: Array) -> Iterator[tuple[str, Array]]:
        if value.dtype.names and value.size == 1:
            for member in value.dtype.names:
                yield from arrays(f"{name}.{member}", np.asarray(value[member].item()))
        elif value.dtype.kind in "biufc":
            yield name, value

    try:
        variables = matlab.loadmat(path, appendmat=False)
    except matlab.MatReadError as error:
        raise ValueError(error) from error
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from arrays(name, np.asarray(value))


def _read_hdf5(path: Path, file: Any, matlab: bool, variable: str | None, usual: str) -> StoredArray:
    datasets: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and item.dtype.kind in "biufcV":
            datasets[name.replace("/", ".") if matlab else name] = item

    def load(name: str) -> Array:
        values = np.asarray(datasets[name][()])
        if values.dtype.names == ("real", "imag"):
            values = values["real"] + np.complex64(1j) * values["imag"]
        # MATLAB stores its columns as rows.
        return values.T if matlab else values

    file.visititems(note)
    stored = _pick(path, list(datasets), load, variable, usual)
    is_fastmri = "ismrmrd_header" in file or "reconstruction_rss" in file or "acquisition" in file.attrs
    if matlab or not is_fastmri or (variable or usual) != "kspace" or stored.values.ndim not in (3, 4):
        return stored
    stored = replace(stored, axes=("slice", *["coil"] * (stored.values.ndim - 3), "kx", "ky"), others=[])
    if "ismrmrd_header" not in file:
        return stored
    encoding = parse_header(np.ravel(file["ismrmrd_header"][()])[0]).encodings[0]
    return replace(stored, view=encoding.recon, non_cartesian=encoding.trajectory != "cartesian")


def _read_cfl(path: Path) -> StoredArray:
    header, samples = cfl_pair(path) or (path, path)
    match = re.search(r"(?m)^# Dimensions\s*\n([\d \t]+)", header.read_text("utf-8-sig", errors="replace"))
    if not match or not (sizes := [int(word) for word in match[1].split()]) or not all(sizes):
        raise DataError(f"{header} is not a BART header: it gives no dimensions")
    if (size := samples.stat().st_size) != (due := 8 * math.prod(sizes)):
        raise DataError(f"{samples} {'is cut short: it ' * (size < due)}has {size} bytes, but its header says {due}")
    while len(sizes) > 1 and sizes[-1] == 1:
        sizes.pop()
    values = np.memmap(samples, "<c8", "r", shape=tuple(sizes), order="F")
    if sizes[0] == 1:
        return StoredArray(values, doubt="BART's first dimension is 1, as in non-Cartesian data, which are refused")
    if unknown := [axis for axis, length in enumerate(sizes) if length > 1 and axis not in _BART_AXES]:
        return StoredArray(values, doubt=f"BART's dimension {unknown[0]} has no counterpart here")
    return StoredArray(values, tuple(_BART_AXES[axis] for axis, length in enumerate(sizes) if length > 1))
