"""Our pipelines as an external node of Gadgetron."""

import json
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import stream_recon as sr
from nodes import opening, read_with_package, traffic
from recorded import CAPTURES, captured, images_in
from stream_recon.formats.wire import CLOSE, Control, Id, encode
from stream_recon.gadgetron.node import reconstruct
from stream_recon.gadgetron.package import gadgetron, ismrmrd
from stream_recon.server.node import NodeServer
from support import decoded, distance, edited, exchanged, lines_of, plan_of

WHITEN, CENTRE, CROP = "NoiseAdjustGadget", "AsymmetricEchoAdjustROGadget", "RemoveROOversamplingGadget"
BUCKETS = "AcquisitionAccumulateTriggerGadget"
BUFFERS = {"BucketToBufferGadget": {"N_dimension": "contrast", "S_dimension": "average"}}
PREPARE = "GenericReconCartesianReferencePrepGadget"
UPSTREAMS = {
    "nothing": [],
    "whitened": [WHITEN],
    "cropped": [WHITEN, CENTRE, CROP],
    "buckets": [WHITEN, CENTRE, CROP, BUCKETS],
    "buffers": [WHITEN, CENTRE, CROP, BUCKETS, BUFFERS],
    "oversampled buffers": [WHITEN, CENTRE, BUCKETS, BUFFERS],
    "prepared": [WHITEN, CENTRE, CROP, BUCKETS, BUFFERS, PREPARE, "GenericReconEigenChannelGadget"],
}
# For the captures that hold raw data, the scan that they were made from.
SOURCES = {
    "20_ext_acquisitions": "tiny_r2_waveforms",
    "21_ext_bucket": "embedded_r2",
    "22_ext_bucket_waveforms": "tiny_r2_waveforms",
    "23_ext_recondata": "tiny_r2_waveforms",
    "26_ext_error": "tiny_r2_waveforms",
}


@pytest.fixture(scope="module")
def node():
    with NodeServer(port=0) as running:
        yield running


def started(content):
    """The reply of the target that Gadgetron starts, over the package's connection."""
    ours, theirs = socket.socketpair()

    def serve():
        with gadgetron.external.Connection(theirs) as connection:
            reconstruct(connection)

    with ours, ThreadPoolExecutor() as pool:
        tasks = [pool.submit(serve), pool.submit(ours.sendall, content)]
        reply = b"".join(iter(lambda: ours.recv(1 << 20), b""))
        for task in tasks:
            task.result()
    return reply


@pytest.fixture(params=["listening", "started"])
def answer(request, node):
    return started if request.param == "started" else lambda content: exchanged(node.port, content)


def after(scan, stages):
    """What gadgets before the node make of a scan."""
    messages = sr.Run(plan_of(json.dumps(stages)), scan) if stages else scan.messages
    return [message for message in messages if not isinstance(message, sr.Text)]


def worst_distance(reply, expected):
    ours, theirs = (
        sorted(images, key=lambda image: (image.series, image.counters)) for images in (images_in(reply), expected)
    )
    assert [image.counters for image in ours] == [image.counters for image in theirs], reply
    return max(distance(image.data, other.data) for image, other in zip(ours, theirs, strict=True))


def distance_from_run(node, scan, upstream, pipeline="auto", **properties):
    scan = replace(scan, messages=list(scan.messages))
    content = traffic(scan.header.xml, after(scan, upstream), pipeline=pipeline, **properties)
    return worst_distance(decoded(exchanged(node.port, content)), sr.reconstruct(scan, pipeline))


def error_in(reply):
    *_, error, close = messages = decoded(reply)
    assert close is CLOSE and error.id == Id.ERROR
    assert sum(isinstance(message, Control) for message in messages) == 2
    return error.text


@pytest.mark.parametrize("name", SOURCES)
def test_captured_raw_data_give_the_image_of_the_original_scan(shared, answer, name):
    reply = answer(shared(f"{CAPTURES}/{name}.gt2node.bin").read_bytes())
    items = read_with_package(captured(shared, name, "gt2node")[1].text, reply)
    (image,) = [item for item in items if not isinstance(item, ismrmrd.Waveform)]
    (expected,) = sr.reconstruct(shared(f"{CAPTURES}/in_{SOURCES[name]}.h5"))
    assert distance(image.data, expected.data) < 1e-4
    assert list(image.field_of_view) == expected.header["field_of_view"].tolist()
    assert len(items) == (1 if name in ("21_ext_bucket", "23_ext_recondata") else 3)


