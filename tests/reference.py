"""The two files that are generated from the code. `make reference` rewrites them."""

import dataclasses
import importlib
import inspect
import re
from enum import Enum
from pathlib import Path

from pydantic import BaseModel

from stream_recon.graph.contracts import KINDS, GadgetProperties
from stream_recon.graph.explanation import documentation, parameters_of
from stream_recon.graph.registry import Registry

ROOT = Path(__file__).parents[1]
PUBLIC_MODULES = ("stream_recon", "stream_recon.numerics", "stream_recon.testing")
INTRODUCTION = """# Parameters

Generated from the code by `make reference`. `stream-recon plugins NAME` prints the same for any installed plugin.
Set a parameter in a [pipeline](pipelines.md), or with `--set STAGE.PARAMETER=VALUE`. A method's parameters stand beside
those of the stage that hosts it.
"""


def _row(*cells):
    return "| " + " | ".join(cell.replace("|", "\\|").replace("<", "&lt;") for cell in cells) + " |"


def _entry(component):
    lines = [f"### {component.name}", "", documentation(component).splitlines()[0], ""]
    if parameters := parameters_of(component):
        lines += [_row("Parameter", "Values", "Default", "Meaning"), "|---|---|---|---|"]
        for name, values, default, meaning in parameters:
            lines.append(_row(f"`{name}`", values, "required" if default is None else f"`{default}`", meaning))
        lines.append("")
    return lines


def parameter_reference():
    registry = Registry()
    sections = {f"{base.kind.title()}s": [] for base in KINDS} | {"Gadgetron's gadgets": []}
    for base in KINDS:
        for component in registry.components(base.kind).values():
            # Only this project's own, whatever else is installed.
            if Path(inspect.getfile(component)).is_relative_to((ROOT / "plugins").resolve()) or (
                component.__module__.startswith("stream_recon.")
            ):
                title = "Gadgetron's gadgets" if issubclass(component, GadgetProperties) else f"{base.kind.title()}s"
                sections[title] += _entry(component)
    return "\n".join(
        [INTRODUCTION, *(line for title, lines in sections.items() for line in [f"## {title}", "", *lines])]
    )


class _Text(str):
    __repr__ = str.__str__


def _signature(function):
    """Without annotations, whose spelling changes with the versions of Python and NumPy."""
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if default is not parameter.empty:
            default = _Text(getattr(default, "__name__", None) or re.sub(r" at 0x\w+", "", repr(default)))
        parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(parameters))


def _class_lines(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("stream_recon.")]
    lines = [f"class {name}({', '.join(base.__name__ for base in kind.__bases__)})"]
    if issubclass(kind, Enum):
        return lines + [f"{name}.{member}" for member in kind.__members__]
    if issubclass(kind, BaseModel):
        members = dict.fromkeys([*kind.model_fields, *kind.__class_vars__])
    elif dataclasses.is_dataclass(kind) or issubclass(kind, tuple) or any("__init__" in vars(base) for base in own):
        members = {}
        lines.append(name + _signature(kind))
    else:
        members = {}
    members |= {key: getattr(kind, key) for base in reversed(own) for key in vars(base) if hasattr(kind, key)}
    for key, member in sorted(members.items()):
        if not key.startswith(("_", "model_")):
            called = inspect.isfunction(member) or inspect.ismethod(member)
            lines.append(f"{name}.{key}{_signature(member) if called else ''}")
    return lines


def public_api():
    lines = []
    for module in map(importlib.import_module, PUBLIC_MODULES):
        lines.append(f"# {module.__name__}")
        for name in sorted(module.__all__):
            value = getattr(module, name)
            if inspect.isclass(value) and value.__module__.startswith("stream_recon."):
                lines += _class_lines(name, value)
            else:
                lines.append(name + (_signature(value) if inspect.isfunction(value) else ""))
    return "\n".join(lines) + "\n"


GENERATED = {"docs/parameters.md": parameter_reference, "tests/stored/public-api.txt": public_api}

if __name__ == "__main__":
    for path, generate in GENERATED.items():
        (ROOT / path).write_text(generate(), encoding="utf-8")
