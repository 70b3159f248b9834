"""How large the local kernels of an irregular pattern can be, given the reference."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stream_recon import Array, DataError, Reference, Sampling
from stream_recon.numerics import dense_centre
from stream_recon_grappa.fit import Fit
from stream_recon_grappa.kernel import Stencil
from stream_recon_grappa.neighbourhoods import LocalPattern, cells, distinct_patterns, gaps
from stream_recon_grappa.shared_gram import SharedGram
from stream_recon_grappa.sizing import MAX_AUTO_UNKNOWNS, READOUT_WIDTHS, KernelSize

_CELL_WIDTH = 3
_FITS_PER_UNKNOWN = 2
_MIN_POINTS = 2
# The side of the shared Gram matrix, which then takes 160 MB.
_MAX_WINDOW_VALUES = 3200


@dataclass(frozen=True, eq=False)
class Layout:
    """The local patterns of one mask, and how to get the fit of each."""

    patterns: list[LocalPattern]
    fit: Callable[[Stencil], Fit]


def outer_acceleration(sampling: Sampling) -> float:
    """Lines due for each line acquired, outside the dense centre."""
    box = dense_centre(sampling.mask)
    acquired = int(sampling.mask.sum() - (sampling.mask[box].size if box else 0))
    return (acquired + int(sampling.missing.sum())) / max(acquired, 1)


def lone_line_stencil(reference: Reference, size: KernelSize | None) -> Stencil:
    """A missing line from the lines next to it: the least that any irregular pattern asks of the reference."""
    _, *lines, samples = reference.data.shape
    sources = [step * axis for axis in np.eye(2, dtype=int)[np.array(lines) >= 3] for step in (-1, 1)]
    width = size[2] if size else min(_CELL_WIDTH, samples)
    if not sources:
        raise DataError(f"{reference} are too few for an irregular pattern; about 24 along each sampled axis would do")
    if samples < width:
        raise DataError(f"the reference has {samples} samples along the readout, but the kernel needs {width}")
    return Stencil(np.array(sources), np.zeros((1, 2), int), width)


def lay_out(sampling: Sampling, reference: Reference, size: KernelSize | None, balance: float) -> Layout:
    """`size` is (kz, ky, kx) acquired points, or None to choose."""
    return (_by_gaps if len(sampling.mask) == 1 else _by_cells)(sampling, reference, size, balance)


def _room(lines: int) -> int:
    """The widest span for a kernel. One over half of the reference takes too few positions in it to generalise."""
    return max(lines // 2 + 1, 3) if lines >= 3 else 1


def _by_gaps(sampling: Sampling, reference: Reference, size: KernelSize | None, balance: float) -> Layout:
    """A 2D scan has few patterns, of very different spans. A fit for each uses all of the reference, and is cheaper."""
    coils, _, lines, samples = reference.data.shape
    for width in (size[2],) if size else READOUT_WIDTHS:
        points, width = size[1] if size else _MIN_POINTS, min(width, samples)
        unknowns, columns = points * width * coils, samples - width + 1
        if unknowns <= min(MAX_AUTO_UNKNOWNS, (lines - _room(lines) + 1) * columns / _FITS_PER_UNKNOWN):
            break
    positions = math.ceil(unknowns / columns)
    max_span = min(lines - positions + 1, _room(lines))
    # The usual gap must be spanned; only the wider ones may be extrapolated into.
    usual_span = max(round(outer_acceleration(sampling)), 2) + 1
    if max_span < usual_span:
        raise DataError(_too_few(reference, f"{usual_span - 1 + max(positions, usual_span - 1)}"))
    groups = gaps(sampling, points, max_span)
    patterns = distinct_patterns(((targets[0], (sources, targets)) for sources, targets in groups), width)
    return Layout(patterns, lambda stencil: Fit(reference, stencil, balance))


def _by_cells(sampling: Sampling, reference: Reference, size: KernelSize | None, balance: float) -> Layout:
    coils, *lines, samples = reference.data.shape
    width = size[2] if size else min(_CELL_WIDTH, samples)
    cell = _cell_of(sampling)
    margin = np.maximum(cell, 2) if size is None else np.maximum(cell * (np.array(size[:2]) - 1) // 2, 1)
    wanted = cell + 2 * margin
    room = np.array([_room(count) for count in lines])
    cell = np.clip(room - 2, 1, cell)
    margin = np.minimum(margin, (room - cell) // 2)
    while (cell + 2 * margin).prod() * width * coils > _MAX_WINDOW_VALUES:
        if margin.max() > 1:
            margin[np.argmax(np.where(margin > 1, margin / cell, 0))] -= 1
        elif cell.max() > 1:
            cell[np.argmax(cell)] -= 1
        else:
            raise DataError(f"{coils} coils are too many for local kernels {width} samples wide; compress the coils")
    window = cell + 2 * margin
    fits = int((lines - window + 1).prod()) * (samples - width + 1)
    affordable = fits // (_FITS_PER_UNKNOWN * coils * width)
    if affordable < _MIN_POINTS or not margin.any():
        positions = math.sqrt(_FITS_PER_UNKNOWN * _MIN_POINTS * coils * width / (samples - width + 1))
        kz, ky = np.maximum(wanted + math.ceil(positions), 2 * wanted)
        raise DataError(_too_few(reference, f"{ky} x {kz}"))
    points = size[0] * size[1] if size else min(affordable, max(MAX_AUTO_UNKNOWNS // (coils * width), _MIN_POINTS))
    groups = ((corner - margin, group) for corner, group in cells(sampling, cell, margin, points))
    patterns = distinct_patterns(groups, width)
    return Layout(patterns, SharedGram(reference, window, balance, width).fit)


def _cell_of(sampling: Sampling) -> Array:
    """A (kz, ky) tile that holds about one acquired line. On a lattice with a few lost lines it is the lattice's."""
    spacings = []
    for mask in (sampling.mask.T, sampling.mask):
        row, position = np.nonzero(mask)
        steps = np.diff(position)[np.diff(row) == 0]
        spacings.append(steps.mean() if steps.size else 1.0)
    shape = np.array(spacings) * math.sqrt(outer_acceleration(sampling) / math.prod(spacings))
    return np.maximum(np.rint(shape), 1).astype(int)


def _too_few(reference: Reference, enough: str) -> str:
    return f"{reference} are too few for an irregular pattern with {len(reference.data)} coils; {enough} lines would do"
