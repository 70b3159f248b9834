"""The real-time GRAPPA chains."""

from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from recorded import assert_matches_reference
from support import counter, distance, edited, error, joined, lines_of, pixels, warnings_of, with_encoding, with_lines

CHAIN = "grappa_float_cpu.xml"
EVERY_FRAME = {"cpuWeightsCalculator.refit_change": 0}


def simulated(**settings):
    return sr.simulate(**{"matrix": 48, "acceleration": 2, "reference_lines": 24, "noise": 0.001, **settings})


def truth(simulation, **counters):
    return np.linalg.norm(simulation.coil_images(sr.Counters(**counters)), axis=0)


@pytest.mark.parametrize(
    "name", ["embedded_r2.grappa_cpu", "embedded_r2.grappa_float_cpu", "interleaved_r2.grappa_float_cpu"]
)
def test_chains_give_the_reference_outputs(shared, name):
    assert_matches_reference(shared, name)


@pytest.mark.parametrize(
    "settings",
    [
        {"acceleration": 1},
        {"acceleration": 3, "reference": "interleaved"},
        {"reference": "separate"},
        {"matrix": 47, "lines": 45},
        {"coils": 12},
    ],
    ids=str,
)
def test_each_slice_is_unaliased(settings):
    simulation = simulated(slices=2, noise_samples=0, **settings)
    images = sr.reconstruct(simulation.scan(), CHAIN)
    assert [image.header["image_index"] for image in images] == list(range(1, len(images) + 1))
    assert {image.counters.slice for image in images} == {0, 1}
    for image in images:
        assert error(image.pixels, truth(simulation, slice=image.counters.slice)) < 0.05


def test_batches_and_the_order_of_slices_change_nothing():
    lines = lines_of(scan := simulated(reference="interleaved", slices=2, repetitions=4).scan())
    expected = pixels(with_lines(scan, lines), CHAIN, settings=EVERY_FRAME)
    imaging = [line for line in lines if not sr.has_flag(line.headers, sr.Flag.NOISE)[0]]
    noise = lines[: len(lines) - len(imaging)]
    interleaved = sorted(imaging, key=lambda line: (counter(line, "repetition"), counter(line, "ky")))
    for batches in ([joined(imaging)], interleaved):
        assert np.array_equal(pixels(with_lines(scan, noise + batches), CHAIN, settings=EVERY_FRAME), expected)


@pytest.mark.parametrize("fields", [{}, {"position": (0, 0, 50)}], ids=["in place", "moved"])
def test_weights_follow_a_change_of_the_coils(fields):
    simulation = simulated(reference="interleaved", repetitions=4, noise_samples=0)
    lines = lines_of(scan := simulation.scan())
    later = [edited(line, np.roll(line.data, 3, axis=1), **fields) for line in lines[48:]]
    images = sr.reconstruct(with_lines(scan, lines[:48] + later), CHAIN)
    assert len(images) == 4 and error(images[-1].pixels, truth(simulation)) < 0.03
    frozen = sr.reconstruct(
        with_lines(scan, lines[:48] + later), CHAIN, settings={"cpuWeightsCalculator.refit_change": 9}
    )
    assert (error(frozen[-1].pixels, truth(simulation)) < 0.03) == bool(fields)


def test_phase_oversampling_is_cropped():
    scan = simulated().scan()
    recon = scan.header.encodings[0].recon
    z, y, x = recon.fov_mm
    cropped = with_encoding(simulated().scan(), recon=replace(recon, matrix=(1, 36, 48), fov_mm=(z, 0.75 * y, x)))
    assert distance(pixels(cropped, CHAIN), pixels(scan, CHAIN)[:, 6:42]) < 1e-5


def test_series_and_scale_are_properties():
    settings = {"Unmixing.image_series": 5, "Unmixing.unmixing_scale": 3}
    (image,) = sr.reconstruct(simulated().scan(), CHAIN, settings=settings)
    assert image.series == 5 and distance(image.pixels, 3 * pixels(simulated().scan(), CHAIN)) < 1e-6


@pytest.mark.parametrize(
    ("settings", "bend", "cause"),
    [
        ({"reference": "none"}, list, "never had enough adjacent lines"),
        ({"matrix": 16, "partitions": 4, "reference_lines": 8}, list, "only 2D"),
        ({}, lambda lines: [edited(line, clear=sr.Flag.LAST_IN_SLICE) for line in lines], "last-in-slice"),
        ({}, lambda lines: lines[:2] + lines[3:], "evenly spaced"),
        ({}, lambda lines: [edited(line, 0 * line.data) for line in lines], "all zero"),
    ],
)
def test_what_cannot_be_unaliased_is_refused(settings, bend, cause):
    scan = simulated(noise_samples=0, **settings).scan()
    with pytest.raises(sr.StageError, match=cause):
        sr.reconstruct(with_lines(scan, bend(lines_of(scan))), CHAIN)


def test_an_unfinished_frame_gives_a_warning():
    scan = simulated(repetitions=2).scan()
    assert "no last-in-slice flag" in warnings_of(with_lines(scan, lines_of(scan)[:-1]), CHAIN)[0]
