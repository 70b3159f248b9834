"""The messages that stages exchange. They are immutable: make a changed one with `dataclasses.replace`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from stream_recon.model.arrays import Array, read_only
from stream_recon.model.errors import DataError
from stream_recon.model.header import Encoding, ScanHeader
from stream_recon.model.records import IMAGE_HEADER, READOUT_HEADER, Counters
from stream_recon.model.sampling import Lattice, Sampling

Meta: TypeAlias = Mapping[str, Any]
Level: TypeAlias = Literal["DEBUG", "INFO", "WARNING", "ERROR"]
IMAGE_TYPES = {"magnitude": 1, "phase": 2, "real": 3, "imaginary": 4, "complex": 5}

_BYTES_OF_AN_EMPTY_MESSAGE = 512


@dataclass(frozen=True, eq=False)
class Message:
    """Base of everything that flows. A plugin may define further kinds."""

    @property
    def nbytes(self) -> int:
        """What this message counts for in a queue."""
        parts = (value for value in vars(self).values() if isinstance(value, np.ndarray | Message))
        return _BYTES_OF_AN_EMPTY_MESSAGE + sum(part.nbytes for part in parts)

    def _protect(self, name: str) -> None:
        object.__setattr__(self, name, read_only(getattr(self, name)))


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise in the samples as they now are: E[n n^H] over coils. Whitened data have twice the identity.

    `absolute` is false if a dwell time was unknown, so that the overall scale is a guess.
    """

    covariance: Array
    whitened: bool = False
    absolute: bool = True

    @property
    def deviation(self) -> float:
        """Per real component, averaged over the coils that carry any noise."""
        variances = self.covariance.diagonal().real
        return float(np.sqrt(variances.sum() / max(np.count_nonzero(variances), 1) / 2))

    def scaled(self, variance_factor: float) -> "Noise":
        return replace(self, covariance=self.covariance * variance_factor)


@dataclass(frozen=True, eq=False)
class Readouts(Message):
    """A batch of equally shaped lines: `headers` (line,) of READOUT_HEADER and `data` (line, coil, sample).

    `flipped` says that they were read out backwards and have been turned round.
    """

    headers: Array
    data: Array
    trajectory: Array | None = None
    noise: Noise | None = None
    flipped: bool = False

    def __post_init__(self) -> None:
        if self.headers.dtype != READOUT_HEADER or self.data.ndim != 3 or len(self.headers) != len(self.data):
            raise DataError("readouts need one READOUT_HEADER record for each (coil, sample) line of their data")
        object.__setattr__(self, "data", self.data.astype(np.complex64, copy=False))
        self._protect("headers")
        self._protect("data")

    def __len__(self) -> int:
        return len(self.headers)

    def __getitem__(self, lines: slice | Array) -> "Readouts":
        trajectory = None if self.trajectory is None else self.trajectory[lines]
        return Readouts(self.headers[lines], self.data[lines], trajectory, self.noise, self.flipped)


@dataclass(frozen=True, eq=False)
class Reference(Message):
    """The ACS of one slice: a gap-free block (coil, kz, ky, kx) with the k-space centre at index `centre`.

    On its own it announces that calibration can start, for the `lattice` that the frames are expected to have.
    """

    data: Array
    centre: tuple[int, ...]
    origin: str = "embedded"
    counters: Counters = field(default_factory=Counters)
    noise: Noise | None = None
    lattice: Lattice | None = None

    def __post_init__(self) -> None:
        self._protect("data")

    def __str__(self) -> str:
        _, nz, ny, _ = self.data.shape
        return f"{ny if nz == 1 else f'{ny} x {nz}'} {self.origin} reference lines"


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(Message):
    """What a calibrator learned. Each family of methods subclasses it; `report` says how well the fit went."""

    report: Meta = field(default_factory=dict)
    counters: Counters = field(default_factory=Counters)


@dataclass(frozen=True, eq=False)
class KSpace(Message):
    """One frame: `data` (coil, kz, ky, kx), zero where not acquired, its centre at N // 2.

    `centre_line` is the header of the readout nearest the centre, which gives the image its geometry.
    `filled` is set once a reconstructor has supplied the missing lines. `meta` ends up on the image.
    `scaled_for` is the acceleration whose loss of SNR the image's intensity shows, if that is not its own.
    """

    data: Array
    sampling: Sampling
    encoding: Encoding
    counters: Counters = field(default_factory=Counters)
    centre_line: Array = field(default_factory=lambda: np.zeros((), READOUT_HEADER))
    noise: Noise | None = None
    reference: Reference | None = None
    calibration: Calibration | None = None
    route: str = ""
    filled: bool = False
    meta: Meta = field(default_factory=dict)
    scaled_for: float | None = None

    def __post_init__(self) -> None:
        self._protect("data")

    @property
    def mask(self) -> Array:
        return self.sampling.mask

    @property
    def aliased(self) -> bool:
        return self.sampling.kind != "full" and not self.filled


@dataclass(frozen=True, eq=False)
class Image(Message):
    """`data` (channel, z, y, x), an IMAGE_HEADER record, and meta attributes. `label` names the stage that made it."""

    data: Array
    header: Array = field(default_factory=lambda: np.zeros((), IMAGE_HEADER))
    meta: Meta = field(default_factory=dict)
    label: str = ""
    encoding: int = 0
    sampling: Sampling | None = None

    def __post_init__(self) -> None:
        if self.data.ndim != 4 or self.data.size == 0:
            raise DataError(f"an image needs the axes (channel, z, y, x), not the shape {self.data.shape}")

    @property
    def pixels(self) -> Array:
        """`data` without its axes of length one."""
        return self.data.squeeze()

    @property
    def series(self) -> int:
        return int(self.header["image_series_index"])

    @property
    def kind(self) -> str:
        return next((name for name, code in IMAGE_TYPES.items() if code == self.header["image_type"]), "magnitude")

    @property
    def counters(self) -> Counters:
        return Counters(self.encoding, *(int(self.header[name]) for name in Counters._fields[1:]))

    def with_header(self, **fields: Any) -> "Image":
        header = self.header.copy()
        for name, value in fields.items():
            header[name] = value
        return replace(self, header=header)


@dataclass(frozen=True, eq=False)
class Measurement(Message):
    """One metric of the image that the stage `label` made."""

    name: str
    value: float
    label: str = ""
    counters: Counters = field(default_factory=Counters)

    def __str__(self) -> str:
        return f"{self.label}, {self.counters}: {self.name} = {self.value:.4g}"


@dataclass(frozen=True, eq=False)
class Waveform(Message):
    """A WAVEFORM_HEADER record and uint32 `data` (channel, sample): ECG, breathing and the like."""

    header: Array
    data: Array


@dataclass(frozen=True, eq=False)
class Text(Message):
    text: str
    level: Level = "INFO"


@dataclass(frozen=True)
class Scan:
    """A header and the messages that follow it. `readouts` is their number, where that is known beforehand."""

    header: ScanHeader
    messages: Iterable[Message]
    readouts: int | None = None
