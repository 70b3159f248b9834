"""Starting our commands, and watching the memory and processor time of theirs and a peer's."""

import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from timing.client import Address

COMMAND = (sys.executable, "-m", "stream_recon")
_SAMPLE_SECONDS = 0.05


@dataclass(frozen=True)
class Listener:
    address: Address
    pid: int | None


@dataclass
class Usage:
    """Not a number where it cannot be read."""

    peak_mib: float = float("nan")
    processor_seconds: float = float("nan")


@contextmanager
def our_server() -> Iterator[Listener]:
    """A fresh one, so that its first scan counts and no other row's peak does."""
    with tempfile.TemporaryDirectory() as noise, tempfile.TemporaryFile("w+") as log:
        line = [*COMMAND, "serve", "--port", "0", "--noise-store", noise]
        with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=log, text=True) as server:
            try:
                if not (greeting := server.stdout.readline()):
                    log.seek(0)
                    raise RuntimeError(f"the server did not start: {log.read()}")
                yield Listener(("127.0.0.1", int(greeting.rpartition(":")[2])), server.pid)
            finally:
                server.terminate()


def timed_command(*arguments: object) -> tuple[float, Usage]:
    """Seconds from start to exit."""
    began = time.perf_counter()
    line = [*COMMAND, *map(str, arguments)]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as command:
        with watching(command.pid) as usage:
            said = command.communicate()[1]
            seconds = time.perf_counter() - began
        if command.returncode:
            raise RuntimeError(said)
    return seconds, usage


@contextmanager
def watching(pid: int | None) -> Iterator[Usage]:
    """The peak is the kernel's high-water mark of the largest among the process and its children.

    Gadgetron forks for each connection, and the child's mark includes what it shares with its parent.
    """
    usage, done = Usage(), threading.Event()
    if pid is None or sys.platform != "linux":
        yield usage
        return
    root = psutil.Process(pid)
    peaks, spent, before = [0], {}, sum(root.cpu_times()[:2])

    def sample() -> None:
        with suppress(psutil.Error, OSError):
            for process in (root, *root.children(recursive=True)):
                peaks.extend(map(int, re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())))
                spent[process.pid] = sum(process.cpu_times()[:2])

    def keep_sampling() -> None:
        while not done.wait(_SAMPLE_SECONDS):
            sample()

    sampler = threading.Thread(target=keep_sampling)
    sampler.start()
    try:
        yield usage
    finally:
        done.set()
        sampler.join()
        sample()
        usage.peak_mib, usage.processor_seconds = max(peaks) / 1024, sum(spent.values()) - before
