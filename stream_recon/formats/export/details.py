"""What an output says beside its pixels: the scan's details from the header, and where the images came from."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from stream_recon.formats.export.geometry import Geometry
from stream_recon.formats.export.series import Block
from stream_recon.formats.header_reader import header_tree, parse_header
from stream_recon.formats.image_records import PIPELINE, VERSION, meta_numbers
from stream_recon.model.messages import Image
from stream_recon.version import __version__

_PER_CONTRAST = {"EchoTime": "TE", "RepetitionTime": "TR", "FlipAngle": "flipAngle_deg"}
_RESCALE = ("RescaleSlope", "RescaleIntercept")


def number(text: str) -> float | None:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    return None


@dataclass(frozen=True)
class ScanDetails:
    """`fields` are those of ScanHeader. `lists` has the sequence parameters that may differ between contrasts."""

    fields: Mapping[str, str] = field(default_factory=dict)
    lists: Mapping[str, Sequence[float | None]] = field(default_factory=dict)

    @classmethod
    def of(cls, header_xml: str) -> "ScanDetails":
        if not header_xml:
            return cls()
        header = parse_header(header_xml)
        _, root = header_tree(header.xml)
        lists = {
            name: [number(item.text or "") for item in root.findall(f"sequenceParameters/{tag}")]
            for name, tag in _PER_CONTRAST.items()
        }
        return cls(header.fields, lists)

    def timing(self, image: Image) -> dict[str, float]:
        """In ms and degrees, where known. One value serves all contrasts, but an echo time only its own."""
        result = {}
        for name in _PER_CONTRAST:
            listed = self.lists.get(name, ())
            index = 0 if len(listed) == 1 and name != "EchoTime" else image.counters.contrast
            values = [*meta_numbers(image.meta, name), *listed[index : index + 1]]
            if values and values[0] is not None:
                result[name] = values[0]
        return result


def provenance(images: Sequence[Image]) -> dict[str, str]:
    """The version and the pipeline. Images of several runs give all their pipelines, as YAML documents."""
    versions, pipelines = (
        dict.fromkeys(str(image.meta[name]) for image in images if name in image.meta) for name in (VERSION, PIPELINE)
    )
    return {VERSION: ", ".join(versions) or __version__, PIPELINE: "---\n".join(pipelines)}


def attributes(image: Image) -> dict[str, Any]:
    """The meta attributes that a writer has no other place for, and has not applied."""
    return {name: value for name, value in image.meta.items() if name not in (VERSION, PIPELINE, *_RESCALE)}


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=1, default=str)


def describe(block: Block, axes: Sequence[str], scan: ScanDetails) -> str:
    """JSON for an array: its origin, the names of its axes, and for each image its counters, place and attributes."""
    images = [image for _, image in block.entries]
    return to_json(
        {
            **provenance(images),
            "series": images[0].series,
            "kind": images[0].kind,
            "axes": list(axes),
            "missing_images": block.missing,
            "images": [_describe_image(image, scan) for image in images],
        }
    )


def _describe_image(image: Image, scan: ScanDetails) -> dict[str, Any]:
    geometry = Geometry.of(image)
    place = {"first_voxel_lps_mm": geometry.origin.tolist(), "zyx_steps_lps_mm": geometry.steps.tolist()}
    return {
        **image.counters._asdict(),
        **scan.timing(image),
        "geometry": place if geometry.known else "unknown",
        "attributes": attributes(image),
    }
