"""A plan's graph as plain text, Graphviz or Mermaid."""

import re
from typing import NamedTuple

from stream_recon.graph.description import SOURCE
from stream_recon.graph.plan import Plan, PlannedStage


class _Box(NamedTuple):
    """`inputs` are the numbers of other boxes. Names may hold anything, so they serve only as labels."""

    name: str
    detail: str
    inputs: list[int]

    @property
    def label(self) -> str:
        return f"{self.name} ({self.detail})" if self.detail else self.name


def _detail(planned: PlannedStage) -> str:
    stage = planned.stage
    hosted = ([stage.method] if hasattr(stage, "method") else getattr(stage, "methods", ())) if stage.hosts else ()
    parts = [stage.name if stage.name != planned.name else "", ", ".join(method.name for method in hosted)]
    return ": ".join(filter(None, parts))


def _boxes(plan: Plan) -> list[_Box]:
    numbers = {name: number for number, name in enumerate([SOURCE, *(planned.name for planned in plan.stages)])}
    stages = [_Box(item.name, _detail(item), [numbers[name] for name in item.inputs]) for item in plan.stages]
    return [_Box(SOURCE, "", []), *stages, _Box("output", "", [numbers[name] for name in plan.ends])]


def _edges(boxes: list[_Box], arrow: str) -> list[str]:
    return [f"  n{start} {arrow} n{end}" for end, box in enumerate(boxes) for start in box.inputs]


def as_text(plan: Plan) -> str:
    boxes = _boxes(plan)
    width = max(len(box.label) for box in boxes)
    lines = [f"{box.label:<{width}}  <- {', '.join(boxes[n].name for n in box.inputs)}" for box in boxes[1:]]
    return "\n".join([SOURCE, *lines])


def as_dot(plan: Plan) -> str:
    boxes = _boxes(plan)
    labels = [re.sub(r'["\\]', r"\\\g<0>", " ".join(box.label.split())).replace("&", "&amp;") for box in boxes]
    nodes = [f'  n{number} [label="{label}"]' for number, label in enumerate(labels)]
    return "\n".join(["digraph pipeline {", "  node [shape=box]", *nodes, *_edges(boxes, "->"), "}"])


def as_mermaid(plan: Plan) -> str:
    boxes = _boxes(plan)
    labels = [re.sub(r"[^\w ():,.-]", lambda match: f"#{ord(match[0])};", box.label) for box in boxes]
    nodes = [f'  n{number}["{label}"]' for number, label in enumerate(labels)]
    return "\n".join(["flowchart TD", *nodes, *_edges(boxes, "-->")])
