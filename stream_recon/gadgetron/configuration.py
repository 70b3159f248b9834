"""The <configuration> element that a chain hands to a Python gadget or an external node."""

import re
from xml.etree.ElementTree import Element

from stream_recon.graph.chain_elements import text_of
from stream_recon.model.errors import PipelineError
from stream_recon.model.xml_tree import XmlTree


def parse_configuration(text: str) -> Element:
    """Gadgetron sends a bare XML declaration for a node that has none."""
    body = re.sub(r"^<\?xml[^>]*\?>", "", text.strip()).strip()
    return XmlTree(body, "the configuration", PipelineError).root if body else Element("configuration")


def properties_in(configuration: Element) -> dict[str, str]:
    """In either spelling. A later one replaces an earlier one."""
    return {
        item.get("name", text_of(item, "name")): item.get("value", text_of(item, "value"))
        for item in configuration.iter("property")
    }
