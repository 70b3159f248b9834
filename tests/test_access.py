"""Who may connect. Every socket here is on 127.0.0.0/8."""

import socket
import ssl
import subprocess
import threading
import time

import numpy as np
import pytest

import stream_recon as sr
from stream_recon.formats.wire import CLOSE, encode
from stream_recon.server import tls
from stream_recon.server.client import check_health, connect
from support import pixels

SCAN = sr.simulate(matrix=32, coils=4, acceleration=2, reference_lines=12).scan()


@pytest.mark.parametrize("host", ["0.0.0.0", "", "::", "192.0.2.7", "0"])
def test_listening_beyond_loopback_needs_a_list_of_peers(host):
    with pytest.raises(sr.ProtocolError, match="--allow-peer"):
        sr.Access().check_listening(host)
    sr.Access(["192.0.2.0/24"]).check_listening(host)


def test_peers_are_addresses_and_networks():
    peers = ["192.0.2.9", "::ffff:192.0.2.9", "192.0.2.16", "2001:db8::1", "2001:db8::2", "127.0.0.9", "::1"]
    listed = sr.Access(["192.0.2.0/28", "2001:db8::1"])
    assert list(filter(listed.allows, peers)) == ["192.0.2.9", "::ffff:192.0.2.9", "2001:db8::1"]
    assert list(filter(sr.Access().allows, peers)) == ["127.0.0.9", "::1"]
    for mistake in ("scanner", "192.0.2.9/24"):
        with pytest.raises(sr.ProtocolError, match="an address or a network"):
            sr.Access([mistake])


def test_a_peer_off_the_list_gets_nothing(caplog):
    with sr.Server(port=0, access=sr.Access(["127.0.0.2/31"])) as server:
        with socket.create_connection(("127.0.0.1", server.port), 10, ("127.0.0.3", 0)) as allowed:
            allowed.sendall(encode(CLOSE))
            assert allowed.recv(9) == encode(CLOSE)
        with pytest.raises(sr.ProtocolError, match="a peer that it does not allow"):
            list(sr.send(SCAN, port=server.port))
    assert "127.0.0.1 is not among the peers" in caplog.text


@pytest.fixture(scope="module")
def pem(tmp_path_factory, program):
    folder = tmp_path_factory.mktemp("certificates")

    def make(name, *further):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", f"{name}.key"]
        request = [program("openssl", "openssl"), "req", "-x509", "-subj", f"/CN={name}", "-out", f"{name}.pem"]
        subprocess.run([*request, *key, *further], cwd=folder, check=True, capture_output=True)

    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    make("ca", "-addext", "keyUsage=keyCertSign")
    make("stranger")
    make("server", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("client", *signed)

    def files(name=None, authority="ca"):
        return sr.Tls(name and folder / f"{name}.pem", name and folder / f"{name}.key", folder / f"{authority}.pem")

    return files


@pytest.fixture(scope="module")
def port(pem):
    with sr.Server(port=0, access=sr.Access(tls=pem("server"))) as server:
        yield server.port


def test_tls_gives_the_same_pixels_and_errors(pem, port):
    (image,) = sr.send(SCAN, "grappa", port=port, tls=pem("client"))
    assert np.array_equal(image.pixels, pixels(SCAN)[0])
    with pytest.raises(sr.ProtocolError, match="unknown pipeline"):
        list(sr.send(SCAN, "no.xml", port=port, tls=pem("client")))


def test_the_standard_librarys_tls_client_is_served(pem, port):
    context = ssl.create_default_context(cafile=pem().authority)
    context.load_cert_chain(pem("client").certificate, pem("client").key)
    plain = socket.create_connection(("127.0.0.1", port), 10)
    with context.wrap_socket(plain, server_hostname="127.0.0.1", suppress_ragged_eofs=False) as secure:
        secure.sendall(encode(CLOSE))
        assert (secure.recv(9), secure.recv(9)) == (encode(CLOSE), b"")


def test_both_ends_must_prove_themselves(pem, port):
    for client in (None, pem(), pem("stranger")):
        with pytest.raises(sr.ProtocolError, match="lacks TLS or the right certificate"):
            list(sr.send(SCAN, port=port, tls=client))
    with pytest.raises(sr.ProtocolError, match="certificate was not accepted"):
        check_health("127.0.0.1", port, pem("client", "stranger"), 5)
    with (
        sr.Server("127.0.0.2", 0, access=sr.Access(tls=pem("server"))) as elsewhere,
        pytest.raises(sr.ProtocolError, match="address mismatch"),
    ):
        check_health("127.0.0.2", elsewhere.port, pem("client"), 5)
    check_health("127.0.0.1", port, pem("client"), 5)


def test_unusable_certificates_are_named(pem):
    for files, cause in (
        (pem(), "needs a certificate"),
        (pem("absent"), r"absent\.pem.*No such file"),
        (sr.Tls(pem("server").certificate, pem("client").key), "matching"),
    ):
        with pytest.raises(sr.ProtocolError, match=cause):
            sr.Access(tls=files)


def tunnel(pem):
    """The plain sockets at the two ends."""
    ends = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        admit = threading.Thread(target=lambda: ends.append(sr.Access(tls=pem("server")).admit(*listener.accept())))
        admit.start()
        client = connect("127.0.0.1", listener.getsockname()[1], pem("client"))
        admit.join()
    return ends[0], client


def tunnel_threads_end():
    deadline = time.monotonic() + 10
    while any("tls" in thread.name for thread in threading.enumerate()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return time.monotonic() < deadline


def test_a_tunnel_carries_both_ways_at_once_and_half_closes(pem):
    data = np.random.default_rng(0).bytes(20 << 20)
    server, client = tunnel(pem)

    def send():
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)

    def echo():
        with server:
            for piece in iter(lambda: server.recv(1 << 20), b""):
                server.sendall(piece)
            server.sendall(b"end")

    for task in (send, echo):
        threading.Thread(target=task).start()
    with client:
        assert b"".join(iter(lambda: client.recv(1 << 20), b"")) == data + b"end"
    assert tunnel_threads_end()


def test_a_peer_that_never_reads_or_shakes_hands_is_given_up(pem, monkeypatch):
    monkeypatch.setattr(tls, "_LINGER_SECONDS", 0.1)
    server, client = tunnel(pem)
    with client:
        before = sum("tls" in thread.name for thread in threading.enumerate())
        with server, pytest.raises(TimeoutError):
            server.settimeout(0.5)
            server.sendall(bytes(64 << 20))
        deadline = time.monotonic() + 10
        while sum("tls" in thread.name for thread in threading.enumerate()) > before - 2:
            assert time.monotonic() < deadline
            time.sleep(0.02)
    assert tunnel_threads_end()
    monkeypatch.setattr(tls, "_HANDSHAKE_SECONDS", 0.1)
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()),
        pytest.raises(sr.ProtocolError, match="timed out"),
    ):
        sr.Access(tls=pem("server")).admit(*listener.accept())
