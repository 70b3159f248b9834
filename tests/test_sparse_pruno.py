"""Sparse PRUNO: its parts against dense algebra, its errors against tuned peers, and when `auto` chooses it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.numerics import CompositeKernel, kspace_from_array
from stream_recon_sparse_pruno.modes import Modes, weakest_modes
from stream_recon_sparse_pruno.shrinkage import shrink
from support import (
    assert_adjoint,
    centred_fft,
    centred_ifft,
    distance,
    error,
    line_mask,
    outputs_of,
    phantom_kspace,
    random_complex,
    rss_image,
)

shapes = st.tuples(st.integers(1, 19), st.integers(1, 19))


def image_of(kspace, mask, **settings):
    settings = {f"reconstruct.{name}": value for name, value in {"check_aliasing": False, **settings}.items()}
    return sr.reconstruct(kspace, "sparse-pruno", mask=mask, settings=settings)[0]


def filled(frame):
    return sr.fill(frame, sr.calibrate(frame, "sparse-pruno"), "sparse-pruno")


@pytest.fixture(scope="module")
def noisy():
    return (phantom_kspace() + 0.004 * random_complex((8, 1, 48, 48)))[:, 0]


@given(shapes, st.integers(0, 99))
def test_shrinking_keeps_all_at_a_tiny_threshold_and_adds_no_energy_at_any(shape, seed):
    image = random_complex(shape, seed)
    assert distance(shrink(image, 1e-4), image) < 1e-5
    assert np.linalg.norm(shrink(image, 2.0)) <= np.linalg.norm(image) * (1 + 1e-6)
    assert shrink(image, 2.0).sum() == pytest.approx(image.sum(), abs=1e-3)


def test_shrinking_removes_noise_and_leaves_a_strong_edge_its_height():
    square = np.pad(np.full((16, 16), 100, np.complex64), 16)
    noise = random_complex(square.shape)
    assert np.linalg.norm(shrink(square + noise, 3.0) - square) < 0.55 * np.linalg.norm(noise)


@given(shapes, st.integers(1, 5))
def test_projecting_on_the_modes_is_the_adjoint_of_expanding(shape, coils):
    modes = Modes(random_complex((2, coils, *shape)), np.zeros((2, *shape)))
    assert_adjoint(modes.expand, modes.project, random_complex((2, *shape), 1))


@given(shapes)
def test_matrix_entries_are_the_pixel_matrices(shape):
    kernel = CompositeKernel(random_complex((3, 5, 2, 2)))
    expected = kernel.pixel_matrices(shape).transpose(2, 3, 0, 1)
    assert distance(kernel.matrix_entries(shape, slice(None)), expected) < 1e-5


def test_the_first_mode_is_the_weakest_eigenvector(noisy):
    calibration = sr.calibrate(noisy * line_mask(48, 2, 20)[:, None], "sparse-pruno")
    (kernel,) = calibration.consistency.kernels
    guide = centred_ifft(np.tensordot(calibration.to_virtual, noisy, 1)).astype(np.complex64)
    modes, inside = weakest_modes(kernel, guide), rss_image(noisy) > 0.2 * rss_image(noisy).max()
    values, vectors = np.linalg.eigh(kernel.pixel_matrices((48, 48)))
    assert np.abs(np.einsum("yxc,cyx->yx", vectors[..., 0].conj(), modes.vectors[0]))[inside].min() > 0.999
    assert np.abs(modes.misfits[0] - values[..., 0])[inside].max() < 1e-3
    assert np.abs((modes.vectors[0].conj() * modes.vectors[1]).sum(axis=0)).max() < 1e-3


def test_it_beats_peers_that_were_tuned_on_the_answer(shared):
    ratios = []
    for case, peers in json.loads(shared("data/peer_errors.json").read_text()).items():
        name, acceleration, acs = case.split()
        full = np.load(shared(f"data/{name}.npz"))["kspace"]
        image = image_of(full, line_mask(full.shape[1], int(acceleration[1:]), int(acs[3:])))
        ratios.append(error(image.pixels, rss_image(full)) / min(peers["bart_best"], peers["pygrappa_best"]))
    assert np.exp(np.log(ratios).mean()) <= 0.8 and max(ratios) <= 1.0


@pytest.mark.parametrize("name", ["brain_8ch_espirit", "brain_16ch_pulseq"])
def test_faint_lesions_keep_their_contrast(shared, name):
    full = np.load(shared(f"data/{name}.npz"))["kspace"]
    truth, mask, (y, x) = rss_image(full), line_mask(full.shape[1], 4, 24), np.indices(full.shape[1:])
    places = [(0.35, 0.32), (0.62, 0.39), (0.4, 0.46), (0.55, 0.55), (0.3, 0.62), (0.66, 0.69)]
    discs = [np.hypot(y - int(a * y.shape[0]), x - int(b * y.shape[1])) <= 3 for a, b in places]
    change = sum(0.1 * (-1) ** index * disc for index, disc in enumerate(discs))
    plain, marked = (image_of(k, mask).pixels for k in (full, centred_fft(centred_ifft(full) * (1 + change))))
    shown = (marked - plain) * np.vdot(plain, truth) / np.vdot(plain, plain)
    assert min(shown[disc].sum() / (change * truth)[disc].sum() for disc in discs) >= 0.8


def test_pinning_the_recorded_values_gives_the_same_image(noisy):
    mask = line_mask(48, 3, 14)
    image = image_of(noisy, mask)
    settings = {name: image.meta[name] for name in ("reconstruct.threshold", "calibrate.window")}
    assert np.array_equal(sr.reconstruct(noisy, "sparse-pruno", mask=mask, settings=settings)[0].pixels, image.pixels)
    assert distance(image_of(noisy, mask, threshold=50).pixels, image.pixels) > 1e-3


@pytest.mark.parametrize(("budget", "stopped"), [({"seconds": 1e-6}, "out of time"), ({"iterations": 1}, None)])
def test_a_budget_that_runs_out_is_reported(noisy, budget, stopped):
    mask = line_mask(48, 4, 12)
    assert not {"Warnings", "reconstruct.stopped"} & image_of(noisy, mask, seconds=600).meta.keys()
    meta = image_of(noisy, mask, **budget).meta
    assert meta.get("reconstruct.stopped") == stopped
    assert f"allow more `{next(iter(budget))}`" in meta["Warnings"][0]


def test_noise_free_data_come_back_all_but_exactly():
    full = phantom_kspace()[:, 0]
    assert error(image_of(full, line_mask(48, 3, 16)).pixels, rss_image(full)) < 1e-3


def test_an_object_wider_than_the_field_of_view_is_unaliased():
    images = centred_ifft(phantom_kspace(lines=72)[:, 0])
    wrapped = images[:, 12:60].copy()
    wrapped[:, -12:] += images[:, :12]
    wrapped[:, :12] += images[:, 60:]
    full = centred_fft(wrapped) + 0.002 * random_complex(wrapped.shape)
    assert error(image_of(full, line_mask(48, 3, 20)).pixels, rss_image(full)) < 0.03


def test_partial_fourier_an_asymmetric_echo_and_a_dead_coil_stay_zero(noisy):
    full = noisy.copy()
    full[:, 38:] = full[:, :, :9] = full[2] = 0
    kspace = full * line_mask(48, 2, 14)[:, None]
    frame = kspace_from_array(kspace)
    result = filled(replace(frame, sampling=replace(frame.sampling, readout=slice(9, 48))))[:, 0]
    assert not result[:, 38:].any() and not result[:, :, :9].any() and not result[2].any()
    assert distance(result, full) < 0.25 * distance(kspace, full)


def test_a_separate_reference_may_have_another_scale_and_phase(noisy):
    ramp = np.exp(2j * np.linspace(-1, 1, 48) ** 2)[:, None]
    other = kspace_from_array(30 * centred_fft(centred_ifft(noisy) * ramp) * line_mask(48, 2, 20)[:, None]).reference
    frame = replace(
        kspace_from_array(noisy * line_mask(48, 3, 0)[:, None]), reference=replace(other, origin="separate")
    )
    assert error(rss_image(filled(frame)), rss_image(noisy)) < 0.04


def test_a_calibration_for_other_coils_is_refused(noisy):
    kspace = noisy * line_mask(48, 2, 16)[:, None]
    with pytest.raises(sr.DataError, match="for 8 coils but the data have 6"):
        sr.fill(kspace[:6], sr.calibrate(kspace, "sparse-pruno"), "sparse-pruno")


@pytest.mark.parametrize(
    ("settings", "route", "why"),
    [
        ({"reference_lines": 16}, "grappa", "reference lines"),
        ({"reference_lines": 8}, "sparse-pruno", "a sound GRAPPA fit takes 11"),
        ({"reference_lines": 6, "offset": 1, "reference": "separate"}, "sparse-pruno", "a sound GRAPPA fit takes 11"),
        ({"reference_lines": 16, "pattern": "poisson"}, "sparse-pruno", "lie on no lattice"),
    ],
)
def test_auto_chooses_it_where_grappa_would_fail_and_says_why(settings, route, why):
    simulation = sr.simulate(matrix=48, acceleration=3, **settings)
    outputs = outputs_of(simulation.scan(), "auto")
    (said,) = (each.text for each in outputs if isinstance(each, sr.Text) and each.text.startswith("chose"))
    (image,) = (each for each in outputs if isinstance(each, sr.Image))
    assert said.startswith(f"chose {route}:") and said.endswith(why)
    assert np.array_equal(image.pixels, sr.reconstruct(simulation.scan(), route)[0].pixels)
    assert error(image.pixels, simulation.truth(sr.Counters())) < 0.1
    report = sr.inspect(simulation.scan()).report
    assert report["auto"]["reasons"] == [said] and not report["problems"]
