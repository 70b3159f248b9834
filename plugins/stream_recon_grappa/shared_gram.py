"""The fits of many stencils, cut from the Gram matrix of one window that holds them all."""

import numpy as np

from stream_recon import Array, Reference
from stream_recon.numerics import computed_once, gram
from stream_recon_grappa.fit import Fit
from stream_recon_grappa.kernel import Stencil
from stream_recon_grappa.moments import Moments
from stream_recon_grappa.spectrum import Spectrum

# Ten for each unknown of the largest kernel. A volume's reference has many times more.
_MAX_FITS = 4096


class SharedGram:
    """For stencils of this `width` whose offsets lie in a (kz, ky) `window` that starts at zero."""

    def __init__(self, reference: Reference, window: Array, balance: float, width: int) -> None:
        self._window = tuple(window)
        lines = np.argwhere(np.ones(self._window, bool))
        self.whole = Fit(reference, Stencil(lines, lines[:1], width), balance, _MAX_FITS)
        self.equations = self.whole.sources.T
        self.moments = gram(self.equations).conj()

    def fit(self, stencil: Stencil) -> Fit:
        index = np.arange(self.whole.unknowns).reshape(*self._window, stencil.width, -1)
        sources, targets = index[tuple(stencil.sources.T)], index[tuple(stencil.targets.T)][:, stencil.width // 2]
        return _PartialFit(self, stencil, np.concatenate([sources.ravel(), targets.ravel()]))


class _PartialFit(Fit):
    def __init__(self, shared: SharedGram, stencil: Stencil, rows: Array) -> None:
        whole = shared.whole
        self.reference, self.balance, self.scale, self.count = whole.reference, whole.balance, whole.scale, whole.count
        self.stencil = stencil
        self.unknowns = stencil.unknowns(len(whole.reference.data))
        self._shared = shared
        self._rows = rows

    @computed_once
    def _all_equations(self) -> Array:
        return self._shared.equations[self._rows]

    @computed_once
    def _moments(self) -> Moments:
        sources, targets = np.split(self._rows, [self.unknowns])
        moments = self._shared.moments
        energy = float(moments.diagonal()[targets].real.sum())
        return Moments(moments[np.ix_(sources, sources)], moments[np.ix_(sources, targets)], energy)

    @computed_once
    def spectrum(self) -> Spectrum:
        return Spectrum(self.gram)
