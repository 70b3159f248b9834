import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

import stream_recon as sr
from stream_recon.model.feedback import watched_by
from stream_recon.numerics import CompositeKernel, kspace_from_array, reference_slabs, slab_at, window_covariance
from stream_recon_pruno import Pruno, PrunoCalibrator
from support import (
    assert_adjoint,
    centred_fft,
    centred_ifft,
    distance,
    error,
    line_mask,
    phantom_kspace,
    random_complex,
    rss_image,
)

on_random_numbers = pytest.mark.filterwarnings("ignore:the reference holds little but noise")


def noisy_phantom(**settings):
    full = phantom_kspace(**settings)[:, 0]
    return full + 0.002 * random_complex(full.shape)


def windows_of(block, window):
    """A row for each window that fits in `block` (a, b, coil)."""
    places = np.ndindex(*np.subtract(block.shape[:2], window) + 1)
    return np.array([block[a : a + window[0], b : b + window[1]].ravel() for a, b in places], complex)


def nulling_matrix(kernels, window, shape):
    """The paper's N: each row of `kernels` at every place of a periodic k-space (a, b, coil)."""
    padded = np.zeros((len(kernels), *shape), complex)
    padded[:, : window[0], : window[1]] = kernels.reshape(len(kernels), *window, -1)
    return np.concatenate([np.roll(padded, place, (1, 2)).reshape(len(kernels), -1) for place in np.ndindex(shape[:2])])


def test_the_window_covariance_is_that_of_the_explicit_windows():
    slab = random_complex((2, 40, 45, 3))
    rows = np.concatenate([windows_of(plane, (3, 4)) for plane in slab])
    assert distance(window_covariance(slab, (3, 4)), rows.T @ rows.conj() / len(rows)) < 1e-12


