"""Past a limit: a refusal that names it, with no large allocation. NaN is named on every road."""

import re
import struct
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
import zfpy

import stream_recon as sr
from fuzzing import seeds
from fuzzing.targets import MIB, TARGETS
from stream_recon.formats.compression import decompress
from stream_recon.formats.header_edits import edit_header
from stream_recon.formats.wire import CLOSE, Control, Id, encode
from stream_recon.model.limits import VARIABLE, Limits, current_limits, parse_limits
from stream_recon_combiners import inati_maps
from support import (
    decoded,
    distance,
    edited,
    joined,
    lines_of,
    outputs_of,
    pixels,
    plan_of,
    random_complex,
    warnings_of,
    with_lines,
)

SCAN = sr.simulate(matrix=16, coils=3, noise_samples=32).scan()
LINES = lines_of(SCAN)
HEADER = SCAN.header.xml
ROADS = ("auto", "default.xml")


@pytest.fixture(autouse=True)
def default_limits(monkeypatch):
    monkeypatch.setenv(VARIABLE, "")


def claim(coils, samples, flags=0):
    headers = edited(LINES[-1], add=flags, active_channels=coils, number_of_samples=samples).headers
    return struct.pack("<H", Id.ACQUISITION) + headers.tobytes()


def chain(gadgets):
    return f"<configuration><version>2</version><stream>{gadgets}</stream></configuration>"


def gadget(*properties):
    listed = "".join(f'<property name="p{n}" value="{value}"/>' for n, value in enumerate(properties))
    return f"<gadget><name>g</name><classname>ImageFinishGadget</classname>{listed}</gadget>"


def aliases(first, levels):
    return f"a0: &a0 {first}\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(levels))


def scan_with(**values):
    header = Control(Id.HEADER, edit_header(HEADER, values).encode())
    return b"".join(map(encode, [Control(Id.PIPELINE_NAME, b"fft"), header, *LINES, CLOSE]))


def refusal(target, content):
    check = TARGETS[target]._replace(most_bytes=40 * MIB).check
    return str(check(content.encode() if isinstance(content, str) else content))


EXCESSES = [
    ("message_bytes", "wire", lambda: struct.pack("<H3Q", Id.IMAGE_ARRAY, 2, 1 << 20, 1 << 20)),
    ("message_items", "wire", lambda: struct.pack("<HQ", Id.RECON_DATA, 1 << 40)),
    ("message_items", "wire", lambda: struct.pack("<H13Q", Id.BUCKET, 1 << 24, *[0] * 12)),
    ("readout_bytes", "wire", lambda: claim(1000, 65535)),
    ("compressed_bytes", "wire", lambda: claim(256, 65535, sr.Flag.ZFP_COMPRESSED)),
    ("header_bytes", "wire", lambda: struct.pack("<HI", Id.HEADER, 1 << 30)),
    ("text_bytes", "wire", lambda: struct.pack("<HI", Id.TEXT, 1 << 30)),
    ("query_bytes", "wire", lambda: struct.pack("<H3Q", Id.QUERY, 0, 1, 5000)),
    ("pipeline_bytes", "wire", lambda: struct.pack("<HI", Id.PIPELINE_TEXT, 2 << 20)),
    ("pipeline_bytes", "yaml", lambda: "#" * (2 << 20)),
    ("pipeline_bytes", "yaml", lambda: aliases("x" * 2000, 3)),
    ("pipeline_bytes", "chain", lambda: chain(gadget("x" * 100_000, *["p0@g"] * 20))),
    ("pipeline_values", "yaml", lambda: aliases("1", 12)),
    ("stages", "yaml", lambda: "".join(f"- noise: {{name: n{n}}}\n" for n in range(201))),
    ("stages", "chain", lambda: chain(gadget() * 1000)),
    ("nesting", "yaml", lambda: "- " * 100_000),
    ("nesting", "yaml", lambda: "- &a0 1\n" + "".join(f"- &a{n + 1} [*a{n}]\n" for n in range(100))),
    ("nesting", "chain", lambda: chain(gadget(*(f"p{n + 1}@g" for n in range(100))))),
    ("nesting", "header", lambda: "<a>" * 100_000),
    ("encodings", "header", lambda: f"<a>{'<encoding/>' * 65}</a>"),
    ("encodings", "wire", lambda: struct.pack("<H14Q", Id.BUCKET, *[0] * 13, 65536)),
    ("coils", "wire", lambda: claim(2000, 1)),
    ("coils", "header", lambda: edit_header(HEADER, {"receiverChannels": 2000})),
    ("matrix_size", "header", lambda: edit_header(HEADER, {"reconSpace.matrixSize.y": 40000})),
]


