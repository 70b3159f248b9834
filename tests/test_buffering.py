from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon import Flag
from stream_recon.stages import Buffer
from support import (
    counter,
    distance,
    edited,
    error,
    flagged,
    joined,
    line_mask,
    lines_of,
    outputs_of,
    phantom_kspace,
    pixels,
    plan_of,
    random_complex,
    warnings_of,
    with_encoding,
    with_lines,
)

SMALL = {"matrix": 32, "coils": 6, "acceleration": 2, "reference_lines": 12, "noise": 0.001, "noise_samples": 0}


def small_scan(**settings):
    return sr.simulate(**SMALL | settings).scan()


def departures(scan, kind=sr.KSpace, **parameters):
    """After how many lines each message leaves the buffer; None for those flushed at the close."""
    stage = Buffer(**parameters)
    stage.start(sr.Context("buffer", scan.header, None, {}, 0, ""))
    left = [n for n, line in enumerate(lines_of(scan), 1) for out in stage.process(line) if isinstance(out, kind)]
    return left + [None for out in stage.finish() if isinstance(out, kind)]


def frames_of(scan):
    return list(sr.Run(plan_of("[buffer]"), scan, wanted=(sr.KSpace,)))


def without(scan, flags):
    return with_lines(scan, (edited(line, clear=flags) for line in lines_of(scan)))


def silent(scan):
    return with_encoding(scan, acceleration=(1, 1), calibration_mode="")


@pytest.mark.parametrize("reference", ["embedded", "separate", "interleaved"])
def test_every_loop_gives_its_own_image(reference):
    over_time = {"repetitions": 4} if reference == "interleaved" else {"phases": 2, "repetitions": 2}
    simulation = sr.simulate(**SMALL, reference=reference, slices=2, contrasts=2, sets=2, **over_time)
    images = sr.reconstruct(simulation.scan())
    assert sorted(image.counters for image in images) == sorted(simulation.frames())
    assert [int(image.header["image_index"]) for image in images] == list(range(1, 33))
    for image in images:
        assert distance(image.pixels, simulation.truth(image.counters)) < 0.04
        assert image.header["position"][2] == 5 * image.counters.slice - 2.5


@pytest.mark.parametrize("bend", [lambda scan: scan, lambda scan: without(scan, Flag.ANY_END), silent])
def test_a_frame_leaves_with_its_last_line(bend):
    assert departures(bend(small_scan(slices=3))) == [22, 44, 66]


def test_the_reference_leaves_before_the_rest_of_kspace_arrives():
    assert departures(small_scan(slices=2), sr.Reference) == [18, 40]
    assert departures(small_scan(reference="separate"), sr.Reference) == [13]


def test_interleaved_frames_wait_only_until_they_fill_each_others_gaps():
    assert departures(small_scan(reference="interleaved", acceleration=4, repetitions=6)) == [32, 32, 32, 32, 40, 48]


def test_an_interleaved_reference_recovers_from_a_bad_start():
    scan = small_scan(reference="interleaved", repetitions=32)
    approaching_steady_state = (
        edited(line, line.data * (1 + 0.5 ** (2 * counter(line, "repetition") + 1))) for line in lines_of(scan)
    )
    images = pixels(with_lines(scan, approaching_steady_state))
    truth = sr.simulate(**SMALL).truth(sr.Counters())
    assert error(images[-1], truth) < min(0.02, error(images[1], truth) / 3)


def test_frames_wait_for_all_averages():
    assert departures(small_scan(slices=2, averages=3)) == [66, 132]


def test_a_frame_that_cannot_be_counted_leaves_when_the_next_begins():
    scan = small_scan(slices=2, acceleration=1, partitions=16)
    lines = [
        line for line in lines_of(scan) if abs(counter(line, "kz") - 8) / 9 + abs(counter(line, "ky") - 16) / 17 < 1
    ]
    half = len(lines) // 2
    lines[half - 1] = edited(lines[half - 1], add=Flag.LAST_IN_SLICE)
    assert departures(with_lines(scan, lines)) == [half + 1, None]


