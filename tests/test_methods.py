"""What every shipped method must do at its defaults."""

import numpy as np
import pytest

import stream_recon as sr
from stream_recon.numerics import kspace_from_array
from support import (
    counter,
    distance,
    edited,
    error,
    line_mask,
    lines_of,
    phantom_kspace,
    pixels,
    random_complex,
    rss_image,
    with_lines,
)

METHODS = ["grappa", "grappa-sparse", "grappa-iir", "grappa-wiener", "spring", "pruno", "spirit", "l1-spirit"]
ANY_PATTERN = ["auto", "grappa", "spring", "pruno", "spirit", "l1-spirit", "sparse-pruno"]
each_method = pytest.mark.parametrize("pipeline", [*METHODS, "sparse-pruno"])


def assert_unaliased(simulation, pipeline, share):
    truth = simulation.truth(sr.Counters())
    aliased = pixels(simulation.scan(), "fft", settings={"combine.zero_fill": True})[0]
    assert error(pixels(simulation.scan(), pipeline)[0], truth) < share * error(aliased, truth)


@each_method
@pytest.mark.parametrize("reference", ["embedded", "separate", "interleaved"])
def test_odd_sizes_with_any_reference(pipeline, reference):
    settings = {"matrix": 45, "lines": 53, "acceleration": 3, "offset": 1, "reference_lines": 17, "noise": 0.002}
    assert_unaliased(sr.simulate(reference=reference, **settings), pipeline, 0.35)


@each_method
def test_noise_free_data(pipeline):
    assert_unaliased(sr.simulate(matrix=48, acceleration=3, reference_lines=16, noise=0), pipeline, 0.25)


@each_method
def test_volumes_accelerated_in_two_directions(pipeline):
    settings = {"matrix": 12, "lines": 31, "partitions": 28, "coils": 12, "reference_lines": 14, "noise": 0.001}
    assert_unaliased(sr.simulate(acceleration=2, acceleration_z=2, **settings), pipeline, 0.5)


@pytest.mark.parametrize("pipeline", ANY_PATTERN)
def test_irregular_patterns(pipeline):
    assert_unaliased(sr.simulate(matrix=64, pattern="poisson", acceleration=2, reference_lines=16), pipeline, 0.5)


@each_method
@pytest.mark.parametrize("noise_samples", [0, 2048])
def test_scaling_the_data_scales_the_image_and_nothing_else(pipeline, noise_samples):
    scan = sr.simulate(matrix=40, acceleration=3, reference_lines=16, noise=0.01, noise_samples=noise_samples).scan()
    plain = pixels(scan, pipeline)
    for factor in (1e-9, 1e6):
        scaled = pixels(
            with_lines(scan, (edited(line, line.data * np.float32(factor)) for line in lines_of(scan))), pipeline
        )
        assert distance(scaled / (1 if noise_samples else factor), plain) < 2e-3


@each_method
def test_online_equals_offline(pipeline, server):
    scan = sr.simulate(matrix=40, acceleration=2, reference_lines=16, slices=2).scan()
    assert np.array_equal([image.pixels for image in sr.send(scan, pipeline, port=server.port)], pixels(scan, pipeline))


@each_method
def test_plain_arrays_keep_their_acquired_samples_and_are_not_modified(pipeline):
    full = (phantom_kspace() + 0.002 * random_complex((8, 1, 48, 48)))[:, 0]
    mask = line_mask(48, 3, 16)
    kspace = full * mask[:, None]
    filled = filled_by(pipeline, kspace)
    assert np.array_equal(kspace, full * mask[:, None])
    assert filled.dtype == np.complex64
    assert pipeline == "grappa-wiener" or np.array_equal(filled[:, mask], full[:, mask])
    assert error(rss_image(filled), rss_image(full)) < 0.3 * error(rss_image(kspace), rss_image(full))


@pytest.mark.parametrize("pipeline", METHODS)
def test_too_few_reference_lines_are_an_error_that_says_what_would_work(pipeline):
    kspace = kspace_from_array(phantom_kspace(), line_mask(48, 4, 4)).data
    with pytest.raises(sr.StageError, match=r"too few.*\d+ lines"):
        sr.reconstruct(kspace, pipeline)


def filled_by(pipeline, kspace):
    stages = {item.name: item.stage for item in sr.plan_pipeline(pipeline).stages}
    return sr.fill(kspace, sr.calibrate(kspace, stages["calibrate"].method), stages["reconstruct"].method)


