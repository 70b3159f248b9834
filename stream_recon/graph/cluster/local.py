"""A cluster on this machine: a scheduler in this process, and worker processes, all on loopback."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import LocalCluster

from stream_recon.model.errors import ClusterError

_LOOPBACK = "127.0.0.1"
_START_SECONDS = 120.0


@contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """The scheduler's address, once all workers have joined. A worker that dies is started again."""
    # Even without a dashboard, Dask serves HTTP, and by default on every interface.
    http = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    with (
        TemporaryDirectory(prefix="stream-recon-workers-", ignore_cleanup_errors=True) as folder,
        LocalCluster(n_workers=0, host=_LOOPBACK, protocol="tcp", silence_logs=False, scheduler_kwargs=http) as cluster,
    ):
        log = Path(folder, "log")
        process = _start_workers(cluster.scheduler_address, workers, log)
        try:
            deadline = time.monotonic() + _START_SECONDS
            while len(cluster.scheduler.workers) < workers:
                if process.poll() is not None or time.monotonic() > deadline:
                    last_words = log.read_text(errors="replace").strip().rpartition("\n")[2]
                    raise ClusterError(f"the local workers did not start: {last_words or 'they said nothing'}")
                time.sleep(0.02)
            yield cluster.scheduler_address
        finally:
            _stop(process)


def _start_workers(address: str, workers: int, log: Path) -> "subprocess.Popen[bytes]":
    """As a command, because multiprocessing would run the caller's script again in each worker."""
    options = {
        "nworkers": workers,
        "nthreads": 1,
        "host": _LOOPBACK,
        "dashboard-address": f"{_LOOPBACK}:0",
        "memory-limit": 0,
        "death-timeout": _START_SECONDS,
        "local-directory": log.parent,
    }
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-dashboard"]
    with log.open("wb") as output:
        return subprocess.Popen(
            [*command, *(f"--{name}={value}" for name, value in options.items())],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"},
            start_new_session=True,
        )


def _stop(process: "subprocess.Popen[bytes]") -> None:
    """Workers hold nothing worth saving, and one in a long job would be slow to leave if asked."""
    with suppress(ProcessLookupError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