@pytest.mark.parametrize(
    ("settings", "parameters", "calibrations"),
    [
        ({"reference": "separate"}, {}, 2),
        ({"reference": "interleaved"}, {}, 6),
        ({"reference": "interleaved"}, {"buffer.refresh": 3}, 8),
        ({}, {}, 24),
        ({}, {"buffer.recalibrate": False}, 2),
    ],
)
def test_calibrations_are_reused_within_a_slice(settings, parameters, calibrations):
    from stream_recon_grappa import Tikhonov

    calls = []

    class Counting(Tikhonov):
        name = "counting"

        def solve(self, fit):
            calls.append(fit.reference.counters)
            return super().solve(fit)

    scan = small_scan(slices=2, repetitions=12, **settings)
    parameters = {**parameters, "calibrate.method": "counting", "compress.coils": 5}
    assert len(outputs_of(scan, kind=sr.Calibration, settings=parameters, plugins=[Counting])) == calibrations
    assert len(calls) == calibrations


def test_unequal_averages_are_divided_line_by_line():
    scan = small_scan(noise=0, averages=3)
    lines = [line for line in lines_of(scan) if counter(line, "average") == 0 or abs(counter(line, "ky") - 16) < 4]
    assert distance(pixels(with_lines(scan, lines)), pixels(small_scan(noise=0))) < 1e-3


@given(
    seed=st.integers(0, 1000),
    reference=st.sampled_from(["embedded", "separate"]),
    acceleration=st.integers(1, 3),
    end_flags=st.sampled_from(["none", "true", "by line number"]),
    header_is_silent=st.booleans(),
)
def test_the_order_of_lines_changes_no_image(seed, reference, acceleration, end_flags, header_is_silent):
    scan = small_scan(slices=2, contrasts=2, reference=reference, acceleration=acceleration)
    expected = pixels(scan)
    lines = lines_of(scan if end_flags == "by line number" else without(scan, Flag.ANY_END))
    prescan = [line for line in lines if reference == "separate" and flagged(line, Flag.CALIBRATION)]
    rest = [line for line in lines if not any(line is other for other in prescan)]
    rest = [rest[index] for index in np.random.default_rng(seed).permutation(len(rest))]
    if end_flags == "true":
        for index in {(counter(line, "slice"), counter(line, "contrast")): n for n, line in enumerate(rest)}.values():
            rest[index] = edited(rest[index], add=Flag.LAST_IN_SLICE)
    shuffled = with_lines(scan, prescan + rest)
    actual = pixels(silent(shuffled) if header_is_silent else shuffled)
    assert distance(actual, expected) < 0.01


@given(st.lists(st.integers(1, 50), min_size=1, max_size=5))
def test_batch_boundaries_change_no_pixel(sizes):
    scan = small_scan(slices=2, averages=2, noise_samples=512, matrix=128, lines=32)
    lines, batches = lines_of(scan), []
    while lines:
        size = sizes[len(batches) % len(sizes)]
        batches.append(joined(lines[:size]))
        del lines[:size]
    assert np.array_equal(pixels(with_lines(scan, batches)), pixels(scan))


def test_a_reference_without_flags_is_found_in_the_lines():
    scan = small_scan(slices=2)
    assert distance(pixels(silent(without(scan, Flag.CALIBRATION))), pixels(scan)) < 0.01


@pytest.mark.parametrize("flags", [0, Flag.CALIBRATION])
def test_reference_lines_may_follow_the_lattice(flags):
    scan = without(small_scan(), Flag.ANY_END | flags)
    lines = sorted(lines_of(scan), key=lambda line: counter(line, "ky") % 2)
    assert distance(pixels(with_lines(scan, lines)), pixels(small_scan())) < 0.01


def test_a_separate_reference_may_have_its_own_numbering_and_come_last():
    scan = small_scan(reference="separate")
    prescan, imaging = lines_of(scan)[:12], lines_of(scan)[12:]
    prescan = [edited(line, kspace_encode_step_1=number, repetition=5) for number, line in enumerate(prescan)]
    assert np.array_equal(pixels(with_lines(scan, imaging + prescan)), pixels(scan))


