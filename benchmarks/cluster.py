"""The measured cost of a task on a local Dask cluster, and from it on paper the speed-up of a volume's reconstruction.

The volume is reconstructed once on one core, noting the CPU time and the bytes of each part that would be a task.
"""

import argparse
import heapq
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from timing.workloads import scan_file

import stream_recon as sr
from stream_recon.graph.cluster.packing import pack_call, pack_result
from stream_recon.numerics.planes import planes_mapped_by
from stream_recon.numerics.threads import on_one_core

WORKERS = (8, 32, 128)
ECHO_MEGABYTES = 2


@dataclass(frozen=True)
class Cost:
    """Seconds for a task, and for each megabyte that goes out or comes back."""

    fixed: float
    per_megabyte: float

    @classmethod
    def between(cls, empty: float, echo: float) -> "Cost":
        return cls(empty, (echo - empty) / (2 * ECHO_MEGABYTES))

    def of(self, megabytes: float) -> float:
        return self.fixed + self.per_megabyte * megabytes


@dataclass(frozen=True)
class Task:
    seconds: float
    megabytes: float


def task_costs(repeats: int) -> tuple[Cost, Cost]:
    """The median round trip, and the CPU time of this process, which is both client and scheduler."""
    latencies, central = [], []
    with sr.open_executor(workers=1) as executor:
        for megabytes in (0, ECHO_MEGABYTES):
            data = np.random.default_rng(0).integers(0, 256, megabytes * 10**6, np.uint8)
            assert np.array_equal(executor.submit(np.asarray, data).result(), data)
            trips, began = [], time.process_time()
            for _ in range(repeats):
                sent = time.perf_counter()
                executor.submit(np.asarray, data).result()
                trips.append(time.perf_counter() - sent)
            latencies.append(statistics.median(trips))
            central.append((time.process_time() - began) / repeats)
    return Cost.between(*latencies), Cost.between(*central)


class Recorder(Executor):
    """Runs every job on one thread. `rounds` has the tasks of each `map_planes`, which a cluster runs side by side."""

    def __init__(self, thread: Executor) -> None:
        self.rounds: list[list[Task]] = []
        self._thread = thread

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:
        def call() -> Any:
            with on_one_core(), planes_mapped_by(self._map):
                return function(*arguments)

        return self._thread.submit(call)

    def _map(self, function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        self.rounds.append(tasks := [])
        for arguments in calls:
            began = time.thread_time()
            result = function(*arguments)
            solved = time.thread_time()
            parts = [*pack_call((function, arguments))[0], *pack_result(result)]
            tasks.append(Task(solved - began, sum(part.size for part in parts) / 1e6))
            yield result


def profile(path: Path, pipeline: str) -> tuple[float, list[list[Task]]]:
    """The CPU seconds that stay with the client, reading and packing included, and the rounds of tasks."""
    sr.reconstruct(sr.simulate(matrix=32, partitions=16, acceleration=2).scan(), pipeline)  # for the imports
    with ThreadPoolExecutor(1) as thread:
        recorder, began = Recorder(thread), time.process_time()
        sr.reconstruct(path, pipeline, executor=recorder)
    spread = sum(task.seconds for tasks in recorder.rounds for task in tasks)
    return time.process_time() - began - spread, recorder.rounds


def round_seconds(tasks: list[Task], workers: int, latency: Cost, central: Cost) -> float:
    """Tasks leave the client one after another, each for the first free worker, which also bears its round trip."""
    free, dispatched = [0.0] * workers, 0.0
    for task in tasks:
        dispatched += central.of(task.megabytes)
        heapq.heapreplace(free, max(free[0], dispatched) + task.seconds + latency.of(task.megabytes))
    return max(free)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="keep the generated volume here")
    parser.add_argument("--pipeline", default="sparse-pruno")
    parser.add_argument("--repeats", type=int, default=100, help="round trips for each size of task")
    parser.add_argument("--tasks-only", action="store_true", help="skip the volume, which takes minutes")
    arguments = parser.parse_args()

    latency, central = task_costs(arguments.repeats)
    print("| Cost | Each task | Each MB, either way |\n|---|---|---|")
    for name, cost in {"round trip": latency, "CPU of client and scheduler": central}.items():
        print(f"| {name} | {1e3 * cost.fixed:.1f} ms | {1e3 * cost.per_megabyte:.1f} ms |", flush=True)
    if arguments.tasks_only:
        return

    with tempfile.TemporaryDirectory() as folder:
        serial, rounds = profile(scan_file("volume", arguments.data or Path(folder)), arguments.pipeline)
    print("\n| Part | Tasks | CPU seconds | Longest task | MB moved |\n|---|---|---|---|---|")
    print(f"| on the client | | {serial:.1f} | | |")
    for number, tasks in enumerate(rounds, 1):
        seconds, moved = [task.seconds for task in tasks], sum(task.megabytes for task in tasks)
        print(f"| round {number} | {len(tasks)} | {sum(seconds):.1f} | {max(seconds):.2f} s | {moved:.0f} |")
    alone = serial + sum(task.seconds for tasks in rounds for task in tasks)
    print(f"\n| Workers | Seconds | Speed-up over one core ({alone:.0f} s) |\n|---|---|---|")
    for workers in WORKERS:
        total = serial + sum(round_seconds(tasks, workers, latency, central) for tasks in rounds)
        print(f"| {workers} | {total:.1f} | {alone / total:.1f} |")


if __name__ == "__main__":
    main()
