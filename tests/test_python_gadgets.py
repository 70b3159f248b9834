"""Hosting Python gadgets and talking to external nodes."""

import json
import os
import re
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import stream_recon as sr
from nodes import eventually, mock_node, with_package
from recorded import CAPTURES, assert_replays, assert_same_images, captured, images_in, reference_images
from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.wire import CLOSE, Control, Id, encode, text_message
from stream_recon.gadgetron.package import gadgetron
from support import command, decoded, exchanged, joined, lines_of, plan_of

PIPELINES = Path(__file__).parents[1] / "pipelines"
EVERYWHERE = pytest.mark.parametrize("placement", ["inline", "child"])
EXAMPLES = "gadgetron.examples"


def gadget(target, module="example_gadgets", **parameters):
    return {"python-gadget": {"module": module, "target": target, **parameters}}


def external(port, **parameters):
    return {"external": {"address": "127.0.0.1", "port": port, **parameters}}


def run_of(scan, *stages):
    return sr.Run(plan_of(json.dumps({"any_input": True, "stages": stages})), scan)


def outputs(scan, *stages):
    return list(run_of(scan, *stages))


def wire(messages):
    return b"".join(encode(message) for message in messages if not isinstance(message, sr.Text))


def reports(messages):
    return [image.meta for image in images_in(messages) if image.series == 99]


def node_input(shared, name):
    _, header, *messages, _ = captured(shared, name, "gt2node")
    return sr.Scan(parse_header(header.content), messages)


def threads_of(stage):
    return [thread for thread in threading.enumerate() if thread.name == stage]


@pytest.fixture(scope="module")
def scan():
    """Lines with trajectories, and a waveform between them."""
    simulated = sr.simulate(matrix=16, coils=2).scan()
    lines = joined([line for line in lines_of(simulated) if not sr.has_flag(line.headers, sr.Flag.NOISE)[0]])
    trajectory = np.random.default_rng(0).random((len(lines), lines.data.shape[-1], 2), np.float32)
    lines = replace(lines, trajectory=trajectory)
    (waveform,) = decoded(b"\x02\x04" + bytes(28) + b"\2\0\1\0" + bytes(8) + b"ecg1ecg2\4\0")[:1]
    return sr.Scan(simulated.header, [lines[:5], waveform, lines[5:]])


@pytest.mark.parametrize("name", ["20_ext_acquisitions", "21_ext_bucket", "23_ext_recondata", "24_ext_imagearray"])
def test_captured_clients_get_the_recorded_images(server, shared, name):
    assert_replays(server, shared, name)


@EVERYWHERE
@pytest.mark.parametrize(
    ("name", "target"), [("20_ext_acquisitions", "recon_acquisitions"), ("21_ext_bucket", "recon_buffers")]
)
def test_examples_answer_as_they_did_in_gadgetron(shared, name, target, placement):
    ours = outputs(node_input(shared, name), gadget(target, EXAMPLES, placement=placement))
    recorded = captured(shared, name, "node2gt")[:-1]
    assert list(map(type, ours)) == list(map(type, recorded))
    assert_same_images(images_in(ours), images_in(recorded), tolerance=1e-6)


@EVERYWHERE
def test_recon_buffers_takes_recon_data(shared, placement):
    sorting = [
        "NoiseAdjustGadget",
        "RemoveROOversamplingGadget",
        {"AcquisitionAccumulateTriggerGadget": {"trigger_dimension": "repetition"}},
        {"BucketToBufferGadget": {"split_slices": True}},
    ]
    source = sr.open_scan(shared(f"{CAPTURES}/in_tiny.h5"))
    images = images_in(outputs(source, *sorting, gadget("recon_buffers", EXAMPLES, placement=placement)))
    assert_same_images(images, reference_images(shared, "tiny.external_python_buffer_example"))


