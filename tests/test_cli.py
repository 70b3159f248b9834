import functools
import os
import pty
import resource
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import h5py
import numpy as np
import pytest

import stream_recon as sr
from support import command, error, phantom_kspace, pixels, rss_image


def assert_fails(result, message):
    assert result.returncode != 0
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_run_and_serve_with_send_write_the_same_file(tmp_path, scan_file):
    offline = command("run", scan_file, "-o", tmp_path / "run.h5", "-o", tmp_path / "run.png", "-v")
    assert "chose grappa: slice 0 is undersampled at R = 2" in offline.stderr
    assert "condition" in offline.stderr and "reconstruct " in offline.stderr
    arguments = [sys.executable, "-m", "stream_recon", "serve", "--port", "0"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as serving:
        try:
            host, port = serving.stdout.readline().split()[-1].split(":")
            assert command("send", scan_file, "-o", tmp_path / "sent.h5", "--port", port).returncode == 0
            assert_fails(command("send", scan_file, "-o", tmp_path / "no.h5", "-p", "fft", "--port", port), "'combine'")
        finally:
            serving.send_signal(signal.SIGTERM)
    assert (host, serving.returncode) == ("127.0.0.1", 0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.h5", "run.png", "sent.h5"]
    with h5py.File(tmp_path / "run.h5") as ran, h5py.File(tmp_path / "sent.h5") as sent:
        assert ran["dataset/image_0/data"].dtype == np.float32
        assert np.array_equal(ran["dataset/image_0/data"][:, 0, 0], pixels(scan_file))
        for part in ("data", "header", "attributes"):
            assert np.array_equal(ran["dataset/image_0"][part], sent["dataset/image_0"][part])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.h5 -o out.h5", "no such file"),
        ("text.h5 -o out.h5", "not an ISMRMRD HDF5 file"),
        ("cut.h5 -o out.h5", "cut short"),
        ("scan.h5 -o scan.h5 --overwrite", "is the input"),
        ("scan.h5 -o text.h5", "already exists"),
        ("scan.h5 -o out.gif", "cannot tell the format"),
        ("scan.h5 -o absent/out.h5", "does not exist"),
        ("scan.h5 -o out.h5 -p fft", "would be aliased"),
        ("scan.h5 -o out.h5 --set calibrate.kernel=[12,5]", "too few"),
        ("scan.h5 -o out.h5 --plugin absent.py", "no such file"),
    ],
)
def test_a_failed_run_says_why_and_touches_nothing(tmp_path, scan_file, arguments, message):
    files = {"scan.h5": scan_file.read_bytes(), "cut.h5": scan_file.read_bytes()[:200_000], "text.h5": b"text"}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert_fails(command("run", *arguments.split(), cwd=tmp_path), message)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == files


def test_send_without_a_server(tmp_path, scan_file):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        result = command("send", scan_file, "-o", tmp_path / "out.h5", "--port", reserved.getsockname()[1])
    assert_fails(result, "cannot connect")


def test_simulate_from_measured_kspace(tmp_path):
    full = phantom_kspace()[:, 0]
    np.savez(tmp_path / "full.npz", kspace=full)
    result = command("simulate", "--from", "full.npz", "-R", 3, "-o", "scan.h5", "--truth", "truth.h5", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert error(sr.read_images(tmp_path / "truth.h5")[0].pixels, rss_image(full)) < 1e-5
    assert error(pixels(tmp_path / "scan.h5"), rss_image(full)) < 0.02


def test_demo(tmp_path):
    result = command("demo", cwd=tmp_path)
    zero_filled, grappa = (float(word.strip(",")) for word in result.stdout.split("zero filling")[1].split()[0:3:2])
    assert grappa < zero_filled / 3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["stream-recon-demo.h5", "stream-recon-demo.png"]


def test_listings():
    assert "tikhonov" in command("plugins").stdout
    assert "grappa " in command("pipelines").stdout
    assert "weight: 0.5" in command("pipelines", "grappa", "--set", "calibrate.weight=0.5").stdout
    assert_fails(command("plugins", "tikonov"), "did you mean 'tikhonov'")


def test_progress_bars_appear_on_a_terminal(tmp_path, scan_file):
    screen, terminal = pty.openpty()
    arguments = [sys.executable, "-m", "stream_recon", "run", scan_file, "-o", tmp_path / "out.h5"]
    shown = b""
    with subprocess.Popen(arguments, stderr=terminal, env={**os.environ, "TERM": "xterm"}), suppress(OSError):
        os.close(terminal)
        while chunk := os.read(screen, 1 << 16):
            shown += chunk
    os.close(screen)
    assert b"112/112" in shown


@pytest.mark.parametrize("room", [3_000, 25_000])
def test_a_full_disk_is_one_clear_error(tmp_path, scan_file, room):
    arguments = [sys.executable, "-B", "-m", "stream_recon", "run", scan_file, "-o", tmp_path / "out.h5"]
    limit = functools.partial(resource.setrlimit, resource.RLIMIT_FSIZE, (room, room))
    assert_fails(subprocess.run(arguments, capture_output=True, text=True, preexec_fn=limit), "cannot write")
    assert not list(tmp_path.iterdir())


def test_the_server_stops_though_a_plugin_hangs(tmp_path, scan_file):
    (tmp_path / "hang.py").write_text(
        "import time\nfrom stream_recon_grappa import Tikhonov\nclass Hang(Tikhonov):\n name = 'hang'\n"
        " def solve(self, fit):\n  print('hanging', flush=True)\n  time.sleep(1000)\n"
    )
    arguments = [sys.executable, "-m", "stream_recon", "serve", "--port", "0", "--plugin", tmp_path / "hang.py"]
    arguments += ["--drain-timeout", "0.5"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as serving, ThreadPoolExecutor(1) as client:
        try:
            port = int(serving.stdout.readline().split(":")[-1])
            sent = client.submit(list, sr.send(scan_file, port=port, settings={"calibrate.method": "hang"}))
            assert "hanging" in serving.stdout.readline()
            serving.terminate()
            assert serving.wait(20) == 0
        finally:
            serving.kill()
    assert "shutting down" in str(sent.exception())


def test_standard_output_is_named_as_the_place_written_to(scan_file):
    arguments = [sys.executable, "-m", "stream_recon", "run", scan_file, "-o", "-"]
    assert b"to standard output in" in subprocess.run(arguments, capture_output=True, check=True, timeout=60).stderr
