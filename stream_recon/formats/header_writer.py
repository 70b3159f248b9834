"""Writing headers for scans that we make up. The only module that imports the `ismrmrd` package."""

import warnings
from typing import Any

from stream_recon.formats.header_reader import LIMIT_ELEMENTS, parse_header
from stream_recon.model.header import Encoding, ScanHeader, Space

_PROTON_HZ_AT_1_5_T = 63_870_000


def schema() -> Any:
    """The classes of the header's elements."""
    # Imported late since it is slow, and guarded since it changes the process's warning filters.
    with warnings.catch_warnings():
        from ismrmrd import xsd
    return xsd


def make_header(encoding: Encoding, coils: int) -> ScanHeader:
    """A schema-valid header for white, unfiltered noise."""
    xsd = schema()

    def space(source: Space) -> Any:
        (nz, ny, nx), (z, y, x) = source.matrix, source.fov_mm
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=nx, y=ny, z=nz), fieldOfView_mm=xsd.fieldOfViewMm(x=x, y=y, z=z)
        )

    limits = {
        LIMIT_ELEMENTS[name]: xsd.limitType(minimum=limit.minimum, maximum=limit.maximum, center=limit.centre)
        for name, limit in encoding.limits.items()
    }
    parallel_imaging = None
    if encoding.calibration_mode or encoding.acceleration != (1, 1):
        rz, ry = encoding.acceleration
        parallel_imaging = xsd.parallelImagingType(
            accelerationFactor=xsd.accelerationFactorType(kspace_encoding_step_1=ry, kspace_encoding_step_2=rz),
            calibrationMode=xsd.calibrationModeType(encoding.calibration_mode) if encoding.calibration_mode else None,
        )
    header = xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            receiverChannels=coils, relativeReceiverNoiseBandwidth=1.0
        ),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=_PROTON_HZ_AT_1_5_T),
        encoding=[
            xsd.encodingType(
                encodedSpace=space(encoding.encoded),
                reconSpace=space(encoding.recon),
                encodingLimits=xsd.encodingLimitsType(**limits),
                trajectory=xsd.trajectoryType(encoding.trajectory),
                parallelImaging=parallel_imaging,
            )
        ],
    )
    return parse_header(xsd.ToXML(header))
