"""YAML text to its tree of nodes, within the limits."""

from typing import Any

import yaml

from stream_recon.model.errors import PipelineError
from stream_recon.model.limits import require_expansion, require_within


class BoundedLoader(yaml.SafeLoader):
    """Counts an alias as all that it stands for, so the tree can be walked without further care."""

    def __init__(self, text: str, origin: str) -> None:
        super().__init__(text)
        self._origin = origin
        self._depth = self._deepest = self._values = self._characters = 0
        self._extents: dict[yaml.Node | None, tuple[int, int, int]] = {}

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node | None:
        event = self.peek_event()  # type: ignore[no-untyped-call]
        place = f"{self._origin}, line {event.start_mark.line + 1}"
        if isinstance(event, yaml.AliasEvent):
            node = super().compose_node(parent, index)
            if node not in self._extents:
                raise PipelineError(f"{place}: invalid YAML: an alias inside its own anchor is nested too deeply")
            self._add(place, *self._extents[node])
            return node
        deepest, values, characters = self._deepest, self._values, self._characters
        self._deepest = 0
        self._add(place, 1, 1, len(getattr(event, "value", "")))
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        self._extents[node] = self._deepest - self._depth, self._values - values, self._characters - characters
        self._deepest = max(self._deepest, deepest)
        return node

    def _add(self, place: str, height: int, values: int, characters: int) -> None:
        self._deepest = max(self._deepest, self._depth + height)
        self._values += values
        self._characters += characters
        require_within("nesting", self._depth + height, f"{place}: the YAML is nested too deeply", PipelineError)
        require_expansion(place, self._values, self._characters)
