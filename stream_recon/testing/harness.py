"""Running one stage on its own, through the real runner."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from stream_recon.graph.conformance import check_class
from stream_recon.graph.contracts import Stage
from stream_recon.graph.description import SOURCE
from stream_recon.graph.plan import PlannedStage
from stream_recon.graph.runner import Run
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Calibration, Image, KSpace, Measurement, Message, Reference, Scan
from stream_recon.testing.scans import TO_FRAMES, plan_of, small_scan

_TO_CALIBRATIONS = "[noise, readout, buffer, calibrate: {method: tikhonov}]"
_TO_IMAGES = f"{_TO_CALIBRATIONS[:-1]}, reconstruct: {{method: grappa}}, combine: {{method: rss}}]"
_USUAL_CHAINS = {
    KSpace: TO_FRAMES,
    Reference: TO_FRAMES,
    Calibration: _TO_CALIBRATIONS,
    Image: _TO_IMAGES,
    Measurement: f"{_TO_IMAGES[:-1]}, measure: {{methods: [effective-acceleration]}}]",
}


@dataclass(frozen=True)
class Feed:
    """What reaches a stage, and the stages that it came through, nearest first."""

    header: ScanHeader
    messages: list[Message]
    upstream: dict[str, Stage]

    @classmethod
    def of(cls, stage: Stage, scan: Scan, after: str | None) -> "Feed":
        if after is None:
            usual = (chain for kind, chain in _USUAL_CHAINS.items() if issubclass((*stage.takes, Message)[0], kind))
            after = next(usual, "[]")
        plan = plan_of(after)
        return cls(scan.header, list(Run(plan, scan)), {item.name: item.stage for item in reversed(plan.stages)})

    def through(self, stage: Stage) -> list[Message]:
        stage.check(self.upstream)
        alone = PlannedStage(stage.name, stage, (SOURCE,), self.upstream, 0)
        plan = replace(plan_of("[]"), stages=(alone,), ends=(stage.name,))
        return list(Run(plan, Scan(self.header, self.messages)))


def run_stage(stage: Stage, source: Scan | Iterable[Message] | None = None, after: str | None = None) -> list[Message]:
    """All that leaves `stage`, in order, the messages that pass it by included.

    A scan, by default `small_scan()`, first goes through `after`, a pipeline's YAML text. By default that is the usual
    chain up to the first type that the stage `takes`. Plain messages go straight to the stage.
    """
    check_class(type(stage))
    if source is not None and not isinstance(source, Scan):
        source, after = Scan(small_scan().header, source), after or "[]"
    return Feed.of(stage, source or small_scan(), after).through(stage)
