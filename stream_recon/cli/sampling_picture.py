"""Drawing which lines a scan acquired."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from stream_recon.api.inspection import ACQUIRED, MISSING, OUTSIDE, REFERENCE
from stream_recon.formats.atomic import atomic_file, writing
from stream_recon.model.arrays import Array

_KEY = {
    OUTSIDE: ("not needed", (225, 225, 225)),
    MISSING: ("missing", (255, 255, 255)),
    ACQUIRED: ("acquired", (0, 90, 170)),
    REFERENCE: ("reference", (230, 130, 0)),
}
_WIDTH, _MARGIN, _LABELS, _ROW = 768, 10, 230, 14
_MAX_PLANES = 8


def draw_sampling(masks: list[tuple[str, Array]], path: Path) -> None:
    """A strip for each 2D frame, and a plane for each of the first 3D frames."""
    if any(len(mask) > 1 for _, mask in masks):
        masks = masks[:_MAX_PLANES]
    colours = np.array([_KEY[value][1] for value in range(len(_KEY))], np.uint8)
    scale = max(_WIDTH // max(max(mask.shape) for _, mask in masks), 1)
    panels = [
        Image.fromarray(colours[mask].repeat(scale if len(mask) > 1 else _ROW, axis=0).repeat(scale, axis=1))
        for _, mask in masks
    ]
    width = _LABELS + max(_WIDTH, *(panel.width for panel in panels)) + _MARGIN
    top = 2 * _MARGIN + _ROW
    sheet = Image.new("RGB", (width, top + sum(max(p.height, _ROW) + 4 for p in panels) + _MARGIN), "white")
    pen = ImageDraw.Draw(sheet)
    pen.text((_MARGIN, _MARGIN), "ky across, kz down", "black")
    for value, (name, colour) in _KEY.items():
        left = _LABELS + 110 * value
        pen.rectangle((left, _MARGIN, left + 10, _MARGIN + 10), colour, "grey")
        pen.text((left + 16, _MARGIN), name, "black")
    for (name, _), panel in zip(masks, panels, strict=True):
        pen.text((_MARGIN, top), name, "black")
        sheet.paste(panel, (_LABELS, top))
        top += max(panel.height, _ROW) + 4
    with atomic_file(path) as temporary, writing(path):
        sheet.save(temporary, "PNG")
