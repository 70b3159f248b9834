from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

import stream_recon as sr
from stream_recon.numerics import analyse_sampling, kspace_from_array
from stream_recon_wiener import GrappaWiener
from stream_recon_wiener.filtering import local_variance, shrink_to_local_mean
from stream_recon_wiener.reconstructor import _replica
from support import centred_ifft, distance, error, line_mask, phantom_kspace, random_complex, rss_image


def filtered(images, window, noise=None):
    images = images.astype(np.complex64)
    variance = local_variance(images, window)
    shrink_to_local_mean(images, variance, variance.mean() if noise is None else noise, window)
    return images


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
@given(
    shape=st.sampled_from([(9, 12), (5, 6, 7)]), window=st.sampled_from([3, 5]), noise=st.sampled_from([None, 0.3, 2])
)
def test_one_real_coil_equals_scipys_filter(shape, window, noise):
    # The empty border makes SciPy's zero padding and our periodic images agree.
    image = np.pad(random_complex(shape).real.astype(float), window // 2)
    assert distance(filtered(image[None], window, noise)[0], scipy.signal.wiener(image, window, noise)) < 1e-5


def test_the_reconstruction_equals_a_filter_written_pixel_by_pixel():
    full = phantom_kspace(matrix=20, lines=21, coils=4)[:, 0] + 0.02 * random_complex((4, 21, 20))
    kspace = full * line_mask(21, 2, 12)[:, None]
    kernel = sr.calibrate(kspace)
    images = centred_ifft(sr.fill(kspace, kernel))
    around = np.array([np.roll(images, (y, x), (1, 2)) for y in (-1, 0, 1) for x in (-1, 0, 1)])
    mean, variance = around.mean(axis=0), around.var(axis=0).sum(axis=0)
    expected = mean + np.maximum(1 - variance.mean() / variance, 0) * (images - mean)
    filled = sr.fill(kspace, kernel, GrappaWiener(window=3, noise="mean-variance", keep_acquired=False))
    assert distance(centred_ifft(filled), expected) < 1e-5


@pytest.mark.parametrize("noise_scan", [False, True])
def test_the_propagated_noise_has_the_level_of_the_real_noise(noise_scan):
    clean, mask = phantom_kspace(matrix=64), line_mask(64, 3, 24)
    noise = 0.01 * random_complex(clean.shape, 5)
    frame = kspace_from_array(clean + noise, mask, noise=sr.Noise(2e-4 * np.eye(8)) if noise_scan else None)
    kernel = sr.calibrate(frame)
    real = local_variance(centred_ifft(sr.fill(noise * mask[:, None], kernel)), 3)
    assert GrappaWiener()._noise_map(_replica(frame, kernel), 3).mean() == pytest.approx(real.mean(), rel=0.2)


@pytest.mark.parametrize("keep_acquired", [True, False])
def test_samples_that_the_scan_leaves_out_stay_zero(keep_acquired):
    mask = (line_mask(48, 2, 16) & (np.arange(48) >= 10))[None]
    full = phantom_kspace() + 0.01 * random_complex((8, 1, 48, 48))
    full[..., :8] = 0
    frame = replace(kspace_from_array(full, mask), sampling=analyse_sampling(mask, slice(8, 48)))
    filled = sr.fill(frame, sr.calibrate(frame), GrappaWiener(keep_acquired=keep_acquired))
    assert not filled[:, :, :9].any()
    assert not filled[..., :8].any()
    assert filled[:, frame.sampling.missing, 8:].all()
    assert np.array_equal(filled[:, mask], frame.data[:, mask]) == keep_acquired


def test_noise_free_data_are_left_as_grappa_made_them():
    kspace = phantom_kspace() * line_mask(48, 2, 16)[:, None]
    kernel = sr.calibrate(kspace)
    assert distance(sr.fill(kspace, kernel, GrappaWiener()), sr.fill(kspace, kernel)) < 1e-4


def test_an_even_window_is_refused():
    with pytest.raises(ValidationError, match="must be odd"):
        GrappaWiener(window=4)


@pytest.mark.parametrize("name", ["brain_8ch_espirit", "brain_16ch_pulseq"])
def test_the_pipeline_beats_grappa_on_the_brains(shared, name):
    full = np.load(shared(f"data/{name}.npz"))["kspace"]
    kspace = full * line_mask(full.shape[1], 4, 24)[:, None]
    plain, denoised = (
        error(sr.reconstruct(kspace, pipeline, plugins=[GrappaWiener])[0].pixels, rss_image(full))
        for pipeline in ("grappa", "grappa-wiener")
    )
    assert denoised < 0.97 * plain