@pytest.mark.parametrize("name", ["24_ext_imagearray", "25_ext_imagearray_waveforms", "27_ext_legacy_gadget"])
def test_captured_image_arrays_come_back_unchanged(shared, answer, name):
    content = shared(f"{CAPTURES}/{name}.gt2node.bin").read_bytes()
    _, header, *arrays, _ = decoded(content)
    reply = answer(content)
    assert content.endswith(reply)
    assert len(read_with_package(header.text, reply)) == len(arrays)


@pytest.mark.parametrize("upstream", UPSTREAMS)
@pytest.mark.parametrize(
    ("source", "limit"),
    [
        ("tiny", 1e-4),
        ("shepp_full", 1e-4),
        ("embedded_r2", 1e-4),
        ("interleaved_r2", 1e-4),
        # Cropping spreads an asymmetric echo into the samples that Gadgetron then discards.
        ("separate_r3_pf_ae", 5e-3),
    ],
)
def test_the_image_does_not_depend_on_the_gadgets_before_the_node(shared, node, source, limit, upstream):
    assert distance_from_run(node, sr.open_scan(shared(f"{CAPTURES}/in_{source}.h5")), UPSTREAMS[upstream]) < limit


@pytest.mark.parametrize("upstream", ["buckets", "buffers"])
@pytest.mark.parametrize("counted", [True, False])
def test_slices_repetitions_and_averages_with_or_without_scan_counters(node, upstream, counted):
    settings = {"slices": 2, "repetitions": 2, "averages": 2, "acceleration": 2, "reference_lines": 16}
    scan = sr.simulate(matrix=32, coils=4, **settings).scan()
    lines = [line if counted else edited(line, scan_counter=0) for line in lines_of(scan)]
    assert distance_from_run(node, sr.Scan(scan.header, lines), UPSTREAMS[upstream]) < 1e-4


@pytest.mark.parametrize("upstream", ["cropped", "buckets", "buffers"])
def test_a_gadgetron_chain_can_be_the_pipeline(shared, node, upstream):
    scan = sr.open_scan(shared(f"{CAPTURES}/in_shepp_full.h5"))
    assert distance_from_run(node, scan, UPSTREAMS[upstream], "default.xml") < 1e-4


def test_data_whitened_with_a_noise_scan_are_not_whitened_again(shared, node):
    sr.reconstruct(shared(f"{CAPTURES}/in_dep_noise.h5"))
    path = shared(f"{CAPTURES}/in_dep_scan.h5")
    scan = sr.open_scan(path)
    whitened = list(sr.Run(plan_of(f"[{WHITEN}]"), scan, wanted=(sr.Readouts,), noise=sr.NoiseStore()))
    raw = list(sr.open_scan(path).messages)
    for lines, properties in ((whitened, {}), (whitened, {"whitened": "true"}), (raw, {"whitened": "false"})):
        reply = decoded(exchanged(node.port, traffic(scan.header.xml, lines, **properties)))
        assert worst_distance(reply, sr.reconstruct(path)) < 1e-4


def test_properties_choose_the_pipeline_and_its_settings(answer):
    simulation = sr.simulate(matrix=32, acceleration=2, reference_lines=16)
    scan, settings = simulation.scan(), {"finish.scale": 3, "combine.method": "adaptive"}
    reply = answer(traffic(scan.header.xml, scan.messages, pipeline="grappa", **settings))
    assert worst_distance(decoded(reply), sr.reconstruct(simulation.scan(), "grappa", settings=settings)) < 1e-6


@pytest.mark.parametrize(
    ("properties", "problem"),
    [
        ({"pipeline": "grapa"}, "did you mean 'grappa'"),
        ({"pipeline": "../pipelines/grappa.yaml"}, "unknown pipeline"),
        ({"calibrate.wieght": 1}, "did you mean 'weight'"),
        ({"whitened": "perhaps"}, "must be auto, true or false"),
        ({"pipeline": "fft"}, "would be aliased"),
        ({"pipeline": "pruno_in_gadgetron.xml"}, "--allow-module stream_recon.gadgetron.node"),
    ],
)
def test_errors_go_back_as_id_8(answer, properties, problem):
    scan = sr.simulate(matrix=64, acceleration=2, slices=4).scan()
    assert problem in error_in(answer(traffic(scan.header.xml, scan.messages, **properties)))


