from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from stream_recon import Flag
from support import (
    centred_fft,
    centred_ifft,
    distance,
    edited,
    error,
    flagged,
    lines_of,
    pixels,
    plan_of,
    random_complex,
    warnings_of,
    with_encoding,
    with_lines,
)


def small_scan(**settings):
    return sr.simulate(**{"matrix": 32, "coils": 4, **settings}).scan()


def mapped(scan, change, noise=False):
    return with_lines(scan, (change(line) if flagged(line, Flag.NOISE) == noise else line for line in lines_of(scan)))


@pytest.mark.parametrize(("noise_dwells", "bandwidth"), [((5, 5), 1.0), ((20, 20), 0.75), ((2.5, 10), 1.0)])
def test_whitened_noise_has_unit_deviation_per_real_component(noise_dwells, bandwidth):
    scan = small_scan(matrix=128, noise_samples=32768)
    mixing = 1e-6 * (np.eye(4) + 0.4 * random_complex((4, 4)))
    passband = np.abs(np.arange(256) - 127.5) < 128 * bandwidth
    lines = []
    for number, line in enumerate(lines_of(scan)):
        dwell = noise_dwells[number % 2] if flagged(line, Flag.NOISE) else 5
        received = centred_fft(passband * (mixing @ random_complex(line.data.shape, number)), (-1,)) / np.sqrt(dwell)
        lines.append(edited(line, received, sample_time_us=dwell))
    scan = sr.Scan(replace(scan.header, noise_bandwidth=bandwidth), lines)
    (kspace,) = sr.Run(plan_of("[noise, readout, buffer]"), scan, wanted=(sr.KSpace,))
    samples = kspace.data.reshape(4, -1)
    assert np.abs(np.cov(np.vstack([samples.real, samples.imag])) - np.eye(8)).max() < 0.04


@pytest.mark.parametrize(("averages", "lines_kept"), [(1, 64), (4, 64), (1, 48)])
def test_images_are_in_snr_units(averages, lines_kept):
    def replica(seed):
        scan = small_scan(matrix=64, averages=averages, noise_samples=16384, seed=1)
        lines = [line for line in lines_of(scan) if line.headers["idx"]["kspace_encode_step_1"] < lines_kept]
        noise = np.concatenate([line.data[0] for line in lines if flagged(line, Flag.NOISE)], axis=1)
        mixing = np.linalg.cholesky(np.cov(noise) / 2)
        lines = [
            line
            if flagged(line, Flag.NOISE)
            else edited(line, line.data + seed * mixing @ random_complex(line.data.shape, n))
            for n, line in enumerate(lines)
        ]
        limits = {**scan.header.encodings[0].limits, "ky": sr.Limit(0, lines_kept - 1, 32)}
        return sr.reconstruct(with_encoding(with_lines(scan, lines), limits=limits), "fft")[0]

    plain, noisier = replica(0), replica(1)
    assert plain.meta["Units"] == "SNR"
    assert np.std((noisier.pixels - plain.pixels)[plain.pixels > 30]) == pytest.approx(1, abs=0.06)


def test_a_dead_channel_is_left_out_with_a_warning():
    scan = small_scan(coils=8, acceleration=2, reference_lines=16)
    alive = np.arange(8)[:, None] != 3
    dead = with_lines(scan, (edited(line, line.data * alive) for line in lines_of(scan)))
    assert "1 of 8 channels are dead" in warnings_of(dead)[0]
    assert error(pixels(dead), pixels(scan)) < 0.15


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda line: edited(line, 0 * line.data), "all zero"),
        (lambda line: edited(line, line.data[:, :2]), "have 2 coils"),
    ],
)
def test_useless_noise_leaves_the_data_unwhitened(change, warning):
    scan = mapped(small_scan(), change, noise=True)
    assert warning in warnings_of(scan)[0]
    without = with_lines(scan, (line for line in lines_of(scan) if not flagged(line, Flag.NOISE)))
    assert np.array_equal(pixels(scan), pixels(without))


def test_zero_dwell_time_whitens_but_claims_no_snr_units():
    (image,) = sr.reconstruct(mapped(small_scan(), lambda line: edited(line, sample_time_us=0)))
    assert image.meta["Units"] == "arbitrary"
    assert distance(image.pixels, pixels(small_scan())) < 1e-5


def padded(line):
    data = np.pad(line.data, ((0, 0), (0, 0), (5, 2)), constant_values=1e3)
    return edited(line, data, discard_pre=5, discard_post=2, center_sample=37)


@pytest.mark.parametrize(
    "change",
    [
        padded,
        lambda line: edited(line, line.data[..., ::-1], add=Flag.REVERSED),
        lambda line: edited(line, center_sample=0),
    ],
)
def test_readout_quirks_give_the_clean_image(change):
    assert distance(pixels(mapped(small_scan(), change)), pixels(small_scan())) < 1e-5


def test_asymmetric_echo_is_zero_filled_about_its_centre():
    scan = small_scan(noise_samples=0)
    short = mapped(scan, lambda line: edited(line, line.data[..., 12:], center_sample=20))
    zeroed = mapped(scan, lambda line: edited(line, line.data * (np.arange(64) >= 12)))
    assert distance(pixels(short), pixels(zeroed)) < 1e-5


def test_readouts_that_are_not_kspace_are_ignored():
    scan = small_scan(acceleration=2, reference_lines=12)
    lines = []
    for line in lines_of(scan):
        junk = edited(line, 1e3 * random_complex((1, 2, 7)), add=Flag.NAVIGATOR, clear=Flag.NOISE)
        lines += [junk, line]
    assert np.array_equal(pixels(with_lines(scan, lines)), pixels(scan))


def test_oversampling_may_be_removed_early_or_in_the_image():
    late = pixels(small_scan(), "fft", settings={"readout.remove_oversampling": False})
    assert distance(late, pixels(small_scan(), "fft")) < 1e-5


def test_phase_oversampling_is_cropped_and_reduced_resolution_interpolated():
    scan = small_scan(lines=48, noise=0, oversampling=1)
    recon = sr.Space((1, 64, 32), (5.0, 64.0, 64.0))
    kspace = np.concatenate([line.data for line in lines_of(scan)]).swapaxes(0, 1)
    expected = np.linalg.norm(centred_ifft(np.pad(kspace, ((0, 0), (24, 24), (0, 0)))), axis=0)[16:80] * np.sqrt(2)
    assert distance(pixels(with_encoding(scan, recon=recon)), expected) < 1e-5


def test_nan_samples_are_named():
    lines = lines_of(scan := small_scan())
    lines[-3] = edited(lines[-3], lines[-3].data * np.float32("nan"))
    with pytest.raises(sr.DataError, match=r"line 29, slice 0\) holds NaN"):
        pixels(with_lines(scan, lines))


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"trajectory": "radial"}, "radial"),
        ({"trajectory_name": "ConventionalEPI"}, "EPI"),
        ({"multiband_factor": 2}, "multi-slice"),
    ],
)
def test_other_kinds_of_scan_are_refused_by_name(changes, name):
    with pytest.raises(sr.StageError, match=name):
        pixels(with_encoding(small_scan(), **changes))


def test_lines_whose_oversampling_is_already_removed_are_not_stretched():
    scan = small_scan(noise=0)
    cropped = with_lines(scan, lines_of(small_scan(noise=0, oversampling=1)))
    assert distance(pixels(cropped), pixels(scan)) < 1e-5
    assert "no longer oversampled" in warnings_of(cropped)[0]
