"""Arrays with named axes as scans of many frames."""

import functools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from stream_recon.formats.arrays import batches, make_headers, noise_readouts
from stream_recon.formats.header_writer import make_header
from stream_recon.formats.inputs.array_doubts import doubts
from stream_recon.formats.inputs.array_files import StoredArray
from stream_recon.formats.inputs.recording import Recording, Replay
from stream_recon.model.arrays import Array, as_coil_array
from stream_recon.model.errors import DataError
from stream_recon.model.header import Encoding, Limit, Space
from stream_recon.model.messages import Message, Readouts, Text
from stream_recon.model.records import Flag

_LOOPS = ("repetition", "set", "phase", "contrast", "slice", "average")
_ORDER = (*_LOOPS, "coil", "kz", "ky", "kx", "complex")
_MAX_LENGTH = 0xFFFF
# An empty edge this wide is partial Fourier or padding, not the gap after a lattice's last line.
_EMPTY_EDGE = 12
_MAX_SHARE_OF_HOLES = 0.25


def array_recording(stored: StoredArray, axes: str | Sequence[str] | None, origin: str) -> Recording:
    """Pixels are 1 mm unless the format says otherwise. Lines that are not zero count as acquired."""
    if stored.non_cartesian:
        raise DataError(f"{origin} has a trajectory: it is a non-Cartesian scan, which stream-recon cannot reconstruct")
    notes = [f"not used from {origin}: {', '.join(stored.others)}"] if stored.others else []
    names = re.findall(r"[^,\s]+", axes.lower()) if isinstance(axes, str) else list(axes or stored.axes)
    if not names:
        names = _usual_axes(stored, origin)
        notes.append(f"{origin} is taken to have the axes {','.join(names)}; --axes says otherwise")
    values = _arranged(stored.values, names, origin)
    loops, (coils, nz, ny, nx) = values.shape[: len(_LOOPS)], values.shape[len(_LOOPS) : -1]
    masks, peaks = {}, {}
    for at in np.ndindex(loops):
        frame = _frame(values, at)
        masks[at], peaks[at] = _acquired(frame, origin, names), float(np.abs(frame).max())
    acquired = np.asarray(functools.reduce(np.logical_or, masks.values()))
    if not acquired.any():
        raise DataError(f"{origin} holds only zeros")
    limits = {name: _limit(np.asarray(acquired.any(axis=other))) for name, other in (("kz", 1), ("ky", 0))}
    limits |= {name: Limit(0, length - 1) for name, length in zip(_LOOPS, loops, strict=True)}
    encoded, recon = _spaces((nz, ny, nx), stored.view)
    # Judged by the strongest frame, since a slice outside the object is only noise.
    warnings = [Text(doubt, "WARNING") for doubt in doubts(_frame(values, max(peaks, key=peaks.__getitem__)), origin)]

    def messages() -> Iterator[Message]:
        yield from warnings
        for at, mask in masks.items():
            headers = make_headers(np.argwhere(mask), coils, nx)
            for name, value in zip(_LOOPS, at, strict=True):
                headers["idx"][name] = value
            if at[-1] == limits["average"].maximum:
                headers["flags"][-1:] = Flag.LAST_IN_SLICE
            yield from batches(_frame(values, at), headers)

    xml = make_header(Encoding(encoded, recon, limits), coils).xml
    return Recording(xml, Replay(messages), sum(int(mask.sum()) for mask in masks.values()), notes=tuple(notes))


def array_noise(stored: StoredArray, origin: str) -> list[Readouts]:
    """From (coil, sample) or (sample, coil): noise has far more samples than coils."""
    values = np.atleast_2d(stored.values.squeeze())
    if values.ndim > 2 or values.dtype.kind != "c" or max(values.shape) < 2 * min(values.shape):
        raise DataError(f"{origin} holds no noise, which is a complex array (coil, sample) or (sample, coil)")
    by_coil = values if len(values) < values.shape[1] else values.T
    return list(noise_readouts(as_coil_array(by_coil[:, np.newaxis], "the noise")[:, 0, 0]))