@each_method
def test_a_blank_slice_gives_a_blank_image_and_spares_the_others(pipeline):
    scan = sr.simulate(matrix=32, acceleration=2, reference_lines=12, slices=2).scan()
    blanked = with_lines(
        scan, (edited(line, line.data * 0) if counter(line, "slice") else line for line in lines_of(scan))
    )
    good, blank = sorted(sr.reconstruct(blanked, pipeline), key=lambda image: image.counters)
    assert distance(good.pixels, pixels(scan, pipeline)[0]) < 1e-3
    assert not blank.pixels.any()
    assert "all samples are zero" in str(blank.meta["Warnings"])


@each_method
@pytest.mark.parametrize(("alive", "message"), [(1, "single coil"), (2, "2 coils cannot undo")])
def test_dead_channels_do_not_count_as_coils(pipeline, alive, message):
    kspace = phantom_kspace()[:, 0] * line_mask(48, 4, 16)[:, None]
    kspace[alive:] = 0
    with pytest.raises(sr.DataError, match=message):
        filled_by(pipeline, kspace)


@pytest.mark.parametrize("pipeline", ANY_PATTERN[1:])
def test_dead_channels_do_not_count_under_irregular_sampling(pipeline):
    mask = line_mask(48, 4, 10)
    mask[1] = mask[46] = mask[9] = True
    kspace = phantom_kspace()[:, 0] * mask[:, None]
    kspace[2:] = 0
    with pytest.raises(sr.DataError, match="2 coils cannot undo"):
        filled_by(pipeline, kspace)


@pytest.mark.parametrize("pipeline", ANY_PATTERN[1:])
def test_a_wide_gap_is_warned_of(pipeline):
    mask = line_mask(64, 2, 16)
    mask[40:56] = False
    kspace = phantom_kspace(matrix=64)[:, 0] * mask[:, None]
    (image,) = sr.reconstruct(kspace, pipeline)
    assert any("gaps too wide" in text for text in image.meta["Warnings"])


@pytest.mark.parametrize("pipeline", METHODS[:5])
def test_a_lattice_too_wide_for_the_coils_is_warned_of(pipeline):
    kspace = phantom_kspace(matrix=64)[:, 0] * line_mask(64, 8, 20)[:, None]
    with pytest.warns(UserWarning, match="are wide for these coils|diverged") as caught:
        filled_by(pipeline, kspace + 0.002 * random_complex(kspace.shape) * (kspace != 0))
    assert "R = 8" in str(caught[0].message)


def test_gaps_along_the_last_axis_are_refused_with_the_shape_that_works():
    full = (phantom_kspace() + 0.002 * random_complex((8, 1, 48, 48)))[:, 0]
    mask = np.outer(line_mask(48, 2, 0), line_mask(48, 2, 0))
    mask[14:34, 14:34] = True
    kspace, kernel = full * mask, sr.calibrate(full * line_mask(48, 2, 20)[:, None])
    for attempt in (
        lambda: sr.calibrate(kspace),
        lambda: sr.fill(kspace, kernel),
        lambda: sr.reconstruct(kspace, "pruno"),
        lambda: sr.reconstruct(full * line_mask(48, 2, 16), "grappa"),
        lambda: kspace_from_array(full, mask),
    ):
        with pytest.raises(sr.DataError, match=r"\(coil, kz, ky, 1\)"):
            attempt()
    filled = filled_by("grappa", kspace[..., None])
    assert error(rss_image(filled), rss_image(full)) < 0.3 * error(sr.combine(kspace), rss_image(full))


def test_the_retrospective_graph_measures_each_method_against_the_full_data():
    outputs = list(sr.Run(sr.plan_pipeline("retrospective"), sr.simulate(matrix=64, coils=12).scan()))
    images = {image.label: image for image in outputs if isinstance(image, sr.Image)}
    errors = {m.label: m.value for m in outputs if isinstance(m, sr.Measurement) and m.name == "nrmse"}
    assert list(errors) == ["zero-filled", "grappa", "spring", "pruno", "l1-spirit", "sparse-pruno"]
    assert errors == pytest.approx({name: error(images[name].pixels, images["reference"].pixels) for name in errors})
    assert max(list(errors.values())[1:]) < 0.6 * errors["zero-filled"]
    assert len({image.series for image in images.values()}) == 13
