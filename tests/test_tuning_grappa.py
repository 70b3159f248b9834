import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.numerics import kspace_from_array
from stream_recon_grappa import Fit, LeastSquares, Spectrum, Stencil, Tikhonov, TruncatedSvd
from stream_recon_iir import IirCalibrator
from stream_recon_wiener import GrappaWiener
from stream_recon_wiener.filtering import local_mean
from stream_recon_wiener.window import best_window
from support import distance, error, line_mask, phantom_kspace, random_complex, rss_image

TUNED = {"weight", "threshold", "kernel", "window", "ridge"}
METHODS = [
    ("grappa", "calibrate", LeastSquares),
    ("grappa", "calibrate", Tikhonov),
    ("grappa", "calibrate", TruncatedSvd),
    ("grappa-iir", "calibrate", IirCalibrator),
    ("grappa-wiener", "reconstruct", GrappaWiener),
]


def noisy(deviation, **settings):
    full = phantom_kspace(**settings)
    return full + np.float32(deviation) * random_complex(full.shape)


def plane():
    mask = np.outer(*[line_mask(64, 2, 0)] * 2) | np.outer(*[line_mask(64, 64, 20)] * 2)
    return noisy(0.02, matrix=64, lines=64)[:, 0, ..., None], mask


SCANS = {
    "noisy": lambda: (noisy(0.01), line_mask(48, 3, 20)),
    "noise-free": lambda: (phantom_kspace(), line_mask(48, 2, 20)),
    "plane": plane,
}


@pytest.mark.parametrize("method", [method for *_, method in METHODS])
def test_weights_thresholds_and_sizes_default_to_auto(method):
    assert {field.default for name, field in method.model_fields.items() if name in TUNED} == {"auto"}


def assert_pinning_changes_nothing(full, mask, pipeline, stage, method):
    settings = {f"{stage}.method": method.name}
    (free,) = sr.reconstruct(full, pipeline, mask=mask, settings=settings)
    automatic = [f"{stage}.{name}" for name, field in method.model_fields.items() if field.default == "auto"]
    pins = {name: free.meta[name] for name in automatic if name in free.meta}
    (pinned,) = sr.reconstruct(full, pipeline, mask=mask, settings=settings | pins)
    assert np.array_equal(pinned.data, free.data)
    return set(automatic) - set(pins)


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize(("pipeline", "stage", "method"), METHODS)
def test_every_choice_is_recorded_and_pinning_it_gives_the_same_image(scan, pipeline, stage, method):
    assert not assert_pinning_changes_nothing(*SCANS[scan](), pipeline, stage, method)


@pytest.mark.parametrize("method", [Tikhonov, TruncatedSvd])
def test_an_irregular_pattern_records_nothing_that_cannot_be_pinned(method):
    mask = line_mask(48, 2, 20)
    mask[6] = False
    assert_pinning_changes_nothing(noisy(0.01), mask, "grappa", "calibrate", method)


@given(size=st.integers(1, 40), rows=st.integers(1, 60), seed=st.integers(0, 9))
def test_the_spectrum_solves_like_the_matrix(size, rows, seed):
    matrix, right = random_complex((rows, size), seed).astype(complex), random_complex((size, 3), seed + 1)
    gram = matrix.conj().T @ matrix
    spectrum = Spectrum(gram)
    projected = spectrum.project(right)
    expected = right.conj().T @ np.linalg.solve(gram + np.eye(size), right)
    assert distance(spectrum.values, np.linalg.eigvalsh(gram)) < 1e-10
    assert distance(projected.conj().T / (spectrum.values + 1) @ projected, expected) < 1e-10


