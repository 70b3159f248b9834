"""A server as its operator sees it: logs, health, metrics, the unit file, and what is left after a kill."""

import configparser
import http.client
import json
import shlex
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import typer
from prometheus_client.parser import text_string_to_metric_families

import stream_recon as sr
from stream_recon.api.scans import pipeline_request
from stream_recon.cli.main import app
from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.wire import Id, encode, text_message
from stream_recon.server import defaults
from stream_recon.server.client import check_health
from stream_recon.server.monitor import Monitor
from support import command, lines_of, pixels

PLAIN = sr.simulate(matrix=32, coils=4, acceleration=2, reference_lines=12, slices=2).scan()
PATIENT = """<subjectInformation><patientName>O'Quill^Zo</patientName><patientID>PX7741</patientID>
<patientBirthdate>1961-07-23</patientBirthdate></subjectInformation>
<studyInformation><accessionNumber>ACC99120</accessionNumber></studyInformation>
<measurementInformation><measurementID>45_8812345_9</measurementID><protocolName>knee of Mrs Vex</protocolName>
<measurementDependency><dependencyType>Noise</dependencyType><measurementID>45_8812345_7</measurementID>
</measurementDependency></measurementInformation><acquisitionSystem"""
SECRETS = ("quill", "zo'", "px7741", "1961-07-23", "acc99120", "8812345", "vex")
SCAN = replace(PLAIN, header=parse_header(PLAIN.header.xml.replace("<acquisitionSystem", PATIENT, 1)))
GOSSIP = """
import logging, warnings
import stream_recon as sr

class Gossip(sr.Stage):
    name, takes, makes = "gossip", (sr.Readouts,), (sr.Image,)

    def start(self, context):
        header = context.header
        logging.getLogger("other").error("gossip %s", header.fields)
        warnings.warn("gossip " + header.fields["subjectInformation/patientName"].upper().replace("^", " "))
        raise ValueError("gossip " + header.xml)

    def process(self, message):
        return ()
"""


@contextmanager
def serving(folder, *options):
    arguments = [sys.executable, "-m", "stream_recon", "serve", "--port", "0", *map(str, options)]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=log, text=True) as process,
    ):
        try:
            yield process, int(process.stdout.readline().split(":")[-1])
        finally:
            process.terminate()


def page(port, path, source="127.0.0.1"):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10, source_address=(source, 0))) as web:
        web.request("GET", path)
        reply = web.getresponse()
        return reply.status, reply.read().decode()


def metrics(port):
    families = text_string_to_metric_families(page(port, "/metrics")[1])
    return {(s.name.removeprefix("stream_recon_"), *s.labels.values()): s.value for f in families for s in f.samples}


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_logs_metrics_and_file_names_tell_of_scans_and_not_of_the_patient(tmp_path):
    (tmp_path / "gossip.py").write_text(GOSSIP)
    (tmp_path / "gossip.yaml").write_text("[gossip]")
    folders = ["--record", tmp_path / "kept", "--noise-store", tmp_path / "noise", "--plugin", tmp_path / "gossip.py"]
    with serving(tmp_path, "-v", "--log-format", "json", "--metrics-port", 0, *folders) as (process, port):
        web = int(process.stdout.readline().split(":")[-1])
        assert command("health", "--port", port).stdout == "ok\n" and page(web, "/health") == (200, "ok\n")
        assert len(list(sr.send(SCAN, port=port))) == 2
        with pytest.raises(sr.ProtocolError, match="PX7741"):
            list(sr.send(SCAN, tmp_path / "gossip.yaml", port=port))
        wait_for(lambda: not metrics(web)["scans_running",])
        counted = metrics(web)
    assert [counted["scans_total", outcome] for outcome in ("done", "failed", "crashed")] == [1, 1, 0]
    assert (counted["images_total",], counted["scan_seconds_count",]) == (2, 2)
    assert counted["received_bytes_total",] == sum(path.stat().st_size for path in tmp_path.glob("kept/*.mrd"))
    log = (tmp_path / "log").read_text()
    lines = list(map(json.loads, log.splitlines()))
    ends = [(line["scan"], line["outcome"], line["images"]) for line in lines if "outcome" in line]
    assert ends == [("scan 2 from 127.0.0.1", "done", 2), ("scan 3 from 127.0.0.1", "failed", 0)]
    assert {line["recording"] for line in lines if "recording" in line} == {p.name for p in tmp_path.glob("kept/*.mrd")}
    assert [line["scan"] for line in lines if "gossip " in line["message"]] == 3 * ["scan 3 from 127.0.0.1"]
    assert "the noise of measurement [withheld]" in log
    shown = f"{log} {list(tmp_path.rglob('*'))}".lower()
    assert ".noise.json" in shown and [secret for secret in SECRETS if secret in shown] == []
    with pytest.raises(sr.ProtocolError, match="cannot connect"):
        check_health("127.0.0.1", port, None, 5)


def test_run_replays_what_a_killed_server_had_received(tmp_path):
    settings = {"calibrate.weight": 0.5}
    request = pipeline_request("grappa", settings)
    messages = [request.pipeline, text_message(Id.HEADER, PLAIN.header.xml), request.settings, *lines_of(PLAIN)]
    part = b"".join(map(encode, messages))[:-9000]
    with (
        serving(tmp_path, "--record", tmp_path / "kept") as (process, port),
        socket.create_connection(("127.0.0.1", port), 10) as scanner,
    ):
        scanner.sendall(part)
        wait_for(lambda: [path.read_bytes() for path in tmp_path.glob("kept/*.mrd")] == [part])
        process.kill()
    replay = command("run", *tmp_path.glob("kept/*.mrd"), "-o", tmp_path / "out.h5")
    assert replay.returncode == 1 and "cut short" in replay.stderr
    (image,) = sr.read_images(tmp_path / "out.h5")
    assert np.array_equal(image.pixels, pixels(PLAIN, settings=settings)[0])


def test_health_fails_for_a_server_that_is_full_silent_or_draining():
    with Monitor(access=sr.Access(["127.0.0.1"])) as monitor:
        with sr.Server(port=0, max_connections=1, monitor=monitor) as server:
            with socket.create_connection(("127.0.0.1", server.port)):
                wait_for(lambda: server.scans)
                with pytest.raises(sr.ProtocolError, match=r"takes no scan: .*--max-connections"):
                    check_health("127.0.0.1", server.port, None, 5)
            server.drain()
        assert page(monitor.port, "/health") == (503, "draining\n")
        assert metrics(monitor.port)["refused_total", "connections"] == 1
        with pytest.raises(ConnectionError):
            page(monitor.port, "/metrics", source="127.0.0.2")
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(sr.ProtocolError, match="does not answer"):
        check_health(*silent.getsockname(), None, 0.1)


def test_the_systemd_unit_gives_valid_options_and_time_to_drain():
    unit = configparser.ConfigParser(interpolation=None, strict=False)
    unit.read_string((Path(__file__).parents[1] / "deploy/stream-recon.service").read_text().replace("\\\n", " "))
    _, name, *options = shlex.split(unit["Service"]["ExecStart"])
    given = typer.main.get_command(app).commands[name].make_context(name, options).params
    assert given["host"] == defaults.HOST and float(unit["Service"]["TimeoutStopSec"]) > given["drain_timeout"] + 15
