"""A stage that goes wrong on request."""

import ctypes
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import stream_recon as sr

LEAKED = []


class Trouble(sr.Stage):
    """Passes images on, and misbehaves at one slice."""

    name = "trouble"
    takes = (sr.Image,)
    makes = (sr.Image,)

    how: str = "none"
    at: int = 2
    in_job: bool = False
    pid_file: str = ""

    def start(self, context):
        self._jobs = context.jobs

    def process(self, image):
        yield self._jobs.submit(Trouble(**self.model_dump()).work, image) if self.in_job else self.work(image)

    def work(self, image):
        if image.counters.slice == self.at:
            if self.pid_file:
                helper = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
                Path(self.pid_file).write_text(f"{os.getpid()} {helper.pid}\n")
            # The earlier images are finished by then.
            time.sleep(0.1)
            FAULTS[self.how]()
        return image.with_header(user_int=[os.getpid(), len(LEAKED), 0, 0, 0, 0, 0, 0])


def fail():
    raise ValueError("no good")


def crash():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


def solve_slowly():
    for _ in range(30):
        time.sleep(0.05)
        sr.checkpoint()


FAULTS = {
    "none": lambda: None,
    "raise": fail,
    "exit": lambda: os._exit(3),
    "crash": crash,
    "hang": lambda: time.sleep(30),
    # PyDLL keeps the interpreter's lock, so no other thread runs.
    "freeze": lambda: ctypes.PyDLL(None).sleep(30),
    "leak": lambda: LEAKED.append(bytearray(1 << 20)),
    "slow": solve_slowly,
}
