import numpy as np
import pytest

import stream_recon as sr
from stream_recon.simulation.coils import loop_field
from support import distance, flagged, lines_of, pixels


def test_loop_field_is_the_biot_savart_integral():
    centre, radius = np.array([1.5, 0.2, 0.1]), 0.5
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    wire = centre + radius * np.stack([0 * angles, np.cos(angles), np.sin(angles)], axis=1)
    steps = (np.roll(wire, -1, 0) - np.roll(wire, 1, 0)) / 2
    points = np.random.default_rng(0).uniform(-1, 1, (20, 3))
    offsets = points[:, None] - wire
    expected = (np.cross(steps, offsets) / np.linalg.norm(offsets, axis=-1, keepdims=True) ** 3).sum(1) / (4 * np.pi)
    assert distance(loop_field(points, centre, np.array([1.0, 0, 0]), radius), expected) < 1e-4


@pytest.mark.parametrize("phantom", ["asymmetric", "shepp-logan"])
@pytest.mark.parametrize("partitions", [1, 9])
def test_a_noise_free_scan_gives_its_truth(phantom, partitions):
    simulation = sr.simulate(phantom=phantom, matrix=31, lines=26, partitions=partitions, noise=0)
    assert distance(pixels(simulation.scan(), "fft"), simulation.truth(sr.Counters())) < 1e-5


def test_the_asymmetric_phantom_shows_any_flip():
    truth = sr.simulate(matrix=64).truth(sr.Counters())[0]
    assert min(distance(other, truth) for other in (truth[::-1], truth[:, ::-1], truth[::-1, ::-1], truth.T)) > 0.3


def test_noise_has_the_stated_level_and_correlation_and_follows_the_seed():
    simulation = sr.simulate(matrix=16, noise_correlation=0.5, noise_samples=30000)
    noise = np.hstack([line.data[0] for line in lines_of(simulation.scan()) if flagged(line, sr.Flag.NOISE)])
    assert noise.real.std() == pytest.approx(simulation.noise_deviation, rel=0.02)
    assert np.abs(np.corrcoef(noise).diagonal(1)) == pytest.approx(0.5, abs=0.02)
    same, other = (pixels(sr.simulate(matrix=16, seed=seed).scan()) for seed in (0, 1))
    assert np.array_equal(same, pixels(sr.simulate(matrix=16).scan()))
    assert not np.array_equal(same, other)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"coils": 0}, "coils"),
        ({"acceleration_z": 2}, "cannot be sampled"),
        ({"caipi_shift": 1}, "caipi_shift"),
        ({"kspace": np.eye(8)[None, :, :4]}, "fully sampled"),
    ],
)
def test_impossible_protocols_are_refused(settings, message):
    with pytest.raises(sr.DataError, match=message):
        sr.simulate(**settings)
