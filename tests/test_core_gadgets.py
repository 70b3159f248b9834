"""Gadgetron's core gadgets, against its recorded traffic and on scans of our own."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from recorded import CAPTURES, assert_matches_reference, assert_replays, assert_same_headers, captured, replayed
from stream_recon.formats.wire import CLOSE, NAME_BYTES
from stream_recon_gadgets import core
from support import (
    counter,
    distance,
    edited,
    exchanged,
    joined,
    lines_of,
    pixels,
    plan_of,
    random_complex,
    rss_image,
    warnings_of,
    with_encoding,
    with_lines,
)

TRIGGER = "AcquisitionAccumulateTriggerGadget"
BUCKETS = f"NoiseAdjustGadget, RemoveROOversamplingGadget, {TRIGGER}: {{trigger_dimension: repetition}}"
BUFFERS = f"{BUCKETS}, BucketToBufferGadget: {{split_slices: true}}"


def run(scan, stages, kind):
    return list(sr.Run(plan_of(f"[{stages}]"), scan, wanted=(kind,)))


def image_of(values, kind="magnitude"):
    return sr.Image(values.reshape(1, 1, 1, -1)).with_header(image_type=sr.IMAGE_TYPES[kind], image_series_index=7)


def quiet_scan(**settings):
    return sr.simulate(**{"matrix": 16, "coils": 3, "noise": 0, "noise_samples": 0, **settings}).scan()


def recorded_input(shared, name):
    return sr.open_scan(shared(f"{CAPTURES}/in_{name}.h5"))


def sent_to_node(shared, name, kind):
    return [message for message in captured(shared, name, "gt2node") if isinstance(message, kind)]


@pytest.mark.parametrize(
    "name", ["01_default_by_name", "02_config_by_text", "05_nhlbi_precision12", "06_nhlbi_tolerance"]
)
def test_captured_clients_get_the_recorded_images(server, shared, name):
    assert_replays(server, shared, name, tolerance=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "embedded_r2.default",
        "embedded_r2.default_optimized",
        "embedded_r2.default_short",
        "tiny.default",
        "tiny.default_optimized",
    ],
)
def test_chains_give_the_reference_outputs(shared, name):
    assert_matches_reference(shared, name, tolerance=1e-5)


def test_the_ping_and_the_noise_scan_are_answered_by_a_close(server, shared):
    assert exchanged(server.port, b"\1\0" + b"isalive.xml".ljust(NAME_BYTES, b"\0") + b"\4\0") == b"\4\0"
    assert replayed(server, shared, "11_dep_noise_scan") == [CLOSE]
    assert replayed(server, shared, "12_dep_query")[0].meta["status"] == "success"


@pytest.mark.parametrize(
    ("name", "scan"), [("21_ext_bucket", "embedded_r2"), ("22_ext_bucket_waveforms", "tiny_r2_waveforms")]
)
def test_buckets_are_the_recorded_ones(shared, name, scan):
    source = replace(recorded_input(shared, scan), messages=captured(shared, name, "c2s")[2:-1])
    (bucket,), (expected,) = run(source, BUCKETS, sr.Bucket), sent_to_node(shared, name, sr.Bucket)
    for part in ("data", "reference"):
        ours, theirs = joined(getattr(bucket, part)), joined(getattr(expected, part))
        assert ours.headers.tobytes() == theirs.headers.tobytes()
        assert distance(ours.data, theirs.data) < 1e-5
    assert [wave.data.tolist() for wave in bucket.waveforms] == [wave.data.tolist() for wave in expected.waveforms]


def test_buffers_are_the_recorded_ones(shared):
    (message,) = run(recorded_input(shared, "tiny_r2_waveforms"), BUFFERS, sr.ReconData)
    ((bit,), (expected,)) = message.bits, sent_to_node(shared, "23_ext_recondata", sr.ReconData)[0].bits
    for ours, theirs in ((bit.data, expected.data), (bit.reference, expected.reference)):
        assert ours.data.shape == theirs.data.shape and distance(ours.data, theirs.data) < 1e-5
        assert ours.headers.tobytes() == theirs.headers.tobytes()
        assert ours.sampling.tobytes()[:-2] == theirs.sampling.tobytes()[:-2]


def test_image_arrays_are_the_recorded_ones(shared):
    arrays = run(recorded_input(shared, "tiny"), f"{BUFFERS.partition(', ')[2]}, SimpleReconGadget", sr.ImageArray)
    for ours, theirs in zip(arrays, sent_to_node(shared, "27_ext_legacy_gadget", sr.ImageArray), strict=True):
        assert ours.data.shape == theirs.data.shape and distance(ours.data, theirs.data) < 1e-5
        assert_same_headers(ours.headers, theirs.headers)


def test_a_separate_reference_and_an_asymmetric_echo_have_the_recorded_limits(shared):
    stages = f"AsymmetricEchoAdjustROGadget, {BUFFERS}"
    ((bit,),) = [message.bits for message in run(recorded_input(shared, "separate_r3_pf_ae"), stages, sr.ReconData)]
    meta = captured(shared, "10_grappa_complex_pf_ae", "s2c")[0].meta
    expected = [tuple(map(int, meta[f"sampling_limits_{axis}"])) for axis in ("RO", "E1", "E2")]
    assert bit.data.sampling["limits"].tolist() == expected
    assert bit.reference.data.shape[-2:] == (24, 64) and bit.reference.data.any(axis=(3, 6)).all()


@given(st.integers(9, 20), st.integers(9, 20), st.integers(1, 3), st.integers(1, 3))
def test_default_is_the_root_sum_of_squares_at_any_size(columns, rows, partitions, oversampling):
    kspace = random_complex((2, partitions, rows, columns))
    scan = sr.simulate(kspace, oversampling=oversampling, noise_samples=0).scan()
    assert distance(pixels(scan, "default.xml"), rss_image(kspace)) < 1e-5


@pytest.mark.parametrize("chain", ["default.xml", "default_optimized.xml"])
def test_every_frame_gets_its_image_whatever_the_batches(chain):
    settings = {"slices": 3, "contrasts": 2, "repetitions": 2, "lines": 120}
    images = sr.reconstruct(quiet_scan(**settings), chain)
    order = [(image.counters.repetition, image.counters.slice, image.counters.contrast) for image in images]
    assert order == list(np.ndindex(2, 3, 2))
    assert [image.header["image_index"] for image in images] == list(range(1, 13))
    scan, expected = quiet_scan(**settings), pixels(quiet_scan(**settings), "fft")
    lines = lines_of(scan)
    for batches in (lines, [joined(lines)]):
        assert np.array_equal(pixels(with_lines(scan, batches), chain), pixels(quiet_scan(**settings), chain))
    assert distance(pixels(quiet_scan(**settings), chain), expected) < 1e-5


@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 16))
def test_the_trigger_counts_lines_across_batches(first, later, batch):
    lines = lines_of(scan := quiet_scan())
    batches = [joined(lines[start : start + batch]) for start in range(0, 16, batch)]
    properties = f"n_acquisitions_before_trigger: {first}, n_acquisitions_before_ongoing_trigger: {later}"
    buckets = run(
        with_lines(scan, batches), f"{TRIGGER}: {{trigger_dimension: N_Acquisitions, {properties}}}", sr.Bucket
    )
    assert np.cumsum([len(joined(bucket.data)) for bucket in buckets]).tolist() == [*range(first, 16, later), 16]


def test_axes_start_at_the_lowest_counter():
    lines = lines_of(scan := quiet_scan(slices=2, contrasts=3, sets=2))
    moved = [edited(line, slice=counter(line, "slice") + 4, set=counter(line, "set") + 1) for line in lines]
    stages = f"{TRIGGER}, BucketToBufferGadget: {{N_dimension: contrast, S_dimension: set}}"
    (message,) = run(with_lines(scan, moved), stages, sr.ReconData)
    counters = message.bits[0].data.headers["idx"][..., 0, 8]
    assert counters[["slice", "set", "contrast"]].ravel().tolist() == [
        (z + 4, s + 1, n) for z, s, n in np.ndindex(2, 2, 3)
    ]


def test_partial_fourier_without_parallel_imaging_loses_no_line():
    kspace = random_complex((2, 1, 16, 16))
    lines = lines_of(scan := sr.simulate(kspace, noise_samples=0).scan())
    late = [edited(line, kspace_encode_step_1=counter(line, "ky") - 4) for line in lines[4:]]
    scan = with_encoding(with_lines(scan, late), limits={"ky": sr.Limit(0, 11, 4)}, calibration_mode="")
    kspace[:, :, :4] = 0
    assert distance(pixels(replace(scan, header=replace(scan.header, xml="")), "default.xml"), rss_image(kspace)) < 1e-5


def test_navigators_do_not_overwrite_kspace_and_a_missing_centre_keeps_the_geometry():
    lines = lines_of(scan := quiet_scan())
    navigator = edited(lines[8], 100 * lines[8].data, add=sr.Flag.NAVIGATOR)
    expected = pixels(with_lines(scan, lines), "default.xml")
    assert np.array_equal(pixels(with_lines(scan, [*lines, navigator]), "default.xml"), expected)
    (image,) = sr.reconstruct(with_lines(scan, lines[1::2]), "default.xml")
    assert image.header["read_dir"].tolist() == lines[0].headers["read_dir"][0].tolist() != [0, 0, 0]


@pytest.mark.parametrize(
    ("bend", "cause"),
    [
        (lambda line: edited(line, kspace_encode_step_1=99), "outside the header's limits"),
        (lambda line: edited(line, line.data[:, :2]), "2 and of 3 coils"),
        (lambda line: edited(line, center_sample=6), "AsymmetricEchoAdjustROGadget"),
        (lambda line: edited(line, discard_pre=40), "discards all"),
        (lambda line: edited(line, encoding_space_ref=1), "encoding 1"),
        (lambda line: edited(line, slice=60000), "span a buffer"),
    ],
)
def test_a_bad_line_is_named(bend, cause):
    lines = lines_of(scan := quiet_scan())
    with pytest.raises(sr.StageError, match=cause):
        run(with_lines(scan, [*lines[:-1], bend(lines[-1])]), f"{BUCKETS}, BucketToBufferGadget", sr.ReconData)


def test_lines_beyond_the_matrix_and_other_trajectories_give_warnings():
    lines = lines_of(scan := quiet_scan())
    longer = with_lines(scan, [*lines, edited(lines[0], kspace_encode_step_1=16)])
    longer = with_encoding(longer, limits={"ky": sr.Limit(0, 16, 8)}, calibration_mode="embedded")
    assert "outside the encoded matrix" in warnings_of(longer, "default.xml")[0]
    with pytest.raises(sr.StageError, match=r"non-Cartesian.*'radial'"):
        sr.reconstruct(with_encoding(quiet_scan(), trajectory="radial"), "default.xml")


@pytest.mark.parametrize(("kept", "centre", "fill"), [(slice(8, 32), 8, (8, 0)), (slice(0, 24), 16, (0, 8))])
def test_an_asymmetric_echo_is_filled_on_its_short_side(kept, centre, fill):
    line = lines_of(scan := quiet_scan())[8]
    short = edited(line, line.data[..., kept], center_sample=centre, number_of_samples=24)
    (filled,) = run(with_lines(scan, [short]), "AsymmetricEchoAdjustROGadget", sr.Readouts)
    assert np.array_equal(filled.data, np.pad(short.data, ((0, 0), (0, 0), fill)))
    assert filled.headers[["discard_pre", "discard_post", "center_sample"]].tolist() == [(*fill, 16)]


def test_principal_coils_are_uncorrelated_and_sorted_and_a_named_coil_comes_first():
    scan = quiet_scan(coils=4, lines=12)
    lines = [edited(line, clear=sr.Flag.LAST_IN_SLICE) for line in lines_of(scan)]
    scan = sr.Scan(replace(scan.header, coil_names=("a", "b", "c", "d")), lines)
    data = joined(run(scan, "PCACoilGadget: {uncombined_channels_by_name: 'c, x'}", sr.Readouts)).data
    assert np.array_equal(data[:, 0], joined(lines).data[:, 2])
    covariance = np.cov(data[:, 1:].swapaxes(0, 1).reshape(3, -1))
    assert distance(covariance, np.diag(np.sort(covariance.diagonal().real)[::-1])) < 1e-5


@pytest.mark.parametrize(("properties", "kept"), [("coils_out: 2", [0, 1]), ("coil_mask: '0 1 0 1'", [1, 3])])
def test_coil_reduction_keeps_the_asked_channels(properties, kept):
    reduced = joined(run(quiet_scan(coils=5), f"CoilReductionGadget: {{{properties}}}", sr.Readouts))
    assert np.array_equal(reduced.data, joined(lines_of(quiet_scan(coils=5))).data[:, kept])
    assert set(reduced.headers["active_channels"]) == {2}


def test_replicas_have_independent_unit_noise():
    messages = run(quiet_scan(matrix=32), f"{BUFFERS}, PseudoReplicatorGadget: {{repetitions: 2}}", sr.ReconData)
    original, *copies = (message.bits[0].data.data.ravel().view(np.float32) for message in messages)
    assert np.allclose(np.cov(copies - original), np.eye(2), atol=0.06)


def test_extract_sends_each_part_in_its_series():
    images = list(core.Extract(extract_mask=14, real_imag_offset=10).process(image_of(np.complex64([-2j]))))
    assert [(image.kind, image.series) for image in images] == [
        ("magnitude", 7),
        ("phase", 3007),
        ("real", 1007),
        ("imaginary", 2007),
    ]
    assert np.allclose([image.pixels for image in images], [2, np.pi / 2, 10, 8])


@pytest.mark.parametrize(
    ("kind", "value"), [("complex", 5), ("phase", np.arctan2(4, 3)), ("real", 3), ("imaginary", 4)]
)
def test_complex_to_float_follows_the_image_type(kind, value):
    (image,) = core.ComplexToFloat().process(image_of(np.complex64([3 + 4j]), kind))
    assert image.data.dtype == np.float32 and image.pixels == pytest.approx(value)


@pytest.mark.parametrize(
    ("gadget", "kind", "values", "expected"),
    [
        (core.FloatToUShort, "magnitude", [-3, 0.5, 2.5, 1e9], np.uint16([3, 1, 3, 4095])),
        (core.FloatToUInt, "phase", [-np.pi, 0, np.pi], np.uint32([0, 2048, 4095])),
        (core.FloatToInt, "imaginary", [-3000, 1], np.int32([0, 2049])),
        (core.FloatToShort, "real", [-2.5, -1e9, 0.49], np.int16([-3, -32768, 0])),
    ],
)
def test_integers_are_offset_clamped_and_rounded(gadget, kind, values, expected):
    (image,) = gadget().process(image_of(np.float32(values), kind))
    np.testing.assert_array_equal(image.pixels, expected, strict=True)


def test_meta_follows_the_conversions():
    real = replace(image_of(np.float32([1]), "real"), meta={"GADGETRON_WindowCenter": "100"})
    assert next(core.FloatToUShort().process(real)).meta == {"GADGETRON_WindowCenter": "2148"}
    turned = replace(image_of(np.complex64([1])), meta={"ImageRowDir": ["1", "2", "3"]}).with_header(
        phase_dir=(0, 0.6, 1)
    )
    meta = next(core.AugmentImageMetadata().process(turned)).meta
    assert meta == {"ImageRowDir": ["1", "2", "3"], "ImageColumnDir": ["0", "0.6", "1"]}


def test_an_empty_image_is_not_scaled_and_a_broken_one_is_refused():
    assert not next(core.AutoScale().process(image_of(np.float32([0, 0])))).data.any()
    for gadget in (core.AutoScale(), core.FloatToUShort()):
        with pytest.raises(sr.DataError, match="NaN"):
            list(gadget.process(image_of(np.float32([1, np.nan]))))


@pytest.mark.parametrize("setting", ["ExtractGadget.extract_magnitude", "FloatToUShortGadget.max_intensity"])
def test_senseless_properties_are_refused_before_data_flows(setting):
    with pytest.raises(sr.PipelineError, match=r"extract nothing|must rise"):
        sr.plan_pipeline("default_short.xml", {setting: False if "Extract" in setting else 70000})
