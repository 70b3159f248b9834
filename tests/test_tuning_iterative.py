import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.model.feedback import taking_notes
from stream_recon.numerics import kspace_from_array
from stream_recon_grappa import GrappaKernel, Stencil
from stream_recon_spring.round_trip import round_trip_error
from support import error, line_mask, phantom_kspace, random_complex, rss_image

OPERATOR = {"calibrate.method": "operator"}
METHODS = {
    "sparse": ("grappa-sparse", {}, ["calibrate.kernel", "calibrate.weight"]),
    "operator": ("grappa-sparse", OPERATOR, ["calibrate.kernel", "calibrate.weight", "calibrate.ridge"]),
    "spring": ("spring", {}, ["reconstruct.weight", "reconstruct.sharpness"]),
    "pruno": ("pruno", {}, ["calibrate.window", "reconstruct.ridge"]),
    "spirit": ("spirit", {}, ["calibrate.window", "calibrate.weight", "reconstruct.ridge"]),
    "l1-spirit": ("l1-spirit", {}, ["calibrate.weight", "reconstruct.weight", "reconstruct.smoothing"]),
}
MASK = line_mask(48, 3, 16)


def scan(noise):
    full = phantom_kspace()[:, 0]
    return full + noise * rss_image(full).max() * random_complex(full.shape)


def image_of(full, pipeline, settings, mask=MASK):
    return sr.reconstruct(full, pipeline, mask=mask, settings=settings)[0]


@functools.cache
def default_image(method, noise):
    return image_of(scan(noise), *METHODS[method][:2])


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize("method", METHODS)
def test_pinning_the_recorded_values_gives_the_same_image(method, noise):
    pipeline, fixed, names = METHODS[method]
    chosen = default_image(method, noise)
    pinned = {name: chosen.meta[name] for name in names}
    assert "auto" not in pinned.values()
    assert np.array_equal(image_of(scan(noise), pipeline, fixed | pinned).pixels, chosen.pixels)


@pytest.mark.parametrize("method", METHODS)
def test_the_choice_does_not_depend_on_the_scale_of_the_data(method):
    pipeline, fixed, names = METHODS[method]
    scaled = image_of(1e-6 * scan(0.005), pipeline, fixed | dict.fromkeys(names, "auto"))
    for name in names:
        assert scaled.meta[name] == pytest.approx(default_image(method, 0.005).meta[name], rel=1e-2)


@pytest.mark.parametrize(
    ("method", "name"),
    [(method, name) for method, (*_, names) in METHODS.items() for name in names if "kernel" not in name],
)
def test_auto_is_within_a_tenth_of_the_best_swept_value(method, name):
    pipeline, fixed, _ = METHODS[method]
    full = scan(0.005)
    chosen = default_image(method, 0.005)
    others = ([3, 3], [6, 6]) if "window" in name else [factor * chosen.meta[name] for factor in (0.25, 3)]
    swept = [error(image_of(full, pipeline, fixed | {name: value}).pixels, rss_image(full)) for value in others]
    assert len(set(swept)) == len(swept)
    assert error(chosen.pixels, rss_image(full)) < 1.1 * min(swept)


def test_l1_spirit_does_not_bias_data_without_noise():
    sparse, linear = (error(default_image(name, 0).pixels, rss_image(scan(0))) for name in ("l1-spirit", "spirit"))
    assert sparse < 1.1 * linear


def test_sparse_weighs_more_where_there_is_more_noise():
    weights = [default_image("sparse", noise).meta["calibrate.weight"] for noise in (0, 0.005, 0.02)]
    assert weights[0] < weights[1] < weights[2]


def test_spring_trusts_a_poor_kernel_less():
    frame = kspace_from_array(scan(0.005), MASK)
    weights = []
    for calibrator in ({}, {"method": "least-squares", "kernel": (4, 7)}):
        kernel = sr.calibrate(frame, **calibrator)
        with taking_notes() as notes:
            sr.fill(frame, kernel, "spring")
        weights.append(notes.values["weight"])
    assert weights[1] > 1.5 * weights[0]


@settings(max_examples=10)
@given(step=st.integers(2, 4), lines=st.integers(16, 23), seed=st.integers(0, 99))
def test_the_round_trip_is_grappa_on_the_shifted_lattices(step, lines, seed):
    mask = line_mask(lines, step, 0)
    stencil = Stencil.on(sr.Lattice(step), (1, 2, 3))
    kernel = GrappaKernel(sr.Lattice(step), stencil, random_complex((stencil.unknowns(2), 2 * (step - 1)), seed))
    filled = sr.fill(kspace_from_array(random_complex((2, lines, 6), seed), mask), kernel)
    frame = kspace_from_array(filled, mask[np.newaxis])
    misses = []
    for offset in range(1, step):
        shifted = (np.arange(lines) + offset - lines // 2) % step == 0
        again = sr.fill(kspace_from_array(filled, shifted[np.newaxis]), kernel)
        misses.append((again - filled)[:, 0, mask & np.roll(~mask, offset)])
    expected = np.linalg.norm(np.concatenate(misses, axis=1), axis=0)
    found = round_trip_error(replace(frame, data=filled), kernel)
    assert found == pytest.approx(np.sqrt(np.mean(expected**2)), rel=1e-4)
