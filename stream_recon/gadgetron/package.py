"""The `gadgetron` and `ismrmrd` packages. They are slow to import, so only a running gadget gets here."""

import sys
import warnings
from typing import Any

from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, describe

# Importing them changes the process's warning filters.
with warnings.catch_warnings():
    import gadgetron
    import ismrmrd
    from gadgetron.types import acquisition_bucket, recon_data
    from gadgetron.util import cfft
    from xsdata.formats.dataclass.parsers import XmlParser
    from xsdata.formats.dataclass.parsers.config import ParserConfig

__all__ = ["acquisition_bucket", "conforming_header", "gadgetron", "ismrmrd", "parsed_header", "recon_data"]

_SWAPPED_CIFFTN = cfft.cifftn


def _cifftn(data: Array, axes: Any) -> Array:
    return cfft.fft.fftshift(cfft.fft.ifftn(cfft.fft.ifftshift(data, axes), axes=axes, norm="ortho"), axes)


# The package's own has its shifts swapped, and misplaces an image of odd size. Some modules hold it by name.
for _module in list(sys.modules.values()):
    if getattr(_module, "__dict__", {}).get("cifftn") is _SWAPPED_CIFFTN:
        vars(_module)["cifftn"] = _cifftn


def parsed_header(xml: bytes) -> Any:
    """Elements that the schema does not know are passed over, as Gadgetron does before a gadget sees them."""
    parser = XmlParser(config=ParserConfig(fail_on_unknown_properties=False))
    try:
        return parser.from_bytes(xml, ismrmrd.xsd.ismrmrdHeader)
    except Exception as error:
        raise DataError(f"the ismrmrd package cannot read the scan's header: {describe(error)}") from error


def conforming_header(xml: bytes) -> bytes:
    """Gadgets parse the text themselves, and strictly."""
    try:
        ismrmrd.xsd.CreateFromDocument(xml)
    except Exception:
        try:
            return ismrmrd.xsd.ToXML(parsed_header(xml), "utf-8").encode()
        except DataError:
            pass  # It will trouble only a gadget that looks at it.
    return xml
