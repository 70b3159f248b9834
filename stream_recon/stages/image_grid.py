"""From the encoded k-space to the pixels that the header asks for."""

from dataclasses import dataclass

import numpy as np

from stream_recon.model.arrays import Array, Shape
from stream_recon.model.errors import DataError
from stream_recon.model.messages import KSpace
from stream_recon.numerics.fourier import ifft, resize
from stream_recon.numerics.threads import map_blocks

_MAX_INTERPOLATION = 16


@dataclass(frozen=True)
class ImageGrid:
    """k-space is resized to `transform`, which sets the pixel size, and its image is cropped to `final`."""

    transform: Shape
    final: Shape
    fov_mm: tuple[float, ...]

    @classmethod
    def of(cls, kspace: KSpace) -> "ImageGrid":
        encoded, recon = kspace.encoding.encoded, kspace.encoding.recon
        sizes = kspace.data.shape[1:]
        # Removing readout oversampling keeps the pixel size and narrows the field of view.
        fovs = (*encoded.fov_mm[:2], encoded.fov_mm[2] * sizes[2] / encoded.matrix[2])
        transform, final, fov_mm = [], [], []
        for size, fov, recon_size, recon_fov in zip(sizes, fovs, recon.matrix, recon.fov_mm, strict=True):
            resampled = size > 1 and recon_size > 1
            length = max(round(fov * recon_size / recon_fov), 1) if resampled else size
            if resampled and not 1 / _MAX_INTERPOLATION <= length / size <= _MAX_INTERPOLATION:
                raise DataError(
                    f"the header's spaces disagree: {size} samples over {fov:g} mm cannot give "
                    f"{recon_size} pixels over {recon_fov:g} mm"
                )
            transform.append(length)
            final.append(recon_size if resampled else size)
            fov_mm.append(recon_fov if resampled or size == 1 else fov)
        return cls(tuple(transform), tuple(final), tuple(fov_mm))

    def coil_images(self, kspace: KSpace) -> Array:
        images = np.empty((len(kspace.data), *self.transform), np.complex64)
        for coil, image in enumerate(map_blocks(lambda data: ifft(resize(data, self.transform)), kspace.data)):
            images[coil] = image
        return images

    def acceleration(self, kspace: KSpace) -> float:
        """The lines due over the lines acquired, reference lines included, among those that reach the image."""
        due, acquired = (resize(lines, self.transform[:2]).sum() for lines in (kspace.sampling.region, kspace.mask))
        return float(due / acquired) if acquired else 1.0

    def readout_share(self, kspace: KSpace) -> float:
        """The share of the transform's columns that hold samples."""
        columns = np.zeros(kspace.data.shape[-1], bool)
        columns[kspace.sampling.readout] = True
        return float(resize(columns, self.transform[2:]).mean())

    def scale(self, kspace: KSpace) -> float:
        """Whitened data get noise of deviation 1, times the g-factor if accelerated; others keep their intensity."""
        if kspace.noise is None or not kspace.noise.whitened:
            return float(np.sqrt(np.prod(self.transform) / np.prod(kspace.data.shape[1:])))
        noisy_share = resize(kspace.sampling.region, self.transform[:2]).mean() * self.readout_share(kspace)
        acceleration = kspace.scaled_for or self.acceleration(kspace)
        return float(1 / (kspace.noise.deviation * np.sqrt(noisy_share * acceleration)))
