"""Whatever a plugin or a client does ends one scan only."""

import logging
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np
import psutil
import pytest

import stream_recon as sr
from faulty_plugin import Trouble
from stream_recon.formats.wire import CLOSE, Control, Id, encode, text_message
from stream_recon.graph.trust import Need
from stream_recon.server import forker
from stream_recon.server.recorder import Recorder
from support import command, decoded, exchanged, joined, lines_of, pixels, with_lines

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the tests look at Linux's processes")

PLUGIN = Path(__file__).with_name("faulty_plugin.py")
STALL = 0.8
SIMULATED = sr.simulate(matrix=8, coils=2, slices=4, noise_samples=0).scan()
SCAN = with_lines(SIMULATED, lines_of(SIMULATED))
EXPECTED = pixels(SCAN, "fft")


class Needy(Trouble):
    name = "needy"

    def needs(self):
        return [Need("module", "os")]


def troubled(how, fallback=None, **more):
    stages = f"[noise, readout, buffer, combine: {{method: rss}}, finish, trouble: {dict(how=how, **more)}]"
    return f"stages: {stages}\n" + (f"fallback: {fallback}" if fallback else "")


def pieces(pipeline, scan=SCAN):
    opening = text_message(Id.PIPELINE_TEXT, pipeline), text_message(Id.HEADER, scan.header.xml)
    return [encode(message) for message in (*opening, *scan.messages, CLOSE)]


def parted(reply):
    """The images, and the warnings and errors. It fails unless each message is whole and a close ends them."""
    messages = decoded(reply)
    texts = [message.text for message in messages if isinstance(message, Control) and message.id == Id.TEXT]
    return [m for m in messages if isinstance(m, sr.Image)], [text for text in texts if not text.startswith("INFO")]


def ask(port, pipeline, scan=SCAN):
    return parted(exchanged(port, b"".join(pieces(pipeline, scan))))


def answer_on(client):
    return parted(b"".join(iter(lambda: client.recv(1 << 20), b"")))


def are_the_first(images, count):
    return len(images) == count and all(map(np.array_equal, (image.pixels for image in images), EXPECTED))


def eventually(condition):
    deadline = time.monotonic() + 20
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


def is_gone(pid):
    with suppress(psutil.NoSuchProcess):
        # A process shows as a zombie while its other threads are still leaving, and they keep its sockets open.
        process = psutil.Process(pid)
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
    return True


def connected(port):
    return socket.create_connection(("127.0.0.1", port), 30)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pipelines")
    (folder / "exits.yaml").write_text(troubled("exit", at=3))
    (folder / "needs.yaml").write_text("[noise, readout, buffer, combine: {method: rss}, needy]")
    (folder / "blind.yaml").write_text("[noise, readout, buffer]")
    return folder


@pytest.fixture(scope="module")
def port(folder):
    options = {"plugins": [Trouble, Needy], "pipeline_folders": [folder], "stall_seconds": STALL}
    with sr.Server(port=0, isolate=True, **options) as server:
        yield server.port


@pytest.mark.parametrize(
    ("how", "in_job", "cause"),
    [
        ("raise", False, "ValueError: no good"),
        ("exit", False, "exited with status 3"),
        ("crash", True, "SIGSEGV"),
        ("hang", True, "no progress for 0.8 s"),
        ("freeze", False, "no progress for 0.8 s"),
    ],
)
def test_a_faulty_plugin_is_named_after_the_finished_images(port, how, in_job, cause):
    images, (error,) = ask(port, troubled(how, in_job=in_job))
    assert are_the_first(images, 2)
    assert error.startswith("ERROR    stage 'trouble' failed") and cause in error
    assert are_the_first(ask(port, "fft")[0], 4)


def test_a_hang_shows_while_the_scanner_waits_and_leaves_no_process(port, tmp_path):
    with connected(port) as client:
        client.sendall(b"".join(pieces(troubled("hang", pid_file=str(tmp_path / "pids")))[:-1]))
        assert "no progress" in answer_on(client)[1][0]
    eventually(lambda: all(is_gone(int(pid)) for pid in (tmp_path / "pids").read_text().split()))


