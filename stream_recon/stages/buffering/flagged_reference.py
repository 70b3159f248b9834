"""What a frame's flagged lines are, a scan of their own or a part of its k-space, and the reference that they make."""

from typing import Any

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Reference
from stream_recon.numerics.reference import centre_of_separate, make_reference
from stream_recon.stages.buffering.flagged import FlaggedLines, paste
from stream_recon.stages.buffering.grid import Grid
from stream_recon.stages.buffering.imaging import ImagingLines

_SAME_CONTRAST = 0.2
# A large block that is this empty comes from a broken counter, and would exhaust the memory.
_ROWS_PER_LINE, _HARMLESS_SAMPLES = 16, 1 << 20


def is_separate(flagged: FlaggedLines, image: ImagingLines | None, grid: Grid) -> bool:
    z, y = flagged.calibration_only_rows
    if not len(y):
        return grid.declared_separate
    low, high = flagged.bounds
    if not grid.inside(z, y).all() or (low > grid.centre).any() or (high < grid.centre).any():
        return True
    if image is None or not (repeated := image.hits[z, y] > 0).any():
        # Lines that only fill the lattice's gaps are embedded, whatever the header says.
        return grid.declared_separate and flagged.fills_bounds
    if grid.encoding.calibration_mode != "embedded":
        return True
    z, y = z[repeated], y[repeated]
    central = grid.distance[z, y].argmin()
    row = int(z[central]), int(y[central])
    return not _same_contrast(image.data[:, row[0], row[1]], flagged.first_at(row))


def _same_contrast(imaging: Array, calibration: Array) -> bool:
    if imaging.shape != calibration.shape:
        return False
    return bool(np.abs(imaging - calibration).max() <= _SAME_CONTRAST * np.abs(imaging).max())


def reference_of(
    flagged: FlaggedLines, image: ImagingLines | None, grid: Grid, separate: bool, **fields: Any
) -> Reference | None:
    """The gap-free block of flagged lines. Embedded ones may have unflagged imaging lines between them."""
    low, high = flagged.bounds
    first, kinds = flagged.runs[0], [lines.kind for lines in flagged.runs]
    _, coils, samples = first.data.shape
    span = int(np.prod(high - low + 1))
    if span > _ROWS_PER_LINE * max(len(flagged), grid.limits.size) and span * coils * samples > _HARMLESS_SAMPLES:
        raise DataError(f"the counters of {len(flagged)} reference lines span {span} lines, far more than the matrix")
    if not separate and image and image.data.shape[::3] == (coils, samples):
        box = (slice(low[0], high[0] + 1), slice(low[1], high[1] + 1))
        mask, block = image.hits[box] > 0, image.data[:, box[0], box[1]].copy()
    else:
        mask = np.zeros(high - low + 1, bool)
        block = np.zeros((coils, *mask.shape, samples), np.complex64)
    mask |= paste((lines.moved(-low[0], -low[1]) for lines in flagged.runs), block)
    centre = grid.centre - low
    found = centre_of_separate(block, centre) if separate else np.clip(centre, 0, high - low)
    if found is None:
        return None
    readout = slice(max(kind.start for kind in kinds), min(kind.stop for kind in kinds))
    noise = first.kind.noise and first.kind.noise.scaled(len(flagged) / sum(lines.size for lines in flagged.runs))
    fields |= {"origin": "separate" if separate else "embedded", "noise": noise, "lattice": grid.lattice}
    return make_reference(block, mask, readout, (int(found[0]), int(found[1])), **fields)
