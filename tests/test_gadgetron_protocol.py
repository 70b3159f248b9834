"""Queries, compression, compound messages and FIRE's dialect, against recorded traffic."""

import json
import struct

import numpy as np
import pytest
import zfpy
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.formats import wire
from stream_recon.formats.compression import decompress
from stream_recon.formats.wire import CLOSE, Control, Id
from support import decoded, distance, exchanged, joined, lines_of, pixels, random_complex

SCAN = sr.simulate(matrix=32, acceleration=2, reference_lines=12).scan()
HEADER = Control(Id.HEADER, SCAN.header.xml.encode() + b"\0")


@pytest.fixture
def capture(shared):
    return lambda name: shared(f"gadgetron/captures/{name}.bin").read_bytes()


def conversation(server, *messages):
    return decoded(exchanged(server.port, b"".join(map(wire.encode, [*messages, CLOSE]))))[:-1]


def of_kind(messages, kind):
    return [message for message in messages if isinstance(message, kind)]


def test_every_uncompressed_capture_round_trips_byte_for_byte(shared):
    kinds = set()
    for path in shared("gadgetron/captures").glob("*.bin"):
        if "nhlbi" not in path.name:
            messages = decoded(path.read_bytes())
            assert b"".join(map(wire.encode, messages)) == path.read_bytes(), path.name
            kinds.update(map(type, messages))
    assert {sr.Bucket, sr.ReconData, sr.ImageArray, sr.DependencyReply} < kinds


@settings(max_examples=150)
@given(
    name=st.sampled_from(["22_ext_bucket_waveforms", "23_ext_recondata", "25_ext_imagearray_waveforms"]), data=st.data()
)
def test_damaged_compound_messages_raise_only_our_errors(shared, name, data):
    message = decoded(shared(f"gadgetron/captures/{name}.gt2node.bin").read_bytes())[2]
    content = bytearray(wire.encode(message) + wire.encode(CLOSE))
    content[data.draw(st.integers(2, 160))] = data.draw(st.integers(0, 255))
    try:
        assert decoded(bytes(content))[-1] is CLOSE
    except sr.StreamReconError as error:
        assert str(error)


@pytest.mark.parametrize("name", ["03_info_query", "04_info_query_unknown"])
def test_queries_get_gadgetrons_answers(server, capture, name):
    assert exchanged(server.port, capture(f"{name}.c2s")) == capture(f"{name}.s2c")


def test_a_query_is_answered_in_the_middle_of_a_scan(server):
    lines = lines_of(SCAN)
    query = Control(Id.QUERY, b"gadgetron::info", 7)
    response, image = conversation(
        server, Control(Id.PIPELINE_NAME, b"grappa"), HEADER, *lines[:20], query, *lines[20:]
    )
    assert (response.id, response.correlation) == (Id.RESPONSE, 7)
    assert "-- Python Support" in response.text
    assert np.array_equal(image.pixels, pixels(SCAN)[0])


def test_recorded_nhlbi_compression_is_within_its_precision(capture):
    plain, packed = (
        joined(of_kind(decoded(capture(f"{name}.c2s")), sr.Readouts))
        for name in ("01_default_by_name", "05_nhlbi_precision12")
    )
    assert np.array_equal(packed.headers, plain.headers)
    values = plain.data.view(np.float32)
    assert (
        np.abs(packed.data.view(np.float32) - values) <= np.abs(values).max(axis=(1, 2), keepdims=True) / 4090
    ).all()


