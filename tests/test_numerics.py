from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

import stream_recon as sr
from stream_recon import numerics
from support import centred_fft, centred_ifft, distance, line_mask, random_complex

sizes = st.integers(1, 12)


@given(st.tuples(sizes, sizes, sizes))
def test_fft_is_the_centred_orthonormal_dft(shape):
    image = random_complex((2, *shape))
    expected = image
    for axis, size in enumerate(shape, start=1):
        offsets = np.arange(size) - size // 2
        dft = np.exp(-2j * np.pi * np.outer(offsets, offsets) / size) / np.sqrt(size)
        expected = np.moveaxis(np.tensordot(dft, expected, (1, axis)), 0, axis)
    kspace = numerics.fft(image)
    assert kspace.dtype == np.complex64
    assert distance(kspace, expected) < 1e-5
    assert distance(numerics.ifft(kspace), image) < 1e-5


@given(st.integers(2, 40), st.integers(1, 40))
def test_crop_fov_keeps_the_central_pixels(samples, length):
    length = min(length, samples)
    kspace = random_complex((3, samples))
    start = samples // 2 - length // 2
    expected = centred_fft(centred_ifft(kspace, (-1,))[:, start : start + length], (-1,))
    assert distance(numerics.crop_fov(kspace, length), expected) < 1e-5


@given(sizes, sizes)
def test_resize_keeps_the_centre_and_padding_is_the_adjoint_of_cropping(old, new):
    x, y = random_complex((old,)), random_complex((new,), 1)
    assert numerics.resize(x, (new,))[new // 2] == x[old // 2]
    assert np.vdot(y, numerics.resize(x, (new,))) == pytest.approx(np.vdot(numerics.resize(y, (old,)), x), abs=1e-4)


def test_gram_of_blocks_equals_the_dense_product():
    rows = random_complex((5, 90))
    product = numerics.gram_of_blocks(lambda start: rows[:, start : start + 10], range(0, 90, 10))
    assert distance(product, rows.astype(complex) @ rows.conj().T) < 1e-12


@pytest.mark.parametrize("scale", [1e-11, 1.0])
def test_whitening_real_covariances(shared, scale):
    with np.load(shared("data/noise_cov_8ch_hansen.npz")) as arrays:
        for covariance in (scale * array.astype(complex) for array in arrays.values()):
            whitener = numerics.whitening_matrix(covariance)
            assert distance(whitener @ covariance @ whitener.conj().T, np.eye(8)) < 1e-4


@given(ry=st.integers(1, 4), rz=st.integers(1, 3), shift=st.integers(0, 3), oy=sizes, oz=sizes, ellipse=st.booleans())
def test_lattice_is_found_from_the_lines(ry, rz, shift, oy, oz, ellipse):
    lattice = sr.Lattice(ry, rz, shift % ry)
    mask = np.zeros((31, 40), bool)
    for step, kz in enumerate(range(oz % rz, 31, rz)):
        mask[kz, (oy + step * lattice.shift) % ry :: ry] = True
    mask[11:20, 15:25] = True
    kz, ky = np.indices(mask.shape)
    inside = ((kz - 15) / 15.5) ** 2 + ((ky - 20) / 20) ** 2 <= 1
    sampling = numerics.analyse_sampling(mask & inside if ellipse else mask, slice(0, 8))
    assert sampling.lattice == lattice
    assert not (sampling.missing & (lattice.coset(kz, ky) == sampling.coset) & inside).any()
    assert not (ellipse and sampling.region[0, 0])


@given(st.integers(0, 1000))
def test_random_patterns_are_not_mistaken_for_a_lattice(seed):
    mask = line_mask(128, 128, 16) | (np.random.default_rng(seed).random(128) < 0.4)
    assert numerics.analyse_sampling(mask[None], slice(0, 8)).kind == "irregular"


def test_a_lost_line_makes_the_pattern_irregular():
    mask = line_mask(96, 2, 16)
    mask[10] = False
    assert numerics.analyse_sampling(mask[None], slice(0, 8)).kind == "irregular"


def test_a_partial_fourier_band_is_not_due():
    limits = np.arange(64) >= 16
    sampling = numerics.analyse_sampling((line_mask(64, 2, 8) & limits)[None], slice(0, 8), limits[None])
    assert sampling.region[0].tolist() == limits.tolist()


def test_dense_centre_ignores_acquired_planes():
    mask = np.zeros((24, 32), bool)
    mask[:, ::2] = mask[8:16, 12:20] = True
    assert numerics.dense_centre(mask) == (slice(8, 16), slice(12, 21))


def test_the_blas_limit_holds_on_any_thread_and_is_lifted_afterwards():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def limited():
        with numerics.single_threaded_blas():
            return counts()

    assert limited() == {1}
    before = counts()
    with ThreadPoolExecutor(1) as other:
        assert other.submit(limited).result() == {1}
        assert limited() == {1}
    assert counts() == before


@pytest.mark.parametrize("axes", [(1, 2), (-1,), (0,)])
@pytest.mark.parametrize("shape", [(5, 256, 256), (3, 301, 299)])
def test_large_transforms_are_split_without_a_trace(shape, axes):
    image = random_complex(shape)
    untouched = image.copy()
    assert distance(numerics.fft(image, axes), centred_fft(image, axes)) < 1e-5
    assert np.array_equal(image, untouched)