def test_a_header_that_overstates_the_acceleration_does_not_end_the_frame_early():
    scan = small_scan(acceleration=1)
    assert np.array_equal(pixels(with_encoding(scan, acceleration=(1, 2))), pixels(scan))


def test_skipped_lines_sent_as_zeros_are_not_taken_for_data():
    scan = small_scan(acceleration=1)
    mask = line_mask(32, 2, 12)
    zeroed = with_lines(scan, (edited(line, line.data * mask[counter(line, "ky")]) for line in lines_of(scan)))
    assert error(pixels(zeroed), pixels(scan)) < 0.02


def test_undersampled_data_never_pass_as_an_image():
    with pytest.raises(sr.StageError, match="would be aliased"):
        pixels(small_scan(), "fft")
    with pytest.raises(sr.StageError, match="cannot be calibrated"):
        pixels(small_scan(reference="none", repetitions=2))
    (image,) = sr.reconstruct(small_scan(), "fft", settings={"combine.zero_fill": True})
    assert "aliased" in image.meta["Warnings"][0]


def test_frames_do_not_wait_for_a_reference_for_ever():
    assert departures(small_scan(reference="none", repetitions=4), max_waiting=2)[:3] == [48, 48, 48]


def test_a_frame_cut_short_is_an_error_after_the_whole_ones():
    scan = small_scan(slices=2)
    cut = with_lines(scan, lines_of(scan)[:-4])
    images = sr.stream(cut)
    assert next(images).counters.slice == 0
    with pytest.raises(sr.StageError, match="slice 1 is incomplete"):
        next(images)
    assert "left out" in warnings_of(cut, settings={"buffer.incomplete": "skip"})[0]
    assert "less resolution" in sr.reconstruct(cut, settings={"buffer.incomplete": "keep"})[1].meta["Warnings"][0]


def test_lines_that_an_image_lacked_are_an_error_unless_the_buffer_waits():
    scan = small_scan(acceleration=1)
    narrow = with_encoding(scan, limits={"ky": sr.Limit(0, 23, 16)})
    with pytest.raises(sr.StageError, match="lacks lines that came later"):
        pixels(narrow)
    assert np.array_equal(pixels(narrow, settings={"buffer.wait_for_close": True}), pixels(scan))


def test_undeclared_averages_give_further_images_and_a_warning():
    scan = with_encoding(small_scan(averages=2), limits={})
    assert len(pixels(scan)) == 2
    assert "came twice" in warnings_of(scan)[0]
    assert np.array_equal(pixels(scan, settings={"buffer.wait_for_close": True}), pixels(small_scan(averages=2)))


def test_a_line_outside_the_matrix_is_an_error():
    lines = lines_of(scan := small_scan())
    with pytest.raises(sr.StageError, match="line 40, partition 0 lies outside"):
        pixels(with_lines(scan, [edited(lines[0], kspace_encode_step_1=40), *lines[1:]]))


def test_encodings_are_kept_apart():
    first, second = small_scan(), small_scan(matrix=24, acceleration=1)
    header = replace(first.header, encodings=first.header.encodings + second.header.encodings)
    lines = [edited(line, encoding_space_ref=1) for line in lines_of(second)] + lines_of(first)
    small, large = sr.reconstruct(sr.Scan(header, lines))
    assert (small.series, large.series) == (100, 0)
    assert np.array_equal(small.pixels, pixels(second)[0])
    assert np.array_equal(large.pixels, pixels(first)[0])


def test_arrays_take_a_separate_reference_and_noise():
    full = phantom_kspace()[:, 0]
    kspace = full * line_mask(48, 2, 0)[:, None]
    (image,) = sr.reconstruct(kspace, reference=1j * full[:, 16:32, 8:40], noise=0.01 * random_complex((8, 8000)))
    assert distance(0.01 * np.sqrt(2) * image.pixels, sr.combine(full)) < 0.05


