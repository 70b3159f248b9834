import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import ismrmrd
import numpy as np
import pytest
from ismrmrd.serialization import ConfigFile, ConfigText, ProtocolDeserializer, ProtocolSerializer

import stream_recon as sr
from support import distance, pixels


@contextmanager
def plain_client(port):
    """Made only of the `ismrmrd` package."""
    with socket.create_connection(("127.0.0.1", port), 20) as connection, connection.makefile("rwb") as stream:
        yield ProtocolSerializer(stream), ProtocolDeserializer(stream).deserialize(), stream


def contents(path):
    with ismrmrd.Dataset(path, mode="r") as file:
        header = ismrmrd.xsd.CreateFromDocument(file.read_xml_header())
        return header, [file.read_acquisition(number) for number in range(file.number_of_acquisitions())]


def reply_to(port, content):
    with plain_client(port) as (_, replies, stream):
        stream.write(content)
        stream.flush()
        return list(replies)


@pytest.mark.parametrize("opening", [[ConfigFile("grappa")], [ConfigText(sr.plan_pipeline("grappa").text)], []])
def test_the_first_image_arrives_before_the_last_slice_is_sent(server, scan_file, opening):
    header, acquisitions = contents(scan_file)
    waveform = ismrmrd.Waveform.from_array(np.ones((2, 5), np.uint32))
    with plain_client(server.port) as (serializer, replies, stream):
        images = (reply for reply in replies if isinstance(reply, ismrmrd.Image))
        for message in [*opening, header, "a log line", waveform, *(a for a in acquisitions if a.idx.slice == 0)]:
            serializer.serialize(message)
        stream.flush()
        first = next(images)
        for acquisition in (a for a in acquisitions if a.idx.slice > 0):
            serializer.serialize(acquisition)
        serializer.close()
        received = [first, *images]
    assert np.array_equal([image.data[0, 0] for image in received], pixels(scan_file))
    assert [image.slice for image in received] == [0, 1, 2]
    assert first.meta["StreamReconVersion"] == sr.__version__


def test_a_client_may_send_everything_before_it_reads(server, tmp_path):
    sr.save(tmp_path / "long.h5", sr.simulate(matrix=1024, lines=64, coils=1, oversampling=1, repetitions=1).scan())
    header, acquisitions = contents(tmp_path / "long.h5")
    with plain_client(server.port) as (serializer, replies, _):
        for message in [ConfigFile("fft"), header]:
            serializer.serialize(message)
        for repetition in range(100):
            for acquisition in acquisitions[16:]:
                acquisition.idx.repetition = repetition
                serializer.serialize(acquisition)
        serializer.close()
        assert len(list(replies)) == 100


def test_a_failure_arrives_at_once_with_the_stages_name(server, scan_file):
    header, acquisitions = contents(scan_file)
    with plain_client(server.port) as (serializer, replies, stream):
        for message in [ConfigFile("fft"), header, *acquisitions[:60]]:
            serializer.serialize(message)
        stream.flush()
        (text,) = replies
    assert text.startswith("ERROR") and "stage 'combine'" in text


def test_the_error_survives_a_client_that_keeps_sending(server):
    scan = sr.simulate(matrix=128, acceleration=2, repetitions=40).scan()
    with pytest.raises(sr.ProtocolError, match=r"ERROR.*stage 'combine'"):
        list(sr.send(scan, "fft", port=server.port))


def test_clients_at_once_and_at_any_pace_get_the_offline_pixels(server):
    scans = [sr.simulate(matrix=40 + n, acceleration=2, slices=2, seed=n).scan() for n in range(4)]

    def through_server(number):
        return [image.pixels for image in sr.send(scans[number], port=server.port, readout_seconds=number * 0.001)]

    with socket.create_connection(("127.0.0.1", server.port)), ThreadPoolExecutor(4) as pool:
        for scan, images in zip(scans, pool.map(through_server, range(4)), strict=True):
            assert np.array_equal(images, pixels(scan, "auto"))


def test_settings_travel_with_the_pipeline(server, scan_file):
    images = sr.send(scan_file, "grappa", port=server.port, settings={"finish.scale": 3})
    assert distance([image.pixels for image in images], 3 * pixels(scan_file)) < 1e-6


def name(text):
    return struct.pack("<H1024s", 1, text.encode())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (name("grapa"), "did you mean 'grappa'"),
        (name("../pipelines/fft.yaml"), "unknown pipeline"),
        (name("fft") + name("fft"), "expected the scan's header"),
        (name("fft") + struct.pack("<HI3s", 3, 3, b"<a>"), "not valid XML"),
        (struct.pack("<HI7s", 2, 7, b"- nois\0"), "did you mean 'noise'"),
        (struct.pack("<HI", 3, 2**32 - 1), "more than the limit"),
        (struct.pack("<H", 999), "id 999"),
    ],
)
def test_bad_openings_get_an_error_and_a_close(server, content, message):
    (text,) = reply_to(server.port, content)
    assert text.startswith("ERROR") and message in text


def test_a_ping_gets_a_close(server):
    assert reply_to(server.port, name("fft") + struct.pack("<H", 4)) == []


def test_a_vanished_client_does_not_hurt_the_next(server, scan_file):
    images = sr.send(scan_file, port=server.port, readout_seconds=0.002)
    next(images)
    images.close()
    assert len(list(sr.send(scan_file, port=server.port))) == 3


def test_a_silent_client_is_dropped():
    with sr.Server(port=0, idle_seconds=0.2) as server:
        assert "nothing came" in reply_to(server.port, name("fft"))[0]


def test_only_the_operators_folders_add_pipelines(tmp_path, scan_file):
    (tmp_path / "site.yaml").write_text(sr.plan_pipeline("grappa").text)
    with sr.Server(port=0, pipeline_folders=[tmp_path]) as server:
        assert len(list(sr.send(scan_file, "site", port=server.port))) == 3
        assert "unknown pipeline" in reply_to(server.port, name(str(tmp_path / "site.yaml")))[0]


def test_a_port_in_use_is_explained(server):
    with pytest.raises(sr.ProtocolError, match="cannot listen"):
        sr.Server(port=server.port)


@contextmanager
def replaying(reply):
    """A stand-in server that answers any scan with `reply`."""

    def answer():
        with listener.accept()[0] as connection:
            received = b""
            while not received.endswith(b"\x04\x00"):
                received += connection.recv(1 << 20)
            connection.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=answer)
        thread.start()
        yield listener.getsockname()[1]
        thread.join()


def test_the_client_understands_gadgetrons_replies(shared):
    captures = shared("gadgetron/captures")
    with replaying((captures / "08_grappa_shepp.s2c.bin").read_bytes()) as port:
        images = list(sr.send(captures / "in_tiny.h5", "any.xml", port=port))
    stored = sr.read_images(captures / "08_grappa_shepp.out.h5")
    assert np.array_equal([image.data for image in images], [image.data for image in stored])
    with (
        replaying((captures / "14_error_in_gadget.s2c.bin").read_bytes()) as port,
        pytest.raises(sr.ProtocolError, match="ERROR"),
    ):
        list(sr.send(captures / "in_tiny.h5", "any.xml", port=port))


def test_a_reply_cut_short_is_an_error(scan_file):
    with replaying(b"\x05\x00\xff") as port, pytest.raises(sr.ProtocolError, match="without a close"):
        list(sr.send(scan_file, port=port))
