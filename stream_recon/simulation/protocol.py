"""What a simulated scanner is asked to do, and the lines that it acquires for it."""

from typing import Literal

import numpy as np
from pydantic import Field

from stream_recon.model.arrays import Array, Shape
from stream_recon.model.records import Flag
from stream_recon.numerics.patterns import Pattern
from stream_recon.simulation.phantoms import PhantomName

ReferenceMode = Literal["embedded", "separate", "interleaved", "none"]


class Protocol(Pattern):
    """The settings of a simulated scan."""

    phantom: PhantomName = Field("asymmetric", description="The object.")
    matrix: int = Field(128, ge=8, le=4096, description="Pixels along the readout.")
    lines: int | None = Field(None, ge=8, le=4096, description="Phase-encode lines; by default as many as `matrix`.")
    partitions: int = Field(1, ge=1, le=1024, description="More than 1 makes a 3D scan.")
    coils: int = Field(8, ge=1, le=256, description="Loop coils round the object.")
    reference: ReferenceMode = Field("embedded", description="How an accelerated scan gets its ACS.")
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

    @property
    def reference_mode(self) -> ReferenceMode:
        needs_lines = self.reference in ("embedded", "separate")
        return self.reference if self.lattice.acceleration > 1 and (self.reference_lines or not needs_lines) else "none"

    @property
    def repetition_count(self) -> int:
        return self.repetitions or (self.lattice.acceleration if self.reference_mode == "interleaved" else 1)

    def frame_lines(self, shape: Shape, time_point: int) -> tuple[Array, Array]:
        """The (kz, ky) rows of a frame in the order acquired, and their flags."""
        embedded = self.reference_mask(shape) & (self.reference_mode == "embedded")
        imaging = self.imaging_mask(shape, time_point if self.reference_mode == "interleaved" else 0, avoid=embedded)
        flags = np.where(imaging, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION_ONLY) * embedded
        acquired = imaging | embedded
        return np.argwhere(acquired), flags[acquired].astype(np.uint64)