@pytest.mark.parametrize(
    "stage", [gadget("pass_through", EXAMPLES), gadget("pass_through", EXAMPLES, placement="child"), gadget("Identity")]
)
def test_every_kind_of_message_passes_byte_for_byte(shared, scan, stage):
    names = "22_ext_bucket_waveforms", "23_ext_recondata", "24_ext_imagearray", "25_ext_imagearray_waveforms"
    images = [sr.Image(np.arange(24).astype(kind).reshape(2, 1, 3, 4), meta={"a": ["1", ""]}) for kind in "Hhifd"]
    messages = [*scan.messages, *(item for name in names for item in node_input(shared, name).messages), *images]
    assert wire(outputs(sr.Scan(scan.header, messages), stage)) == wire(messages)


@pytest.mark.parametrize(
    ("chain", "source"),
    [
        ("default_short.xml", "tiny_r2_waveforms"),
        ("Generic_Cartesian_Grappa_SNR.xml", "tiny_r2_waveforms"),
        ("Generic_Cartesian_Grappa_Complex.xml", "separate_r3_pf_ae"),
    ],
)
def test_an_identity_gadget_at_every_position_of_a_stock_chain_changes_nothing(shared, chain, source):
    path, text = shared(f"{CAPTURES}/in_{source}.h5"), (PIPELINES / chain).read_text()
    expected = wire(sr.reconstruct(path, chain))
    for module, target in ((EXAMPLES, "pass_through"), ("example_gadgets", "Identity")):
        node = f'<external><execute type="python" name="{module}" target="{target}"/></external>'
        plan = plan_of(re.sub("(?=<gadget>|</stream>)", node, text))
        assert sum(item.stage.name == "python-gadget" for item in plan.stages) > 6
        assert wire(sr.Run(plan, sr.open_scan(path), wanted=(sr.Image,))) == expected


def test_an_identity_gadget_keeps_the_noise_level_in_a_native_pipeline():
    simulation = sr.simulate(matrix=32)
    before, after = ["noise"], ["readout", "buffer", {"combine": {"method": "rss"}}]
    plain = outputs(simulation.scan(), *before, *after)
    hosted = outputs(simulation.scan(), *before, gadget("Identity"), *after, gadget("Identity", name="last"))
    assert images_in(hosted)[0].meta["Units"] == "SNR"
    assert wire(images_in(hosted)) == wire(images_in(plain))


@EVERYWHERE
def test_an_exception_ends_the_scan_with_its_message_and_no_code_runs_twice(scan, placement):
    sent = []
    with pytest.raises(sr.StageError, match="'python-gadget' failed: TypeError: a mistake inside"):
        sent.extend(run_of(scan, gadget("Failing", placement=placement)))
    assert wire(sent) == wire([scan.messages[0][:1]])


@EVERYWHERE
def test_wait_params_trajectories_and_a_skipped_init(shared, scan, placement):
    configuration = "<configuration><property><name>a</name><value>1</value></property></configuration>"
    # Gadgetron drops what the schema does not know before a gadget parses the header.
    header = parse_header(scan.header.xml.replace("<encoding>", "<vendorExtra/><encoding>"))
    stage = gadget("Collecting", placement=placement, configuration=configuration, properties={"b": True, "c": 0.5})
    *lines, report = outputs(replace(scan, header=header), stage)
    assert wire(lines) == wire(scan.messages[::2])
    matrix = str(header.encodings[0].encoded.matrix[2])
    assert dict(report.meta) == {"matrix": matrix, "waveforms": "1", "a": "1", "b": "true", "c": "0.5"}


def test_a_gadget_may_write_to_what_it_gets(shared, scan):
    messages = [scan.messages[0], *node_input(shared, "23_ext_recondata").messages]
    before = wire(messages)
    lines, recon_data = outputs(sr.Scan(scan.header, messages), gadget("scribble"))
    assert wire(messages) == before
    assert np.array_equal(lines.data, 2 * messages[0].data)
    assert np.array_equal(recon_data.bits[0].data.data, 2 * messages[1].bits[0].data.data)


def test_own_readers_writers_and_filters(scan):
    tripled = [replace(item, data=3 * item.data) if isinstance(item, sr.Readouts) else item for item in scan.messages]
    assert wire(outputs(scan, gadget("own_codecs"))) == wire(tripled)


def test_a_bucket_has_its_waveforms_and_statistics(shared):
    (report,) = reports(outputs(node_input(shared, "22_ext_bucket_waveforms"), gadget("describe_buckets")))
    assert report == {"code": "1050", "waveforms": "2", "reference": [str(line) for line in range(8, 24)]}


