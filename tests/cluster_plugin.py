"""Plugins that tell which process ran them, and misbehave on request. The cluster's tests load a copy of this file."""

import os
import signal
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import stream_recon as sr
from stream_recon.numerics import fill_by_planes, map_blocks


@dataclass(frozen=True, eq=False)
class Level(sr.Calibration):
    value: float


class OddError(Exception):
    """Pickle cannot make it again."""

    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


class Levels(sr.Calibrator):
    name = "levels"
    produces = Level

    def calibrate(self, training):
        return Level(float(np.abs(training.acs).mean()))


class Probe(sr.Reconstructor):
    """Fills with the level. With a `folder`, each process signs in there, and waits until `meet` have."""

    name = "probe"
    accepts = Level

    folder: str = ""
    meet: int = 1
    act: str = ""

    def reconstruct(self, kspace, calibration):
        seen, lock = [], threading.Lock()

        def solve(plane):
            self._behave(kspace_is_late or plane.x == 5)
            return np.roll(plane.data, 1, axis=1 if flat else 2) + calibration.value

        def solve_and_tell(plane):
            seen.append(plane.x)
            return solve(plane)

        def solve_with_lock(plane):
            with lock:
                return solve(plane)

        flat, kspace_is_late = kspace.data.shape[1] == 1, kspace.counters.slice == 1
        filled = fill_by_planes(kspace, {"tell": solve_and_tell, "lock": solve_with_lock}.get(self.act, solve))
        sr.record(seen=len(seen))
        return filled

    def _behave(self, chosen):
        sr.warn("a warning from the probe")
        sr.record(answer=42)
        if self.folder:
            threads = set(map_blocks(lambda _: threading.get_ident(), range(4))) | {threading.get_ident()}
            blas = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
            Path(self.folder, f"{os.getpid()}.pid").write_text(f"{len(threads)} {blas}")
            self._until(lambda: len(list(Path(self.folder).glob("*.pid"))) >= self.meet)
        if chosen and self.act:
            self._misbehave()

    def _misbehave(self):
        if self.act == "refuse":
            raise sr.DataError("the probe refuses")
        if self.act == "odd":
            raise OddError("this", "that")
        if self.act == "exit":
            raise SystemExit(3)
        if self.act == "die" or (self.act == "die once" and not Path(self.folder, "died").exists()):
            Path(self.folder, "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        if self.act == "spin":
            Path(self.folder, "spinning").touch()
            try:
                self._until(lambda: False)
            except sr.CancelledError:
                Path(self.folder, "cancelled").touch()
                raise

    @staticmethod
    def _until(condition):
        deadline = time.monotonic() + 40
        while not condition():
            assert time.monotonic() < deadline, "the probe waited in vain"
            sr.checkpoint()
            time.sleep(0.01)
