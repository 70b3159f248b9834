"""The ESPIRiT combiner against the simulation's true sensitivities."""

from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from stream_recon.numerics import kspace_from_array
from stream_recon_sparse_pruno import Espirit
from support import centred_fft, centred_ifft, distance, phantom_kspace, random_complex, rss_image


def with_noise(kspace, level=0.003):
    return kspace + level * random_complex(kspace.shape)


@pytest.mark.parametrize("shape", [{"lines": 45}, {"matrix": 12, "lines": 25, "partitions": 20}])
def test_it_finds_the_true_sensitivities(shape):
    clean = phantom_kspace(**shape)
    true, magnitude = centred_ifft(clean, (1, 2, 3)), rss_image(clean)
    inside = magnitude > 0.1 * magnitude.max()
    frame = kspace_from_array(with_noise(clean))
    found = Espirit().prepare(frame.reference, clean.shape[1:])
    maps = np.tensordot(found.to_coils, found.modes.vectors[0], 1)
    agreement = np.abs((maps.conj() * true).sum(axis=0))[inside] / (np.linalg.norm(maps, axis=0) * magnitude)[inside]
    assert agreement.min() > 0.995
    image = np.abs(sr.combine(frame, "espirit"))
    assert distance(image[inside], magnitude[inside]) < 0.02
    assert image[magnitude < 1e-4].mean() < 0.5 * rss_image(frame.data)[magnitude < 1e-4].mean()


def test_a_folded_object_loses_no_signal():
    images = centred_ifft(phantom_kspace(lines=80)[:, 0])
    kspace = with_noise(centred_fft(images[:, :40] + images[:, 40:]))
    truth = rss_image(kspace)
    inside = truth > 0.15 * truth.max()
    assert (np.abs(sr.combine(kspace, "espirit"))[inside] / truth[inside]).min() > 0.97


def test_a_reference_that_does_not_fit_is_warned_of():
    frame = kspace_from_array(with_noise(phantom_kspace()))
    with pytest.warns(UserWarning, match="miss signal"):
        sr.combine(replace(frame, data=frame.data[::-1]), "espirit")


def test_a_phase_difference_between_frames_is_kept():
    frame = kspace_from_array(with_noise(phantom_kspace()))
    plain, turned = (sr.combine(replace(frame, data=frame.data * factor), "espirit") for factor in (1, 1j))
    assert distance(turned, 1j * plain) < 1e-4


def test_one_coil_and_a_blank_frame_pass_through():
    kspace = with_noise(phantom_kspace(coils=1))[:, 0]
    assert distance(np.abs(sr.combine(kspace, "espirit")), rss_image(kspace)) < 1e-4
    frame = kspace_from_array(kspace)
    blank = replace(frame, data=0 * frame.data, reference=replace(frame.reference, data=0 * frame.reference.data))
    assert not sr.combine(blank, "espirit").any()
