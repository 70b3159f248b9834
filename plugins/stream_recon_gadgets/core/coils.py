"""Gadgets that rotate and select the channels of readouts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from stream_recon import (
    Array,
    Context,
    DataError,
    Flag,
    GadgetProperties,
    Readouts,
    Stage,
    has_flag,
    require_finite,
    runs,
)
from stream_recon.numerics import gram

_TRAINING_LINES = 100
_CENTRAL_SAMPLES = 16
# With fewer lines, their centres alone are too few samples.
_FEW_LINES = 16


def _training_samples(batches: Sequence[Readouts]) -> Array:
    """(coil, sample) about the echo of the last line."""
    coils, length = batches[-1].data.shape[1:]
    alike = [batch.data for batch in batches if batch.data.shape[1:] == (coils, length)]
    count = length if sum(map(len, batches)) < _FEW_LINES else min(length, _CENTRAL_SAMPLES)
    start = min(max(int(batches[-1].headers["center_sample"][-1]) - count // 2, 0), length - count)
    return np.concatenate([data[..., start : start + count] for data in alike]).swapaxes(0, 1).reshape(coils, -1)


def _principal_basis(samples: Array, untouched: Sequence[int]) -> Array:
    """Rows that give the `untouched` channels, and then the modes of the others from the strongest down."""
    coils = len(samples)
    kept = [channel for channel in untouched if channel < coils]
    mixed = np.setdiff1d(np.arange(coils), kept)
    modes = np.linalg.eigh(gram(samples[mixed] - samples[mixed].mean(axis=1, keepdims=True)))[1]
    basis = np.zeros((coils, coils), np.complex64)
    basis[range(len(kept)), kept] = 1
    basis[len(kept) :, mixed] = modes[:, ::-1].conj().T
    return basis


class PCACoil(Stage, GadgetProperties):
    """Rotate the coils into their principal components, strongest first, as found in each slice's first lines."""

    name = "PCACoilGadget"
    takes = (Readouts,)
    makes = (Readouts,)
    inert_properties: ClassVar[frozenset[str]] = GadgetProperties.inert_properties | {"present_uncombined_channels"}

    uncombined_channels_by_name: str = Field("", description="Coils to put first and not mix, between commas.")

    def start(self, context: Context) -> None:
        wanted = dict.fromkeys(name.strip() for name in self.uncombined_channels_by_name.split(","))
        names = context.header.coil_names
        self._untouched = [names.index(name) for name in wanted if name and name in names]
        self._held: defaultdict[int, list[Readouts]] = defaultdict(list)
        self._bases: dict[int, Array] = {}

    def process(self, message: Readouts) -> Iterator[Readouts]:
        for run in runs(message, has_flag(message.headers, Flag.NOISE), message.headers["idx"]["slice"]):
            if has_flag(run.headers, Flag.NOISE)[0]:
                continue
            require_finite(run)
            number = int(run.headers["idx"]["slice"][0])
            if number in self._bases:
                yield self._rotated(run, number)
            else:
                yield from self._train(run, number)

    def finish(self) -> Iterator[Readouts]:
        for number in list(self._held):
            yield from self._release(number)

    def _train(self, readouts: Readouts, number: int) -> Iterator[Readouts]:
        held = self._held[number]
        ends = np.flatnonzero(has_flag(readouts.headers, Flag.LAST_IN_SLICE)) + 1
        due = min([_TRAINING_LINES - sum(map(len, held)), *ends.tolist()])
        held.append(readouts[:due])
        if due <= len(readouts):
            yield from self._release(number)
        if due < len(readouts):
            yield self._rotated(readouts[due:], number)

    def _release(self, number: int) -> Iterator[Readouts]:
        held = self._held.pop(number)
        self._bases[number] = _principal_basis(_training_samples(held), self._untouched)
        return (self._rotated(batch, number) for batch in held)

    def _rotated(self, readouts: Readouts, number: int) -> Readouts:
        basis, noise = self._bases[number], readouts.noise
        if len(basis) != readouts.data.shape[1]:
            raise DataError(f"slice {number} has readouts of {len(basis)} and of {readouts.data.shape[1]} coils")
        noise = noise and replace(noise, covariance=basis @ noise.covariance @ basis.conj().T)
        return replace(readouts, data=basis @ readouts.data, noise=noise)


class CoilReduction(Stage, GadgetProperties):
    """Keep the first channels, or those that a mask names."""

    name = "CoilReductionGadget"
    takes = (Readouts,)
    makes = (Readouts,)

    coils_out: int = Field(128, ge=1, description="Without a mask, keep this many channels.")
    coil_mask: str = Field(
        "", pattern=r"^[0-9 ]*$", description="A 1 or a 0 for each channel, between spaces. Further ones are dropped."
    )

    def start(self, context: Context) -> None:
        self._receivers = context.header.coils

    def process(self, message: Readouts) -> Iterator[Readouts]:
        coils, mask = message.data.shape[1], [int(word) for word in self.coil_mask.split()]
        channels = np.arange(coils)[: self._receivers]
        kept = np.intersect1d(channels, np.flatnonzero(mask)) if mask else channels[: self.coils_out]
        if len(kept) == coils:
            yield message
            return
        if not len(kept):
            raise DataError(f"the coil_mask {self.coil_mask!r} keeps none of the {coils} channels")
        headers, noise = message.headers.copy(), message.noise
        headers["active_channels"] = len(kept)
        noise = noise and replace(noise, covariance=noise.covariance[np.ix_(kept, kept)])
        yield replace(message, headers=headers, data=message.data.take(kept, axis=1), noise=noise)
