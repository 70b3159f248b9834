"""The real-time pipeline against filling k-space and combining, and its hand-over between calibrations."""

from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from stream_recon.model.header import Space
from stream_recon_grappa import Grappa
from support import distance

SERIES = {"matrix": 48, "coils": 8, "acceleration": 3, "reference": "interleaved"}
SLOW_ROAD = {"combine.method": "snr-optimal", "buffer.refresh": 32}


def both_roads(scan):
    return sr.reconstruct(scan(), "realtime"), sr.reconstruct(scan(), "grappa", settings=SLOW_ROAD)


@pytest.mark.parametrize(
    ("protocol", "limit"),
    [
        # The unmixing weights wrap round the edges of k-space.
        ({**SERIES, "repetitions": 4}, 0.04),
        ({**SERIES, "repetitions": 3, "lines": 41, "slices": 2}, 0.04),
        ({"matrix": 32, "partitions": 16, "acceleration": 2, "acceleration_z": 2, "reference": "separate"}, 0.04),
        ({"matrix": 48, "acceleration": 2, "reference_lines": 16}, 1e-5),
        ({"matrix": 48, "acceleration": 3, "pattern": "random"}, 1e-5),
        ({"matrix": 48, "acceleration": 1}, 1e-5),
    ],
)
def test_unmixing_gives_the_image_of_filling_and_combining(protocol, limit):
    fast, slow = both_roads(sr.simulate(**{"reference_lines": 16, **protocol}).scan)
    assert [image.counters for image in fast] == [image.counters for image in slow]
    for ours, expected in zip(fast, slow, strict=True):
        assert distance(ours.pixels, expected.pixels) < limit
        assert (ours.meta["Units"], ours.series) == (expected.meta["Units"], expected.series)
    assert fast[0].meta["HeldOutError"] == slow[0].meta["HeldOutError"]


@pytest.mark.parametrize("pixels", [(64, 72), (36, 40)])
def test_unmixing_follows_the_headers_image_grid(pixels):
    def scan():
        plain = sr.simulate(**SERIES, repetitions=3).scan()
        (encoding,) = plain.header.encodings
        resized = replace(encoding, recon=Space((1, *pixels), encoding.recon.fov_mm))
        return replace(plain, header=replace(plain.header, encodings=(resized,)))

    fast, slow = both_roads(scan)
    assert fast[0].pixels.shape == pixels
    assert distance(fast[0].pixels, slow[0].pixels) < 0.06


def test_a_renewed_kernel_takes_over_after_exactly_the_lag():
    scan = sr.simulate(**SERIES, repetitions=14).scan

    def first_changes(**settings):
        settings = {"buffer.refresh": 6, **{f"{stage}.lag": lag for stage, lag in settings.items()}}
        images = sr.reconstruct(scan(), "realtime", settings=settings)
        never = sr.reconstruct(scan(), "realtime", settings={"buffer.refresh": 100})
        return next(n for n, (a, b) in enumerate(zip(images, never, strict=True)) if not np.array_equal(a.data, b.data))

    assert first_changes(calibrate=0, unmix=0) == 8
    assert first_changes(calibrate=2, unmix=0) == 10
    assert first_changes(calibrate=2, unmix=3) == 13


def test_a_subclass_is_not_bypassed_by_the_kernels_weights():
    class Doubled(Grappa):
        name = "doubled"

        def reconstruct(self, kspace, calibration):
            return 2 * super().reconstruct(kspace, calibration)

    scan = sr.simulate(**SERIES, repetitions=3).scan
    doubled = sr.reconstruct(scan(), "realtime", settings={"unmix.method": "doubled"}, plugins=[Doubled])
    assert distance(doubled[2].pixels, 2 * sr.reconstruct(scan(), "grappa", settings=SLOW_ROAD)[2].pixels) < 1e-5


def test_every_aliased_frame_carries_the_warning_and_the_client_hears_it_once(caplog):
    settings = {"calibrate.weight": 1e4, "calibrate.beyond_coils": True}
    images = sr.reconstruct(sr.simulate(**SERIES, repetitions=5).scan(), "realtime", settings=settings)
    assert [sum("HeldOutError" in text for text in image.meta["Warnings"]) for image in images] == [1] * 5
    assert caplog.text.count("HeldOutError") == 1
