"""Running the stages that sort readouts, to learn a scan's frames without reconstructing them."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from stream_recon.graph.contracts import Context, Stage
from stream_recon.graph.jobs import Jobs, Timing
from stream_recon.graph.subchain import Subchain
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Message, Readouts
from stream_recon.model.noise import NoiseLibrary
from stream_recon.model.records import Counters


class SumCoils(Stage):
    """Add the coils up, so that a frame takes the memory of one."""

    name = "sum-coils"
    takes = (Readouts,)
    makes = (Readouts,)

    def process(self, message: Readouts) -> Iterator[Message]:
        # Each has its own phase, or the coils of a symmetric array would cancel.
        weights = np.exp(1j * np.arange(message.data.shape[1]) ** 2).astype(np.complex64)
        with np.errstate(invalid="ignore", over="ignore"):
            data = weights[np.newaxis] @ message.data
        yield replace(message, data=data, noise=None)


def survey(stages: Sequence[Stage], header: ScanHeader, noise: NoiseLibrary | None = None) -> Subchain:
    jobs = Jobs(ThreadPoolExecutor(1), lambda done, total: None, Timing())
    return Subchain(stages, Context("survey", header, jobs, {}, 0, "", noise))


def frames_of(readouts: Readouts) -> list[Counters]:
    """The frame of each line."""
    loops = (readouts.headers["idx"][name].tolist() for name in Counters._fields[1:])
    return list(map(Counters, readouts.headers["encoding_space_ref"].tolist(), *loops))
