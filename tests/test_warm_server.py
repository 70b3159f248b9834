"""What the server does ahead of a scan, and what it does for a client that is not reading."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import stream_recon as sr
from stream_recon.graph.registry import Registry
from stream_recon.server.outbox import Outbox
from support import distance, pixels

# In a process of its own, which reports what each connection made it load and build.
WATCHED_SERVER = """
import sys
from pydantic._internal import _model_construction
from stream_recon.server import requests
from stream_recon.server.listener import Server

def spy(module, name):
    original = getattr(module, name)
    setattr(module, name, lambda *a, **k: (late.append(f"{name} {a[0]}"[:80]), original(*a, **k))[1])

with Server(port=0) as server:
    late, modules = [], set(sys.modules)
    spy(_model_construction, "complete_model_class")
    spy(requests, "make_plan")
    print(server.port, flush=True)
    input()
    print([*late, *sorted(set(sys.modules) - modules)])
"""
NOT_FOR_ACCELERATED_SCANS = ("fft", "retrospective", "pruno_in_gadgetron.xml")


def test_no_scan_imports_or_plans_anything():
    def scan(**settings):
        made = sr.simulate(matrix=32, coils=4, reference_lines=16, noise_samples=256, **settings).scan()
        return sr.Scan(made.header, list(made.messages))

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WATCHED_SERVER], **pipes) as server:
        uniform = scan(acceleration=2)
        work = [(uniform, name) for name in Registry().pipelines() if name not in NOT_FOR_ACCELERATED_SCANS]
        work += [(scan(), "fft"), (scan(), "retrospective"), (scan(acceleration=2, partitions=4), "grappa")]
        work += [(scan(acceleration=2, pattern="random"), "auto")]
        work += [(scan(acceleration=2, reference="interleaved"), "auto")]
        port = int(server.stdout.readline())
        images = sum(len(list(sr.send(source, name, port=port))) for source, name in work)
        assert server.communicate("\n")[0] == "[]\n"
    assert images > 20


def test_a_pipeline_edited_while_the_server_runs_is_read_again(tmp_path, scan_file):
    file = tmp_path / "site.yaml"
    file.write_text(sr.plan_pipeline("grappa").text)
    with sr.Server(port=0, pipeline_folders=[tmp_path]) as server:
        file.write_text("[nois]")
        with pytest.raises(sr.ProtocolError, match="did you mean 'noise'"):
            list(sr.send(scan_file, "site", port=server.port))


def filling(outbox, messages, done):
    def fill():
        for message in messages:
            outbox.put(message)
            done.append(message)
        outbox.end()

    thread = threading.Thread(target=fill, daemon=True)
    thread.start()
    return thread


def test_a_slow_client_holds_the_scan_back(monkeypatch):
    monkeypatch.setattr("stream_recon.server.outbox._STALL_SECONDS", 60)
    outbox, done = Outbox(memory_bytes=300), []
    filling(outbox, [bytes(100)] * 20, done)
    for taken, _ in enumerate(outbox, 1):
        time.sleep(0.002)
        assert len(done) <= taken + 3
    assert taken == 20


@pytest.mark.parametrize("has_disk", [True, False])
def test_images_wait_in_order_and_within_a_limit_for_a_client_that_does_not_read(monkeypatch, tmp_path, has_disk):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path if has_disk else tmp_path / "absent"))
    outbox, done = Outbox(memory_bytes=2 << 20, file_bytes=5 << 20), []
    messages = [bytes([number]) * (1 << 20) for number in range(12)]
    thread = filling(outbox, messages, done)
    deadline = time.monotonic() + 10
    while len(done) < 7 and time.monotonic() < deadline:
        time.sleep(0.01)
    thread.join(0.1)
    assert len(done) == 7
    assert b"".join(outbox) == b"".join(messages)
    outbox.close()


def test_the_server_gives_its_work_to_the_executor(scan_file):
    class Counting(ThreadPoolExecutor):
        jobs = 0

        def submit(self, *arguments, **options):
            self.jobs += 1
            return super().submit(*arguments, **options)

    with Counting(2) as executor, sr.Server(port=0, executor=executor) as server:
        for _ in range(2):
            executor.jobs = 0
            images = [image.pixels for image in sr.send(scan_file, "grappa", port=server.port)]
            assert executor.jobs >= len(images)
    assert distance(images, pixels(scan_file)) < 1e-6
