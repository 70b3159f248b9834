"""NumPy and BART arrays. Neither has room for a description, so that goes into a JSON file beside each."""

from pathlib import Path

import numpy as np

from stream_recon.formats.export.collector import Collector
from stream_recon.formats.export.details import describe
from stream_recon.formats.export.series import AXES
from stream_recon.model.messages import Image

_BART_DIMENSIONS = 16
_BART_AXES = {
    **{"x": 0, "y": 1, "z": 2, "channel": 3, "contrast": 5, "set": 6},
    **{"repetition": 10, "phase": 11, "slice": 13, "image": 14},
}


def sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


def bart_header(path: Path) -> Path:
    return path.with_suffix(".hdr")


class NpyWriter(Collector):
    def _save(self, series: list[list[Image]]) -> None:
        for path, block in self._blocks(series):
            sizes = zip(AXES, block.values.shape, strict=True)
            kept = {name: size for name, size in sizes if size > 1 or name in ("y", "x")}
            with path.open("wb") as file:
                np.save(file, block.values.reshape(*kept.values()))
            sidecar(path).write_text(describe(block, list(kept), self._scan))


class CflWriter(Collector):
    def _save(self, series: list[list[Image]]) -> None:
        for path, block in self._blocks(series):
            names, sizes = [""] * _BART_DIMENSIONS, [1] * _BART_DIMENSIONS
            for name, size in zip(AXES, block.values.shape, strict=True):
                names[_BART_AXES[name]], sizes[_BART_AXES[name]] = name, size
            # BART's first dimension is the fastest.
            values = block.values.transpose([AXES.index(name) for name in reversed(names) if name])
            path.write_bytes(np.ascontiguousarray(values, "<c8").data)
            bart_header(path).write_bytes(f"# Dimensions\n{' '.join(map(str, sizes))}\n".encode())
            sidecar(path).write_text(describe(block, names, self._scan))
