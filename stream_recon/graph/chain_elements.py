"""Reading the elements and properties of a Gadgetron chain file."""

from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from stream_recon.model.errors import PipelineError

_MAX_DEPTH = 64


class _LineKeeper(TreeBuilder):
    """Also drops namespaces, which Gadgetron ignores."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[Element, int] = {}
        self.expat: Any = None
        self._depth = 0

    def start(self, tag: Any, attrs: dict[Any, Any], /) -> Element:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise ParseError("it is nested too deeply")
        element = super().start(tag.rpartition("}")[2], attrs)
        self.lines[element] = self.expat.CurrentLineNumber
        return element

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


@dataclass(frozen=True)
class Property:
    value: str
    place: str


def text_of(element: Element, child: str) -> str:
    return (element.findtext(child) or "").strip()


class ChainDocument:
    def __init__(self, text: str, origin: str) -> None:
        self._origin = origin
        builder = _LineKeeper()
        parser = DefusedXMLParser(target=builder)
        builder.expat = parser.parser
        try:
            parser.feed(text)
            self.root: Element = parser.close()
        except (ParseError, DefusedXmlException, ValueError) as error:
            raise PipelineError(f"{origin}: invalid XML: {error}") from error
        self._lines = builder.lines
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
        written = {}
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
        while "@" in value:
            if value in followed:
                raise self.error(element, f"the references form a cycle: {' -> '.join([*followed, value])}")
            followed.append(value)
            name, _, gadget = value.partition("@")
            target = self._written(self._named[gadget]) if gadget in self._named else {}
            if name not in target:
                if text_of(owner, "name"):
                    raise self.error(element, f"the reference {value!r} leads to no property")
                return ""
            value = target[name][0]
        return value