@pytest.mark.parametrize(("samples", "first"), [(1, 0), (21, 0), (130, 0), (130, 30)])
def test_each_plane_of_a_volume_lies_in_its_slab(samples, first):
    data = random_complex((2, 3, 4, samples))
    data[..., :first] = 0
    slabs = reference_slabs(sr.Reference(data[..., first:], (1, 2, samples // 2 - first)))
    length = sum(map(len, slabs))
    assert length in (samples, samples - 1)
    planes = centred_ifft(data[..., samples - length :], (-1,)).transpose(3, 1, 2, 0)
    for x, plane in enumerate(planes):
        assert min(distance(member, plane) for member in slabs[slab_at(x, length, len(slabs))]) < 1e-5


@given(lines=st.integers(4, 12), samples=st.integers(4, 9), height=st.integers(1, 4), width=st.integers(1, 4))
def test_the_composite_kernel_is_the_null_operations_and_their_adjoints(lines, samples, height, width):
    kernels, kspace = random_complex((5, height * width * 3)), random_complex((lines, samples, 3), 1)
    composite = CompositeKernel.of(kernels.conj().T @ kernels, (height, width))
    operator, nulling = composite.operator((lines, samples)), nulling_matrix(kernels, (height, width), kspace.shape)
    expected = nulling.conj().T @ (nulling @ kspace.ravel())
    assert distance(operator(kspace), expected) < 1e-5
    assert_adjoint(operator, operator, kspace)
    by_pixels = composite.pixel_matrices((lines, samples)) @ centred_ifft(kspace, (0, 1))[..., None]
    assert distance(centred_fft(by_pixels[..., 0], (0, 1)), expected) < 1e-5


@on_random_numbers
@pytest.mark.parametrize(("solver", "both_axes"), [("direct", False), ("cg", False), ("cg", True)])
@pytest.mark.parametrize("rule", [{"count": 20}, {"threshold": 0.4}, {"bandwidth": 2}])
def test_equals_a_dense_solve_of_the_papers_equations(solver, both_axes, rule):
    acs, kspace = random_complex((4, 10, 11)), random_complex((4, 9, 6), 1)
    mask = np.outer(np.arange(9) % 2 == 0, np.ones(6, bool))
    if both_axes:
        mask ^= np.eye(9, 6, dtype=bool)
    _, values, vectors = np.linalg.svd(windows_of(acs.transpose(1, 2, 0), (3, 3)))
    count = {"count": 20, "threshold": np.sum(values**2 <= 0.4 * values[0] ** 2), "bandwidth": 4 * 9 - 4**2}[min(rule)]
    nulling = nulling_matrix(vectors[-count:].conj(), (3, 3), (9, 6, 4))
    expected, known = kspace.transpose(1, 2, 0).astype(complex).ravel(), mask.repeat(4)
    expected[~known] = np.linalg.lstsq(nulling[:, ~known], -nulling[:, known] @ expected[known], rcond=None)[0]
    if both_axes:
        frame = kspace_from_array(kspace[..., None], mask, acs[..., None])
    else:
        frame = kspace_from_array(kspace, mask[:, 0], acs)
    calibration = sr.calibrate(frame, PrunoCalibrator(window=(3, 3), **rule))
    filled = sr.fill(frame, calibration, Pruno(solver=solver, tolerance=1e-7))
    assert calibration.report["kernels"] == count
    assert distance(filled.squeeze().transpose(1, 2, 0), expected) < 1e-4


@pytest.mark.parametrize(("side", "bandwidth", "count"), [(5, 6, 100), (7, 6, 248), (5, 8, 56), (7, 8, 196)])
def test_the_bandwidth_bound_gives_the_published_counts(side, bandwidth, count):
    kspace = noisy_phantom() * line_mask(48, 2, 16)[:, None]
    assert sr.calibrate(kspace, PrunoCalibrator(window=(side, side), bandwidth=bandwidth)).report["kernels"] == count


@given(
    lines=st.integers(24, 33),
    step=st.integers(2, 4),
    height=st.integers(3, 6),
    embedded=st.booleans(),
    extra=st.sets(st.integers(0, 23), max_size=5),
)
def test_the_direct_solver_equals_converged_cg(lines, step, height, embedded, extra):
    full = noisy_phantom(lines=lines, matrix=17, coils=6)
    mask = line_mask(lines, step, 12 * embedded)
    mask[list(extra)] = True
    frame = kspace_from_array(full, mask, None if embedded else full[:, lines // 2 - 6 : lines // 2 + 6])
    calibration = sr.calibrate(frame, PrunoCalibrator(window=(height, 4)))
    direct, iterated = (
        sr.fill(frame, calibration, Pruno(solver=solver, tolerance=1e-7, iterations=2000))
        for solver in ("direct", "cg")
    )
    assert distance(direct[:, 0, ~mask], iterated[:, 0, ~mask]) < 2e-3


@pytest.mark.parametrize(("steps", "coils"), [((2, 1), 6), ((1, 2), 18)])
def test_the_direct_solver_takes_a_volume_with_gaps_along_either_axis(steps, coils):
    full = phantom_kspace(matrix=8, lines=21, partitions=20, coils=coils) + 0.002 * random_complex((coils, 20, 21, 8))
    frame = kspace_from_array(full, np.outer(line_mask(20, steps[0], 10), line_mask(21, steps[1], 10)))
    calibration = sr.calibrate(frame, PrunoCalibrator())
    direct = sr.fill(frame, calibration, Pruno(solver="direct"))
    assert distance(direct, sr.fill(frame, calibration, Pruno(solver="cg", tolerance=1e-6))) < 1e-3
    assert distance(direct, full) < 0.25 * distance(frame.data, full)


def test_cg_lowers_the_objective_and_grappa_gives_it_a_head_start():
    kspace = noisy_phantom() * line_mask(48, 3, 12)[:, None]
    calibration = sr.calibrate(kspace, PrunoCalibrator(count=100))
    operator = calibration.kernels[0].operator((48, 48))

    def objective(start, iterations):
        filled = sr.fill(kspace, calibration, Pruno(start=start, iterations=iterations, tolerance=0)).transpose(1, 2, 0)
        return np.vdot(filled, operator(filled)).real

    cold, warm = ([objective(start, count) for count in (1, 2, 3, 5, 8, 13)] for start in ("zeros", "grappa"))
    assert all(later < earlier for run in (cold, warm) for earlier, later in itertools.pairwise(run))
    assert warm[0] < cold[0]


def test_noise_free_data_with_a_dead_coil_are_recovered():
    full = phantom_kspace(coils=9)[:, 0]
    full[3] = 0
    kspace = full * line_mask(48, 3, 14)[:, None]
    filled = sr.fill(kspace, sr.calibrate(kspace, PrunoCalibrator()), Pruno())
    assert not filled[3].any()
    assert distance(filled, full) < 0.005


def test_the_scale_of_a_separate_reference_does_not_matter():
    full = noisy_phantom()
    frames = (kspace_from_array(full, line_mask(48, 3, 0), scale * full[:, 16:32]) for scale in (1, 1e3))
    plain, scaled = (distance(sr.fill(each, sr.calibrate(each, PrunoCalibrator()), Pruno()), full) for each in frames)
    assert scaled < 1.2 * plain < 0.1


def test_a_threshold_below_the_noise_still_unaliases():
    full = noisy_phantom()
    kspace = full * line_mask(48, 2, 16)[:, None]
    filled = sr.fill(kspace, sr.calibrate(kspace, PrunoCalibrator(threshold=1e-12)), Pruno())
    assert distance(filled, full) < 0.3 * distance(kspace, full)


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_a_solve_shows_progress_and_can_be_cancelled(solver):
    kspace = noisy_phantom() * line_mask(48, 3, 12)[:, None]
    calibration = sr.calibrate(kspace, PrunoCalibrator())

    def cancel(done, total):
        if 0 < done < total:
            raise InterruptedError

    with watched_by(cancel), pytest.raises(InterruptedError):
        sr.fill(kspace, calibration, Pruno(solver=solver))


@pytest.mark.parametrize(
    ("coils", "mask", "settings", "reason"),
    [
        (8, line_mask(48, 2, 6), {"window": (9, 9)}, "too few for a 9 x 9 window; 11 lines would do"),
        (8, line_mask(48, 6, 16), {"window": (3, 3)}, "cannot bridge the gaps at R = 6; it must be at least 4 x 1"),
        (2, line_mask(48, 3, 16), {}, "2 coils cannot undo an acceleration of 3"),
        (8, line_mask(48, 2, 16), {"count": 200}, "count must be from 7 to 199"),
        (8, line_mask(48, 2, 16), {"bandwidth": 11}, "widen the window or lower the bandwidth"),
    ],
)
def test_what_cannot_be_calibrated_is_an_error(coils, mask, settings, reason):
    with pytest.raises(sr.DataError, match=reason):
        sr.calibrate(noisy_phantom(coils=coils) * mask[:, None], PrunoCalibrator(**settings))


def test_what_cannot_be_solved_is_an_error():
    full, lines = noisy_phantom(), line_mask(48, 2, 16)
    plane = (full * np.outer(lines, lines))[..., None]
    calibration = sr.calibrate(plane, PrunoCalibrator())
    with pytest.raises(sr.DataError, match=r"one axis only.*use cg"):
        sr.fill(plane, calibration, Pruno(solver="direct"))
    with pytest.raises(sr.DataError, match="for 8 coils but the data have 6"):
        sr.fill(plane[:6], calibration, Pruno())
    with pytest.raises(sr.DataError, match="a 2D scan a reference of one"):
        sr.fill(full * lines[:, None], calibration, Pruno())
    with pytest.raises(ValidationError, match="only one of"):
        PrunoCalibrator(count=10, threshold=0.1)


def test_a_reference_of_noise_warns():
    with pytest.warns(UserWarning, match="little but noise"):
        sr.calibrate(random_complex((4, 48, 48)) * line_mask(48, 2, 16)[:, None], PrunoCalibrator())


@pytest.mark.parametrize("name", ["brain_8ch_espirit", "brain_16ch_pulseq"])
def test_beats_the_best_pygrappa_at_r6(shared, name):
    full = np.load(shared(f"data/{name}.npz"))["kspace"]
    peers = json.loads(shared("data/peer_errors.json").read_text())[f"{name} R6 acs20"]
    (image,) = sr.reconstruct(full, "pruno", mask=line_mask(full.shape[1], 6, 20))
    assert error(image.pixels, rss_image(full)) < peers["pygrappa_best"]