def lattice_first(scan):
    """Each frame's calibration-only lines after its others, with no end flags."""
    lines = lines_of(without(scan, Flag.ANY_END | Flag.CALIBRATION_AND_IMAGING))
    return sorted(lines, key=lambda line: (counter(line, "repetition"), flagged(line, Flag.CALIBRATION_ONLY)))


def test_trailing_reference_lines_are_kept_in_every_repetition():
    scan = small_scan(repetitions=3)
    late = with_lines(scan, lattice_first(scan))
    assert [int(kspace.mask.sum()) for kspace in frames_of(late)] == [22] * 3
    assert departures(late) == [23, 45, None]


@pytest.mark.parametrize(
    ("reference", "lines_lost", "message"), [("separate", 8, "cannot be calibrated"), ("embedded", 2, "incomplete")]
)
def test_a_scan_cut_inside_its_reference_is_an_error(reference, lines_lost, message):
    scan = small_scan(reference=reference)
    with pytest.raises(sr.StageError, match=message):
        pixels(with_lines(scan, lattice_first(scan)[:-lines_lost]))


def test_a_lone_frame_is_cut_short_only_if_it_stopped_on_its_way():
    scan = without(small_scan(acceleration=1), Flag.ANY_END)
    with pytest.raises(sr.StageError, match="incomplete"):
        pixels(with_lines(scan, lines_of(scan)[:24]))
    assert "less resolution" in warnings_of(with_lines(scan, lines_of(scan)[8:]))[0]


def test_one_shot_of_a_fully_sampled_series_is_not_taken_for_an_accelerated_frame():
    scan = without(small_scan(acceleration=1, repetitions=2), Flag.ANY_END)
    lines = lines_of(scan)
    with pytest.raises(sr.StageError, match="repetition 1 is incomplete"):
        pixels(with_lines(scan, lines[:32] + lines[32::2]))
    assert "2 repetitions, but only 1" in warnings_of(with_lines(scan, lines[:32]))[0]


def test_a_few_central_lines_do_not_displace_a_reference():
    good, poor = (
        small_scan(contrasts=2, acceleration=3, reference_lines=20),
        small_scan(contrasts=2, acceleration=3, reference_lines=4),
    )
    lines = [
        line
        for scan, contrast in ((good, 0), (poor, 1))
        for line in lines_of(scan)
        if counter(line, "contrast") == contrast
    ]
    first, second = frames_of(with_lines(good, lines))
    assert second.reference is first.reference


def test_a_prescan_stays_out_of_the_image_even_if_the_header_calls_it_embedded():
    scan = small_scan(reference="separate")
    assert np.array_equal(pixels(with_encoding(scan, calibration_mode="embedded")), pixels(scan))


def test_a_prescan_may_lie_in_another_encoding():
    scan = small_scan(reference="separate")
    lines = [edited(line, encoding_space_ref=int(flagged(line, Flag.CALIBRATION))) for line in lines_of(scan)]
    assert np.array_equal(
        pixels(sr.Scan(replace(scan.header, encodings=2 * scan.header.encodings), lines)), pixels(scan)
    )


def test_a_reference_of_pure_noise_is_an_error():
    scan = small_scan(reference="separate")
    lines = [
        edited(line, random_complex(line.data.shape, n)) if n < 12 else line for n, line in enumerate(lines_of(scan))
    ]
    with pytest.raises(sr.StageError, match="only noise"):
        pixels(with_lines(scan, lines))


@pytest.mark.parametrize(
    ("reference", "flags", "expected"),
    [("separate", 0, [28, 56]), ("interleaved", 0, [33, 33, 49, None]), ("embedded", Flag.ANY_END, [23, None])],
)
def test_frames_do_not_wait_for_the_close_under_a_silent_header(reference, flags, expected):
    loops = {"repetitions": 4} if reference == "interleaved" else {"slices": 2}
    assert departures(silent(without(small_scan(reference=reference, **loops), flags))) == expected
