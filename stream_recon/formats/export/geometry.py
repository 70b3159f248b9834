"""Where an image's pixels lie in the patient, in LPS millimetres. Triples of axes are (z, y, x), like the arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from stream_recon.formats.image_records import meta_numbers
from stream_recon.model.arrays import Array
from stream_recon.model.messages import Image

Transform = Literal["inverse", "forward"]

_ACQUIRED = ("slice_dir", "phase_dir", "read_dir")
_ATTRIBUTES = ("ImageSliceNormDir", "ImageColumnDir", "ImageRowDir")
# Some writers keep only three decimals of a direction cosine.
_DIRECTION_TOLERANCE = 5e-3
# Down and right on the screen, for a sagittal, a coronal and a transverse image.
_SCREEN = np.array([[[0, 0, -1], [0, 1, 0]], [[0, 0, -1], [1, 0, 0]], [[0, 1, 0], [1, 0, 0]]])


@dataclass(frozen=True, eq=False)
class Geometry:
    """`origin` is the centre of the first voxel, and each row of `directions` is that of a rising index.

    Unless it is `known`, the directions and origin are placeholders, and an output must say so.
    """

    origin: Array
    directions: Array
    spacing: Array
    known: bool

    @classmethod
    def of(cls, image: Image) -> "Geometry":
        """The header's position is that of the voxel at N // 2, where the centred transform has its origin."""
        shape = np.array(image.data.shape[1:])
        spacing = image.header["field_of_view"][::-1].astype(float) / shape
        measured = np.isfinite(spacing) & (spacing > 0)
        spacing[~measured] = 1
        position, directions = image.header["position"].astype(float), _directions(image)
        known = directions is not None and bool(np.isfinite(position).all() and measured[shape > 1].all())
        if directions is None or not known:
            position, directions = np.array([0, 0, int(image.header["slice"]) * shape[0] * spacing[0]]), np.eye(3)[::-1]
        return cls(position - (shape // 2 * spacing) @ directions, directions, spacing, known)

    @property
    def steps(self) -> Array:
        return self.directions * self.spacing[:, np.newaxis]

    def at(self, z: int, y: int = 0, x: int = 0) -> Array:
        return self.origin + np.array([z, y, x]) @ self.steps

    def parallel_to(self, other: "Geometry") -> bool:
        """Whether the voxels have the same size and orientation."""
        return self.known == other.known and np.allclose(self.steps, other.steps, 0, 1e-4 * self.spacing.min())


def _directions(image: Image) -> Array | None:
    stated = [meta_numbers(image.meta, name) for name in _ATTRIBUTES]
    rows = np.array(
        [row if len(row) == 3 else image.header[name] for row, name in zip(stated, _ACQUIRED, strict=True)], float
    )
    if not np.isfinite(rows).all():
        return None
    if image.data.shape[1] == 1 and not rows[0].any():
        rows[0] = np.cross(rows[2], rows[1])
    if not np.allclose(rows @ rows.T, np.eye(3), 0, _DIRECTION_TOLERANCE):
        return None
    left, _, right = np.linalg.svd(rows)
    return np.round(left @ right, 12)


def _with_directions(image: Image, directions: Array) -> Image:
    stated = {name: [f"{value + 0.0:.9f}" for value in row] for name, row in zip(_ATTRIBUTES, directions, strict=True)}
    return replace(image, meta={**image.meta, **stated})


def vendor_transform(fields: Mapping[str, str]) -> Transform:
    """The transform of k-space whose image runs along the readouts' direction vectors. `fields` are the header's."""
    return "forward" if "siemens" in fields.get("acquisitionSystemInformation/systemVendor", "").lower() else "inverse"


def _states_its_layout(image: Image) -> bool:
    """Gadgetron copies the acquired directions into the attributes and leaves the turning to the scanner."""
    row, column = (meta_numbers(image.meta, name) for name in ("ImageRowDir", "ImageColumnDir"))
    if len(row) != 3 or len(column) != 3:
        return False
    copied = np.allclose([row, column], [image.header["read_dir"], image.header["phase_dir"]], 0, _DIRECTION_TOLERANCE)
    return not copied or "ImageSliceNormDir" in image.meta or meta_numbers(image.meta, "Keep_image_geometry") == [1]


def oriented(image: Image, transform: Transform) -> Image:
    """An image from the inverse FFT, with attributes that say how it lies. One that says so already is kept.

    The forward transform is the inverse one mirrored about N // 2. So only the directions turn, and the position stays.
    """
    if _states_its_layout(image):
        return image
    geometry = Geometry.of(image)
    if not geometry.known:
        return replace(image, meta={**image.meta, "Geometry": "unknown"})
    signs = np.full((3, 1), -1 if transform == "forward" else 1)
    if image.data.shape[1] == 1:
        signs[0] = 1
    image = replace(image, meta={**image.meta, "GeometryTransform": transform})
    return _with_directions(image, signs * geometry.directions)


def upright(image: Image) -> Image:
    """Flipped and transposed to the radiological view, with every voxel still at its place in the patient."""
    geometry = Geometry.of(image)
    if not geometry.known:
        return image
    screen = _SCREEN[np.abs(geometry.directions[0]).argmax()]
    agreement = np.abs(geometry.directions[1:] @ screen.T)
    order = [0, 1, 2] if agreement.trace() >= agreement[::-1].trace() else [0, 2, 1]
    data, directions = image.data.transpose(0, *(axis + 1 for axis in order)), geometry.directions[order]
    position = image.header["position"].astype(float)
    for axis in (1, 2):
        if directions[axis] @ screen[axis - 1] < 0:
            # A flip of an even size brings the neighbour of the central voxel to N // 2.
            position -= geometry.steps[order[axis]] * (data.shape[axis + 1] % 2 == 0)
            data = np.flip(data, axis + 1)
            directions[axis] *= -1
    image = image.with_header(position=position, field_of_view=image.header["field_of_view"][::-1][order][::-1])
    return _with_directions(replace(image, data=np.ascontiguousarray(data)), directions)
