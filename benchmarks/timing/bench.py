"""Measuring a workload on a server, and printing a figure beside its target."""

import math
import statistics
from dataclasses import dataclass, field
from pathlib import Path

import stream_recon as sr
from timing import workloads
from timing.client import Reply, exchange
from timing.processes import Listener, our_server, watching
from timing.workloads import Workload, WrongImageError

CHAIN = "Generic_Cartesian_Grappa.xml"


@dataclass(frozen=True)
class Result:
    """The median time of the runs, the highest peak, and the worst error of any image."""

    replies: list[Reply]
    peak_mib: float
    processor_seconds: float
    error: float

    @property
    def seconds(self) -> float:
        return statistics.median(reply.seconds for reply in self.replies)

    @property
    def images(self) -> list[sr.Image]:
        return sorted(self.replies[-1].images, key=workloads.frame_of)

    def __str__(self) -> str:
        used = f" ({self.processor_seconds:.2f} s of CPU), {self.peak_mib:.0f} MiB"
        error = "" if math.isnan(self.error) else f", error {self.error:.3f}"
        return f"{self.seconds:.2f} s{'' if math.isnan(self.peak_mib) else used}{error}"


@dataclass
class Bench:
    """Keeps what several rows share."""

    folder: Path
    repeats: int
    gadgetron: Listener | None
    realtime_pipeline: str
    _results: dict[tuple[str, str, bool], Result] = field(default_factory=dict)
    _workloads: dict[str, Workload] = field(default_factory=dict)

    def workload(self, name: str) -> Workload:
        if name not in self._workloads:
            self._workloads[name] = workloads.stored(name, self.folder)
        return self._workloads[name]

    def unpaced(self, name: str, pipeline: str, worst: float, peer: Listener | None = None) -> Result:
        if (key := (name, pipeline, peer is None)) not in self._results:
            self._results[key] = self.measure(self.workload(name), pipeline, worst, peer=peer)
        return self._results[key]

    def measure(
        self,
        workload: Workload,
        pipeline: str,
        worst: float | None,
        pace: float = 0.0,
        skip: int = 0,
        peer: Listener | None = None,
    ) -> Result:
        """Every image after the first `skip` must be within `worst` of its truth. None: the pipeline makes none."""
        if peer is None:
            with our_server() as ours:
                return self.measure(workload, pipeline, worst, pace, skip, ours)
        with watching(peer.pid) as usage:
            replies = [exchange(peer.address, workload, pipeline, pace) for _ in range(self.repeats)]
        error = math.nan
        if worst is not None:
            error = checked(max(workload.worst_error(reply.images, skip) for reply in replies), worst, pipeline)
        return Result(replies, usage.peak_mib, usage.processor_seconds / self.repeats, error)


def checked(error: float, worst: float, what: str) -> float:
    if not error <= worst:
        raise WrongImageError(f"{what}: an image's error is {error:.3f}, and may be at most {worst}")
    return error


Line = tuple[str, str, str, str]


def figure(what: str, measured: object) -> Line:
    return what, str(measured), "", ""


def target(what: str, value: float, unit: str, least: float | None = None, most: float | None = None) -> Line:
    goal = f"at least {least:g}{unit}" if most is None else f"at most {most:g}{unit}"
    if math.isnan(value):
        return what, "not measured", goal, ""
    met = value >= least if most is None else value <= most
    return what, f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2}f}{unit}", goal, "met" if met else "MISSED"
