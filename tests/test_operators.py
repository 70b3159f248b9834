"""The building blocks that the iterative methods share."""

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from stream_recon import numerics
from support import assert_adjoint, distance, line_mask, phantom_kspace, random_complex


def test_wavelet_coefficients_are_pywavelets():
    images = random_complex((160, 192, 2))
    levels = pywt.wavedec2(images, "bior4.4", "periodization", 4, axes=(0, 1))
    assert distance(numerics.Wavelet((160, 192)).forward(images), pywt.coeffs_to_array(levels, axes=(0, 1))[0]) < 1e-5


@given(st.lists(st.integers(1, 37), min_size=1, max_size=3), st.sampled_from(["bior4.4", "db2", "haar"]))
def test_wavelet_adjoint_and_inverse_for_any_size(shape, name):
    wavelet = numerics.Wavelet(shape, name)
    images = random_complex((*shape, 2))
    assert_adjoint(wavelet.forward, wavelet.adjoint, images)
    assert distance(wavelet.inverse(wavelet.forward(images)), images) < 1e-5


@pytest.mark.parametrize("preconditioned", [False, True])
def test_conjugate_gradient_equals_a_dense_solve(preconditioned):
    factor = random_complex((30, 12))
    matrix, right_side = factor.conj().T @ factor, random_complex((12, 2), 1)
    jacobi = (lambda residual: residual / matrix.diagonal().real[:, None]) if preconditioned else None
    solution = numerics.conjugate_gradient(matrix.dot, right_side, right_side, iterations=60, preconditioner=jacobi)
    assert solution.dtype == np.complex64
    assert distance(solution, np.linalg.solve(matrix, right_side)) < 1e-4


@pytest.mark.parametrize("partitions", [1, 9])
def test_planes_are_put_back_where_they_came_from(partitions):
    full = phantom_kspace(partitions=partitions, matrix=15, lines=20)
    frame = numerics.kspace_from_array(full, np.tile(line_mask(20, 2, 6), (partitions, 1)))
    answers = numerics.planes_of(numerics.kspace_from_array(full))
    filled = numerics.fill_by_planes(frame, lambda plane: answers[plane.x].data * plane.missing)
    assert np.array_equal(filled[:, frame.mask], full[:, frame.mask])
    assert distance(filled, full) < 1e-5


@pytest.mark.parametrize("deviation", [0.003, 0.1])
@pytest.mark.parametrize(("coils", "acs"), [(4, 24), (8, 12), (32, 20)])
def test_noise_level_is_found_without_a_noise_scan(coils, acs, deviation):
    kspace = phantom_kspace(matrix=96, coils=coils) + deviation * random_complex((coils, 1, 96, 96))
    frame = numerics.kspace_from_array(kspace, line_mask(96, 3, acs))
    assert numerics.noise_deviation(frame) == pytest.approx(deviation, rel=0.25)
