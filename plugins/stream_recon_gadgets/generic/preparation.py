"""The gadgets that make sorted k-space ready for a reconstruction."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from stream_recon import Array, Context, DataError, Encoding, Output, PackedLines, ReconBit, ReconBuffer, ReconData
from stream_recon.numerics import analyse_sampling, gram_of_blocks
from stream_recon_gadgets.generic.base import GenericGadget, spread
from stream_recon_gadgets.generic.buffers import (
    Place,
    averaged,
    check_pair,
    cropped,
    is_accelerated,
    is_interleaved,
    place_of,
    reference_of,
    shares_the_centre,
)

_BLOCK_SAMPLES = 8192
_MIXED_SAMPLES = 1 << 19


class _Averaging(GenericGadget):
    takes = (ReconData,)
    makes = (ReconData,)

    average_all_ref_N: bool = Field(True, description="Use the mean of the reference over N.")
    average_all_ref_S: bool = Field(False, description="Use the mean of the reference over S.")

    def mean_of(self, lines: PackedLines, encoding: Encoding) -> PackedLines:
        return averaged(lines, self.average_all_ref_S, self.average_all_ref_N, is_interleaved(encoding))


class ReferencePrep(_Averaging):
    """Average the reference and crop it to what was sampled. Without reference lines, the data serve as such."""

    name = "GenericReconCartesianReferencePrepGadget"

    N_for_ref: int = Field(-1, description="Use only this N of the reference, if it has it.")
    S_for_ref: int = Field(-1, description="Use only this S of the reference, if it has it.")
    ref_fill_into_data_embedded: bool = Field(False, description="Copy embedded reference lines into the data.")
    prepare_ref_always: bool = Field(True, description="If false, all but the first reference of a slice are dropped.")

    def start(self, context: Context) -> None:
        super().start(context)
        self._prepared: dict[Place, ReconBuffer] = {}

    def process(self, message: ReconData) -> Iterator[Output]:
        yield replace(message, bits=tuple(self._prepare(index, bit) for index, bit in enumerate(message.bits)))

    def _prepare(self, index: int, bit: ReconBit) -> ReconBit:
        own, place = reference_of(bit), place_of(index, bit)
        source, earlier = own or bit.data, self._prepared.get(place)
        if not source.size or (earlier and not self.prepare_ref_always):
            return ReconBit(bit.data)
        encoding = self.encoding_of(index, source)
        embedded = is_accelerated(encoding) and encoding.calibration_mode == "embedded"
        data = _with_lines_of(bit.data, own) if own and embedded and self.ref_fill_into_data_embedded else bit.data
        apart = encoding.calibration_mode in ("separate", "external")
        block = cropped(source, keep_centre=not own or (shares_the_centre(encoding) and not apart))
        block = replace(block, data=self.mean_of(self._chosen(block.lines), encoding))
        usable = bool(own) or not _has_gaps(block.lines)
        if earlier and not usable:
            return ReconBit(data, earlier)
        if not self.prepare_ref_always or (usable and is_accelerated(encoding)):
            block = self._prepared[place] = replace(block, data=block.lines.compact())
        return ReconBit(data, block)

    def _chosen(self, lines: PackedLines) -> PackedLines:
        s, n = (
            slice(wanted, wanted + 1) if 0 <= wanted < count else slice(None)
            for wanted, count in zip((self.S_for_ref, self.N_for_ref), lines.shape[1:3], strict=True)
        )
        return lines.part((slice(None), s, n))


def _has_gaps(lines: PackedLines) -> bool:
    return analyse_sampling(np.asarray(lines.acquired.any(axis=(0, 1, 2))), slice(None)).kind != "full"


def _with_lines_of(buffer: ReconBuffer, reference: ReconBuffer) -> ReconBuffer:
    if not buffer.size:
        return buffer
    check_pair(buffer.shape, reference.shape)
    if buffer.shape[3:] != reference.shape[3:]:
        raise DataError("ref_fill_into_data_embedded needs reference lines of the same size as the data's")
    own, added = buffer.lines, reference.lines
    numbers = own.numbers.copy()
    shared = np.s_[:, : min(own.shape[1], added.shape[1]), : min(own.shape[2], added.shape[2])]
    np.copyto(numbers[shared], added.numbers[shared] + sum(map(len, own.blocks)), where=added.acquired[shared])
    return replace(buffer, data=PackedLines([*own.blocks, *added.blocks], numbers))


class EigenChannel(_Averaging):
    """Turn the coils of data and reference into the reference's principal components, strongest first."""

    name = "GenericReconEigenChannelGadget"
    inert_properties: ClassVar[frozenset[str]] = GenericGadget.inert_properties | {"upstream_coil_compression"}

    update_eigen_channel_coefficients: bool = Field(
        False, description="If false, the first components serve all later buffers of that size, of any slice."
    )
    upstream_coil_compression_thres: float = Field(
        -1, description="If positive, keep the components with at least this share of the strongest one's energy."
    )
    upstream_coil_compression_num_modesKept: int = Field(0, description="If positive, keep this many components.")

    def start(self, context: Context) -> None:
        super().start(context)
        self._latest: dict[int, tuple[tuple[int, ...], Array]] = {}
        self._of_reference: dict[Place, Array] = {}

    def process(self, message: ReconData) -> Iterator[Output]:
        bases = [self._basis(index, bit) for index, bit in enumerate(message.bits)]
        # Not a job: sending all coils to a worker would cost more than mixing them.
        yield _rotated(message, bases)

    def _basis(self, index: int, bit: ReconBit) -> Array | None:
        """(slice, S, N, component, coil), where S and N may stop short of the data's."""
        reference, place = reference_of(bit), place_of(index, bit)
        source = reference or bit.data
        if not source.size:
            return None
        if not reference and place in self._of_reference:
            # These data will meet the calibration of that reference, so they need its channels.
            return self._of_reference[place]
        size, basis = self._latest.get(index, ((), None))
        if basis is None or self.update_eigen_channel_coefficients or size != bit.data.shape[:4]:
            basis = self._components(self.mean_of(source.lines, self.encoding_of(index, source)))
            self._latest[index] = bit.data.shape[:4], basis
        if reference:
            self._of_reference[place] = basis
        return basis

    def _components(self, data: PackedLines) -> Array:
        scatters = spread(lambda frame: _scatter(data.frame(frame)), list(np.ndindex(data.shape[:3])))
        if not np.isfinite(scatters).all():
            raise DataError("the reference holds NaN or infinite samples")
        energies, modes = (part[..., ::-1] for part in np.linalg.eigh(scatters))
        first = energies[np.argmax(energies[:, 0] > 0)]
        count = len(first)
        if self.upstream_coil_compression_num_modesKept > 0:
            count = self.upstream_coil_compression_num_modesKept
        elif self.upstream_coil_compression_thres > 0:
            count = max(int((first >= self.upstream_coil_compression_thres * first[0]).sum()), 1)
        # The coil maps depend on each component's phase. LAPACK's SVD makes the weight of the first coil real.
        modes = modes[..., :count] * np.exp(-1j * np.angle(modes[:, :1, :count]))
        return modes.conj().swapaxes(1, 2).astype(np.complex64).reshape(*data.shape[:3], -1, data.shape[3])