def test_an_image_array_may_have_double_precision_and_any_characters(shared):
    source = node_input(shared, "25_ext_imagearray_waveforms")
    (array,) = outputs(source, gadget("relabel_arrays"), gadget("pass_through", EXAMPLES, name="next"))
    assert dict(array.meta[0]) == {"Comment": "größer", "Channels": "4"}
    assert np.array_equal(array.data, source.messages[0].data) and len(array.waveforms) == 2


def test_cifftn_inverts_cfftn_at_an_odd_length(scan):
    assert float(reports(outputs(scan, gadget("odd_round_trip")))[0]["error"]) < 1e-5


def test_what_is_not_sent_goes_round_in_order(scan):
    waveform, *lines, report = outputs(scan, gadget("Collecting", sends=["Readouts"]))
    assert waveform is scan.messages[1] and report.meta["waveforms"] == "0"
    assert wire(lines) == wire(scan.messages[::2])


def test_a_gadget_that_returns_early_is_reported(scan):
    line, warning = outputs(scan, gadget("first_only"))
    assert len(line) == 1 and "stopped before the end of its input" in warning.text


def test_a_gadget_needs_no_header(scan):
    assert wire(outputs(sr.Scan(sr.ScanHeader(()), scan.messages), gadget("wrapped"))) == wire(scan.messages)


@pytest.mark.parametrize(
    ("stage", "problem"),
    [
        (gadget("WrongArguments"), r"cannot take \(AcquisitionHeader, ndarray\)"),
        (gadget("send_nonsense"), "no writer takes an item of the type str"),
        (gadget("killed", placement="child"), "process was killed by signal 9"),
        (gadget("Identty"), "did you mean 'Identity'"),
        (gadget("anything", "no_such_module"), "cannot import the module no_such_module"),
        (gadget("getcwd"), "itself defines"),
        (gadget("pass_through"), "itself defines"),
        (gadget("os"), "itself defines"),
        (gadget("os.getcwd"), "without dots"),
        (gadget("main", "gadgetron.__main__"), "dotted name of a module"),
        (gadget("Identity", configuration="<open>"), "not valid XML"),
    ],
)
def test_mistakes_are_named(scan, stage, problem):
    with pytest.raises(sr.StreamReconError, match=problem):
        outputs(scan, stage)


def assert_flows(scan, stage):
    """Each input waits for the output of the one before."""
    answered = threading.Semaphore(0)

    def source():
        for line in lines_of(scan):
            yield line
            assert answered.acquire(timeout=60)

    answers = []
    for answer in run_of(sr.Scan(scan.header, source()), stage):
        answers.append(answer)
        answered.release()
    assert wire(answers) == wire(lines_of(scan))


@EVERYWHERE
def test_output_flows_while_input_is_still_coming(scan, placement):
    assert_flows(scan, gadget("pass_through", EXAMPLES, placement=placement))


@pytest.mark.parametrize(("target", "placement"), [("endless", "inline"), ("stuck", "child")])
def test_cancelling_leaves_no_thread_or_process(scan, target, placement):
    running = iter(run_of(scan, gadget(target, placement=placement, name="cancelled")))
    pid = int(next(running).meta["pid"])
    assert (pid == os.getpid()) == (placement == "inline")
    running.close()
    assert eventually(lambda: not threads_of("cancelled"))
    if placement == "child":
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_a_failure_upstream_ends_a_waiting_gadget(scan):
    with pytest.raises(sr.StageError, match="a mistake inside"):
        outputs(scan, gadget("Failing"), gadget("Collecting", name="waiting"))
    assert eventually(lambda: not threads_of("waiting"))


def test_a_listening_node_gets_the_configuration_and_its_output_flows(scan):
    seen = []

    def handler(connection):
        seen.append(connection.config.find("property").attrib)
        gadgetron.examples.pass_through(connection)

    with mock_node(with_package(handler)) as (port, _):
        assert wire(outputs(scan, external(port, properties={"answer": 42}))) == wire(scan.messages)
        assert_flows(scan, external(port, properties={"answer": 42}))
        inside = {"distribute": {"methods": [external(port, properties={"answer": 42})]}}
        assert wire(outputs(sr.Scan(scan.header, scan.messages[::2]), inside)) == wire(scan.messages[::2])
    assert seen == [{"name": "answer", "value": "42"}] * 3


