"""The generic chains against what Gadgetron made of the same scans."""

import numpy as np
import pytest

import stream_recon as sr
from generic_support import UNFILTERED
from recorded import (
    CAPTURES,
    TOLERANCE,
    assert_matches_reference,
    assert_replays,
    assert_same_images,
    by_series,
    captured,
    images_in,
    reference_images,
    replayed,
)
from support import distance

REFERENCES = {
    "embedded_r2": ("FFT", "Grappa_Complex", "Grappa_RealTimeCine", "Grappa_SNR", "Spirit"),
    "separate_r3_pf_ae": ("Grappa", "Grappa_RealTimeCine"),
    "shepp_r2_noise": ("Grappa_Complex",),
    "skyra_r3": ("Grappa", "Grappa_Complex", "Grappa_SNR"),
    "tiny": ("Grappa_Complex",),
    "volume_r2x2": ("Grappa_Complex",),
}


@pytest.mark.parametrize("name", [f"{scan}.Generic_Cartesian_{c}" for scan in REFERENCES for c in REFERENCES[scan]])
def test_reference_outputs(shared, name):
    assert_matches_reference(shared, name)


def test_real_scan_without_filters(shared):
    images = sr.reconstruct(shared("data/skyra_r3.h5"), "Generic_Cartesian_Grappa_Complex.xml", settings=UNFILTERED)
    assert_same_images(images, reference_images(shared, "skyra_r3.Grappa_Complex_unfiltered"))


def test_interleaved_scan_with_all_its_maps(shared):
    images = sr.reconstruct(shared(f"{CAPTURES}/in_interleaved_r2.h5"), "Generic_Cartesian_Grappa_SNR.xml")
    assert list(dict.fromkeys(image.series for image in images)) == [20, 300, 3000, 1]
    *images, deviation = by_series(images)
    *expected, recorded = by_series(reference_images(shared, "interleaved_r2.Generic_Cartesian_Grappa_SNR"))
    assert_same_images(images, expected)
    # A count of this map is 0.001 of an SNR of up to 170, which is below the rounding of Gadgetron's kernel fit.
    assert_same_images([deviation], [recorded], counts=3)
    assert distance(deviation.data.astype(float), recorded.data.astype(float)) < TOLERANCE


@pytest.mark.parametrize("name", ["08_grappa_shepp", "09_grappa_embedded", "10_grappa_complex_pf_ae"])
def test_captured_clients(server, shared, name):
    assert_replays(server, shared, name)


def test_scan_that_depends_on_an_earlier_noise_scan(server, shared):
    assert not images_in(replayed(server, shared, "11_dep_noise_scan"))
    assert replayed(server, shared, "12_dep_query")[0].meta["status"] == "success"
    assert_replays(server, shared, "13_dep_main_scan")


def test_fft_of_two_slices_which_gadgetron_fails_on(server, shared):
    images = images_in(replayed(server, shared, "14_error_in_gadget"))
    assert not images_in(captured(shared, "14_error_in_gadget", "s2c"))
    expected = reference_images(shared, "tiny.Generic_Cartesian_Grappa_Complex")
    assert [(image.series, image.counters.slice) for image in images] == [(1, 0), (1, 1)]
    for image, other in zip(images, expected, strict=True):
        assert distance(10.0 * image.data, np.abs(other.data)) < 0.02
