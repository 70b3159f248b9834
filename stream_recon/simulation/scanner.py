"""Scanning a phantom, or measured k-space, with a protocol."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from stream_recon.formats.arrays import batches, make_headers, noise_readouts
from stream_recon.formats.header_writer import make_header
from stream_recon.model.arrays import Array, as_coil_array
from stream_recon.model.errors import DataError
from stream_recon.model.header import Encoding, Limit, Space
from stream_recon.model.messages import IMAGE_TYPES, Image, Readouts, Scan
from stream_recon.model.records import Counters, Flag
from stream_recon.numerics.fourier import fft, ifft, resize
from stream_recon.numerics.linalg import whitening_matrix
from stream_recon.numerics.threads import single_threaded_blas
from stream_recon.simulation.coils import noise_mixing, sensitivities
from stream_recon.simulation.phantoms import phantom
from stream_recon.simulation.protocol import Protocol

_PIXEL_MM = 2.0
_SLICE_MM = 5.0
_PHANTOM_NOISE = 0.005
_DECAY_PER_ECHO = 0.8
RADIANS_PER_ECHO = 0.5
RADIANS_PER_SET = 0.3


class Simulation:
    """A scan and its truth. With `kspace`, a fully sampled array, that takes the place of the phantom and coils."""

    def __init__(self, protocol: Protocol, kspace: ArrayLike | None = None) -> None:
        self.protocol = protocol
        self._measured = None if kspace is None else ifft(as_coil_array(kspace))
        if self._measured is None:
            self.coils, self.shape = (
                protocol.coils,
                (protocol.partitions, protocol.lines or protocol.matrix, protocol.matrix),
            )
        elif np.asarray(kspace).any(axis=(0, -1)).all():
            self.coils, self.shape = len(self._measured), self._measured.shape[1:]
        else:
            raise DataError("the k-space to simulate from must be fully sampled, but some of its lines are all zero")
        protocol.frame_lines(self.shape[:2], 0)  # refuses a pattern that does not fit, before any work
        self._sensitivities = functools.lru_cache(1)(self._compute_sensitivities)
        self._mixing = noise_mixing(self.coils, protocol.noise_correlation, np.random.default_rng(protocol.seed))
        level = (_PHANTOM_NOISE if kspace is None else 0.0) if protocol.noise is None else protocol.noise
        brightness = np.percentile(np.linalg.norm(self.coil_images(Counters()), axis=0), 99)
        self.noise_deviation = float(level * brightness)

    def frames(self) -> Iterator[Counters]:
        """In the order acquired."""
        p = self.protocol
        for repetition, slice_, phase, contrast, set_ in itertools.product(
            *map(range, (p.repetition_count, p.slices, p.phases, p.contrasts, p.sets))
        ):
            yield Counters(0, slice_, contrast, phase, repetition, set_)

    def coil_images(self, frame: Counters) -> Array:
        """Without noise, (coil, z, y, x)."""
        angle = RADIANS_PER_ECHO * frame.contrast + RADIANS_PER_SET * frame.set
        weight = np.complex64(_DECAY_PER_ECHO**frame.contrast * np.exp(1j * angle))
        if self._measured is not None:
            return self._measured * weight
        z, y, x = self._coordinates(frame.slice)
        swell = 1 + 0.1 * frame.phase / self.protocol.phases
        background_phase = np.exp(0.6j * (x + y * y)).astype(np.complex64)
        spins = phantom(self.protocol.phantom, z, y * swell, x * swell) * background_phase * weight
        return self._sensitivities(frame.slice) * spins

    def truth(self, frame: Counters) -> Array:
        """The root sum of squares (z, y, x) of the noise-free coil images, in SNR units if there is a noise scan."""
        images = self.coil_images(frame)
        if self._has_noise_scan:
            whitener = whitening_matrix(self._mixing @ self._mixing.conj().T) / self.noise_deviation
            # Averaging raises the SNR, and acceleration lowers it.
            lines = len(self.protocol.frame_lines(self.shape[:2], 0)[0]) * self.protocol.averages
            whitener *= np.sqrt(lines / (self.shape[0] * self.shape[1]))
            images = np.tensordot(whitener.astype(np.complex64), images, 1)
        return np.linalg.norm(images, axis=0)

    def truth_image(self, frame: Counters) -> Image:
        counters = {name: getattr(frame, name) for name in Counters._fields[1:]}
        image = Image(self.truth(frame)[np.newaxis], label="truth")
        return image.with_header(image_type=IMAGE_TYPES["magnitude"], field_of_view=self._fov_mm[::-1], **counters)

    @property
    def _fov_mm(self) -> tuple[float, ...]:
        nz, ny, nx = self.shape
        return nz * _PIXEL_MM if nz > 1 else _SLICE_MM, ny * _PIXEL_MM, nx * _PIXEL_MM

    def scan(self) -> Scan:
        """Its messages are made as they are read, the same each time."""
        p, (nz, ny, nx), fov = self.protocol, self.shape, self._fov_mm
        encoded = Space((nz, ny, nx * p.oversampling), (*fov[:2], fov[2] * p.oversampling))
        counts = {"slice": p.slices, "contrast": p.contrasts, "phase": p.phases, "set": p.sets, "average": p.averages}
        limits = {name: Limit(0, count - 1, 0) for name, count in {**counts, "repetition": p.repetition_count}.items()}
        limits |= {"kz": Limit(0, nz - 1, nz // 2), "ky": Limit(0, ny - 1, ny // 2)}
        mode = "" if p.reference_mode == "none" else p.reference_mode
        # A header can state only a lattice.
        acceleration = (p.acceleration_z, p.acceleration) if p.pattern == "uniform" else (1, 1)
        encoding = Encoding(encoded, Space(self.shape, fov), limits, acceleration=acceleration, calibration_mode=mode)
        return Scan(make_header(encoding, self.coils), self)

    def __iter__(self) -> Iterator[Readouts]:
        count = 0
        for batch in self._acquire(np.random.default_rng([self.protocol.seed, 1])):
            headers = batch.headers.copy()
            headers["scan_counter"] = headers["acquisition_time_stamp"] = count + np.arange(len(batch))
            count += len(batch)
            yield replace(batch, headers=headers)

    @property
    def _has_noise_scan(self) -> bool:
        return bool(self.noise_deviation and self.protocol.noise_samples)

    def _acquire(self, rng: np.random.Generator) -> Iterator[Readouts]:
        p = self.protocol
        if self._has_noise_scan:
            yield from noise_readouts(self._noise(rng, (self.coils, p.noise_samples)))
        for frame in self.frames():
            images = self.coil_images(frame)
            kspace = fft(resize(images, (images.shape[-1] * p.oversampling,)))
            if p.reference_mode == "separate" and frame == Counters(slice=frame.slice):
                headers = self._headers(frame, np.argwhere(p.reference_mask(self.shape[:2])), Flag.CALIBRATION_ONLY)
                # A prescan has its own contrast, which would show if it were pasted into the image.
                yield from self._read_out(kspace * np.complex64(0.6j), headers, rng)
            lines = p.frame_lines(self.shape[:2], frame.repetition + frame.phase)
            for average in range(p.averages):
                headers = self._headers(frame, *lines)
                headers["idx"]["average"] = average
                headers["flags"][0] |= np.uint64(Flag.FIRST_IN_SLICE * (average == 0))
                headers["flags"][-1] |= np.uint64(Flag.LAST_IN_SLICE * (average == p.averages - 1))
                yield from self._read_out(kspace, headers, rng)

    def _headers(self, frame: Counters, rows: Array, flags: Array | int) -> Array:
        headers = make_headers(rows, self.coils, self.shape[2] * self.protocol.oversampling, flags)
        for name in Counters._fields[1:]:
            headers["idx"][name] = getattr(frame, name)
        headers["read_dir"], headers["phase_dir"], headers["slice_dir"] = np.eye(3)
        headers["position"][:, 2] = (frame.slice - (self.protocol.slices - 1) / 2) * self._fov_mm[0]
        return headers

    def _read_out(self, kspace: Array, headers: Array, rng: np.random.Generator) -> Iterator[Readouts]:
        for batch in batches(kspace, headers):
            yield (
                replace(batch, data=batch.data + self._noise(rng, batch.data.shape)) if self.noise_deviation else batch
            )

    def _noise(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        white = rng.standard_normal((*shape[:-1], 2 * shape[-1]), np.float32).view(np.complex64)
        # BLAS rounds differently on several threads, and a reconstruction elsewhere may be limiting it.
        with single_threaded_blas():
            return (self._mixing * np.float32(self.noise_deviation)) @ white

    def _coordinates(self, slice_: int) -> list[Array]:
        z, y, x = ((np.arange(size) - size // 2) * 2 / size for size in self.shape)
        depth = 0.6 * (slice_ - (self.protocol.slices - 1) / 2) / self.protocol.slices
        return list(np.meshgrid(z + depth, y, x, indexing="ij", sparse=True))

    def _compute_sensitivities(self, slice_: int) -> Array:
        return sensitivities(self.coils, *self._coordinates(slice_))