def _usual_axes(stored: StoredArray, origin: str) -> list[str]:
    """Only a single 2D frame with the coils first goes without saying."""
    shape = [length for length in stored.values.shape if length > 1]
    if not stored.doubt and (len(shape) == 2 or (len(shape) == 3 and shape[0] < min(shape[1:]))):
        return ["coil", "ky", "kx"][-len(shape) :]
    raise DataError(
        f"{origin} has the shape {stored.values.shape}, and {stored.doubt or 'nothing says which axis is which'}. "
        f"Name the axes of Cartesian k-space with --axes, such as kx,ky,coil, from: {', '.join(_ORDER)}"
    )


def _arranged(values: Array, names: list[str], origin: str) -> Array:
    """A view with all the axes of _ORDER. Those of length one need not be named."""
    if not set(names) <= set(_ORDER) or len(set(names)) < len(names) or "ky" not in names:
        raise DataError(f"the axes {','.join(names)} must include ky, and be different names from: {', '.join(_ORDER)}")
    if len(names) not in (values.ndim, values.squeeze().ndim):
        raise DataError(f"{origin} has the shape {values.shape}, which the axes {','.join(names)} do not fit")
    if not values.size or max(values.shape) > _MAX_LENGTH or values.dtype.kind not in "iufc":
        raise DataError(f"{origin} is not k-space: it holds {values.dtype} in the shape {values.shape}")
    values = values if len(names) == values.ndim else values.squeeze()
    names = [*names, *(name for name in _ORDER if name not in names)]
    values = values[(..., *[np.newaxis] * (len(names) - values.ndim))].transpose([names.index(n) for n in _ORDER])
    if values.shape[-1] != (1 if values.dtype.kind == "c" else 2):
        raise DataError(
            f"{origin} holds {values.dtype}, but k-space is either complex, or real with an axis 'complex' of length 2"
        )
    return values


def _frame(values: Array, at: tuple[int, ...]) -> Array:
    parts = values[at]
    return as_coil_array(parts[..., 0] if parts.shape[-1] == 1 else parts[..., 0] + 1j * parts[..., 1])


def _acquired(frame: Array, origin: str, names: list[str]) -> Array:
    """Which (kz, ky) lines are there. Gaps inside them would alias the image, and nothing later would notice."""
    samples = np.asarray(frame.any(axis=0))
    lines = np.asarray(samples.any(axis=-1))
    spans = samples.shape[-1] - samples[lines].argmax(axis=1) - samples[lines][:, ::-1].argmax(axis=1)
    if samples.sum() < (1 - _MAX_SHARE_OF_HOLES) * spans.sum():
        raise DataError(
            f"with the axes {','.join(names)}, {origin} lacks samples along kx, the readout. "
            "Give --axes so that only ky and kz are undersampled"
        )
    return lines


def _limit(acquired: Array) -> Limit:
    size, (first, last) = len(acquired), np.flatnonzero(acquired)[[0, -1]].tolist()
    if not first < size // 2 < last:
        return Limit(0, size - 1, size // 2)
    return Limit(first if first >= _EMPTY_EDGE else 0, last if size - 1 - last >= _EMPTY_EDGE else size - 1, size // 2)


def _spaces(matrix: tuple[int, int, int], view: Space | None) -> tuple[Space, Space]:
    """fastMRI pads k-space to the pixel size of its images, which are the centre of the transform."""
    view = view or Space(matrix, tuple(map(float, matrix)))
    pixels = [fov / size for fov, size in zip(view.fov_mm, view.matrix, strict=True)]
    encoded, recon = (
        Space(sizes, tuple(size * pixel for size, pixel in zip(sizes, pixels, strict=True)))
        for sizes in (matrix, tuple(map(min, matrix, view.matrix)))
    )
    return encoded, recon
