"""A plan, changed for being run on many replicas of one scan."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pydantic import Field

from stream_recon.api.added_noise import ScanNoise
from stream_recon.graph.contracts import Context, Output, Stage
from stream_recon.graph.jobs import Job
from stream_recon.graph.plan import Plan
from stream_recon.model.arrays import Array
from stream_recon.model.messages import Image, KSpace, Message, Reference
from stream_recon.stages.calibrate import Calibrate
from stream_recon.stages.chosen_values import pinned
from stream_recon.stages.combine import Combine
from stream_recon.stages.image_grid import ImageGrid
from stream_recon.stages.maps import combiner_weights, ideal_noise
from stream_recon.stages.reconstruct import Reconstruct
from stream_recon.stages.to_integer import ToInteger


class Repeats:
    """The first run of a `plan()` calibrates and chooses the automatic values, and the later ones reuse both.

    Added noise would degrade the calibration, and a choice that it tipped over would be taken for noise.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._memories: defaultdict[str, dict[int, Any]] = defaultdict(dict)
        self.combines = any(type(planned.stage) is Combine for planned in plan.stages)

    def plan(self, raised_by_noise: ScanNoise | None = None) -> Plan:
        """`raised_by_noise` lifts each combined pixel by the deviation that it would have at a g-factor of 1.

        What that adds to the delivered image has then been scaled and turned like the image itself.
        """
        stages = [replace(p, stage=self._changed(p.name, p.stage, raised_by_noise)) for p in self._plan.stages]
        return replace(self._plan, stages=tuple(stages))

    def _changed(self, name: str, stage: Stage, noise: ScanNoise | None) -> Stage:
        # Stages are copied deeply for a run, and functions are not.
        if type(stage) is Calibrate:
            return _CalibrateOnce(**dict(stage), memory=lambda: self._memories[name])
        if type(stage) is Combine:
            plain = {**dict(stage), "maps": ()}
            return _Raised(**plain, noise=lambda: noise) if noise else Combine(**plain)
        if type(stage) is Reconstruct:
            return _ChooseOnce(**{**dict(stage), "check_aliasing": False}, memory=lambda: self._memories[name])
        if isinstance(stage, Reconstruct):
            return stage.model_copy(update={"check_aliasing": False})
        return _Skip() if isinstance(stage, ToInteger) else stage


class _Skip(Stage):
    takes = makes = (Image,)

    def process(self, message: Image) -> Iterator[Output]:
        yield message


class _CalibrateOnce(Calibrate):
    memory: Any = Field(description="Gives the calibrations by the number of their frame.")

    def start(self, context: Context) -> None:
        super().start(context)
        self._known = self.memory()
        self._numbers = itertools.count()

    def process(self, message: KSpace | Reference) -> Iterator[Output]:
        if isinstance(message, Reference):
            yield message
            return
        number = next(self._numbers)
        if number in self._known:
            yield replace(message, calibration=self._known[number])
            return
        for output in super().process(message):
            yield output.then(functools.partial(self._remember, number)) if isinstance(output, Job) else output

    def _remember(self, number: int, messages: list[Message]) -> list[Message]:
        self._known[number] = next(message.calibration for message in messages if isinstance(message, KSpace))
        return messages


class _ChooseOnce(Reconstruct):
    memory: Any = Field(description="Gives the pinned methods by the number of their frame.")

    def start(self, context: Context) -> None:
        super().start(context)
        self._known = self.memory()
        self._numbers = itertools.count()
        self._prefix = f"{context.name}."

    def process(self, message: KSpace) -> Iterator[Output]:
        number = next(self._numbers)
        if number in self._known:
            yield from Reconstruct.process(self.model_copy(update={"method": self._known[number]}), message)
            return
        for output in super().process(message):
            yield output.then(functools.partial(self._remember, number)) if isinstance(output, Job) else output

    def _remember(self, number: int, messages: list[Message]) -> list[Message]:
        meta = next(message.meta for message in messages if isinstance(message, KSpace))
        chosen = {key.removeprefix(self._prefix): value for key, value in meta.items() if key.startswith(self._prefix)}
        self._known[number] = pinned(self.method, chosen)
        return messages


class _Raised(Combine):
    noise: Any = Field(description="Gives the ScanNoise.")

    def pixels(self, kspace: KSpace, prepared: Any) -> Array:
        weights = combiner_weights(self.method, ImageGrid.of(kspace).coil_images(kspace), prepared)
        return abs(super().pixels(kspace, prepared)) + ideal_noise(kspace, weights, self.noise().in_frame(kspace))
