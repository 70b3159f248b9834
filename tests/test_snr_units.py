"""The noise of an image in SNR units is 1, times the g-factor: measured over repetitions that differ only in noise."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from quirky import COILS, Quirky
from stream_recon_grappa.reconstructor import Grappa
from support import counter, distance, flagged, lines_of, outputs_of, pixels, plan_of, with_lines

REPLICAS = 8
NOISE = 2e-4
SPACING = 16
ONE_KERNEL = {"buffer.recalibrate": False, "buffer.refresh": 1000}


def g_factor(quirky, frame, kernel):
    """By exact propagation: each acquired line of each coil sends one impulse through the kernel and the transform."""
    due, acquired = frame.sampling.region[0], np.flatnonzero(frame.mask[0])
    count = COILS * len(acquired)
    impulses = np.zeros((COILS, 1, len(due), count, SPACING), np.complex64)
    impulses[np.arange(count) % COILS, 0, acquired.repeat(COILS), np.arange(count), SPACING // 2] = 1
    sampling = replace(frame.sampling, readout=slice(0, count * SPACING))
    filled = Grappa().reconstruct(
        replace(frame, data=impulses.reshape(COILS, 1, len(due), -1), sampling=sampling), kernel
    )
    responses = filled.reshape(impulses.shape)[:, 0]
    ky, kx = np.arange(len(due)) - len(due) // 2, np.arange(SPACING) - SPACING // 2
    y, x = (np.arange(size) - size // 2 for size in (quirky.rows, quirky.columns))
    lines = quirky.encoded[0]
    shown = (ky >= -(lines // 2)) & (ky < lines - lines // 2)
    along_y = np.exp(2j * np.pi * np.outer(y, ky) / lines) * shown
    along_x = np.exp(2j * np.pi * np.outer(x, kx) / quirky.columns)
    images = quirky.to_image(quirky.kspace())
    combination = images.conj() / np.maximum(np.linalg.norm(images, axis=0), 1e-20)
    per_coil = np.einsum("yk,cknj,xj->cnyx", along_y, responses, along_x, optimize=True)
    variance = (np.abs(np.einsum("cnyx,cyx->nyx", per_coil, combination)) ** 2).sum(axis=0)
    unaccelerated = (due & shown).sum()
    return np.sqrt(variance / unaccelerated * shown[acquired].sum() / unaccelerated)


def noise_over_g(reference, method="zero-fill", **quirks):
    mode, _, left_out = reference.partition(", ")
    stride = 1 + (mode == "interleaved")
    quirky = Quirky(reference=mode, noise=NOISE, repetitions=stride * REPLICAS, **quirks)
    scan = quirky.scan()
    settings = {**ONE_KERNEL, "buffer.reference_in_image": not left_out, "partial-fourier.fill": method}
    outputs = outputs_of(scan, settings=settings)
    images = [output for output in outputs if isinstance(output, sr.Image)][::stride]
    assert [image.meta["Units"] for image in images] == ["SNR"] * REPLICAS
    deviation = np.std([image.pixels for image in images], axis=0, ddof=1)
    if mode:
        (kernel,) = (output for output in outputs if isinstance(output, sr.Calibration))
        first = with_lines(scan, (line for line in lines_of(scan) if counter(line, "repetition") < stride))
        pipeline = f"[noise, readout, buffer: {{reference_in_image: {not left_out}}}]"
        frame, *_ = sr.Run(plan_of(pipeline), first, wanted=(sr.KSpace,))
        deviation = deviation / g_factor(quirky, frame, kernel)
    clean = quirky.clean_images()[0]
    return np.sqrt(np.mean(deviation[clean > 0.2 * clean.max()] ** 2))


COMBINATIONS = list(
    itertools.product(
        ["", "embedded", "embedded, left out", "separate", "interleaved"],
        [1, 0.75],
        [1, 0.75],
        [1, 0.8, 1.2],
        [{}, {"readout_oversampling": 2, "phase_oversampling": 1.25}],
    )
)


# Every fifth one still takes each reference mode through each value of the other factors.
@pytest.mark.parametrize(("reference", "partial_fourier", "echo", "resolution", "oversampling"), COMBINATIONS[::5])
def test_noise_is_the_g_factor(reference, partial_fourier, echo, resolution, oversampling):
    quirks = {"partial_fourier": partial_fourier, "echo": echo, "resolution": resolution, **oversampling}
    assert noise_over_g(reference, **quirks) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("method", ["homodyne", "pocs"])
@pytest.mark.parametrize(("partial_fourier", "echo", "resolution"), [(0.65, 1, 0.8), (0.875, 1, 1.2), (0.75, 0.75, 1)])
def test_homodyne_and_pocs_keep_the_units(method, partial_fourier, echo, resolution):
    quirks = {"partial_fourier": partial_fourier, "echo": echo, "resolution": resolution, "readout_oversampling": 2}
    assert noise_over_g("", method, **quirks) == pytest.approx(1, abs=0.05)


def test_a_series_has_one_intensity_though_only_its_first_frame_has_reference_lines():
    scan = Quirky(reference="embedded", noise=NOISE, repetitions=2).scan()
    kept = (n for n in lines_of(scan) if not (counter(n, "repetition") and flagged(n, sr.Flag.CALIBRATION_ONLY)))
    first, second = sr.reconstruct(with_lines(scan, kept))
    assert distance(second.pixels, first.pixels) < 0.02
    assert (first.meta["Units"], second.meta["Units"]) == ("SNR", "SNR x 1.14")


def test_retrospective_undersampling_keeps_the_full_scans_intensity():
    scan = Quirky(noise=NOISE).scan()
    stages = "[noise, readout, buffer, undersample: {acceleration: 2, reference_lines: 16}, "
    stages += "calibrate: {method: tikhonov}, reconstruct: {method: grappa}, combine: {method: rss}]"
    (image,) = sr.Run(plan_of(stages), scan, wanted=(sr.Image,))
    assert distance(image.pixels, pixels(scan)) < 0.02