def _scatter(frame: Array) -> Array:
    rows = frame.reshape(len(frame), -1)
    mean = rows.mean(axis=1, keepdims=True)
    starts = range(0, rows.shape[1], _BLOCK_SAMPLES)
    return gram_of_blocks(lambda start: rows[:, start : start + _BLOCK_SAMPLES] - mean, starts)


def _rotated(message: ReconData, bases: list[Array | None]) -> ReconData:
    bits = (
        bit if basis is None else ReconBit(_mixed(bit.data, basis), bit.reference and _mixed(bit.reference, basis))
        for bit, basis in zip(message.bits, bases, strict=True)
    )
    return replace(message, bits=tuple(bits))


def _mixed(buffer: ReconBuffer, basis: Array) -> ReconBuffer:
    if not buffer.size:
        return buffer
    check_pair(buffer.shape, basis.swapaxes(3, 4).shape)
    lines, present = buffer.lines, buffer.lines.present
    numbers, frames = lines.numbers[present], np.minimum(np.argwhere(present)[:, :3], np.array(basis.shape[:3]) - 1)
    mixed = np.empty((len(numbers), basis.shape[3], lines.shape[-1]), np.complex64)
    step = max(_MIXED_SAMPLES // (lines.shape[3] * lines.shape[-1]), 1)
    starts = np.union1d(np.flatnonzero(np.diff(frames, axis=0).any(axis=1)) + 1, np.arange(0, len(numbers), step))

    def mix(part: slice) -> None:
        for place, piece in lines.pieces(numbers[part]):
            np.matmul(basis[tuple(frames[part.start])], piece, out=mixed[part][place])

    spread(mix, [slice(*ends) for ends in itertools.pairwise([*starts.tolist(), len(numbers)])])
    return replace(buffer, data=PackedLines.at(present, [mixed]))
