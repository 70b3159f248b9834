import numpy as np
import pytest
from skimage import metrics

import stream_recon as sr
from support import plan_of


@pytest.mark.parametrize("shape", [(30, 41), (9, 20, 21)])
def test_metrics_are_scikit_images(shape):
    rng = np.random.default_rng(0)
    reference = 1e-6 * rng.random(shape).cumsum(axis=-1)
    image, peak = np.abs(reference + 1e-6 * rng.standard_normal(shape)), reference.max()
    expected = {
        "psnr": metrics.peak_signal_noise_ratio(reference, image, data_range=peak),
        "rmse": metrics.mean_squared_error(reference, image) ** 0.5,
        "ssim": metrics.structural_similarity(reference, image, data_range=peak),
    }
    assert {name: sr.measure(image, reference, name) for name in expected} == pytest.approx(expected, rel=1e-6)
    plain = sr.measure(image, reference, "nrmse", threshold=0, fit_gain=False)
    assert plain == pytest.approx(metrics.normalized_root_mse(reference, image))


def test_relative_rms_ignores_the_background():
    assert sr.measure([[11, 90, 5]], [[10, 100, 0]], "relative-rms", threshold=0.01) == pytest.approx(0.1)


def test_maps_and_sampling_metrics_in_a_graph():
    graph = """
    - buffer
    - combine: {name: full, method: rss}
    - undersample: {inputs: buffer, acceleration: 4, reference_lines: 0}
    - combine: {name: aliased, method: rss, zero_fill: true}
    - measure: {inputs: [full, aliased], reference: full, methods: [difference: {gain: 2}, effective-acceleration]}
    """
    full, aliased, difference, acceleration = sr.Run(
        plan_of(graph), sr.simulate(matrix=32).scan(), wanted=(sr.Image, sr.Measurement)
    )
    assert np.allclose(difference.data, 2 * np.abs(aliased.data - full.data))
    assert (difference.series, acceleration.value) == (10001, 4)
