"""Scans small enough for a unit test."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from stream_recon.api.scans import simulate
from stream_recon.graph.pipeline_yaml import parse_pipeline
from stream_recon.graph.plan import Plan, make_plan
from stream_recon.graph.registry import Registry
from stream_recon.graph.runner import Run
from stream_recon.model.messages import KSpace, Message, Readouts, Scan
from stream_recon.model.records import Flag, has_flag
from stream_recon.simulation.scanner import Simulation

TO_FRAMES = "[noise, readout, buffer]"
_SMALL = {"matrix": 32, "coils": 4, "acceleration": 2, "reference_lines": 16, "noise_samples": 512}


def small_simulation(**settings: Any) -> Simulation:
    """A phantom at 32 x 32 with 4 coils, R = 2 and 16 reference lines, unless `settings` of `Protocol` change that."""
    return simulate(**{**_SMALL, **settings})


def small_scan(**settings: Any) -> Scan:
    """The scan of `small_simulation`, with its messages in a list."""
    scan = small_simulation(**settings).scan()
    return replace(scan, messages=list(scan.messages))


def small_frame(**settings: Any) -> KSpace:
    """The first frame of `small_scan`, as a method gets it: whitened, sorted, and with its reference."""
    return frames_of(small_scan(**settings))[0]


def rebatched(scan: Scan, lines: int) -> Scan:
    """The same readouts, in batches of `lines` wherever so many alike follow each other."""
    return replace(scan, messages=list(_rebatch(scan, lines)))


def _likeness(message: Message) -> object:
    if isinstance(message, Readouts) and message.trajectory is None:
        return message.data.shape[1:], message.noise, message.flipped
    return message


def _rebatch(scan: Scan, lines: int) -> Iterator[Message]:
    for _, group in itertools.groupby(scan.messages, _likeness):
        alike = list(group)
        batches = [message for message in alike if isinstance(message, Readouts)]
        if not batches:
            yield from alike
            continue
        headers, data = (np.concatenate([getattr(batch, part) for batch in batches]) for part in ("headers", "data"))
        joined = replace(batches[0], headers=headers, data=data)
        yield from (joined[start : start + lines] for start in range(0, len(joined), lines))


def in_other_units(scan: Scan, factor: float) -> Scan:
    """Scaled, and without its noise scan, since prewhitening would undo the scale."""
    messages: list[Message] = []
    for message in scan.messages:
        if not isinstance(message, Readouts):
            messages.append(message)
        elif len(kept := message[~has_flag(message.headers, Flag.NOISE)]):
            messages.append(replace(kept, data=kept.data * np.float32(factor)))
    return Scan(scan.header, messages)


@functools.cache
def installed() -> Registry:
    return Registry()


@functools.lru_cache(16)
def plan_of(pipeline: str) -> Plan:
    return make_plan(parse_pipeline(pipeline, "the stages before"), installed())


def frames_of(scan: Scan) -> list[KSpace]:
    return [frame for frame in Run(plan_of(TO_FRAMES), scan) if isinstance(frame, KSpace)]
