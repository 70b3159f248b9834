"""Estimating what a pipeline holds of a scan. docs/performance.md compares the estimates with measured peaks."""

import math
from dataclasses import dataclass

from stream_recon.graph.contracts import Stage
from stream_recon.graph.plan import Plan, PlannedStage
from stream_recon.model.compound import Bucket, DependencyReply
from stream_recon.model.header import Encoding, Limit
from stream_recon.model.messages import Measurement, Readouts, Waveform
from stream_recon.model.records import Counters
from stream_recon.numerics.threads import core_count

LOOPS = Counters._fields[1:]
# The interpreter and its libraries, which the scans of one process share.
PROCESS_BYTES = 130 << 20
_QUEUE_BYTES = 60 << 20
_SAMPLE_BYTES = 8
_NOT_FRAMES = (Readouts, Waveform, Measurement, DependencyReply)
_CROPS_READOUTS = ("readout", "RemoveROOversamplingGadget")
# Of a frame's full k-space: the frame, its filled copy and the work on them.
_COPIES_IN_WORK = 2.3
_FRAMES_IN_QUEUES = 5
# What an iterative method adds for each frame that is being solved.
_SOLVER_COPIES, _SOLVER_BYTES = 4.2, 80 << 20
# A larger count in a header only says that the scanner has set no limit.
_PLAUSIBLE_COUNT = 512
# Scanners state generous limits for these, since a breath-hold or the operator ends them.
_OPEN_ENDED = ("phase", "repetition")
_REFERENCE_LINES = 32


@dataclass(frozen=True)
class Holding:
    """How a pipeline holds frames. It keeps all that agree in the counters `until`; if None, only unfinished ones."""

    buffers: bool
    packed: bool
    crops_readouts: bool
    until: tuple[str, ...] | None
    iterative: bool

    @classmethod
    def of(cls, plan: Plan) -> "Holding":
        takers = [item for item in plan.stages if Readouts in item.stage.takes]
        stages = [item.stage for item in takers]
        untils = [until for item in takers if (until := _kept_until(item, plan)) is not None]
        packed = any(Bucket in stage.makes for stage in stages)
        buffers = any(kind not in _NOT_FRAMES for stage in stages for kind in stage.makes)
        iterative = any(_iterates(item.stage) for item in plan.stages)
        return cls(
            buffers,
            packed,
            any(stage.name in _CROPS_READOUTS for stage in stages),
            min(untils, default=None),
            iterative,
        )


def _kept_until(item: PlannedStage, plan: Plan) -> tuple[str, ...] | None:
    """Stages are known by their parameters, since the framework imports no plugin."""
    stage = item.stage
    trigger = "none" if getattr(stage, "wait_for_close", False) else getattr(stage, "trigger_dimension", None)
    if trigger != "none":
        return (trigger,) if trigger in LOOPS else None
    followers = [other.stage for other in plan.stages if item.name in other.upstream]
    only_stock = len({type(each).__module__.partition(".")[0] for each in (stage, *followers)}) == 1
    return ("repetition",) if getattr(stage, "send_finished_repetitions", False) and only_stock else ()


def _iterates(stage: Stage) -> bool:
    """A stage on a route may never be used, and a scan is not refused for that."""
    solver = hasattr(getattr(stage, "method", None), "iterations") or hasattr(stage, "spirit_iter_max")
    return solver and not getattr(stage, "route", None)


def stated_count(encoding: Encoding, loop: str) -> int:
    count = encoding.limits.get(loop, Limit()).count
    return count if 1 <= count <= _PLAUSIBLE_COUNT else 1


def lines_in_frame(encoding: Encoding) -> int:
    """The imaging lines of one average, by the header."""
    sizes = zip(encoding.encoded.matrix, ("kz", "ky"), encoding.acceleration, strict=False)
    counts = ((encoding.limits[name].count if name in encoding.limits else size, step) for size, name, step in sizes)
    return math.prod(max(count // max(step, 1), 1) for count, step in counts)


@dataclass(frozen=True)
class Footprint:
    holding: Holding
    encoding: Encoding
    coils: int
    held_frames: int

    @classmethod
    def by_header(cls, holding: Holding, encoding: Encoding, coils: int) -> "Footprint":
        """A header does not say whether frames are interleaved, so only those that the pipeline keeps are counted."""
        kept = () if holding.until is None else set(LOOPS) - {*holding.until, *_OPEN_ENDED}
        if holding.until in (("contrast",), ("set",), ("phase",)):
            # These may change from line to line, before another slice begins.
            kept = ()
        return cls(holding, encoding, coils, math.prod(stated_count(encoding, loop) for loop in kept))

    @property
    def shape(self) -> tuple[int, int, int]:
        encoded, recon = self.encoding.encoded, self.encoding.recon
        nz, ny, nx = encoded.matrix
        if self.holding.crops_readouts and 0 < recon.fov_mm[2] < encoded.fov_mm[2]:
            nx = round(nx * recon.fov_mm[2] / encoded.fov_mm[2])
        return nz, ny, nx

    @property
    def nbytes(self) -> int:
        """Without PROCESS_BYTES."""
        if not self.holding.buffers:
            return _QUEUE_BYTES
        nz, ny, nx = self.shape
        line = self.coils * nx * _SAMPLE_BYTES
        frame = held = nz * ny * line
        if self.holding.packed:
            reference = min(nz, _REFERENCE_LINES) * min(ny, _REFERENCE_LINES) * (max(self.encoding.acceleration) > 1)
            held = (lines_in_frame(self.encoding) + reference) * line * stated_count(self.encoding, "average")
        others = math.prod(stated_count(self.encoding, loop) for loop in LOOPS) - 1
        coil_images = self.coils * math.prod(self.encoding.recon.matrix) * _SAMPLE_BYTES
        working = _COPIES_IN_WORK * frame + max(coil_images - frame, 0) + min(others, _FRAMES_IN_QUEUES) * frame
        if self.holding.iterative:
            working += min(others + 1, core_count()) * (_SOLVER_COPIES * frame + _SOLVER_BYTES)
        return int(_QUEUE_BYTES + working + (self.held_frames - 1) * held)

    def __str__(self) -> str:
        matrix = " x ".join(str(size) for size in reversed(self.shape) if size > 1)
        frames = "a frame" if self.held_frames == 1 else f"{self.held_frames} frames held at once, each"
        return f"{frames} of {matrix} samples and {self.coils} coil{'s' * (self.coils > 1)}"