@pytest.mark.parametrize("origin", ["embedded", "time-interleaved"])
def test_without_noise_the_risk_is_the_error_of_refitting_without_each_equation(origin, monkeypatch):
    monkeypatch.setattr("stream_recon_grappa.risk._VISIBLE_NOISE", 0)
    acs = random_complex((2, 1, 9, 12)) * np.linspace(1, 3, 12, dtype=np.float32)
    reference = sr.Reference(acs, (0, 4, 6), origin)
    stencil = Stencil.on(sr.Lattice(3), (1, 2, 3))
    fit, plain = Fit(reference, stencil, balance=0.5), Fit(reference, stencil)
    risk, ridge = fit.risk.best_ridge()
    held, misfits = [*range(10), *range(50, 60)] if origin == "embedded" else list(range(60)), []
    for row in held:
        a, b = np.delete(fit.sources, row, 0), np.delete(fit.targets, row, 0)
        weights = np.linalg.solve(a.conj().T @ a + ridge * np.eye(12), a.conj().T @ b)
        misfits.append(plain.sources[row] @ weights - plain.targets[row])
    assert risk == pytest.approx(np.mean(np.abs(misfits) ** 2) / np.mean(np.abs(plain.sources[held]) ** 2), rel=1e-3)


def test_a_sample_of_the_equations_gives_the_risk_of_all(monkeypatch):
    frame = kspace_from_array(noisy(0.01, matrix=128), line_mask(128, 3, 24))
    fit = functools.partial(Fit, replace(frame.reference, origin="separate"), Stencil.on(sr.Lattice(3), (1, 2, 3)))
    complete = fit().risk.best_ridge().risk
    monkeypatch.setattr("stream_recon_grappa.risk._TRIAL_BUDGET", 0)
    sampled = fit().risk.best_ridge().risk
    assert sampled != complete
    assert sampled == pytest.approx(complete, rel=0.25)


@pytest.mark.parametrize("dead", [0, 3])
def test_the_noise_is_found_without_a_noise_scan(dead):
    full = noisy(0.01, coils=16)
    full[:dead] = 0
    frame, stencil = kspace_from_array(full, line_mask(48, 2, 24)), Stencil.on(sr.Lattice(2), (1, 2, 5))
    assert Fit(frame.reference, stencil, 0.5).risk.noise_variance == pytest.approx(2e-4, rel=0.25)


@pytest.mark.parametrize("scan", ["noisy", "plane"])
@pytest.mark.parametrize(("method", "name"), [("tikhonov", "weight"), ("truncated-svd", "threshold")])
def test_auto_is_within_a_tenth_of_a_sweep(scan, method, name):
    full, mask = SCANS[scan]()
    frame = kspace_from_array(full, mask)

    def error_at(value):
        return error(rss_image(sr.fill(frame, sr.calibrate(frame, method, **{name: value}))), rss_image(full))

    assert error_at("auto") < 1.1 * min(map(error_at, np.geomspace(1e-4, 0.1, 7)))


@pytest.mark.parametrize(("texture", "widest"), [(0, True), (1, False)])
def test_the_window_is_wide_only_for_a_flat_image(texture, widest):
    def smooth(images, window):
        images[:] = [local_mean(image, window) for image in images]

    shape = (2, 1, 64, 64)
    truth = 5 + 10 * texture * np.array([local_mean(image, 5) for image in random_complex(shape, 1)])
    images, lines = truth + random_complex(shape, 2), np.ones((1, 64), bool)
    assert (best_window(images, random_complex(shape, 3), lines, smooth) > 3) == widest


def test_the_echo_on_a_lopsided_references_rim_does_not_raise_the_penalty():
    full, offsets = noisy(0.002, matrix=96, lines=96), np.arange(96) - 48
    mask = (offsets % 6 == 0) | ((offsets >= -6) & (offsets <= 12))

    def error_at(weight):
        (image,) = sr.reconstruct(full, "grappa", mask=mask, settings={"calibrate.weight": weight})
        return error(image.pixels, rss_image(full))

    assert error_at("auto") < 1.1 * min(map(error_at, (1e-3, 1e-2, 0.1, 1)))
