"""Reading the elements and properties of a Gadgetron chain file."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

from stream_recon.model.errors import PipelineError
from stream_recon.model.limits import require_expansion, require_within
from stream_recon.model.xml_tree import XmlTree


@dataclass(frozen=True)
class Property:
    value: str
    place: str


def text_of(element: Element, child: str) -> str:
    return (element.findtext(child) or "").strip()


class ChainDocument:
    def __init__(self, text: str, origin: str) -> None:
        self._origin = origin
        tree = XmlTree(text, origin, PipelineError)
        self.root, self._lines = tree.root, tree.lines
        self._properties: dict[Element, dict[str, tuple[str, Element]]] = {}
        self._values = self._characters = 0
        self._named: dict[str, Element] = {}
        for element in self.root.iter():
            if element.tag != "property" and (name := text_of(element, "name")):
                self._named.setdefault(name, element)

    def place(self, element: Element) -> str:
        return f"{self._origin}, line {self._lines[element]}"

    def error(self, element: Element, problem: str) -> PipelineError:
        return PipelineError(f"{self.place(element)}: {problem}")

    def properties(self, owner: Element) -> dict[str, Property]:
        """With each `property@gadget` replaced by the value that it refers to."""
        return {
            name: Property(self._resolve(owner, element, value), self.place(element))
            for name, (value, element) in self._written(owner).items()
        }

    def _written(self, owner: Element) -> dict[str, tuple[str, Element]]:
        if owner in self._properties:
            return self._properties[owner]
        written = self._properties[owner] = {}
        for element in owner.findall("property"):
            as_attributes, as_children = "name" in element.attrib, element.find("name") is not None
            if as_attributes == as_children:
                raise self.error(element, "a property has its name and value either as attributes or as elements")
            name, value = (
                element.get(part, "") if as_attributes else text_of(element, part) for part in ("name", "value")
            )
            written[name.strip()] = value.strip(), element
        return written

    def _resolve(self, owner: Element, element: Element, value: str) -> str:
        followed: list[str] = []
        self._count(element, value)
        while "@" in value:
            if value in followed:
                raise self.error(element, f"the references form a cycle: {' -> '.join([*followed, value])}")
            followed.append(value)
            require_within(
                "nesting", len(followed), f"{self.place(element)}: too many references in a row", PipelineError
            )
            name, _, gadget = value.partition("@")
            target = self._written(self._named[gadget]) if gadget in self._named else {}
            if name not in target:
                if text_of(owner, "name"):
                    raise self.error(element, f"the reference {value!r} leads to no property")
                return ""
            self._count(element, value := target[name][0])
        return value

    def _count(self, element: Element, value: str) -> None:
        self._values, self._characters = self._values + 1, self._characters + len(value)
        require_expansion(self.place(element), self._values, self._characters)
