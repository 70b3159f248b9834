"""Maps of g-factor, SNR and noise, against scans that really are repeated."""

from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from quirky import Quirky
from stream_recon.formats.export.intensity import is_map
from stream_recon.numerics import kspace_from_array
from stream_recon_grappa import Grappa
from support import command, distance, line_mask, lines_of, phantom_kspace, random_complex, with_lines

SMALL = {"matrix": 32, "acceleration": 3, "reference_lines": 12, "coils": 6}
VOLUME = {"matrix": 16, "partitions": 16, "acceleration": 2, "acceleration_z": 2, "reference_lines": 8, "coils": 6}
ALL_MAPS = {"combine.maps": ["g-factor", "SNR", "noise"]}


def scan(**protocol):
    return sr.simulate(**{**SMALL, **protocol}).scan()


def by_name(images):
    return {image.meta.get("Map", "image"): image.data for image in images}


def inside(image):
    return image > 0.25 * image.max()


@pytest.mark.parametrize(
    "pattern",
    [
        {"acceleration": 3, "reference_lines": 9, "offset": 1},
        {"acceleration": 2, "acceleration_z": 2, "caipi_shift": 1, "reference_lines": 7},
    ],
)
def test_noise_paths_equal_the_dense_propagation_of_each_sample(pattern):
    shape = (3 + pattern.get("acceleration_z", 0), 12 if "caipi_shift" in pattern else 1, 20, 12)
    frame = kspace_from_array(random_complex(shape), sr.Pattern(**pattern).mask(shape[1:3]))
    with pytest.warns(UserWarning, match="kernel"):
        kernel = sr.calibrate(frame, kernel=[2, 3], balance=0)
    combination, expected = random_complex(shape, 1), np.zeros(shape[1:])
    for coil in range(shape[0]):
        for kz, ky in np.argwhere(frame.mask):
            impulse = np.zeros(shape, np.complex64)
            impulse[coil, kz, ky, 6] = 1
            filled = Grappa().reconstruct(replace(frame, data=impulse), kernel)
            images = np.fft.fftshift(np.fft.ifftn(filled, axes=(1, 2, 3), norm="forward"), axes=(1, 2, 3))
            expected += np.abs((combination * images).sum(axis=0)) ** 2
    paths = Grappa().noise_paths(frame, kernel, combination)
    assert distance(sum(np.square(np.abs(path)).sum(axis=0) for path in paths), expected) < 1e-4


@pytest.mark.parametrize(
    "quirks",
    [{}, {"partial_fourier": 0.75, "readout_oversampling": 2, "phase_oversampling": 1.25, "resolution": 1.2}],
)
def test_the_noise_map_is_the_deviation_over_repetitions(quirks):
    repeated = Quirky(reference="embedded", noise=2e-4, repetitions=12, **quirks).scan()
    settings = {"buffer.recalibrate": False, "combine.maps": "noise"}
    images = sr.reconstruct(repeated, "grappa", settings=settings)
    variance, analytic = np.var([image.data for image in images[::2]], axis=0, ddof=1), images[1].data
    assert np.sqrt(np.mean((variance / analytic**2)[inside(images[0].data)])) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("protocol", "settings"),
    [
        ({}, {"compress.coils": 5, "finish.upright": True}),
        ({"reference": "separate"}, {"noise.whiten": False, "combine.method": "snr-optimal"}),
        ({"noise_samples": 0, "averages": 2}, {}),
        ({**VOLUME, "caipi_shift": 1}, {}),
    ],
    ids=["embedded", "not whitened", "no noise scan", "CAIPI"],
)
def test_analytic_and_replica_maps_agree_to_five_percent(protocol, settings):
    analytic = by_name(sr.reconstruct(scan(**protocol), "grappa", settings={**settings, **ALL_MAPS}))
    measured = by_name(sr.noise_maps(scan(**protocol), "grappa", replicas=40, settings=settings))
    head = inside(analytic["image"])
    assert analytic["g-factor"][head].max() > 1.2
    assert np.median(np.abs(measured["g-factor"] / analytic["g-factor"] - 1)[head]) < 0.05
    for name in ("g-factor", "noise"):
        assert measured[name][head].mean() == pytest.approx(analytic[name][head].mean(), rel=0.05)


def test_full_sampling_has_a_g_factor_of_one_and_the_image_as_its_snr():
    images = sr.reconstruct(scan(acceleration=1), "grappa-maps")
    maps = by_name(images)
    assert [(image.series, is_map(image)) for image in images] == [(0, False), (3000, True), (4000, True)]
    assert distance(maps["g-factor"], np.ones_like(maps["image"])) < 1e-3
    assert distance(maps["SNR"], maps["image"]) < 0.01


