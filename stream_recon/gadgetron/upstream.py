"""What the gadgets before a node have done to the readouts. Gadgetron sends the header as it was before them."""

import itertools
import math
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from defusedxml import minidom

from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.noise_store import NoiseStore
from stream_recon.gadgetron.lines import single_lines
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Message, Readouts, Reference, Scan, Text, Waveform
from stream_recon.model.noise import NoiseMeasurement
from stream_recon.model.records import Flag
from stream_recon.numerics.noise_level import noise_deviation

_SAMPLE_LINES = 16
# Whitened data have a noise deviation of 1, which so few lines give only roughly.
_WHITE_DEVIATIONS = (0.5, 1.5)


def _leading_lines(messages: Iterator[Message], held: deque[Message]) -> Iterator[Readouts]:
    for message in messages:
        held.append(message)
        if isinstance(message, Readouts):
            yield from single_lines(message)
        elif not isinstance(message, Waveform | Text):
            return


def _take_sample(messages: Iterator[Message], held: deque[Message]) -> tuple[list[Readouts], bool]:
    """The first imaging lines, and whether noise lines came before them. All that is read goes into `held`."""
    lines: list[Readouts] = []
    with_noise = False
    for line in _leading_lines(messages, held):
        flags = int(line.headers["flags"][0])
        with_noise |= bool(flags & Flag.NOISE) and not lines
        if not flags & Flag.NOT_KSPACE and flags & Flag.CALIBRATION != Flag.CALIBRATION_ONLY:
            lines.append(line)
            if len(lines) == _SAMPLE_LINES or flags & Flag.ANY_END:
                break
    return lines, with_noise


def _oversampling(header: ScanHeader) -> float:
    """RemoveROOversamplingGadget applies the first encoding's ratio to all."""
    return header.encodings[0].encoded.fov_mm[2] / header.encodings[0].recon.fov_mm[2]


def _looks_cropped(header: ScanHeader, line: Readouts) -> bool:
    centre, samples = int(line.headers["center_sample"][0]), line.data.shape[-1]
    whole_echo = 2 * max(centre, samples - centre) if 0 < centre < samples else samples
    stated = header.encoding(int(line.headers["encoding_space_ref"][0])).encoded.matrix[2]
    return whole_echo < stated / math.sqrt(_oversampling(header))


def _looks_white(lines: list[Readouts]) -> bool:
    first = lines[0]
    kept = slice(int(first.headers["discard_pre"][0]), first.data.shape[-1] - int(first.headers["discard_post"][0]))
    block = np.stack([line.data[0, :, kept] for line in lines if line.data.shape == first.data.shape], axis=1)
    if not np.isfinite(block).all():
        return False
    low, high = _WHITE_DEVIATIONS
    return low < noise_deviation(Reference(block[:, np.newaxis], (0, 0, 0))) < high


def _without_oversampling(header: ScanHeader) -> ScanHeader:
    """In the XML too, which the pipeline's own Python gadgets read."""
    document, ratio = minidom.parseString(header.xml), _oversampling(header)
    for encoding, space in zip(header.encodings, document.getElementsByTagNameNS("*", "encodedSpace"), strict=False):
        stated, fov = encoding.encoded.matrix[2], encoding.encoded.fov_mm[2]
        samples = max(int(stated / ratio + 1e-3), 1)
        for name, value in (("matrixSize", samples), ("fieldOfView_mm", fov * samples / stated)):
            for size in space.getElementsByTagNameNS("*", name):
                for x in size.getElementsByTagNameNS("*", "x"):
                    x.childNodes[:] = [document.createTextNode(str(value))]
    return parse_header(document.toxml())


@dataclass(frozen=True)
class Upstream:
    """What the chain's author says was done. None: tell from the first lines."""

    oversampling_removed: bool | None = None
    whitened: bool | None = None

    def account_for(
        self, header: ScanHeader, messages: Iterator[Message], store: NoiseStore
    ) -> tuple[Scan, NoiseStore]:
        """The scan with a header that fits its readouts, and where to find the noise that they now have."""
        held: deque[Message] = deque()
        lines, with_noise = _take_sample(messages, held)
        if lines and _oversampling(header) > 1 and self._is_cropped(header, lines[0]):
            header = _without_oversampling(header)
            if with_noise:
                # The noise lines were cropped too, to the band that the receiver's filter leaves alone.
                header = replace(header, noise_bandwidth=1.0, noise_dependency="")
        # NoiseAdjustGadget consumes the noise lines, and whitening with a stored scan must not happen twice.
        if lines and not with_noise and self.whitened is not False:
            header = replace(header, noise_dependency="")
            if self.whitened or _looks_white(lines):
                covariance = 2 * np.eye(lines[0].data.shape[1], dtype=complex)
                store = NoiseStore(store.folder, given=[NoiseMeasurement(covariance, 0.0, samples=sys.maxsize)])
        return Scan(header, itertools.chain((held.popleft() for _ in range(len(held))), messages)), store

    def _is_cropped(self, header: ScanHeader, line: Readouts) -> bool:
        return _looks_cropped(header, line) if self.oversampling_removed is None else self.oversampling_removed