def test_neither_a_long_solve_nor_a_pause_is_a_hang(port):
    with connected(port) as pausing:
        content = pieces("fft")
        pausing.sendall(b"".join(content[:12]))
        images, errors = ask(port, troubled("slow", in_job=True))
        assert are_the_first(images, 4) and not errors
        pausing.sendall(b"".join(content[12:]))
        images, errors = answer_on(pausing)
        assert are_the_first(images, 4) and not errors


def test_a_leak_ends_with_its_scan(port):
    first, second = (ask(port, troubled("leak"))[0][-1].header["user_int"] for _ in range(2))
    assert len({first[0], second[0], os.getpid()}) == 3
    assert first[1] == second[1] == 1


def test_eight_clients_at_once_do_not_share_their_fates(port):
    faults = ["none", "exit", "none", "crash", "none", "raise", "none", "none"]
    with ThreadPoolExecutor(8) as pool:
        for how, (images, errors) in zip(faults, pool.map(lambda how: ask(port, troubled(how)), faults), strict=True):
            assert are_the_first(images, 4 if how == "none" else 2)
            assert len(errors) == (how != "none")


def test_a_cut_anywhere_gives_whole_images_and_then_an_error(port):
    content = pieces("fft", with_lines(SCAN, SCAN.messages[:17]))
    ends = list(accumulate(map(len, content)))
    inside = [1, 4, 7, ends[0] + 3, ends[1] - 50, ends[1] + 1, ends[2] + 100, ends[10] - 9, ends[-1] - 1]
    for cut in [*ends[:-1], *inside]:
        with connected(port) as client:
            client.sendall(b"".join(content)[:cut])
            client.shutdown(socket.SHUT_WR)
            images, (error,) = answer_on(client)
        assert f"ended after {cut} bytes" in error
        assert are_the_first(images, max(sum(end <= cut for end in ends) - 2, 0) // 8)


def test_a_client_that_never_reads_is_dropped_and_holds_nobody_up(caplog):
    large = sr.simulate(matrix=1024, lines=64, coils=1, oversampling=1, noise_samples=0).scan()
    *opening, _ = pieces("fft", with_lines(large, []))
    frame = joined(lines_of(large))
    with sr.Server(port=0, isolate=True, idle_seconds=1.5) as server, connected(server.port) as deaf:
        deaf.sendall(b"".join(opening))
        for repetition in range(100):
            headers = frame.headers.copy()
            headers["idx"]["repetition"] = repetition
            deaf.sendall(encode(replace(frame, headers=headers)))
        deaf.sendall(encode(CLOSE))
        assert are_the_first(ask(server.port, "fft")[0], 4)
        eventually(lambda: not server.scans)
    assert "cannot send to the client" in caplog.text


@pytest.mark.parametrize("how", ["raise", "crash", "hang"])
def test_the_fallback_delivers_the_rest_and_marks_it(port, how):
    content = pieces(troubled(how, "fft"))
    content.insert(2, encode(text_message(Id.QUERY, "gadgetron::version")))
    with connected(port) as client, client.makefile("rb") as replies:
        # The last slice comes only after the failure.
        client.sendall(b"".join(content[:-8]))
        reply = b""
        while b"fallback" not in reply:
            reply += replies.read1()
        client.sendall(b"".join(content[-8:]))
        reply += replies.read()
    images, (warning,) = parted(reply)
    assert are_the_first(images, 4)
    assert [image.meta.get("StreamReconFallback") for image in images] == [None, None, "fft", "fft"]
    assert (
        warning.startswith("WARNING  stage 'trouble' failed") and images[3].meta["StreamReconFallbackCause"] in warning
    )
    assert sum(getattr(message, "id", None) == Id.RESPONSE for message in decoded(reply)) == 1


@pytest.mark.parametrize(("fallback", "count", "cause"), [("exits", 3, "status 3"), ("blind", 2, "gave no image")])
def test_a_fallback_that_fails_gives_both_causes(port, fallback, count, cause):
    images, texts = ask(port, troubled("raise", fallback))
    assert are_the_first(images, count)
    assert texts[-1].startswith("ERROR") and "no good" in texts[-1] and cause in texts[-1]


def test_a_fallback_is_checked_before_data_flow(port, folder):
    for fallback, problem in [("ftf", "unknown"), (folder / "exits.yaml", "fallback"), ("needs", "--allow-module os")]:
        images, (error,) = parted(exchanged(port, pieces(troubled("none", fallback))[0]))
        assert not images and problem in error


def test_the_servers_fallback_works_on_threads_too():
    with sr.Server(port=0, plugins=[Trouble], fallback="fft") as server:
        images, _ = ask(server.port, troubled("raise"))
    assert are_the_first(images, 4) and "StreamReconFallback" in images[2].meta


def test_offline_the_fallback_rereads_an_input_that_comes_only_once(tmp_path, caplog):
    (tmp_path / "p.yaml").write_text(troubled("raise"))
    with caplog.at_level(logging.WARNING):
        once = replace(SCAN, messages=iter(SCAN.messages))
        images = sr.reconstruct(once, tmp_path / "p.yaml", plugins=[Trouble], fallback="fft")
    assert are_the_first(images, 4) and "no good" in caplog.text

    (tmp_path / "p.yaml").write_text(troubled("raise", "fft"))
    sr.save(tmp_path / "scan.h5", SCAN)
    done = command("run", "scan.h5", "-o", "out.h5", "-p", "p.yaml", "--plugin", PLUGIN, cwd=tmp_path)
    assert done.returncode == 0 and "warning: stage 'trouble' failed" in done.stderr
    images = sr.read_images(tmp_path / "out.h5")
    assert are_the_first(images, 4)
    assert ["StreamReconFallback" in image.meta for image in images] == [False, False, True, True]


def test_a_crash_in_run_shows_where(tmp_path):
    (tmp_path / "p.yaml").write_text(troubled("crash"))
    sr.save(tmp_path / "scan.h5", SCAN)
    done = command("run", "scan.h5", "-o", "out.h5", "-p", "p.yaml", "--plugin", PLUGIN, cwd=tmp_path)
    assert done.returncode == -signal.SIGSEGV and "faulty_plugin.py" in done.stderr
    assert not (tmp_path / "out.h5").exists()


def test_the_recording_goes_on_after_a_crash_and_a_surplus_client_is_told(tmp_path):
    content, recorder = pieces(troubled("crash")), Recorder(tmp_path / "kept")
    with sr.Server(port=0, isolate=True, plugins=[Trouble], recorder=recorder, max_connections=1) as server:
        with connected(server.port) as client:
            client.sendall(b"".join(content[:-8]))
            assert "SIGSEGV" in answer_on(client)[1][0]
            assert "--max-connections" in ask(server.port, "fft")[1][0]
            client.sendall(b"".join(content[-8:]))
        eventually(lambda: not server.scans)
    assert b"".join(content) in [path.read_bytes() for path in (tmp_path / "kept").iterdir()]


def test_processes_share_the_budget_and_a_dead_one_gives_its_part_back(tmp_path):
    # One scan's queues fit beside the interpreter, and two do not.
    with sr.Server(port=0, isolate=True, plugins=[Trouble], memory="220MiB") as server, connected(server.port) as first:
        first.sendall(b"".join(pieces(troubled("hang", pid_file=str(tmp_path / "pids")))))
        pid = pids_in(tmp_path / "pids")[0]
        with connected(server.port) as second:
            second.sendall(b"".join(pieces("fft")))
            assert b"waiting for" in second.recv(1000, socket.MSG_PEEK)
            os.kill(pid, signal.SIGKILL)
            assert are_the_first(answer_on(second)[0], 4)
        assert "SIGKILL" in answer_on(first)[1][0]


def test_each_scans_process_reaches_the_servers_workers():
    pytest.importorskip("distributed")
    with served("--workers", "1") as (server, port):
        try:
            for _ in range(2):
                images, errors = ask(port, troubled("none", in_job=True))
                scan = psutil.Process(int(images[0].header["user_int"][0]))
                assert are_the_first(images, 4) and not errors and "multiprocessing" in " ".join(scan.cmdline())
        finally:
            server.terminate()
            assert server.wait(20) == 0


def pids_in(file):
    return [int(pid) for pid in eventually(lambda: file.exists() and file.read_text()).split()]


def test_scans_go_on_without_the_spare_process_and_without_the_forker(caplog):
    before = set(psutil.Process().children())
    with sr.Server(port=0, isolate=True) as server:
        (forker,) = set(psutil.Process().children()) - before
        for victim, words in [(forker.children()[0], "before it had a scan"), (forker, "server's own process")]:
            family = [victim, *victim.children()]
            victim.kill()
            eventually(lambda: all(is_gone(process.pid) for process in family))  # noqa: B023
            assert are_the_first(ask(server.port, "fft")[0], 4) and words in caplog.text


def test_without_room_to_keep_the_scan_only_the_fallback_is_lost(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    monkeypatch.setattr("stream_recon.graph.spool._MEMORY_BYTES", 4000)
    content = pieces(troubled("raise", "fft"))
    with sr.Server(port=0, plugins=[Trouble]) as server, connected(server.port) as client:
        client.sendall(b"".join(content[:2]))
        eventually(lambda: any(connection.has_begun for connection in server._current()))
        client.sendall(b"".join(content[2:]))
        images, texts = answer_on(client)
    assert are_the_first(images, 2) and "no good" in texts[-1] and "could not be kept" in texts[-1]


def test_draining_has_a_time_limit():
    with sr.Server(port=0, drain_seconds=0.2) as server, connected(server.port) as client:
        client.sendall(b"".join(pieces("fft")[:12]))
        client.recv(1, socket.MSG_PEEK)
        server.drain()
        images, (error,) = answer_on(client)
    assert are_the_first(images, 1) and "shutting down" in error


@contextmanager
def served(*options):
    line = [sys.executable, "-m", "stream_recon", "serve", "--port", "0", "--plugin", PLUGIN, *options]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server, int(server.stdout.readline().rpartition(":")[2])
        finally:
            server.kill()


def refuses(port):
    with suppress(ConnectionError), connected(port):
        return False
    return True


def test_sigterm_lets_a_scan_finish_and_a_second_one_aborts():
    content = pieces("fft")
    with served() as (server, port), connected(port) as finishing, connected(port) as endless:
        for client in (finishing, endless):
            client.sendall(b"".join(content[:12]))
            client.recv(1, socket.MSG_PEEK)
        # As a service manager does by default.
        for process in (server, *psutil.Process(server.pid).children(recursive=True)):
            process.terminate()
        eventually(lambda: refuses(port))
        finishing.sendall(b"".join(content[12:]))
        images, errors = answer_on(finishing)
        assert are_the_first(images, 4) and not errors and server.poll() is None
        server.terminate()
        assert "shutting down" in answer_on(endless)[1][0]
        endless.close()
        assert server.wait(20) == 0


def test_no_process_outlives_a_killed_server(tmp_path):
    with served() as (server, port), connected(port) as client:
        client.sendall(b"".join(pieces(troubled("freeze", pid_file=str(tmp_path / "pids")))))
        working = pids_in(tmp_path / "pids")
        family = [child.pid for child in psutil.Process(server.pid).children(recursive=True)]
        assert set(working) < set(family)
        server.kill()
        eventually(lambda: all(map(is_gone, family)))


def test_a_fork_after_our_transforms_has_one_thread():
    script = """if True:
        import os, numpy as np, stream_recon.numerics as numerics
        numerics.fft(np.ones((8, 256, 256), np.complex64))
        if not os.fork():
            print(len(os.listdir("/proc/self/task")))
        """
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "1\n"


def test_a_forker_that_does_not_answer_is_given_up(monkeypatch):
    monkeypatch.setattr(forker, "_ANSWER_SECONDS", 0.2)
    monkeypatch.setattr(forker._Parent, "_reap", lambda *_: time.sleep(60))
    with closing(forker.Forker(print)) as stuck:
        for cause in ("timed out", "does not answer"):
            with pytest.raises(TimeoutError, match=cause):
                stuck.reap(0, kill=False)
