"""A quirky scan gives the clean scan's image."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import stream_recon as sr
from quirky import PIXEL_MM, Quirky, readout
from stream_recon import Flag
from support import (
    centred_fft,
    centred_ifft,
    counter,
    distance,
    edited,
    error,
    flagged,
    lines_of,
    outputs_of,
    phantom_kspace,
    pixels,
    plan_of,
    rss_image,
    warnings_of,
    with_encoding,
    with_lines,
)

PARTIAL = {"partial_fourier": 0.7}
QUIRKS = {
    "none": {},
    "odd sizes": {"rows": 41, "columns": 33},
    "other roles": {"other_roles": True},
    "reversed": {"backwards": "all"},
    "reversed and odd": {"backwards": "all", "columns": 33},
    "bipolar echoes": {"backwards": "odd echoes", "echoes": 3, "other_roles": True},
    "asymmetric echo": {"echo": 0.75, "readout_oversampling": 2},
    "reversed asymmetric echo": {"echo": 0.75, "backwards": "odd echoes", "echoes": 2, "discard": (3, 1)},
    "discarded samples": {"discard": (5, 2)},
    "partial Fourier": PARTIAL,
    "centre at the middle of the limits": {**PARTIAL, "centre": "middle"},
    "centre at the middle of the matrix": {**PARTIAL, "centre": "matrix"},
    "no limits": {**PARTIAL, "centre": "absent"},
    "phase oversampling": {"phase_oversampling": 1.3},
    "reduced resolution": {"resolution": 0.7, "phase_oversampling": 1.2},
    "resolution above 100%": {"resolution": 1.3},
    "partial Fourier above 100%": {"resolution": 1.2, "partial_fourier": 0.75},
    "one-based lines": {"first_counter": 1},
    "one-based partial Fourier": {**PARTIAL, "first_counter": 1},
    "lines counted from the matrix's edge": {**PARTIAL, "first_counter": 12},
    "unequal averages": {"central_averages": 3},
    "interleaved slices": {"slices": 4},
    "segments": {"segments": 4},
    "no end flags": {"end_flags": "none", "slices": 2},
    "early end flags": {"end_flags": "by line number", "segments": 3},
    "silent header": {"silent": True},
}


def assert_clean(quirky, **options):
    images, expected = pixels(quirky.scan(), "auto", **options), quirky.clean_images()
    assert images.shape == expected.shape
    assert error(images, expected) < (0.03 if quirky.reference else 1e-5)


def frames(scan, pipeline="[readout, buffer]"):
    return list(sr.Run(plan_of(pipeline), scan, wanted=(sr.KSpace,)))


@pytest.mark.parametrize("reference", ["", "embedded", "separate"])
@pytest.mark.parametrize("quirk", QUIRKS)
def test_each_quirk_gives_the_clean_image(quirk, reference):
    assert_clean(Quirky(reference=reference, **QUIRKS[quirk]))


@settings(max_examples=30)
@given(
    st.builds(
        Quirky,
        rows=st.integers(40, 45),
        columns=st.sampled_from([32, 33]),
        readout_oversampling=st.integers(1, 2),
        phase_oversampling=st.sampled_from([1, 1.25]),
        resolution=st.sampled_from([1, 0.8, 1.2]),
        partial_fourier=st.sampled_from([1, 0.875, 0.75]),
        echo=st.sampled_from([1, 0.75]),
        reference=st.sampled_from(["", "embedded", "separate"]),
        centre=st.sampled_from(["right", "middle", "absent"]),
        siemens=st.booleans(),
        backwards=st.sampled_from(["", "all", "odd echoes"]),
        discard=st.sampled_from([(0, 0), (4, 1)]),
        echoes=st.integers(1, 2),
        slices=st.integers(1, 2),
        central_averages=st.integers(1, 2),
        segments=st.integers(1, 3),
        other_roles=st.booleans(),
        end_flags=st.sampled_from(["true", "none", "by line number"]),
        silent=st.booleans(),
    )
)
def test_quirks_combine(quirky):
    # Above 100% the header's centre decides which lines are cropped, and its limits size the grid.
    assume(quirky.centre == "right" or quirky.resolution <= 1)
    assert_clean(quirky)


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        *itertools.product([name for name in QUIRKS if re.search("centre|limits|edge", name)], ["", "embedded"]),
        ("one-based lines", ""),
        ("one-based partial Fourier", ""),
    ],
)
def test_the_echo_lands_on_the_centre_and_the_user_is_told(name, reference):
    quirky = Quirky(reference=reference, **QUIRKS[name])
    (frame,) = frames(quirky.scan())
    assert distance(frame.data[:, 0, frame.mask[0]], quirky.kspace()[:, frame.mask[0]]) < 1e-5
    assert any("header" in warning for warning in warnings_of(quirky.scan()))


def test_siemens_counters_settle_a_centre_that_the_peak_cannot():
    quirky = Quirky(partial_fourier=0.9, centre="middle", siemens=True)
    (frame,) = frames(quirky.scan())
    assert distance(frame.data[:, 0, 4:], quirky.kspace()[:, 4:]) < 1e-5
    assert "centre of k-space is line 16, not 18" in " ".join(warnings_of(quirky.scan()))


def test_siemens_counters_that_the_signal_contradicts_are_ignored():
    scan = Quirky(**PARTIAL, siemens=True).scan()
    misleading = with_lines(scan, (edited(line, user=[0, 0, 0, 0, 0, 14, 0, 0]) for line in lines_of(scan)))
    assert np.array_equal(frames(misleading)[0].data, frames(scan)[0].data)


def volume(kspace, rows, encoded_z, recon_z, limits):
    _, nz, ny, nx = kspace.shape
    lines = [readout(kspace[:, z, y], kspace_encode_step_1=y, kspace_encode_step_2=label) for z, label, y in rows]
    encoded, recon = sr.Space((encoded_z, ny, nx), (nz, ny, nx)), sr.Space((recon_z, ny, nx), (recon_z, ny, nx))
    return sr.Scan(sr.ScanHeader((sr.Encoding(encoded, recon, limits),)), lines)


def test_slice_oversampling_elliptical_corners_and_a_wrong_partition_centre():
    kspace = phantom_kspace(matrix=24, partitions=24, coils=4)
    z, y = np.mgrid[-12:12, -12:12]
    mask = (z >= -4) & (z**2 + y**2 <= 150)
    rows = [(z, z - 8, y) for z, y in np.argwhere(mask)]
    scan = volume(kspace, rows, 24, 16, {"kz": sr.Limit(0, 15, 12), "ky": sr.Limit(0, 23, 12)})
    assert distance(pixels(scan, "fft"), rss_image(kspace * mask[..., None])[4:20]) < 1e-5
    assert distance(frames(scan)[0].data, kspace * mask[..., None]) < 1e-5


@pytest.mark.parametrize("limits", [{}, {"kz": sr.Limit()}, {"kz": sr.Limit(0, 1, 1)}])
def test_pulseq_headers_claim_two_partitions(limits):
    kspace = phantom_kspace(matrix=24)
    scan = volume(kspace, [(0, 0, y) for y in range(24)], 2, 1, limits)
    assert distance(pixels(scan, "fft"), rss_image(kspace)) < 1e-5


def test_lines_without_counters_are_numbered_on_request():
    quirky = Quirky(slices=2, repetitions=2, end_flags="none")
    ordered = sorted(lines_of(quirky.scan()), key=lambda line: (counter(line, "repetition"), counter(line, "slice")))
    scan = with_lines(quirky.scan(), (edited(line, kspace_encode_step_1=0, slice=0, repetition=0) for line in ordered))
    with pytest.raises(sr.StageError, match=r"buffer\.number_lines"):
        pixels(scan)
    assert distance(pixels(scan, settings={"buffer.number_lines": True}), quirky.clean_images()) < 1e-5


def test_loop_counters_beyond_their_limits_give_images_and_a_warning():
    quirky = Quirky(slices=2)
    scan = with_lines(quirky.scan(), (edited(n, slice=counter(n, "slice") + 1) for n in lines_of(quirky.scan())))
    assert distance(pixels(scan), quirky.clean_images()) < 1e-5
    assert "the slice counter runs from 1 to 2, but the header says 0 to 1" in warnings_of(scan)


def test_readouts_are_counted_by_role():
    scan = Quirky(reference="embedded").scan()
    extra = [Flag.NAVIGATOR | Flag.RT_FEEDBACK, Flag.PHASE_CORRECTION | Flag.CALIBRATION_ONLY, Flag.NAVIGATOR]
    texts = outputs_of(with_lines(scan, [*scan.messages, *(readout(np.ones((2, 4)), f) for f in extra)]), kind=sr.Text)
    (counts,) = (text.text for text in texts if "by role" in text.text)
    assert counts == (
        "readouts by role: 13 imaging, 7 calibration and imaging, 6 calibration only, 1 feedback, "
        "1 phase correction, 1 navigator; left out the 3 that are not k-space"
    )


def test_bruker_echoes_are_flipped_and_offsets_applied_on_request():
    quirky = Quirky(echoes=2, backwards="odd echoes", echo=0.75)
    lines = [
        edited(
            line,
            line.data * np.exp(-2j * np.pi * (counter(line, "ky") - 20) * 5 / 40),
            clear=Flag.REVERSED,
            position=(7, 5 * PIXEL_MM, 3),
            phase_dir=(0, 1, 0),
        )
        for line in lines_of(quirky.scan())
    ]
    scan, clean = with_lines(quirky.scan(), lines), quirky.clean_images()
    assert distance(pixels(scan)[0], np.roll(clean[0], 5, axis=0)) < 1e-5
    assert distance(pixels(scan, settings={"readout.flip": "odd-echoes", "readout.offset_ramp": 1}), clean) < 1e-5


def test_a_reversed_line_may_state_the_centre_that_it_has_after_the_flip():
    quirky = Quirky(backwards="all", echo=0.75)
    scan = with_lines(quirky.scan(), (edited(line, center_sample=8) for line in lines_of(quirky.scan())))
    assert distance(pixels(scan, settings={"readout.reversed_centre": "after-flip"}), quirky.clean_images()) < 1e-5


def test_calibration_only_lines_can_stay_out_of_the_image():
    quirky = Quirky(reference="embedded")
    (frame,) = frames(quirky.scan(), "[readout, buffer: {reference_in_image: false}]")
    assert frame.mask[0].tolist() == [True, False] * 20
    assert not frame.data[:, 0, 1::2].any()
    assert frame.reference.data.shape[2] == 13
    assert_clean(quirky, settings={"buffer.reference_in_image": False})


@pytest.mark.parametrize("mode", ["", "embedded", "external", "interleaved"])
@pytest.mark.parametrize(("lines", "samples"), [(16, 64), (20, 32), (40, 64), (56, 112)])
def test_a_supplied_reference_of_any_size_calibrates_and_stays_out_of_the_image(mode, lines, samples):
    quirky = Quirky(reference="separate", readout_oversampling=2)
    block = replace(quirky, rows=56, columns=56).kspace()[:, 28 - lines // 2 :, 56 - samples // 2 :]
    supplied = [
        readout(0.7 * block[:, y, :samples], Flag.CALIBRATION_ONLY, kspace_encode_step_1=y) for y in range(lines)
    ]
    imaging = [line for line in lines_of(quirky.scan()) if not flagged(line, Flag.CALIBRATION)]
    scan = with_encoding(with_lines(quirky.scan(), supplied + imaging), calibration_mode=mode)
    assert distance(pixels(scan), quirky.clean_images()) < 0.03
    (frame,) = frames(scan)
    assert (frame.mask.sum(), frame.reference.centre[1]) == (20, lines // 2)


@pytest.mark.parametrize("own", ["embedded", "separate"])
def test_a_supplied_reference_is_not_mixed_with_the_scans_own(own):
    quirky = Quirky(reference=own)
    supplied = [readout(-quirky.kspace()[:, y], Flag.CALIBRATION_ONLY, kspace_encode_step_1=y) for y in range(10, 30)]
    scan = with_lines(quirky.scan(), supplied + lines_of(quirky.scan()))
    assert distance(pixels(scan), quirky.clean_images()) < 0.03


def test_a_missing_external_reference_is_named():
    scan = with_encoding(Quirky(reference="interleaved").scan(), calibration_mode="external")
    with pytest.raises(sr.StageError, match="--reference"):
        pixels(scan)


@pytest.mark.parametrize(
    "cut", [{"partial_fourier": 0.65}, {"echo": 0.65, "readout_oversampling": 2}, {"rows": 41, **PARTIAL}]
)
@pytest.mark.parametrize("method", ["homodyne", "pocs"])
@pytest.mark.parametrize("reference", ["", "embedded"])
def test_homodyne_and_pocs_restore_an_object_with_a_smooth_phase(cut, method, reference):
    quirky = Quirky(reference=reference, **cut)
    whole = replace(quirky, partial_fourier=1, echo=1).clean_images()
    (image,) = sr.reconstruct(quirky.scan(), settings={"partial-fourier.fill": method})
    assert image.meta["PartialFourier"] == method
    assert distance(image.pixels, whole) < 0.5 * distance(quirky.clean_images(), whole)


def test_pocs_completes_the_partitions_of_a_volume():
    kspace = phantom_kspace(matrix=24, partitions=32, coils=4)
    mask = np.broadcast_to(np.arange(32)[:, None] < 22, (32, 24))
    zero_filled, completed = (
        distance(pixels(kspace, "fft", mask=mask, settings={"partial-fourier.fill": method}), rss_image(kspace))
        for method in ("zero-fill", "pocs")
    )
    assert completed < 0.5 * zero_filled


def test_pocs_keeps_the_measured_samples_and_leaves_whole_frames_alone():
    pipeline = "[readout, buffer, partial-fourier: {fill: pocs}]"
    quirky = Quirky(**PARTIAL)
    assert distance(frames(quirky.scan(), pipeline)[0].data[:, 0, 18:], quirky.kspace()[:, 18:]) < 1e-5
    assert np.array_equal(frames(Quirky().scan(), pipeline)[0].data, frames(Quirky().scan())[0].data)


def test_pocs_falls_back_to_zero_filling_without_a_symmetric_centre():
    quirky = Quirky(echo=0.55)
    assert_clean(quirky, settings={"partial-fourier.fill": "pocs"})
    assert "zero-filling" in " ".join(warnings_of(quirky.scan(), settings={"partial-fourier.fill": "pocs"}))


@pytest.mark.parametrize("brain", ["brain_8ch_espirit", "brain_16ch_pulseq"])
def test_the_default_partial_fourier_method_is_the_best_on_real_brains(shared, brain):
    full = np.load(shared(f"data/{brain}.npz"))["kspace"]
    mask = np.arange(full.shape[1]) >= full.shape[1] // 4
    default, *others = (
        error(pixels(full, "fft", mask=mask, settings=chosen), rss_image(full))
        for chosen in ({}, {"partial-fourier.fill": "homodyne"}, {"partial-fourier.fill": "pocs"})
    )
    assert default < min(others)


def alternating(scan, delay=0.0, phase=0.0):
    def backwards(line):
        x = np.arange(line.data.shape[-1]) / line.data.shape[-1] - 0.5
        late = centred_fft(centred_ifft(line.data, (-1,)) * np.exp(1j * (2 * np.pi * delay * x + phase)), (-1,))
        return edited(line, late[..., ::-1], add=Flag.REVERSED)

    return with_lines(scan, (backwards(line) if n % 2 else line for n, line in enumerate(lines_of(scan))))


@pytest.mark.parametrize("reference", ["", "embedded", "separate"])
def test_alternating_lines_pass_only_if_they_fit_together(reference):
    scan = Quirky(reference=reference).scan()
    assert distance(pixels(alternating(scan)), pixels(scan)) < 1e-4
    assert "alternate in direction" in " ".join(warnings_of(alternating(scan)))
    for mismatch in ({"delay": 0.5}, {"phase": 0.4}):
        with pytest.raises(sr.StageError, match="an EPI scan"):
            pixels(alternating(scan, **mismatch))
    assert len(pixels(alternating(scan, delay=0.5), settings={"buffer.allow_ghosts": True})) == 1


def with_header(scan, **changes):
    return replace(scan, header=replace(scan.header, **changes))


def along(scan, path):
    """With the trajectory `path(t, line)`, for t from -1 to 1."""
    t = np.linspace(-1, 1, 32)
    paths = (np.stack(np.broadcast_arrays(*path(t, n)), axis=-1)[None].astype("f4") for n in range(40))
    return with_lines(scan, (replace(line, trajectory=k) for line, k in zip(lines_of(scan), paths, strict=True)))


SEQUENCE = "sequenceParameters/sequence_type"


@pytest.mark.parametrize(
    ("bend", "name"),
    [
        (lambda scan: with_encoding(scan, trajectory="epi"), "EPI"),
        (lambda scan: with_header(scan, fields={SEQUENCE: "EPI"}), "EPI"),
        (
            lambda scan: with_lines(
                scan, [readout(np.ones((6, 32)), Flag.PHASE_CORRECTION), *alternating(scan).messages]
            ),
            "EPI",
        ),
        (lambda scan: with_header(scan, user_parameters={"MultiBandFactor": "3"}), "simultaneous multi-slice"),
        (lambda scan: with_encoding(scan, trajectory="propellor"), "non-Cartesian.*propellor"),
        (lambda scan: along(scan, lambda t, n: (t * np.cos(n), t * np.sin(n))), "non-Cartesian"),
        (lambda scan: along(scan, lambda t, n: (np.sin(1.4 * t), n)), "ramp sampling"),
        (lambda scan: with_header(scan, fields={SEQUENCE: "ChemicalShiftImaging"}), "spectroscopy"),
        (
            lambda scan: with_lines(scan, [readout(np.ones((6, 1024)), sample_time_us=500, center_sample=0)]),
            "spectroscopy",
        ),
    ],
)
def test_other_kinds_of_scan_are_refused_by_name(bend, name):
    with pytest.raises(sr.StageError, match=name):
        pixels(bend(Quirky().scan()))


def test_cartesian_scans_that_resemble_those_are_accepted():
    fields = {"measurementInformation/protocolName": "epi localiser", SEQUENCE: "epilepsy_gre"}
    scan = with_header(Quirky().scan(), fields=fields, user_parameters={"MultiBandFactor": "1"})
    assert distance(pixels(along(scan, lambda t, n: (t, n))), Quirky().clean_images()) < 1e-5


def test_a_projection_with_an_early_echo_is_not_spectroscopy():
    space = sr.Space((1, 1, 64), (5, 5, 64))
    line = readout(np.eye(1, 36, 4, dtype=np.complex64), center_sample=4)
    (image,) = sr.reconstruct(sr.Scan(sr.ScanHeader((sr.Encoding(space, space),)), [line]))
    assert (
        image.data.shape == (1, 1, 1, 64) and np.allclose(image.data, image.data.max(), rtol=1e-4) and image.data.any()
    )
