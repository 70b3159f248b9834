"""Reconstructing one file for `run`."""

import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stream_recon.api.replicas import replica_maps
from stream_recon.api.sources import noise_store
from stream_recon.api.truncation import Salvage
from stream_recon.cli.console import counted, say
from stream_recon.cli.reporting import Reporter, open_input, report_written
from stream_recon.formats.inputs.recording import FileScan
from stream_recon.formats.outputs import open_outputs
from stream_recon.graph.fallback import with_fallback
from stream_recon.graph.jobs import Timing
from stream_recon.graph.plan import Plan, may_include
from stream_recon.graph.runner import Run
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Image, Measurement, Message, Scan, Text, Waveform
from stream_recon.stages.memory import Budget


@dataclass(frozen=True)
class Replay:
    """What all files of a command share. `given` are its parameters; no output may replace one of the `inputs`."""

    plan_for: Callable[[FileScan], Plan]
    given: Mapping[str, Any]
    inputs: Sequence[Path]
    executor: Executor | None
    budget: Budget
    noise: Path | None
    replicas: int | None
    overwrite: bool
    verbose: bool

    def run(self, source: Path, paths: Sequence[Path], format: str | None, in_batch: bool = False) -> None:
        began, scan = time.perf_counter(), open_input(source, self.given)
        plan = self.plan_for(scan)
        reporter = Reporter(self.verbose, paths, f"{source}: " if in_batch else "")
        salvage = Salvage(scan)
        whole, library = salvage.scan, noise_store(self.noise, scan)
        if self.replicas:
            # A pipe can be read only once.
            whole = replace(whole, messages=list(whole.messages))
        timings: dict[str, Timing] = {}

        def start(chosen: Plan, part: Scan) -> Generator[Message, None, None]:
            nonlocal timings
            with self.budget.admit(part, chosen) as admitted:
                running = Run(
                    chosen,
                    reporter.watching(admitted),
                    wanted=(Image, Measurement, Text, Waveform),
                    executor=self.executor,
                    on_progress=reporter.show_progress,
                    noise=library,
                )
                timings = running.timings
                yield from running

        with salvage.reporting():
            with open_outputs(paths, scan.header.xml, self.inputs, self.overwrite, format, plan.text) as outputs:
                reporter.collect(with_fallback(plan, whole, start), outputs)
                if salvage.cut and not outputs.images:
                    raise DataError("no image is complete")
                if salvage.cut and in_batch:
                    # A later run would take the output for finished.
                    raise DataError("nothing was written; run this file alone for its complete images")
                if not outputs.images:
                    if reporter.only_noise and scan.header.measurement_id:
                        say(f"{source} is a noise scan: it gives no image, and its noise is stored for later scans")
                        return
                    raise DataError(f"{source} gave no image: {self._why_no_image(plan)}")
                if self.replicas:
                    maps = replica_maps(plan, whole, library, self.replicas, 0, reporter.show_progress, self.executor)
                    reporter.collect(maps, outputs)
            if self.verbose:
                width = max(map(len, timings))
                for name, timing in timings.items():
                    say(f"{name:<{width}} {timing.seconds:7.3f} s  {counted(timing.messages, 'message')}")
            report_written(outputs, time.perf_counter() - began)

    def _why_no_image(self, plan: Plan) -> str:
        if may_include(plan.makes, Image):
            return "it holds no imaging readouts, or the pipeline left them all out"
        return f"the pipeline {self.given['pipeline'] or 'that it asks for'} needs a stage such as 'combine'"
