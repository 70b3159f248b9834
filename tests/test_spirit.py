import itertools
import json

import numpy as np
import pytest
import pywt
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.numerics import kspace_from_array
from stream_recon_spirit import L1Spirit, Spirit, SpiritCalibrator
from support import centred_ifft, distance, error, line_mask, phantom_kspace, random_complex, rss_image

pytestmark = pytest.mark.filterwarnings("ignore:the reference holds little but noise")

COILS, SIDE = 3, 8
NOISE_VARIANCE = 0.5
MASK = np.isin(np.arange(SIDE), [0, 2, 3, 6])
UNKNOWN = np.broadcast_to(~MASK[:, None], (COILS, SIDE, SIDE)).ravel()


@pytest.fixture(scope="module")
def tiny():
    """A frame, its calibration, and Lustig and Pauly's G - I from one ridge regression for each coil."""
    acs, noise = random_complex((COILS, 10, 11)), sr.Noise(NOISE_VARIANCE * np.eye(COILS))
    frame = kspace_from_array(random_complex((COILS, SIDE, SIDE), 1), MASK, acs, noise)
    windows = np.array([acs[:, y : y + 3, x : x + 3].ravel() for y, x in np.ndindex(8, 9)], complex)
    rows = []
    for coil in range(COILS):
        others = np.arange(9 * COILS) != 9 * coil + 4
        sources, ridge = windows[:, others], 2 * NOISE_VARIANCE * len(windows) * np.eye(others.sum())
        weights = -np.ones(9 * COILS, complex)
        weights[others] = np.linalg.solve(
            sources.conj().T @ sources + ridge, sources.conj().T @ windows[:, ~others][:, 0]
        )
        kernel = np.pad(weights.reshape(COILS, 3, 3), ((0, 0), (0, SIDE - 3), (0, SIDE - 3)))
        rows += [np.roll(kernel, place, (1, 2)).ravel() for place in np.ndindex(SIDE, SIDE)]
    return frame, sr.calibrate(frame, SpiritCalibrator(window=(3, 3), weight=2)), np.array(rows)


def sparse_objective(kspace, mismatch, wavelet):
    _, details = pywt.dwt2(centred_ifft(kspace.reshape(COILS, SIDE, SIDE)), wavelet, "periodization")
    penalty = np.sqrt(np.sum(np.abs(details) ** 2, axis=1) + 0.25 * NOISE_VARIANCE).sum()
    return np.linalg.norm(mismatch @ kspace.ravel()) ** 2 / 2 + 2 * np.sqrt(NOISE_VARIANCE) * penalty


def sparse_fill(frame, calibration, wavelet, iterations):
    method = L1Spirit(weight=2, smoothing=0.5, wavelet=wavelet, levels=1, iterations=iterations)
    return sr.fill(frame, calibration, method).astype(complex)


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_spirit_equals_a_dense_solve_of_the_papers_equations(tiny, solver):
    frame, calibration, mismatch = tiny
    expected = frame.data.ravel().astype(complex)
    expected[UNKNOWN] = np.linalg.lstsq(mismatch[:, UNKNOWN], -mismatch @ expected, rcond=None)[0]
    filled = sr.fill(frame, calibration, Spirit(ridge=0, solver=solver, tolerance=1e-7))
    assert distance(filled.ravel()[UNKNOWN], expected[UNKNOWN]) < 1e-4


def test_l1_spirit_reaches_the_minimum_that_a_general_optimiser_finds(tiny):
    frame, calibration, mismatch = tiny

    def objective(parts):
        kspace = frame.data.ravel().astype(complex)
        kspace[UNKNOWN] = parts.view(complex)
        return sparse_objective(kspace, mismatch, "bior4.4")

    best = scipy.optimize.minimize(objective, np.zeros(2 * UNKNOWN.sum()), method="L-BFGS-B", tol=1e-11)
    assert distance(sparse_fill(frame, calibration, "bior4.4", 60).ravel()[UNKNOWN], best.x.view(complex)) < 2e-3


@pytest.mark.parametrize("wavelet", ["bior4.4", "haar"])
def test_the_sparse_objective_falls_with_every_step(tiny, wavelet):
    frame, calibration, mismatch = tiny
    values = [sparse_objective(sparse_fill(frame, calibration, wavelet, n), mismatch, wavelet) for n in range(1, 7)]
    assert all(later < earlier for earlier, later in itertools.pairwise(values))


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), lines=st.integers(33, 40), both_axes=st.booleans())
def test_any_pattern_is_unaliased(seed, lines, both_axes):
    full = phantom_kspace(lines=lines, matrix=35)[:, 0] + 0.002 * random_complex((8, lines, 35))
    mask = np.random.default_rng(seed).random((lines, 35 if both_axes else 1)) < 0.5
    mask |= np.outer(line_mask(lines, lines, 14), line_mask(35, 35, 14) if both_axes else True)
    kspace = (full * mask)[..., None] if both_axes else full * mask
    calibration = sr.calibrate(kspace, SpiritCalibrator())
    for method in Spirit(), L1Spirit():
        filled = sr.fill(kspace, calibration, method)
        assert distance(filled, full) < 0.6 * distance(kspace, full)


@pytest.mark.parametrize("name", ["brain_8ch_espirit", "brain_16ch_pulseq"])
def test_both_beat_the_best_pygrappa_at_r4_and_sparsity_helps(shared, name):
    full = np.load(shared(f"data/{name}.npz"))["kspace"]
    peers = json.loads(shared("data/peer_errors.json").read_text())[f"{name} R4 acs24"]
    sparse, linear = (
        error(sr.reconstruct(full, pipeline, mask=line_mask(full.shape[1], 4, 24))[0].pixels, rss_image(full))
        for pipeline in ("l1-spirit", "spirit")
    )
    assert sparse < linear < peers["pygrappa_best"]
