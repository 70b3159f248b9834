"""The <configuration> element that a chain hands to a Python gadget or an external node."""

import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from stream_recon.graph.chain_elements import text_of
from stream_recon.model.errors import PipelineError


def parse_configuration(text: str) -> Element:
    """Gadgetron sends a bare XML declaration for a node that has none."""
    body = re.sub(r"^<\?xml[^>]*\?>", "", text.strip()).strip()
    try:
        return ElementTree.fromstring(body) if body else Element("configuration")
    except (ParseError, DefusedXmlException, ValueError) as error:
        raise PipelineError(f"the configuration is not valid XML: {error}") from error


def properties_in(configuration: Element) -> dict[str, str]:
    """In either spelling. A later one replaces an earlier one."""
    return {
        item.get("name", text_of(item, "name")): item.get("value", text_of(item, "value"))
        for item in configuration.iter("property")
    }
