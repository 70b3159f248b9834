"""The floor of "slices": only the reading, FFTs and matrix products that GRAPPA with all coils cannot do without.

The scan is read from a loopback socket into one small buffer. The arithmetic runs on arrays that are already laid out
for it, a slice on each core, for the 2 x 5 kernel that `grappa` picks here. Nothing is parsed, copied, checked or sent.
"""

import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.fft
import scipy.linalg

from stream_recon.numerics import core_count, single_threaded_blas
from timing.workloads import Workload

_MATRIX, _ACCELERATION, _REFERENCE_LINES = 256, 4, 32
_KERNEL_LINES, _KERNEL_WIDTH = 2, 5


def reading_seconds(workload: Workload) -> float:
    with (
        ThreadPoolExecutor(1) as pool,
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as sender,
        listener.accept()[0] as receiver,
    ):
        buffer, left, began = bytearray(1 << 20), workload.lines.nbytes, time.perf_counter()
        pool.submit(sender.sendall, workload.lines.view(np.uint8))
        while left:
            left -= receiver.recv_into(buffer)
        return time.perf_counter() - began


def arithmetic_seconds(workload: Workload, weighted: bool = False) -> float:
    """A fit whose equations are `weighted` one by one has no shift structure, and needs the whole Gram product."""
    lines = workload.lines["data"][: workload.lines_in_frame].copy()
    coils, rng = lines.shape[1], np.random.default_rng(0)

    def random(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]

    unknowns, targets = _KERNEL_LINES * _KERNEL_WIDTH * coils, (_ACCELERATION - 1) * coils
    whitener, cropped = random(coils, coils), random(coils, len(lines) * _MATRIX)
    reference = random(coils, _REFERENCE_LINES, _MATRIX)
    by_column, adjoint = random(_MATRIX, coils, _REFERENCE_LINES), random(_MATRIX, _REFERENCE_LINES, coils)
    to_offsets = random(2 * _KERNEL_WIDTH - 1, _MATRIX)
    span = (_KERNEL_LINES - 1) * _ACCELERATION
    equations = random((_REFERENCE_LINES - span) * (_MATRIX - _KERNEL_WIDTH + 1), unknowns + targets)
    # As reals, the product is a symmetric one: half the work.
    equations = equations.view(np.float32)
    gram, right = np.eye(unknowns, dtype=np.complex64) * unknowns + 1, random(unknowns, targets)
    phases, taps = random(_MATRIX, _KERNEL_WIDTH), random(_KERNEL_WIDTH, _KERNEL_LINES * coils * targets)
    sources = random(_MATRIX, _KERNEL_LINES * coils, _MATRIX // _ACCELERATION)
    filled = random(_MATRIX, coils, _MATRIX)

    def one_slice(_: int) -> None:
        scipy.fft.ifft(lines)
        whitener @ cropped
        if weighted:
            equations.T @ equations
        else:
            # Along a transformed readout, each distance between two lines needs one coil-by-coil product a column.
            scipy.fft.fft(reference)
            for _distance in range(span + 1):
                to_offsets @ (by_column @ adjoint).reshape(_MATRIX, -1)
        scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram, check_finite=False), right, check_finite=False)
        (phases @ taps).reshape(_MATRIX, targets, -1) @ sources
        scipy.fft.ifft(filled)

    with single_threaded_blas(), ThreadPoolExecutor(core_count()) as pool:
        list(pool.map(one_slice, range(core_count())))
        began = time.perf_counter()
        list(pool.map(one_slice, range(workload.frames)))
        return time.perf_counter() - began
