"""What a simulated scanner is asked to do, and the lines that it acquires for it."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from stream_recon.model.arrays import Array, Shape
from stream_recon.model.records import Flag
from stream_recon.model.sampling import Lattice
from stream_recon.numerics.reference import central_box
from stream_recon.simulation.phantoms import PhantomName

ReferenceMode = Literal["embedded", "separate", "interleaved", "none"]


class Protocol(BaseModel):
    """The settings of a simulated scan."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    phantom: PhantomName = Field("asymmetric", description="The object.")
    matrix: int = Field(128, ge=8, le=4096, description="Pixels along the readout.")
    lines: int | None = Field(None, ge=8, le=4096, description="Phase-encode lines; by default as many as `matrix`.")
    partitions: int = Field(1, ge=1, le=1024, description="More than 1 makes a 3D scan.")
    coils: int = Field(8, ge=1, le=256, description="Loop coils round the object.")
    acceleration: int = Field(1, ge=1, le=16, description="Acquire every n-th line.")
    acceleration_z: int = Field(1, ge=1, le=16, description="Acquire every n-th partition.")
    caipi_shift: int = Field(0, ge=0, description="Lines by which each acquired partition is shifted.")
    offset: int = Field(0, ge=0, description="Lines by which the lattice misses the centre of k-space.")
    reference: ReferenceMode = Field("embedded", description="How an accelerated scan gets its ACS.")
    reference_lines: int = Field(24, ge=1, description="Size of the ACS along each phase-encode axis.")
    slices: int = Field(1, ge=1, le=1024, description="Slices, each through another depth.")
    contrasts: int = Field(1, ge=1, le=1024, description="Echoes, which decay and gain phase.")
    phases: int = Field(1, ge=1, le=1024, description="Cardiac phases, over which the object pulsates.")
    sets: int = Field(1, ge=1, le=1024, description="Sets, which differ in phase.")
    repetitions: int | None = Field(
        None, ge=1, le=65536, description="By default 1, or the acceleration for an interleaved reference."
    )
    averages: int = Field(1, ge=1, le=1024, description="How often each frame is acquired.")
    oversampling: int = Field(2, ge=1, le=4, description="Readout oversampling.")
    noise: float | None = Field(
        None,
        ge=0,
        description="Noise deviation per real component, relative to the image's 99th percentile. "
        "By default 0.005 for a phantom, and none added to measured k-space.",
    )
    noise_correlation: float = Field(0.3, ge=0, lt=1, description="Between neighbouring coils.")
    noise_samples: int = Field(4096, ge=0, le=1 << 20, description="Length of the noise scan; 0 leaves it out.")
    seed: int = Field(0, ge=0, description="Of the noise.")

    @model_validator(mode="after")
    def _shift_fits_lattice(self) -> "Protocol":
        if self.caipi_shift >= self.acceleration:
            raise ValueError("caipi_shift must be less than acceleration")
        return self

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.acceleration, self.acceleration_z, self.caipi_shift)

    @property
    def reference_mode(self) -> ReferenceMode:
        return self.reference if self.lattice.acceleration > 1 else "none"

    @property
    def repetition_count(self) -> int:
        return self.repetitions or (self.lattice.acceleration if self.reference_mode == "interleaved" else 1)

    def reference_mask(self, shape: Shape) -> Array:
        mask = np.zeros(shape, bool)
        mask[central_box(shape, self.reference_lines)] = True
        return mask

    def frame_lines(self, shape: Shape, time_point: int) -> tuple[Array, Array]:
        """The (kz, ky) rows of a frame in the order acquired, and their flags."""
        kz, ky = np.indices(shape)
        turn = time_point % self.lattice.acceleration if self.reference_mode == "interleaved" else 0
        on_lattice = self.lattice.coset(kz - shape[0] // 2, ky - shape[1] // 2 - self.offset) == turn
        embedded = self.reference_mask(shape) & (self.reference_mode == "embedded")
        flags = np.where(on_lattice, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION_ONLY) * embedded
        acquired = on_lattice | embedded
        return np.argwhere(acquired), flags[acquired].astype(np.uint64)
