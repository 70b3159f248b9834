"""Images as one PNG contact sheet."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw
from PIL.PngImagePlugin import PngInfo

from stream_recon.formats.export.collector import Collector
from stream_recon.formats.export.details import provenance
from stream_recon.formats.export.intensity import values_of, white_level, window
from stream_recon.formats.export.series import indexed
from stream_recon.model.arrays import Array
from stream_recon.model.messages import Image

__all__ = ["PngWriter", "save_sheet", "to_grey", "white_level"]

_CAPTION_HEIGHT = 20


def to_grey(plane: Array, white: float, black: float = 0.0) -> Array:
    return np.rint(255 * np.clip(np.nan_to_num((plane - black) / (white - black)), 0, 1)).astype(np.uint8)


def save_sheet(
    path: Path,
    tiles: Sequence[Array],
    captions: Sequence[str] = (),
    columns: int | None = None,
    texts: Mapping[str, str] | None = None,
) -> None:
    """Lay out 8-bit tiles row by row; by default in a near square. `texts` go into the file's text chunks."""
    columns = columns or math.ceil(math.sqrt(len(tiles)))
    top = _CAPTION_HEIGHT if captions else 0
    height, width = (max(tile.shape[axis] for tile in tiles) for axis in (0, 1))
    sheet = Picture.new("L", (columns * width, math.ceil(len(tiles) / columns) * (height + top)))
    for index, tile in enumerate(tiles):
        x, y = index % columns * width, index // columns * (height + top)
        sheet.paste(Picture.fromarray(tile), (x, y + top))
        if captions:
            ImageDraw.Draw(sheet).text((x + 4, y + 3), captions[index], fill=255, font_size=13)
    info = PngInfo()
    for name, text in (texts or {}).items():
        info.add_text(name, text)
    sheet.save(path, "PNG", pnginfo=info)


def _planes(image: Image) -> Array:
    # A plane cut from a volume has its single pixel along x.
    shape = [size for size in image.data.shape[1:] if size > 1]
    return values_of(image).reshape(-1, *(shape if len(shape) == 2 else image.data.shape[-2:]))


class PngWriter(Collector):
    """A tile for each image, channel and partition, with the slices in spatial order and one grey scale a series."""

    def _save(self, series: list[list[Image]]) -> None:
        tiles = []
        for images in series:
            shown = [
                replace(image, data=np.abs(image.data)) if np.iscomplexobj(image.data) else image
                for _, image in indexed(images)
            ]
            black, white = window(shown)
            tiles += [to_grey(plane, white, black) for image in shown for plane in _planes(image)]
        save_sheet(self._path, tiles, texts=provenance(self._images))
