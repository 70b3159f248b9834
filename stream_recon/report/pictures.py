"""The pictures that the page's script shows, as PNG in data addresses."""

import base64
import io
import math
from typing import Any

import numpy as np
from PIL import Image as Picture

from stream_recon.formats.png import to_grey, white_level
from stream_recon.model.arrays import Array
from stream_recon.model.sampling import Sampling
from stream_recon.report.results import Comparison, Result
from stream_recon.report.running import Stack

# About as many bytes of page. Beyond that, evenly spaced planes stand for the rest.
MAX_PIXELS = 40_000_000
_MIN_TOP_G = 2
_KEPT_GREY, _SKIPPED_GREY = 0.85, 0.16
# The browser smooths what it enlarges, which would blur single lines.
_PATTERN_ENLARGEMENT = 4


def _address(grey: Array) -> str:
    content = io.BytesIO()
    Picture.fromarray(grey).save(content, "PNG")
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"


def _planes(pixels: Array, shown: list[tuple[int, int]], top: float) -> list[str]:
    """The root is stored, so that dark parts and small differences keep their levels when they are amplified."""
    return [_address(to_grey(np.sqrt(pixels[at] / top), 1)) for at in shown]


def _pattern(sampling: Sampling) -> str:
    """With ky downwards, as in the images."""
    grey = to_grey(np.maximum(_KEPT_GREY * sampling.mask, _SKIPPED_GREY * sampling.region).T, 1)
    return _address(grey.repeat(_PATTERN_ENLARGEMENT, 0).repeat(_PATTERN_ENLARGEMENT, 1))


def _shown(comparison: Comparison, base: Stack) -> list[tuple[int, int]]:
    """As (frame, z)."""
    frames, depth, height, width = base.pixels.shape
    layers = 1 + sum(2 * (result.pixels is not None) + (result.g_factor is not None) for result in comparison.results)
    count = min(max(MAX_PIXELS // (layers * height * width), 1), frames * depth)
    return [divmod(int((n + 0.5) * frames * depth / count), depth) for n in range(count)]


def viewer_data(comparison: Comparison, base: Stack) -> dict[str, Any]:
    """`pictures` has the planes of each canvas, by the name that the template gives it."""
    shown, white = _shown(comparison, base), white_level([base.pixels])
    tops = [result.figures.get("g_95", 0) for result in comparison.results]
    top_g = max(math.ceil(max(tops)), _MIN_TOP_G)
    pictures = {"reference": _planes(base.pixels, shown, white)} if comparison.has_reference else {}

    def layers(result: Result) -> dict[str, list[str]]:
        if result.pixels is None:
            return {}
        found = {"image": _planes(result.pixels, shown, white)}
        found["difference"] = _planes(np.abs(result.pixels - base.pixels), shown, white)
        return found if result.g_factor is None else {**found, "g": _planes(result.g_factor, shown, top_g)}

    for t, trial in enumerate(comparison.trials):
        if all(base.frames[frame] in trial.samplings for frame, _ in shown):
            patterns = [_pattern(trial.samplings[base.frames[frame]]) for frame, _ in shown]
            pictures[f"pattern-{t}"] = patterns[:1] if len(set(patterns)) == 1 else patterns
        for r, result in enumerate(trial.results):
            pictures |= {f"{name}-{t}-{r}": planes for name, planes in layers(result).items()}
    frames, depth, height, width = base.pixels.shape
    _, fov_y, fov_x = base.fov_mm
    return {
        "pictures": pictures,
        "planes": [str(base.frames[frame]) + (f", partition {z}" if depth > 1 else "") for frame, z in shown],
        "total": frames * depth,
        "start": int(np.argmax([base.pixels[at].sum(dtype=np.float64) for at in shown])),
        "aspect": min(max(fov_x / fov_y if fov_x and fov_y else width / height, 1 / 8), 8),
        "top_g": top_g,
    }