def test_warnings_are_logged_and_not_sent(answer, caplog):
    scan = sr.simulate(matrix=32, slices=2).scan()
    lines = [line for line in lines_of(scan) if not line.headers["idx"]["slice"][0]]
    image, close = decoded(answer(traffic(scan.header.xml, lines)))
    assert isinstance(image, sr.Image) and close is CLOSE
    assert "announces 2 slices" in caplog.text


def test_a_cropped_reference_is_used_and_an_averaged_one_is_refused(shared, node):
    _, header, recon_data, _ = captured(shared, "23_ext_recondata", "gt2node")
    (bit,) = recon_data.bits

    def answer_to(**changes):
        changed = replace(bit, reference=replace(bit.reference, **changes))
        return exchanged(node.port, traffic(header.text, [sr.ReconData((changed,))]))

    assert answer_to(data=bit.reference.data[..., 8:24, :]) == answer_to()
    reply = answer_to(headers=bit.reference.headers.repeat(2, axis=2))
    assert "put the node before GenericReconCartesianReferencePrepGadget" in error_in(reply)


def test_a_scanners_client_is_told_that_this_is_a_node(shared, node):
    reply = exchanged(node.port, shared(f"{CAPTURES}/01_default_by_name.c2s.bin").read_bytes())
    assert "stream-recon serve" in error_in(reply)


def test_an_image_leaves_before_the_scan_ends_while_another_connection_is_served(node):
    scan = sr.simulate(matrix=32, slices=2).scan()
    lines = lines_of(scan)
    first = [line for line in lines if not line.headers["idx"]["slice"][0]]
    with socket.create_connection(("127.0.0.1", node.port), 60) as waiting:
        waiting.sendall(opening(scan.header.xml) + b"".join(map(encode, first)))
        assert int.from_bytes(waiting.recv(2), "little") == Id.IMAGE
        assert len(images_in(decoded(exchanged(node.port, traffic(scan.header.xml, lines))))) == 2


def test_gadgetron_can_start_the_node(shared):
    content = shared(f"{CAPTURES}/21_ext_bucket.gt2node.bin").read_bytes()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        arguments = [str(listener.getsockname()[1]), "stream_recon.gadgetron.node", "reconstruct"]
        with subprocess.Popen([sys.executable, "-m", "gadgetron", *arguments]) as child, listener.accept()[0] as peer:
            sender = threading.Thread(target=peer.sendall, args=(content,))
            sender.start()
            reply = b"".join(iter(lambda: peer.recv(1 << 20), b""))
            sender.join()
    assert child.returncode == 0
    assert worst_distance(decoded(reply), sr.reconstruct(shared(f"{CAPTURES}/in_embedded_r2.h5"))) < 1e-4


def test_a_client_that_mistakes_a_node_for_a_server_is_told(node):
    with pytest.raises(sr.ProtocolError, match="needs 'stream-recon serve'"):
        list(sr.send(sr.simulate(matrix=32).scan(), "fft", port=node.port))


def test_the_node_command_serves_a_chain_that_connects(tmp_path):
    (tmp_path / "site.yaml").write_text("[noise, readout, buffer, {combine: {method: rss, series: 7}}]")
    arguments = [sys.executable, "-m", "stream_recon", "node", "--port", "0", "--pipeline-folder", tmp_path]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as listening:
        try:
            host, port = listening.stdout.readline().split()[-1].split(":")
            assert host == "127.0.0.1"
            stage = {"external": {"address": host, "port": port, "properties": {"pipeline": "site"}}}
            simulation = sr.simulate(matrix=32, slices=2)
            reply = after(simulation.scan(), [*UPSTREAMS["buffers"], stage])
        finally:
            listening.terminate()
    assert {image.series for image in reply} == {7}
    assert worst_distance(reply, sr.reconstruct(simulation.scan(), "fft")) < 1e-4


def test_the_example_chain_gives_the_pruno_image(shared):
    path = shared(f"{CAPTURES}/in_embedded_r2.h5")
    assert worst_distance(sr.reconstruct(path, "pruno_in_gadgetron.xml"), sr.reconstruct(path, "pruno")) < 1e-3