@given(st.integers(1, 31), st.data())
def test_nhlbi_values_of_any_width(width, data):
    values = data.draw(st.lists(st.integers(-(1 << width - 1), (1 << width - 1) - 1), min_size=10, max_size=10))
    bits = sum(value % (1 << width) << width * index for index, value in enumerate(values))
    payload = struct.pack("<QfB", 10, 4.0, width) + bits.to_bytes(-(-10 * width // 8), "little")
    assert np.array_equal(
        decompress(payload, sr.Flag.NHLBI_COMPRESSED, 1, 5).view(np.float32)[0], np.float32(values) / 4
    )
    with pytest.raises(sr.ProtocolError, match="damaged"):
        decompress(payload[:-1], sr.Flag.NHLBI_COMPRESSED, 1, 5)


def test_zfp_lines_decode_and_the_wrong_size_is_refused():
    line = random_complex((6, 50))
    payload = zfpy.compress_numpy(line.view(np.float32), tolerance=1e-3)
    assert np.abs(decompress(payload, sr.Flag.ZFP_COMPRESSED, 6, 50) - line).max() < 2e-3
    with pytest.raises(sr.ProtocolError, match="does not match"):
        decompress(payload, sr.Flag.ZFP_COMPRESSED, 6, 40)


def json_settings(**parameters):
    return Control(Id.TEXT, json.dumps({"version": "1.1.0", "parameters": parameters}).encode() + b"\0")


@pytest.mark.parametrize(
    ("request_", "parameters"),
    [
        (Control(Id.PIPELINE_NAME, b"grappa"), {"finish.scale": "2", "buffer.recalibrate": "False"}),
        (Control(Id.PIPELINE_TEXT, b"grappa\0"), {"scale": 2}),
        (Control(Id.PIPELINE_NAME, b"openrecon"), {"config": "grappa", "customconfig": "", "scale": "2"}),
        (Control(Id.PIPELINE_NAME, b"fft"), {"config": "fft", "customconfig": "grappa", "scale": 2.0}),
    ],
)
def test_fire_settings_choose_the_pipeline_and_override_parameters(server, request_, parameters):
    (image,) = conversation(server, request_, HEADER, json_settings(**parameters), *lines_of(SCAN))
    assert distance(image.pixels, 2 * pixels(SCAN)) < 1e-6


@pytest.mark.parametrize(
    ("text", "reply"),
    [
        (json_settings(sendoriginal="True"), "WARNING  the setting 'sendoriginal' was not used"),
        (json_settings(**{"finish.scal": 2}), "ERROR    setting finish.scal"),
        (Control(Id.TEXT, b'{"parameters": '), "ERROR    the settings message is not valid JSON"),
    ],
)
def test_settings_that_cannot_be_used_are_reported_with_a_level(server, text, reply):
    assert conversation(server, Control(Id.PIPELINE_NAME, b"grappa"), HEADER, text)[0].text.startswith(reply)


def test_settings_may_follow_log_lines_and_leave_fields_blank(server):
    settings = json_settings(**{"finish.scale": "2", "calibrate.weight": ""})
    opening = Control(Id.PIPELINE_NAME, b"grappa"), HEADER, Control(Id.TEXT, b"INFO     starting"), settings
    (image,) = of_kind(conversation(server, *opening, *lines_of(SCAN)), sr.Image)
    assert distance(image.pixels, 2 * pixels(SCAN)) < 1e-6


def test_images_are_input_only_where_the_pipeline_says_so(server):
    image = sr.Image(np.ones((1, 1, 2, 3), np.int16))
    request = Control(Id.PIPELINE_TEXT, b"{any_input: true, stages: [finish]}")
    (echo,) = conversation(server, request, HEADER, image)
    assert np.array_equal(echo.data, image.data)
    assert "any_input" in conversation(server, Control(Id.PIPELINE_NAME, b"fft"), HEADER, image)[0].text


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("21_ext_bucket", "AcquisitionBucketWriter"),
        ("23_ext_recondata", "BufferWriter"),
        ("24_ext_imagearray", "IsmrmrdImageArrayWriter"),
    ],
)
def test_compound_messages_come_back_if_the_chain_has_their_writer(server, capture, name, writer):
    _, header, message, *_ = decoded(capture(f"{name}.gt2node"))
    chain = "<configuration><version>2</version><writers>{}</writers><stream/></configuration>"
    listed = chain.format(f"<writer><classname>{writer}</classname></writer>")
    (echo,) = conversation(server, Control(Id.PIPELINE_TEXT, listed.encode()), header, message)
    assert wire.encode(echo) == wire.encode(message)
    assert not conversation(server, Control(Id.PIPELINE_TEXT, chain.format("").encode()), header, message)


def test_an_unknown_chain_is_an_error_text(server, capture):
    text, _ = decoded(exchanged(server.port, capture("07_error_unknown_config.c2s")))
    assert text.text.startswith("ERROR    unknown pipeline")
