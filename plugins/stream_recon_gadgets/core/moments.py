"""The normal equations of a kernel fit in which every equation weighs the same, as in all of Gadgetron's.

Without weights, a line's spectra are the same in each equation that uses it, so it is transformed only once.
"""

import numpy as np

from stream_recon import Array
from stream_recon.numerics import map_blocks
from stream_recon_grappa import Stencil
from stream_recon_grappa.fit import fit_positions
from stream_recon_grappa.kernel import anchor_blocks
from stream_recon_grappa.segments import Segments

_BLOCK_COLUMNS = 8192
_BLOCK_SAMPLES = 1 << 17
# A ridge below this share of the diagonal is lost in the rounding of single-precision samples.
_LEAST_RIDGE = 1e-7


def plain_moments(data: Array, stencil: Stencil, kept: int | None = None) -> tuple[Array, Array]:
    """sources^H sources and sources^H targets of the first `kept` coils, wherever the stencil fits inside `data`.

    If the stencil also slid off both ends of the readout, they would be correlations. Those equations are taken off.
    """
    width, (coils, *_, samples) = stencil.width, data.shape
    anchors = np.argwhere(np.ones(fit_positions(stencil, data.shape[1:])[:2])) - stencil.bounds[0]
    lines, unknowns = len(stencil.sources), stencil.unknowns(coils)
    blocks = anchor_blocks(anchors, slice(0, samples), _BLOCK_COLUMNS)
    parts = map_blocks(lambda block: _correlations(data, stencil, block, kept), blocks)
    lags = sum(parts, np.zeros(1, complex)).reshape(width, -1, lines, coils)
    ahead = lags[:, : lines * coils].reshape(width, lines, coils, lines, coils)
    toeplitz = np.empty((lines, width, coils, lines, width, coils), complex)
    for i, j in np.ndindex(width, width):
        toeplitz[:, i, :, :, j] = ahead[j - i] if j >= i else ahead[i - j].conj().transpose(2, 3, 0, 1)
    square = toeplitz.reshape(unknowns, unknowns)
    cross = lags[:, lines * coils :].conj().transpose(2, 0, 3, 1).reshape(unknowns, -1)
    if reach := width // 2:
        ends = slice(-reach, reach), slice(samples - reach, samples + reach)
        sources, targets = (
            np.concatenate([part.gather(values, anchors, end) for end in ends], axis=1)
            for part, values in ((stencil, data), (Stencil(stencil.targets, stencil.targets, 1), data[:kept]))
        )
        conjugate = sources.conj()
        square -= conjugate @ sources.T
        cross -= conjugate @ targets.T
    return square, cross


def ridge_solution(gram: Array, cross: Array, share: float) -> Array:
    """With a ridge of `share` times the mean of the diagonal."""
    ridged = gram.copy()
    ridged[np.diag_indices(len(gram))] += max(share, _LEAST_RIDGE) * gram.diagonal().real.mean()
    return np.linalg.solve(ridged, cross).astype(np.complex64)


def _correlations(data: Array, stencil: Stencil, anchors: Array, kept: int | None) -> Array:
    """(lag, source or target x coil, source x coil), summed over the anchors."""
    width, (coils, _, ny, samples) = stencil.width, data.shape
    segments = Segments(samples + width - 1, width, data.dtype.type)
    places = (np.concatenate([stencil.sources, stencil.targets])[:, np.newaxis] + anchors) @ (ny, 1)
    used = np.unique(places)
    at_sources, at_targets = np.split(np.searchsorted(used, places), [len(stencil.sources)])
    lines = np.zeros((coils, len(used), segments.samples), data.dtype)
    lines[..., width - 1 : width - 1 + samples] = data[:, used // ny, used % ny]
    windows = segments.of_samples(lines).conj()
    sources = segments.of_positions(lines[..., : segments.positions])
    targets = segments.of_positions(lines[:kept, :, width // 2 : width // 2 + segments.positions])

    def gathered(spectra: Array, places: Array) -> Array:
        """(frequency, offset x coil, anchor x window)"""
        count, channels, _ = spectra.shape
        rows = places[:, np.newaxis] + np.arange(channels)[:, np.newaxis] * lines.shape[1]
        return (
            spectra.reshape(count, channels * lines.shape[1], -1)
            .take(rows, axis=1)
            .reshape(count, len(places) * channels, -1)
        )

    def products(block: slice) -> Array:
        right = gathered(windows[block], at_sources).swapaxes(1, 2)
        parts = (gathered(sources[block], at_sources) @ right, gathered(targets[block], at_targets) @ right)
        return np.concatenate(parts, axis=1)

    step = max(_BLOCK_SAMPLES * lines.shape[1] // (windows[0].size * at_sources.size), 1)
    blocks = (slice(start, start + step) for start in range(0, segments.length, step))
    return segments.to_lags(np.concatenate(list(map(products, blocks)))).conj()