@pytest.mark.parametrize(("name", "target", "content"), EXCESSES, ids=[f"{case[0]}-{case[1]}" for case in EXCESSES])
def test_an_excess_is_refused_by_name_without_a_large_allocation(name, target, content):
    assert f"limit {name}={getattr(Limits(), name)}; --limit {name}=" in refusal(target, content())


@pytest.mark.parametrize(
    ("name", "amount", "target", "content"),
    [
        ("queries", 3, "wire", encode(Control(Id.QUERY, b"?")) * 3 + encode(CLOSE)),
        ("xml_elements", 7, "chain", chain(gadget()).replace("<stream>", "<stream a='1'>")),
        ("kspace_lines", 16, "auto", scan_with()),
        ("coils", 3, "auto", scan_with(receiverChannels=1)),
        ("header_bytes", 5, "wire", encode(Control(Id.HEADER, b"<a/> ")) + encode(CLOSE)),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_limit_can_be_set_and_is_exact(name, amount, target, content):
    sr.set_limits(f"{name}={amount - 1}")
    assert f"--limit {name}=" in refusal(target, content)
    sr.set_limits(f"{name}={amount}")
    assert refusal(target, content) == "None"


def test_the_arrays_of_one_message_count_together():
    content = encode(sr.Bucket(tuple(LINES[-2:]), tuple(LINES[-2:]))) + encode(CLOSE)
    sr.set_limits(f"message_bytes={len(content) * 2 // 3}")
    assert "--limit message_bytes=" in refusal("wire", content)


@pytest.mark.parametrize(
    "start",
    [f'<!DOCTYPE a [<!ATTLIST b c CDATA "{"x" * 100_000}">]><a>', f'<a xmlns="{"x" * 100_000}">'],
    ids=["default attribute", "namespace"],
)
def test_xml_does_not_expand_without_entities_either(start):
    assert "header" in refusal("header", start + "".join(f"<b/><b{n}/>" for n in range(2000)) + "</a>")


@pytest.mark.parametrize("mode", [{"rate": 8}, {"rate": 200}, {"precision": 30}, {}])
def test_a_zfp_payload_must_be_long_enough_for_what_it_claims(mode):
    values = np.random.default_rng(0).standard_normal((16, 512)).astype(np.float32)
    payload = zfpy.compress_numpy(values, **mode)
    line = decompress(payload, sr.Flag.ZFP_COMPRESSED, 16, 256)
    assert np.array_equal(line.view(np.float32), zfpy.decompress_numpy(payload))
    with pytest.raises(sr.ProtocolError, match="cannot hold"):
        decompress(payload[: len(payload) // 2 if "rate" in mode else 40], sr.Flag.ZFP_COMPRESSED, 16, 256)


def test_limits_are_read_with_units_and_reach_child_processes():
    sr.set_limits("coils = 2k", "Header-Bytes=64MiB")
    assert current_limits() == Limits(coils=2000, header_bytes=64 << 20)
    script = "from stream_recon.model.limits import current_limits; print(current_limits().coils)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "2000\n"


@pytest.mark.parametrize("setting", ["coils", "coils=0", "coils=-1", "coils=1.5", "coils=1,5", "coils=8x", "coil=8"])
def test_a_bad_setting_changes_nothing(setting):
    with pytest.raises(sr.PipelineError, match=setting):
        sr.set_limits("stages=5", setting)
    assert current_limits() == Limits()


def test_the_manual_states_every_default():
    rows = re.findall(r"^\| `(\w+)` \| (\w+) \|", (Path(__file__).parents[1] / "docs/limits.md").read_text(), re.M)
    assert [name for name, _ in rows] == list(asdict(Limits()))
    assert parse_limits(map("=".join, rows)) == Limits()


def test_a_fallback_survives_the_pipelines_text():
    assert plan_of(plan_of("fallback: fft\nstages: [noise]").text).description.fallback == "fft"
    with pytest.raises(sr.PipelineError, match="line 1: 'fallback' must be the name"):
        plan_of("fallback: [fft]\nstages: [noise]")


def spoiled(array, value=np.nan):
    array = array.copy()
    array.flat[-1] = value
    return array


@pytest.mark.parametrize("pipeline", ROADS)
@pytest.mark.parametrize(
    ("place", "change", "named"),
    [
        (-2, lambda line: {"data": spoiled(line.data, np.inf)}, r"^readout \d+ \(line 14, slice 0\) holds NaN or inf"),
        (-2, lambda line: {"data": spoiled(line.data, 1e30j)}, r"line 14.* 1\.0e\+30, too large"),
        (0, lambda line: {"data": spoiled(line.data)}, "the noise readout .* holds NaN"),
        (-2, lambda line: {"trajectory": spoiled(np.zeros((1, 32, 2), np.float32))}, "trajectory of .*line 14.* NaN"),
    ],
)
def test_bad_samples_are_named(pipeline, place, change, named):
    lines = list(LINES)
    lines[place] = replace(lines[place], **change(lines[place]))
    with pytest.raises(sr.DataError, match=named):
        pixels(with_lines(SCAN, lines), pipeline)


@pytest.mark.parametrize("pipeline", ROADS)
def test_a_bad_navigator_or_header_costs_a_warning_and_not_the_scan(pipeline):
    navigator = edited(LINES[-1], LINES[-1].data * np.nan, add=sr.Flag.NAVIGATOR)
    lost = [edited(line, position=np.nan) for line in LINES[-16:]]
    scan = with_lines(SCAN, [*LINES[:-16], joined([*lost[:4], navigator, *lost[4:]])])
    first, second = warnings_of(scan, pipeline)
    assert "not k-space, so it is left out" in first and "position is NaN" in second
    (image,) = outputs_of(scan, pipeline, sr.Image)
    assert not image.header["position"].any() and not image.header["read_dir"].any()
    assert distance(image.data, pixels(SCAN, pipeline)) < 1e-5


def test_nan_in_any_incoming_message_is_named():
    messages = {type(message): message for message in (decoded(content)[2] for content in seeds.compound_scans()[:-1])}
    bit = messages.pop(sr.ReconData).bits[0]
    bad = [
        sr.ReconData((replace(bit, reference=replace(bit.reference, data=spoiled(bit.reference.data))),)),
        sr.Bucket(reference=(edited(LINES[-1], spoiled(LINES[-1].data)),)),
        *(replace(messages[kind], data=spoiled(messages[kind].data)) for kind in (sr.ImageArray, sr.Image)),
    ]
    for message, name in zip(bad, ("ReconData", "line 15", "image array", "image of slice 0"), strict=True):
        with pytest.raises(sr.DataError, match=f"{name}.* holds NaN"):
            list(sr.Run(plan_of(chain(gadget())), sr.Scan(SCAN.header, [message])))


def test_recon_data_with_only_a_reference_passes():
    bit = decoded(seeds.compound_scans()[1])[2].bits[0]
    empty = replace(bit.data, data=np.zeros(0, np.complex64), headers=bit.data.headers.ravel()[:0])
    sent = sr.ReconData((replace(bit, data=empty),))
    (passed,) = sr.Run(plan_of("any_input: true\nstages: []"), sr.Scan(SCAN.header, [sent]))
    assert encode(passed) == encode(sent)


def test_noise_that_is_all_but_zero_is_not_used():
    faint = [edited(line, line.data * np.float32(1e-38)) for line in LINES[:-16]]
    scan = with_lines(SCAN, [*faint, *LINES[-16:]])
    assert "all but zero" in warnings_of(scan, "fft")[0]
    assert distance(pixels(scan, "fft"), pixels(with_lines(SCAN, LINES[-16:]), "fft")) < 1e-6


@pytest.mark.parametrize("pipeline", ["auto", "Generic_Cartesian_Grappa.xml"])
def test_a_stray_reference_counter_takes_no_memory(pipeline):
    request, header, *messages = decoded(seeds.scans(pipeline)[1])
    lines = lines_of(sr.Scan(SCAN.header, messages))
    lines[5] = edited(lines[5], kspace_encode_step_2=30000)
    assert " span " in refusal("auto", b"".join(map(encode, [request, header, *lines, CLOSE])))


def test_coil_maps_of_a_single_row_are_those_of_a_single_column():
    row = random_complex((3, 1, 1, 16))
    column = inati_maps(row.swapaxes(2, 3), (1, 7, 1))
    assert distance(inati_maps(row, (1, 1, 7)), column) < 1e-4
