"""Parsing XML within the limits: no entities, and bounded in depth and in number of elements."""

import re
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from stream_recon.model.errors import StreamReconError
from stream_recon.model.limits import current_limits, require_within

# The parser copies a namespace into every name that uses it, before any handler can stop it.
_LONG_NAMESPACE = re.compile(r"""xmlns(:[^\s=:]*)?\s*=\s*("[^"]{256}|'[^']{256})""")


class XmlTree:
    """`root` has tags without namespaces, which neither Gadgetron nor ISMRMRD heeds. `what` names it in an `error`."""

    def __init__(self, text: str | bytes, what: str, error: type[StreamReconError]) -> None:
        self.lines: dict[Element, int] = {}
        self._what, self._error, self._limits = what, error, current_limits()
        self._builder = TreeBuilder()
        self._depth = self._count = 0
        if _LONG_NAMESPACE.search(text if isinstance(text, str) else text.decode("latin-1")):
            raise error(f"{what} is not valid XML: a namespace is longer than 255 characters")
        parser = DefusedXMLParser(target=self)
        self._expat: Any = parser.parser
        # Or a DOCTYPE could give every element a long attribute by default.
        self._expat.specified_attributes = True
        try:
            parser.feed(text)
            self.root: Element = parser.close()
        except (ParseError, DefusedXmlException, ValueError, LookupError) as problem:
            raise error(f"{what} is not valid XML: {problem}") from problem
        finally:
            del self._expat

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        self._count += 1 + len(attributes)
        if self._depth > self._limits.nesting or self._count > self._limits.xml_elements:
            require_within("nesting", self._depth, f"{self._what} is nested too deeply", self._error)
            require_within("xml_elements", self._count, f"{self._what} has too many elements", self._error)
        self.lines[self._builder.start(tag.rpartition("}")[2], attributes)] = self._expat.CurrentLineNumber

    def data(self, text: str) -> None:
        self._builder.data(text)

    def end(self, tag: str) -> None:
        self._depth -= 1
        self._builder.end(tag.rpartition("}")[2])

    def close(self) -> Element:
        return self._builder.close()
