"""Coil compression by principal components."""

import weakref
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.arrays import Array
from stream_recon.model.messages import KSpace, Message, Noise, Reference
from stream_recon.numerics.linalg import coil_covariance


def _mix(basis: Array, data: Array) -> Array:
    return (basis @ data.reshape(len(data), -1)).reshape(len(basis), *data.shape[1:])


def _mix_noise(basis: Array, noise: Noise | None) -> Noise | None:
    return noise and replace(noise, covariance=basis @ noise.covariance @ basis.conj().T)


class Compress(Stage):
    """Reduce the coils to their principal components. Does nothing unless `coils` or `energy` is set.

    The components come from a slice's first reference and serve all its frames.
    """

    name = "compress"
    takes = (KSpace, Reference)
    makes = (KSpace, Reference)

    coils: int | None = Field(None, ge=1, description="Keep at most this many virtual coils.")
    energy: float | None = Field(None, gt=0, le=1, description="Keep the fewest coils that hold this share of energy.")

    def start(self, context: Context) -> None:
        self._bases: dict[tuple[int, int], Array] = {}
        self._compressed: weakref.WeakKeyDictionary[Reference, tuple[Array, Reference]] = weakref.WeakKeyDictionary()

    def process(self, message: KSpace | Reference) -> Iterator[Message]:
        place = message.counters.place
        if self.coils is None and self.energy is None:
            yield message
        elif isinstance(message, Reference):
            # Only a frame fixes the basis: an announced reference may yet be superseded.
            yield self._compress_reference(message, self._bases.get(place))[1]
        else:
            basis, reference = self._bases.get(place), None
            if message.reference:
                basis, reference = self._compress_reference(message.reference, basis)
            basis = self._bases[place] = self._find_basis(message.data) if basis is None else basis
            meta = {**message.meta, "VirtualCoils": len(basis)}
            noise = _mix_noise(basis, message.noise)
            yield replace(message, data=_mix(basis, message.data), noise=noise, reference=reference, meta=meta)

    def _compress_reference(self, reference: Reference, basis: Array | None) -> tuple[Array, Reference]:
        """The same object each time, since calibrations are cached by it."""
        known = self._compressed.get(reference)
        if known is None or (basis is not None and known[0] is not basis):
            basis = self._find_basis(reference.data) if basis is None else basis
            compressed = replace(reference, data=_mix(basis, reference.data), noise=_mix_noise(basis, reference.noise))
            known = self._compressed[reference] = basis, compressed
        return known

    def _find_basis(self, samples: Array) -> Array:
        energies, modes = np.linalg.eigh(coil_covariance(samples))
        held = np.cumsum(np.maximum(energies[::-1], 0))
        count = int(np.searchsorted(held, self.energy * held[-1])) + 1 if self.energy else len(held)
        return modes[:, ::-1][:, : min(count, self.coils or count)].conj().T.astype(np.complex64)
