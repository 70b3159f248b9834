"""Pipeline descriptions to and from YAML."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import yaml

from stream_recon.graph.description import SOURCE, PipelineDescription, StageDescription
from stream_recon.graph.names import unknown
from stream_recon.graph.yaml_nodes import BoundedLoader
from stream_recon.model.errors import PipelineError

_STAGE_NAME = re.compile(r"[\w-]+")
_TOP_LEVEL_KEYS = ("any_input", "description", "fallback", "stages")
# As in YAML 1.2. PyYAML takes 1e-3 for text, 010 for eight and 1:30 for ninety.
_DECIMAL = re.compile(r"[-+]?[0-9]+")
_EXPONENTIAL = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)[eE][-+]?[0-9]+")
_NUMBER_TAGS = ("tag:yaml.org,2002:int", "tag:yaml.org,2002:float")
_LONGEST_NUMBER = 100
_INVISIBLE = {"\t": "a tab", "\xa0": "a no-break space"}


def parse_pipeline(text: str, origin: str) -> PipelineDescription:
    """`origin` names the text in error messages."""
    with _yaml_errors(origin, text):
        return _Parser(text, origin).pipeline()


def parse_setting(setting: str) -> tuple[str, Any]:
    """Split `stage.parameter=value`, the value being YAML."""
    name, equals, text = setting.partition("=")
    if not equals:
        raise PipelineError(f"setting {setting}: write it as stage.parameter=value")
    with _yaml_errors(f"setting {name}", text):
        return name.strip(), _Parser(text, f"setting {name}").document()


def dump_pipeline(description: PipelineDescription) -> str:
    entries = []
    previous = SOURCE
    for stage in description.stages:
        wiring: dict[str, Any] = {} if stage.name == stage.stage else {"name": stage.name}
        if stage.inputs != (previous,):
            wiring["inputs"] = list(stage.inputs)
        entries.append({stage.stage: {**wiring, **stage.parameters}})
        previous = stage.name
    options = {key: value for key in ("any_input", "fallback") if (value := getattr(description, key))}
    document = {**options, "stages": entries} if options else entries
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=200, allow_unicode=True)


@contextmanager
def _yaml_errors(origin: str, text: str) -> Iterator[None]:
    try:
        yield
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        last = error.problem_mark.line if error.problem_mark else 0
        near = "".join(text.splitlines()[max(last - 1, 0) : last + 1])
        hints = "".join(f"; replace {name} there by spaces" for sign, name in _INVISIBLE.items() if sign in near)
        raise PipelineError(f"{origin}{line}: invalid YAML: {error.problem}{hints}") from error
    except RecursionError as error:
        raise PipelineError(f"{origin}: invalid YAML: it is nested too deeply") from error
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        # PyYAML lets the last three escape from malformed dates, numbers and tagged values.
        raise PipelineError(f"{origin}: invalid YAML: {' '.join(str(error).split())}") from error


class _Parser:
    """Works on YAML's node tree, because only that knows the line numbers."""

    def __init__(self, text: str, origin: str) -> None:
        self._origin = origin
        self._loader = BoundedLoader(text, origin)
        self._root = self._loader.get_single_node()

    def document(self) -> Any:
        return None if self._root is None else self._value(self._root)

    def pipeline(self) -> PipelineDescription:
        node, summary, any_input, fallback = self._root, "", False, None
        if isinstance(node, yaml.MappingNode):
            entries = self._entries(node)
            for key, (key_node, _) in entries.items():
                if key not in _TOP_LEVEL_KEYS:
                    raise self._error(key_node, unknown("key", key, _TOP_LEVEL_KEYS))
            summary = str(self._value(entries["description"][1]) or "").strip() if "description" in entries else ""
            any_input = self._value(entries["any_input"][1]) if "any_input" in entries else False
            if not isinstance(any_input, bool):
                raise self._error(entries["any_input"][1], "'any_input' must be true or false")
            fallback = self._value(entries["fallback"][1]) if "fallback" in entries else None
            if fallback is not None and not (isinstance(fallback, str) and fallback.strip()):
                raise self._error(entries["fallback"][1], "'fallback' must be the name of a pipeline")
            node = entries["stages"][1] if "stages" in entries else None
        if not isinstance(node, yaml.SequenceNode):
            raise PipelineError(f"{self._origin}: a pipeline is a list of stages, alone or under the key 'stages'")
        stages: dict[str, StageDescription] = {}
        for item in node.value:
            stage = self._stage(item, previous=next(reversed(stages), SOURCE))
            if stage.name in stages or stage.name == SOURCE:
                raise stage.error("that name is taken; give this stage its own with 'name:'")
            stages[stage.name] = stage
        return PipelineDescription(tuple(stages.values()), summary, any_input, fallback=fallback)

    def _stage(self, node: yaml.Node, previous: str) -> StageDescription:
        entries: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        if isinstance(node, yaml.ScalarNode):
            stage = str(node.value)
        elif isinstance(node, yaml.MappingNode) and len(node.value) == 1:
            ((stage, (_, body)),) = self._entries(node).items()
            if isinstance(body, yaml.MappingNode):
                entries = self._entries(body)
            elif self._value(body) is not None:
                raise self._error(body, f"the parameters of '{stage}' must be a mapping, like {{parameter: value}}")
        else:
            raise self._error(node, "write a stage as 'stage' or 'stage: {parameter: value}'; check the indentation")
        parameters = {key: self._value(value) for key, (_, value) in entries.items()}
        places = {key: self._place(key_node) for key, (key_node, _) in entries.items()}
        name = parameters.pop("name", stage)
        inputs = parameters.pop("inputs", previous)
        inputs = [inputs] if isinstance(inputs, str) else inputs
        if not isinstance(name, str) or not _STAGE_NAME.fullmatch(name):
            raise self._error(node, f"a stage's name may hold letters, digits, '_' and '-', unlike {name!r:.80}")
        if not isinstance(inputs, list) or not inputs or not all(isinstance(item, str) for item in inputs):
            raise self._error(entries["inputs"][0], "'inputs' must be a stage's name or a list of names")
        return StageDescription(name, stage, tuple(dict.fromkeys(inputs)), parameters, self._place(node), places)

    def _entries(self, node: yaml.MappingNode) -> dict[str, tuple[yaml.Node, yaml.Node]]:
        entries: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a key must be a plain name")
            if key.value in entries:
                raise self._error(key, f"'{key.value}' is given twice")
            entries[key.value] = (key, value)
        return entries

    def _value(self, node: yaml.Node) -> Any:
        if isinstance(node, yaml.MappingNode):
            return {key: self._value(value) for key, (_, value) in self._entries(node).items()}
        if isinstance(node, yaml.SequenceNode):
            return [self._value(item) for item in node.value]
        if node.tag in _NUMBER_TAGS and len(node.value) > _LONGEST_NUMBER:
            raise self._error(node, f"a number of {len(node.value)} characters is too long")
        if self._is_bare(node) and _DECIMAL.fullmatch(node.value):
            return int(node.value)
        if self._is_bare(node) and _EXPONENTIAL.fullmatch(node.value):
            return float(node.value)
        if node.tag in _NUMBER_TAGS and ":" in node.value:
            return node.value
        return self._loader.construct_object(node, deep=True)

    @staticmethod
    def _is_bare(node: yaml.Node) -> bool:
        """Written without quotes or a tag."""
        return bool(node.end_mark.index - node.start_mark.index == len(node.value))

    def _place(self, node: yaml.Node) -> str:
        return f"{self._origin}, line {node.start_mark.line + 1}"

    def _error(self, node: yaml.Node, problem: str) -> PipelineError:
        return PipelineError(f"{self._place(node)}: {problem}")
