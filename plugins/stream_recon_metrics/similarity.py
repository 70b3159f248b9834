"""The structural similarity index."""

import numpy as np
import scipy
from pydantic import Field

from stream_recon import Array, DataError
from stream_recon_metrics.errors import PixelMetric

_LUMINANCE_FLOOR = 0.01
_CONTRAST_FLOOR = 0.03


class Ssim(PixelMetric):
    """Mean structural similarity (Wang et al. 2004) over a uniform window, the range being the reference's maximum."""

    name = "ssim"

    window: int = Field(7, ge=3, le=63, description="Width of the window in pixels, along each axis that is as long.")

    def compare(self, image: Array, reference: Array, inside: Array) -> float:
        window = [self.window if size >= self.window else 1 for size in image.shape]
        count = np.prod(window)
        if count == 1:
            raise DataError(f"the image is smaller than the window of {self.window} pixels")
        x, y = image / reference.max(), reference / reference.max()
        mx, my, xx, yy, xy = (scipy.ndimage.uniform_filter(values, window) for values in (x, y, x * x, y * y, x * y))
        unbiased = count / (count - 1)
        luminance = (2 * mx * my + _LUMINANCE_FLOOR**2) / (mx**2 + my**2 + _LUMINANCE_FLOOR**2)
        structure = (2 * unbiased * (xy - mx * my) + _CONTRAST_FLOOR**2) / (
            unbiased * (xx - mx**2 + yy - my**2) + _CONTRAST_FLOOR**2
        )
        whole_windows = tuple(slice(w // 2, size - w // 2) for w, size in zip(window, image.shape, strict=True))
        return float((luminance * structure)[whole_windows][inside[whole_windows]].mean())