@pytest.mark.parametrize(
    ("source", "settings"),
    [
        (lambda: scan(pattern="random", acceleration=2, reference_lines=16), {}),
        (scan, {"reconstruct.method": "grappa-wiener"}),
        (Quirky(reference="embedded", partial_fourier=0.75).scan, {"partial-fourier.fill": "pocs"}),
    ],
    ids=["irregular", "non-linear", "POCS"],
)
def test_what_has_no_analytic_map_points_to_replicas(source, settings):
    with pytest.raises(sr.StreamReconError, match=r"no analytic maps.*--replicas"):
        sr.reconstruct(source(), "grappa-maps", settings=settings)


def test_replicas_share_one_calibration_and_take_a_strangers_method():
    calls = []

    class Counting(sr.Calibrator):
        name, produces, needs_kspace = "counting", sr.Calibration, True

        def calibrate(self, training):
            calls.append(training.kspace.counters.slice)
            return sr.Calibration()

    class Zeros(sr.Reconstructor):
        name = "zeros"

        def reconstruct(self, kspace, calibration):
            return kspace.data.copy()

    settings = {"calibrate.method": "counting", "reconstruct.method": "zeros", "finish.scale": 7}
    maps = sr.noise_maps(scan(slices=2), "grappa", replicas=4, settings=settings, plugins=[Counting, Zeros])
    assert sorted(calls) == [0, 1]
    assert [(m.counters.slice, m.meta["Map"]) for m in maps] == [
        (number, name) for number in (0, 1) for name in ("g-factor", "SNR", "noise")
    ]
    # Zero-filling has 1 / R of the noise power, where R times as much would be a g-factor of 1.
    assert maps[0].data.mean() == pytest.approx(maps[0].sampling.mask.mean(), rel=0.05)


def test_replicas_keep_the_values_that_the_first_run_chose():
    gains = []

    class Fickle(sr.Reconstructor):
        name = "fickle"
        gain: float | None = None

        def reconstruct(self, kspace, calibration):
            gains.append(self.gain or len(gains) + 1.0)
            sr.record(gain=gains[-1])
            return gains[-1] * kspace.data

    settings = {"reconstruct.method": "fickle"}
    sr.noise_maps(scan(acceleration=2), "grappa", replicas=2, settings=settings, plugins=[Fickle])
    assert gains == [1.0] * 4


def test_replicas_depend_on_the_seed_but_not_on_the_batches():
    def noise(source, seed):
        return sr.noise_maps(source, "grappa", replicas=2, seed=seed)[2].data

    first = noise(scan(), 1)
    assert distance(noise(with_lines(scan(), iter(lines_of(scan()))), 1), first) < 1e-3
    assert distance(noise(scan(), 2), first) > 0.01


def test_the_noise_of_an_array_is_estimated():
    clean = phantom_kspace(matrix=48)
    deviation = 1e-4 * np.abs(clean).max()
    noise = random_complex(clean.shape)
    maps = sr.noise_maps(clean + deviation * noise / noise.real.std(), "fft", replicas=2)
    assert maps[2].meta["NoiseSource"] == "estimated"
    assert np.median(maps[2].data) == pytest.approx(deviation, rel=0.15)


def test_a_gadgetron_chain_gets_noise_and_snr():
    maps = sr.noise_maps(scan(acceleration=1), "default.xml", replicas=2)
    assert [image.meta["Map"] for image in maps] == ["SNR", "noise"]
    native = by_name(sr.reconstruct(scan(acceleration=1), "grappa-maps", settings={"noise.whiten": False}))["SNR"]
    assert np.median(maps[0].data[inside(maps[0].data)]) == pytest.approx(np.median(native[inside(native)]), rel=0.1)


@pytest.mark.parametrize("options", [{"replicas": 0}, {"replicas": 2.5}, {"replicas": True}, {"seed": -1}])
def test_bad_counts_are_refused(options):
    with pytest.raises(sr.PipelineError, match="whole number"):
        sr.noise_maps(phantom_kspace(matrix=16), mask=line_mask(16, 1, 0), **options)


def test_the_command_writes_the_maps_beside_the_image(tmp_path):
    sr.save(tmp_path / "scan.h5", scan())
    result = command("run", tmp_path / "scan.h5", "-o", tmp_path / "out.h5", "-o", tmp_path / "m.png", "--replicas", 2)
    assert result.returncode == 0, result.stderr
    images = list(sr.read_images(tmp_path / "out.h5"))
    assert {image.series: image.meta.get("Map") for image in images} == {
        0: None,
        6000: "g-factor",
        7000: "SNR",
        8000: "noise",
    }
