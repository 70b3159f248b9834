"""The parts of a scan's XML header that a reconstruction needs. Triples are (z, y, x), like the arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from stream_recon.model.arrays import Shape
from stream_recon.model.errors import DataError


@dataclass(frozen=True)
class Space:
    matrix: Shape
    fov_mm: tuple[float, ...]


@dataclass(frozen=True)
class Limit:
    minimum: int = 0
    maximum: int = 0
    centre: int = 0

    @property
    def count(self) -> int:
        return self.maximum - self.minimum + 1


@dataclass(frozen=True)
class Encoding:
    """One encoding space. `limits` has the keys kz, ky, average, slice and so on, where the header gives them."""

    encoded: Space
    recon: Space
    limits: Mapping[str, Limit] = field(default_factory=dict)
    trajectory: str = "cartesian"
    trajectory_name: str = ""
    acceleration: tuple[int, int] = (1, 1)
    calibration_mode: str = ""
    interleaving: str = ""
    multiband_factor: int = 1


@dataclass(frozen=True)
class ScanHeader:
    """`fields` has the simple values of the other sections, as "measurementInformation/protocolName" and so on.

    `xml` is the original text. A connection that sends no header has no `encodings`.
    """

    encodings: tuple[Encoding, ...]
    coils: int | None = None
    noise_bandwidth: float | None = None
    noise_dependency: str = ""
    user_parameters: Mapping[str, str] = field(default_factory=dict)
    xml: str = ""
    coil_names: tuple[str, ...] = ()
    fields: Mapping[str, str] = field(default_factory=dict)

    @property
    def measurement_id(self) -> str:
        return self.fields.get("measurementInformation/measurementID", "")

    def encoding(self, index: int) -> Encoding:
        if index >= len(self.encodings):
            raise DataError(f"a readout belongs to encoding {index}, but the header has only {len(self.encodings)}")
        return self.encodings[index]
