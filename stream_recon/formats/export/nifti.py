"""NIfTI-1 files, with the axes (x, y, slice or partition) and a fourth for all loops."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from stream_recon.formats.export.collector import Collector, logger
from stream_recon.formats.export.details import describe, provenance
from stream_recon.formats.export.geometry import Geometry
from stream_recon.formats.export.series import AXES, Block, split_stacks
from stream_recon.formats.image_records import VERSION
from stream_recon.model.arrays import Array
from stream_recon.model.errors import OutputError
from stream_recon.model.messages import Image

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0])
_MAX_SIZE = 0x7FFF
_DESCRIPTION_BYTES = 79
_SLOWEST_FIRST = [*(name for name in AXES if name not in ("slice", "z", "y", "x")), "slice", "z", "y", "x"]


def _affine(geometry: Geometry) -> Array:
    affine = np.eye(4)
    affine[:3] = _LPS_TO_RAS @ np.column_stack([*geometry.steps[::-1], geometry.origin])
    return affine


class NiftiWriter(Collector):
    def _save(self, series: list[list[Image]]) -> None:
        stacks = []
        for images in series:
            stacks += (parts := split_stacks(images))
            if len(parts) > 1:
                logger.warning(
                    "the slices of series %d form no regular stack, so %s is split into %d files",
                    *(images[0].series, self._path.name, len(parts)),
                )
        for (path, block), stack in zip(self._blocks([stack.images for stack in stacks]), stacks, strict=True):
            if not stack.geometry.known:
                logger.warning("the scan does not say where its images lie, so %s has no orientation", path.name)
            self._save_block(path, block, stack.geometry)

    def _save_block(self, path: Path, block: Block, geometry: Geometry) -> None:
        import nibabel

        values = block.values.transpose([AXES.index(name) for name in _SLOWEST_FIRST])
        loops = [name for name, size in zip(_SLOWEST_FIRST, values.shape[:-4], strict=False) if size > 1]
        slices, depth, rows, columns = values.shape[-4:]
        values = values.reshape(*([-1] if loops else []), slices * depth, rows, columns).T
        if max(values.shape) > _MAX_SIZE:
            raise OutputError(f"NIfTI cannot hold the shape {values.shape} of {path.name}; write an .npy or .h5 file")
        library: Any = nibabel
        volume = library.Nifti1Image(values, None, dtype=values.dtype)
        volume.header.set_xyzt_units("mm")
        volume.header["pixdim"][1:4] = geometry.spacing[::-1]
        if geometry.known:
            volume.set_qform(_affine(geometry), "scanner")
            volume.set_sform(_affine(geometry), "scanner")
        version = provenance([block.entries[0][1]])[VERSION]
        summary = f"stream-recon {version}" + ("" if geometry.known else "; geometry unknown")
        volume.header["descrip"] = summary.encode("ascii", "replace")[:_DESCRIPTION_BYTES]
        axes = ["x", "y", "z", *([" x ".join(loops)] if loops else [])]
        volume.header.extensions.append(
            library.nifti1.Nifti1Extension("comment", describe(block, axes, self._scan).encode())
        )
        content = volume.to_bytes()
        path.write_bytes(gzip.compress(content, 1, mtime=0) if path.suffix.lower() == ".gz" else content)