def test_a_listening_node_can_echo_more_than_the_sockets_hold(scan):
    images = [sr.Image(np.full((1, 1, 2048, 2048), n, np.float32)) for n in range(3)]
    with mock_node(with_package(gadgetron.examples.pass_through)) as (port, _):
        assert wire(outputs(sr.Scan(scan.header, images), external(port))) == wire(images)


@pytest.mark.parametrize(
    ("reply", "problem"),
    [
        (encode(text_message(Id.ERROR, "out of helium")) + encode(CLOSE), "reported: out of helium"),
        (encode(text_message(Id.TEXT, "hello")), "which a node may not"),
        (b"\x63\x00", "message id 99 is not supported"),
        (b"", "neither read nor answered for 0.2 s"),
        (None, "hung up without a close message"),
    ],
)
def test_a_listening_nodes_faults_end_the_scan(scan, reply, problem):
    def serve(peer):
        if reply is not None:
            peer.sendall(reply)
            while peer.recv(1 << 16):
                pass

    with mock_node(serve) as (port, _), pytest.raises(sr.StageError, match=problem):
        outputs(scan, external(port, timeout=60 if reply != b"" else 0.2, name="faulty"))
    assert eventually(lambda: not threads_of("faulty"))


def texts_for(scan, node, trust):
    """The error texts that a client gets for a chain of this one external node."""
    chain = f"<configuration><version>2</version><stream><external>{node}</external></stream></configuration>"
    opening = text_message(Id.PIPELINE_TEXT, chain), text_message(Id.HEADER, scan.header.xml)
    with sr.Server(port=0, trust=trust) as server:
        reply = decoded(exchanged(server.port, wire([*opening, *scan.messages, CLOSE])))
    return " ".join(message.text for message in reply if isinstance(message, Control) and message.id == Id.TEXT)


def test_a_client_imports_a_module_only_if_allowed(scan, tmp_path, monkeypatch):
    (tmp_path / "site_gadget.py").write_text("def drain(connection):\n    list(connection)\n")
    monkeypatch.syspath_prepend(tmp_path)
    node = '<execute type="python" name="site_gadget" target="drain"/>'
    for trust in (sr.Trust(), sr.Trust(modules=("site",), child_processes=True)):
        assert "--allow-module site_gadget" in texts_for(scan, node, trust)
    assert "site_gadget" not in sys.modules
    assert not texts_for(scan, node, sr.Trust(modules=("site_gadget",)))
    assert sys.modules.pop("site_gadget")


def test_a_client_starts_a_child_only_if_allowed(scan, tmp_path):
    trace = tmp_path / "trace"
    node = (
        '<execute type="python" name="example_gadgets" target="leave_trace" placement="child"/>'
        f'<configuration><property name="path" value="{trace}"/></configuration>'
    )
    assert "--allow-child-processes" in texts_for(scan, node, sr.Trust(modules=("example_gadgets",)))
    assert "--allow-module" in texts_for(scan, node, sr.Trust(child_processes=True))
    assert not trace.exists()
    assert not texts_for(scan, node, sr.Trust(modules=("example_gadgets",), child_processes=True))
    assert trace.exists()


def test_a_client_connects_only_if_allowed(scan):
    with mock_node(with_package(gadgetron.examples.pass_through)) as (port, accepted):
        node = f'<connect address="127.0.0.1" port="{port}"/>'
        assert f"--allow-address 127.0.0.1:{port}" in texts_for(scan, node, sr.Trust())
        assert not accepted
        assert not texts_for(scan, node, sr.Trust(addresses=(f"127.0.0.1:{port}",)))
        assert len(accepted) == 1


def test_listing_the_stages_imports_neither_package(monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    listing = command("plugins", "python-gadget")
    assert "placement: inline | child" in listing.stdout
    assert "stream_recon.gadgetron.stages" in listing.stderr
    assert not re.search(r"\| +(gadgetron|ismrmrd)$", listing.stderr, re.MULTILINE)
