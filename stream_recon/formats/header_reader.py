"""Parsing the ISMRMRD XML header. Lenient, because real headers break the schema in harmless ways."""

import math
from xml.etree.ElementTree import Element

from stream_recon.formats.header_text import header_text
from stream_recon.model.errors import DataError
from stream_recon.model.header import Encoding, Limit, ScanHeader, Space
from stream_recon.model.limits import require_within
from stream_recon.model.xml_tree import XmlTree

LIMIT_ELEMENTS = {
    "ky": "kspace_encoding_step_1",
    "kz": "kspace_encoding_step_2",
    **{name: name for name in ("average", "slice", "contrast", "phase", "repetition", "set", "segment")},
}
_MAX_COUNT = 0xFFFF
_SHORTEST_MM, _LONGEST_MM = 1e-9, 1e9


def header_tree(content: bytes | str) -> tuple[str, Element]:
    """The header's text, and its root element."""
    require_within("header_bytes", len(content), "the scan's header has {} bytes", DataError)
    xml = header_text(content)
    return xml, XmlTree(xml, "the scan's header", DataError).root


def parse_header(content: bytes | str) -> ScanHeader:
    xml, root = header_tree(content)
    require_within("encodings", len(root.findall("encoding")), "the scan's header has {} encodings", DataError)
    encodings = tuple(_encoding(element) for element in root.findall("encoding"))
    if not encodings:
        raise DataError("the scan's header has no <encoding> element")
    bandwidth = _number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth", 0)
    dependencies = {
        _text(element, "dependencyType").lower(): _text(element, "measurementID")
        for element in root.findall("measurementInformation/measurementDependency")
    }
    return ScanHeader(
        encodings,
        coils=_count(root, "acquisitionSystemInformation/receiverChannels", 0, "coils") or None,
        noise_bandwidth=bandwidth if bandwidth > 0 else None,
        noise_dependency=dependencies.get("noise", ""),
        user_parameters={_text(item, "name"): _text(item, "value") for item in root.findall("userParameters/*")},
        xml=xml,
        coil_names=tuple(_text(label, "coilName") for label in root.findall("acquisitionSystemInformation/coilLabel")),
        fields={
            f"{section.tag}/{item.tag}": (item.text or "").strip()
            for section in root
            for item in section
            if section.tag != "encoding" and not len(item)
        },
    )


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _number(element: Element, path: str, default: float) -> float:
    text = _text(element, path)
    try:
        value = float(text) if text else default
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise DataError(f"the header's {element.tag}/{path} must be a number, not {text[:40]!r}")
    return value


def _count(element: Element, path: str, default: int, limit: str = "") -> int:
    value = round(_number(element, path, default))
    if not 0 <= value <= _MAX_COUNT:
        raise DataError(f"the header's {element.tag}/{path} must be between 0 and {_MAX_COUNT}, not {value:g}")
    if limit:
        require_within(limit, value, f"the header's {element.tag}/{path} is {value}", DataError)
    return value


def _millimetres(element: Element, path: str) -> float:
    """Zero or less means that it is not given."""
    value = _number(element, path, 0)
    if value > 0 and not _SHORTEST_MM <= value <= _LONGEST_MM:
        raise DataError(f"the header's {element.tag}/{path} of {value:g} mm is no field of view")
    return value


def _spaces(element: Element) -> tuple[Space, Space]:
    """The encoded and the recon space. An axis that the recon space leaves unusable stays as encoded."""
    axes = []
    for axis in "zyx":
        size = _count(element, f"encodedSpace/matrixSize/{axis}", 0, "matrix_size") or int(axis == "z")
        if not size:
            raise DataError(f"the header gives no encodedSpace/matrixSize/{axis}")
        recon_size = _count(element, f"reconSpace/matrixSize/{axis}", 0, "matrix_size")
        fov = _millimetres(element, f"encodedSpace/fieldOfView_mm/{axis}")
        recon_fov = _millimetres(element, f"reconSpace/fieldOfView_mm/{axis}")
        if min(fov, recon_fov) <= 0:
            # Without both fields of view, the two spaces are taken to have the same pixels.
            pixel = fov / size if fov > 0 else recon_fov / recon_size if recon_fov > 0 and recon_size else 1.0
            fov, recon_fov = pixel * size, pixel * recon_size
        axes.append((size, fov, recon_size, recon_fov) if recon_size else (size, fov, size, fov))
    sizes, fovs, recon_sizes, recon_fovs = zip(*axes, strict=True)
    return Space(sizes, fovs), Space(recon_sizes, recon_fovs)


def _encoding(element: Element) -> Encoding:
    limits = {
        name: Limit(*(_count(limit, bound, 0) for bound in ("minimum", "maximum", "center")))
        for name, tag in LIMIT_ELEMENTS.items()
        if (limit := element.find(f"encodingLimits/{tag}")) is not None
    }
    rz, ry = (
        _count(element, f"parallelImaging/accelerationFactor/{LIMIT_ELEMENTS[axis]}", 1) or 1 for axis in ("kz", "ky")
    )
    return Encoding(
        *_spaces(element),
        limits={name: limit for name, limit in limits.items() if limit.count > 0},
        trajectory=_text(element, "trajectory").lower() or "cartesian",
        trajectory_name=_text(element, "trajectoryDescription/identifier"),
        acceleration=(rz, ry),
        calibration_mode=_text(element, "parallelImaging/calibrationMode").lower(),
        interleaving=_text(element, "parallelImaging/interleavingDimension").lower(),
        multiband_factor=_count(element, "parallelImaging/multiband/multiband_factor", 1),
    )
