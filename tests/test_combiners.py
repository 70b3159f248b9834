import numpy as np
import pytest

import stream_recon as sr
from stream_recon.simulation.scanner import RADIANS_PER_ECHO
from stream_recon_combiners import reference_weights
from support import centred_ifft, distance, error, phantom_kspace, pixels, random_complex


def test_snr_optimal_weights_are_the_papers_pseudoinverse():
    acs = random_complex((3, 1, 5, 7))
    mixing = np.eye(3) + 0.3 * random_complex((3, 3), 1)
    covariance = 1e-11 * mixing @ mixing.conj().T
    weights = reference_weights(sr.Reference(acs, (0, 2, 3), noise=sr.Noise(covariance)), (1, 8, 10))
    window = np.outer(np.blackman(7)[1:-1], np.blackman(9)[1:-1])
    maps = centred_ifft(np.pad(acs[:, 0] * window, ((0, 0), (2, 1), (2, 1))))
    maps /= np.linalg.norm(maps, axis=0)
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    expected = [np.linalg.pinv(root @ pixel[:, None])[0] @ root for pixel in maps.reshape(3, -1).T]
    assert distance(weights.reshape(3, -1).T, expected) < 1e-4


@pytest.mark.parametrize("partitions", [1, 16])
@pytest.mark.parametrize("method", ["snr-optimal", "adaptive"])
def test_noise_free_magnitude_is_the_root_sum_of_squares(method, partitions):
    kspace = phantom_kspace(partitions=partitions)
    assert error(sr.combine(kspace, method), sr.combine(kspace)) < 0.02


@pytest.mark.parametrize("method", ["snr-optimal", "adaptive"])
def test_weighted_combination_beats_rss_at_low_snr(method):
    simulation = sr.simulate(matrix=96, coils=16, noise=0.08)
    truth = simulation.truth(sr.Counters())
    weighted = pixels(simulation.scan(), settings={"combine.method": method})
    assert distance(weighted, truth) < 0.6 * distance(pixels(simulation.scan()), truth)


def test_an_unwhitened_covariance_still_steers_the_weights():
    simulation = sr.simulate(matrix=64, noise=0.02, noise_correlation=0.9)
    scan, settings = simulation.scan(), {"combine.method": "snr-optimal", "combine.output": "complex"}
    blind = sr.simulate(matrix=64, noise=0.02, noise_correlation=0.9, noise_samples=0).scan()
    background = simulation.truth(sr.Counters()) == 0
    steered = pixels(scan, settings={**settings, "noise.whiten": False})
    assert steered[background].std() < 0.9 * pixels(blind, settings=settings)[background].std()


@pytest.mark.parametrize("method", ["snr-optimal", "adaptive"])
def test_phase_differences_between_echoes_survive(method):
    scan = sr.simulate(matrix=48, acceleration=2, contrasts=2, noise=0.001).scan()
    images = sr.reconstruct(
        scan, settings={"combine.method": method, "combine.output": ["magnitude", "phase", "complex"]}
    )
    assert [(image.series, image.kind) for image in images[:3]] == [
        (0, "magnitude"),
        (1000, "phase"),
        (2000, "complex"),
    ]
    magnitude, phase, first, _, _, second = (image.pixels for image in images)
    assert distance(magnitude * np.exp(1j * phase), first) < 1e-5
    assert np.abs(np.angle(second * first.conj())[magnitude > 200] - RADIANS_PER_ECHO).max() < 0.05


def test_compression_keeps_the_principal_components():
    kspace = phantom_kspace(coils=3)
    spread = np.tensordot(np.linalg.qr(random_complex((12, 3)))[0], kspace, 1)
    for settings in ({"compress.coils": 3}, {"compress.energy": 0.9999}):
        (image,) = sr.reconstruct(spread, settings=settings)
        assert image.meta["VirtualCoils"] == 3
        assert distance(image.pixels, sr.combine(kspace)) < 1e-4
