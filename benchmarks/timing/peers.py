"""pygrappa and BART on one slice. Only their own work is timed, on k-space that our stages have prepared."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import stream_recon as sr
from stream_recon import Array


def first_frame(scan: Path) -> sr.KSpace:
    with tempfile.TemporaryDirectory() as folder:
        pipeline = Path(folder, "prepare.yaml")
        pipeline.write_text("[noise, readout, buffer]")
        return next(iter(sr.Run(sr.plan_pipeline(pipeline), sr.open_scan(scan), wanted=(sr.KSpace,))))


def pygrappa(frame: sr.KSpace) -> tuple[float, Array]:
    from pygrappa import mdgrappa

    kspace, acs = (np.moveaxis(array[:, 0], 0, -1).copy() for array in (frame.data, frame.reference.data))
    began = time.perf_counter()
    filled = mdgrappa(kspace, acs, kernel_size=(7, 5))
    return time.perf_counter() - began, sr.combine(np.moveaxis(filled, -1, 0))


def bart(frame: sr.KSpace) -> tuple[float, Array]:
    """BART has no GRAPPA. Its nearest is SENSE with ESPIRiT maps."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kspace.hdr").write_text(f"# Dimensions\n{' '.join(map(str, frame.data.shape[::-1]))}\n")
        frame.data.tofile(Path(folder, "kspace.cfl"))
        began = time.perf_counter()
        for command in ("ecalib -m1 kspace maps", "pics -S -l2 -r 0.001 kspace maps image"):
            subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)
        seconds = time.perf_counter() - began
        return seconds, np.abs(np.fromfile(Path(folder, "image.cfl"), np.complex64)).reshape(frame.data.shape[-2:])
