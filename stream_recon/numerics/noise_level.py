"""The noise level of a frame, with or without a noise scan."""

import numpy as np

from stream_recon.model.messages import KSpace, Reference
from stream_recon.numerics.linalg import gram

_MAX_WINDOWS = 8192
_MAX_WINDOW_VALUES = 300
# The weakest modes of the windows' covariance that are taken for pure noise.
_NOISE_SHARE = 0.25


def noise_deviation(source: KSpace | Reference) -> float:
    """Per real component of one sample: from the noise scan if there was one, else from the reference's redundancy.

    Neighbouring samples of all coils are linearly dependent, so the weakest modes of their covariance hold only
    noise. With unequal coils that leans towards the quieter ones.
    """
    if source.noise is not None:
        return source.noise.deviation
    if isinstance(source, Reference):
        block = source.data
    elif source.reference is not None:
        block = source.reference.data
    else:
        block = source.data[:, source.mask, source.sampling.readout][:, np.newaxis]
    block = block[block.any(axis=(1, 2, 3))]
    if not block.size:
        return 0.0
    for width in (5, 4, 3, 2, 1):
        window = [min(width, size) for size in block.shape[1:]]
        windows = np.lib.stride_tricks.sliding_window_view(block, window, axis=(1, 2, 3))
        values, positions = len(block) * int(np.prod(window)), int(np.prod(windows.shape[1:4]))
        if values <= _MAX_WINDOW_VALUES and positions >= 2 * values:
            break
    picked = np.unravel_index(np.arange(0, positions, -(-positions // _MAX_WINDOWS)), windows.shape[1:4])
    rows = np.moveaxis(windows[:, picked[0], picked[1], picked[2]], 1, -1).reshape(values, -1)
    rank, samples = sorted(rows.shape)
    weakest = np.linalg.eigvalsh(gram(rows))[-rank:][: max(int(_NOISE_SHARE * rank), 1)]
    # A finite sample spreads the eigenvalues of noise; these lie near the lower edge of Marchenko and Pastur's law.
    shrinkage = (1 - 0.65 * np.sqrt(rank / samples)) ** 2
    return float(np.sqrt(max(weakest.mean(), 0) / (2 * samples * shrinkage)))
