"""Starting our commands, and watching the memory and processor time of theirs and a peer's."""

import itertools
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
_GLANCE_SECONDS = 0.0125
_GLANCES_PER_SURVEY, _GLANCES_PER_WEIGHING = 4, 16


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
def our_server(*options: str) -> Iterator[Listener]:
    """A fresh one, so that its first scan counts and no other row's peak does."""
    with tempfile.TemporaryDirectory() as noise, tempfile.TemporaryFile("w+") as log:
        line = [*COMMAND, "serve", "--port", "0", "--noise-store", noise, *options]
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


class _Family:
    """A process and its descendants. Both we and Gadgetron fork for each connection."""

    def __init__(self, pid: int) -> None:
        self._root = psutil.Process(pid)
        self._members = [self._root]
        self._high_water = self._with_reaped = 0.0
        self._largest_and_rest = (0, 0)
        self._spent: dict[int, float] = {}

    @property
    def peak_mib(self) -> float:
        return (self._high_water + self._largest_and_rest[1]) / 1024

    @property
    def processor_seconds(self) -> float:
        """A child's time is complete in its parent's, but only if that has waited for it."""
        return max(sum(self._spent.values()), self._with_reaped)

    def glance(self) -> None:
        """Often, since a child's high-water mark goes with it."""
        self._high_water = max(self._high_water, *(kib_of(member, "status", "VmHWM")[0] for member in self._members))

    def survey(self) -> None:
        with suppress(psutil.Error):
            self._members = [self._root, *self._root.children(recursive=True)]
            times = {member.pid: member.cpu_times() for member in self._members}
            self._spent.update({pid: sum(spent[:2]) for pid, spent in times.items()})
            self._with_reaped = max(self._with_reaped, sum(sum(spent[:4]) for spent in times.values()))
        self.glance()

    def weigh(self) -> None:
        """Seldom, since the kernel walks every page for it. Libraries are left out: other programs share them too."""
        if len(self._members) > 1:
            resident, shares = zip(
                *(kib_of(each, "smaps_rollup", "Anonymous", "Pss_Anon") for each in self._members), strict=True
            )
            self._largest_and_rest = max(self._largest_and_rest, (max(resident), max(sum(shares) - max(resident), 0)))


def kib_of(process: psutil.Process, file: str, *names: str) -> list[int]:
    with suppress(OSError, TypeError):
        text = Path(f"/proc/{process.pid}/{file}").read_text()
        return [int(re.search(rf"^{name}:\s*(\d+)", text, re.MULTILINE)[1]) for name in names]
    return [0] * len(names)


@contextmanager
def watching(pid: int | None) -> Iterator[Usage]:
    """The peak is the kernel's high-water mark of the largest process, and what the others hold apart from it."""
    usage, done = Usage(), threading.Event()
    if pid is None or sys.platform != "linux":
        yield usage
        return
    family = _Family(pid)
    family.survey()
    before = family.processor_seconds

    def keep_sampling() -> None:
        for tick in itertools.count(1):
            if done.wait(_GLANCE_SECONDS):
                return
            family.glance() if tick % _GLANCES_PER_SURVEY else family.survey()
            if not tick % _GLANCES_PER_WEIGHING:
                family.weigh()

    sampler = threading.Thread(target=keep_sampling)
    sampler.start()
    try:
        yield usage
    finally:
        done.set()
        sampler.join()
        family.survey()
        usage.peak_mib, usage.processor_seconds = family.peak_mib, family.processor_seconds - before
