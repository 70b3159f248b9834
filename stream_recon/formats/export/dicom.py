"""DICOM MR images, a file for each plane."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stream_recon.formats.export.collector import Collector, logger
from stream_recon.formats.export.details import attributes, provenance, to_json
from stream_recon.formats.export.dicom_scan import decimal, line, new_uid, scan_attributes
from stream_recon.formats.export.geometry import Geometry
from stream_recon.formats.export.intensity import Rescale, extent, is_map, values_of, window
from stream_recon.formats.export.series import indexed, split_stacks
from stream_recon.formats.image_records import PIPELINE, VERSION, meta_numbers
from stream_recon.model.arrays import Array
from stream_recon.model.messages import IMAGE_TYPES, Image

_MR_IMAGE_STORAGE = "1.2.840.10008.5.1.4.1.1.4"
_EXPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2.1"
_IMPLEMENTATION = "2.25.171893264019835567442905216843370571102"
_FILE_NAME = re.compile(r"series\d+_\d+\.dcm")
_FILE_META_BYTES = 512
_PRIVATE_GROUP = 0x0077
_BITS = 16
_COMMENT_BYTES = 10240
_PHASE_SERIES_OFFSET = 1000
# DICOM's usual window function is made for integers: it is off by half a unit, and needs a width of at least one.
_NARROW_WINDOW = 256
_UNKNOWN_GEOMETRY = "GEOMETRY UNKNOWN: position and orientation are placeholders"


def is_ours(path: Path) -> bool:
    """Whether this file in a folder is one that the writer made, under the name it gave."""
    if not _FILE_NAME.fullmatch(path.name) or path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return _IMPLEMENTATION.encode() in file.read(_FILE_META_BYTES)


@dataclass(frozen=True)
class _Scale:
    rescale: Rescale
    pixel_type: np.dtype[Any]
    bits: int
    black: float
    white: float

    @classmethod
    def of(cls, images: Sequence[Image]) -> "_Scale":
        """Images that are 16-bit integers on one scale keep their pixels, and their window if they have one."""
        first, shown = images[0], window(images)
        scales = {(Rescale.of(image), image.data.dtype) for image in images}
        if len(scales) > 1 or first.data.dtype not in (np.uint16, np.int16):
            return cls(Rescale.spanning(*extent(images), _BITS), np.dtype("<u2"), _BITS, *shown)
        centre, width, bits = (meta_numbers(first.meta, name) for name in ("WindowCenter", "WindowWidth", "BitsStored"))
        if centre and width and width[0] > 0:
            shown = centre[0] - width[0] / 2, centre[0] + width[0] / 2
        narrower = bits == [12] and first.data.dtype == np.uint16 and max(image.data.max() for image in images) < 2**12
        return cls(Rescale.of(first), first.data.dtype, 12 if narrower else _BITS, *shown)

    def pixels(self, image: Image) -> Array:
        if (Rescale.of(image), image.data.dtype) == (self.rescale, self.pixel_type):
            return image.data
        return self.rescale.levels(values_of(image)).clip(0, 2**self.bits - 1).astype(self.pixel_type)

    def attributes(self) -> dict[str, Any]:
        width = self.white - self.black
        return {
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
            "BitsAllocated": _BITS,
            "BitsStored": self.bits,
            "HighBit": self.bits - 1,
            "PixelRepresentation": int(self.pixel_type.kind == "i"),
            "RescaleSlope": decimal(self.rescale.slope),
            "RescaleIntercept": decimal(self.rescale.intercept),
            "RescaleType": "US",
            "WindowCenter": decimal(self.black + width / 2),
            "WindowWidth": decimal(width),
            **({"VOILUTFunction": "LINEAR_EXACT"} if width < _NARROW_WINDOW else {}),
        }


def _real_series(series: Sequence[list[Image]]) -> Iterator[list[Image]]:
    """DICOM has no complex pixels, so those become a magnitude and a phase series."""
    for images in series:
        if not np.iscomplexobj(images[0].data):
            yield images
            continue
        phase_number = (images[0].series + _PHASE_SERIES_OFFSET) % 0x10000
        yield [_part(image, np.abs(values_of(image)), "magnitude", image.series) for image in images]
        yield [_part(image, np.angle(values_of(image)), "phase", phase_number) for image in images]


def _part(image: Image, values: Array, kind: str, series: int) -> Image:
    meta = {**attributes(image), **provenance([image]), **({"Units": "radians"} if kind == "phase" else {})}
    return replace(image, data=values, meta=meta).with_header(image_type=IMAGE_TYPES[kind], image_series_index=series)


def _series_attributes(images: Sequence[Image], scan: Mapping[str, Any]) -> dict[str, Any]:
    first, stacks = images[0], split_stacks(images)
    known = all(Geometry.of(image).known for image in images)
    words = [
        "" if known else "GEOMETRY UNKNOWN",
        line(scan.get("SeriesDescription") or scan.get("ProtocolName", ""), 40),
        str(first.meta.get("Map") or first.meta["GADGETRON_DataRole"]) if is_map(first) else first.kind,
    ]
    result = {
        "SeriesInstanceUID": new_uid(),
        "SeriesNumber": first.series,
        "SeriesDescription": line(" ".join(filter(None, words))),
        "ImageType": ["DERIVED" if is_map(first) else "ORIGINAL", "PRIMARY", "OTHER", first.kind.upper()],
        "MRAcquisitionType": "3D" if first.data.shape[1] > 1 else "2D",
    }
    if not known:
        logger.warning(
            "the scan does not say where series %d lies, so its DICOM geometry is a placeholder", first.series
        )
        # A viewer must not relate it to the scanner's own images.
        result["FrameOfReferenceUID"] = new_uid()
    elif len(stacks) == 1 and stacks[0].geometry.known:
        result["SpacingBetweenSlices"] = decimal(stacks[0].geometry.spacing[0])
    return result


def _image_attributes(image: Image, geometry: Geometry) -> dict[str, Any]:
    _, down, right = geometry.directions
    warnings = [*([] if geometry.known else [_UNKNOWN_GEOMETRY]), *np.ravel(image.meta.get("Warnings", []))]
    units = [f"Units: {image.meta['Units']}"] if "Units" in image.meta else []
    phase_along_rows = geometry.known and abs(image.header["phase_dir"] @ right) > 0.5
    return {
        "Rows": image.data.shape[2],
        "Columns": image.data.shape[3],
        "PixelSpacing": list(map(decimal, geometry.spacing[1:])),
        "SliceThickness": decimal(geometry.spacing[0]),
        "ImageOrientationPatient": list(map(decimal, [*right, *down])),
        "InPlanePhaseEncodingDirection": "ROW" if phase_along_rows else "COL",
        "EchoNumbers": image.counters.contrast + 1,
        "AcquisitionNumber": image.counters.repetition + 1,
        "ImageComments": line("; ".join(map(str, [*warnings, *units])), _COMMENT_BYTES),
        "SoftwareVersions": line(f"stream-recon {provenance([image])[VERSION]}"),
    }


def _encode(values: Mapping[str, Any], image: Image, plane: Array) -> bytes:
    from pydicom import Dataset, FileMetaDataset
    from pydicom.uid import UID

    dataset = Dataset()
    for keyword, value in {**values, "SOPClassUID": _MR_IMAGE_STORAGE, "SOPInstanceUID": new_uid()}.items():
        setattr(dataset, keyword, value)
    dataset.add_new("PixelData", "OW", plane.tobytes())
    private = dataset.private_block(_PRIVATE_GROUP, "stream-recon", create=True)
    origin = provenance([image])
    for element, text in enumerate([origin[VERSION], origin[PIPELINE], to_json(attributes(image))], start=1):
        private.add_new(element, "UT", text)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = UID(_EXPLICIT_LITTLE_ENDIAN)
    dataset.file_meta.ImplementationClassUID = UID(_IMPLEMENTATION)
    dataset.file_meta.ImplementationVersionName = "stream-recon"
    # pydicom would turn a failure to write into a text with a traceback.
    dataset.save_as(content := io.BytesIO(), enforce_file_format=True)
    return content.getvalue()


class DicomWriter(Collector):
    """Makes a folder. A name that ends in .dcm becomes a file instead, if there is only one plane."""

    def _save(self, series: list[list[Image]]) -> None:
        series = list(_real_series(series))
        planes = sum(image.data[..., 0, 0].size for images in series for image in images)
        single = planes == 1 and self._path.suffix.lower() == ".dcm"
        if not single:
            self._path.mkdir()
        scan = scan_attributes(self._scan.fields)
        written: dict[int, int] = {}
        for images in series:
            for content in self._files(images, scan):
                number = images[0].series
                written[number] = written.get(number, 0) + 1
                path = self._path if single else self._path / f"series{number:05d}_{written[number]:05d}.dcm"
                path.write_bytes(content)

    def _files(self, images: Sequence[Image], scan: Mapping[str, Any]) -> Iterator[bytes]:
        if not all(np.isfinite(image.data).all() for image in images):
            logger.warning("DICOM cannot hold NaN or infinity; in series %d they are zero or clipped", images[0].series)
        scale = _Scale.of(images)
        shared = {**scan, **_series_attributes(images, scan), **scale.attributes()}
        instance = 0
        for _, image in indexed(images):
            geometry, pixels = Geometry.of(image), scale.pixels(image)
            normal = np.cross(geometry.directions[2], geometry.directions[1])
            timing = {name: decimal(value) for name, value in self._scan.timing(image).items()}
            own = {**shared, **timing, **_image_attributes(image, geometry)}
            for channel, z in np.ndindex(pixels.shape[:2]):
                instance += 1
                place = {
                    "InstanceNumber": instance,
                    "ImagePositionPatient": list(map(decimal, geometry.at(z))),
                    "SliceLocation": decimal(float(geometry.at(z) @ normal)),
                }
                yield _encode({**own, **place}, image, pixels[channel, z])
