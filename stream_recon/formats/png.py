"""Images as one PNG contact sheet."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw

from stream_recon.model.arrays import Array
from stream_recon.model.messages import Image, Message

_WHITE_PERCENTILE = 99.9
_CAPTION_HEIGHT = 20


def white_level(planes: Sequence[Array]) -> float:
    """High enough for the brightest tissue, but not set by a few hot pixels."""
    return max(float(np.percentile(plane, _WHITE_PERCENTILE)) for plane in planes) or max(map(np.max, planes)) or 1.0


def to_grey(plane: Array, white: float, black: float = 0.0) -> Array:
    return np.rint(255 * np.clip(np.nan_to_num((plane - black) / (white - black)), 0, 1)).astype(np.uint8)


def save_sheet(path: Path, tiles: Sequence[Array], captions: Sequence[str] = (), columns: int | None = None) -> None:
    """Lay out 8-bit tiles row by row; by default in a near square."""
    columns = columns or math.ceil(math.sqrt(len(tiles)))
    top = _CAPTION_HEIGHT if captions else 0
    height, width = (max(tile.shape[axis] for tile in tiles) for axis in (0, 1))
    sheet = Picture.new("L", (columns * width, math.ceil(len(tiles) / columns) * (height + top)))
    for index, tile in enumerate(tiles):
        x, y = index % columns * width, index // columns * (height + top)
        sheet.paste(Picture.fromarray(tile), (x, y + top))
        if captions:
            ImageDraw.Draw(sheet).text((x + 4, y + 3), captions[index], fill=255, font_size=13)
    sheet.save(path, "PNG")


class PngWriter:
    """A tile for each image, channel and partition, on one grey scale for each series."""

    def __init__(self, path: Path, header_xml: str) -> None:
        self._path = path
        self._planes: dict[tuple[int, bool], list[Array]] = {}

    def write(self, message: Message) -> None:
        if isinstance(message, Image):
            in_radians = message.kind == "phase" and message.data.dtype.kind == "f"
            data = message.data if in_radians else np.abs(message.data)
            # A plane cut from a volume has its single pixel along x.
            shape = [size for size in data.shape[1:] if size > 1]
            planes = data.reshape(-1, *(shape if len(shape) == 2 else data.shape[-2:]))
            self._planes.setdefault((message.series, in_radians), []).extend(planes)

    def finish(self) -> None:
        tiles = []
        for (_, in_radians), planes in sorted(self._planes.items()):
            window = (np.pi, -np.pi) if in_radians else (white_level(planes), 0.0)
            tiles += [to_grey(plane, *window) for plane in planes]
        save_sheet(self._path, tiles)

    def abandon(self) -> None:
        self._planes.clear()
