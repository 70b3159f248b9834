"""Time and peak memory of `stream-recon run` on the standard workloads, beside pygrappa in the same run."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from pygrappa import mdgrappa

import stream_recon as sr
from stream_recon.numerics import core_count

WORKLOADS = {
    "slices": "--matrix 256 --coils 32 --acceleration 4 --reference-lines 32 --slices 16",
    "volume": "--matrix 192 --lines 160 --partitions 96 --coils 16 --acceleration 2 --acceleration-z 2",
}
# A child's peak memory starts at its parent's, so a bare interpreter does the launching.
LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stderr=subprocess.DEVNULL)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command(*arguments: object) -> tuple[float, float]:
    """Seconds from start to exit, and peak MiB."""
    line = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "stream_recon", *map(str, arguments)]
    seconds, peak = map(float, subprocess.run(line, check=True, capture_output=True).stdout.split())
    return seconds, peak / (1 << 20 if sys.platform == "darwin" else 1 << 10)


def pygrappa_slice(scan: Path, pipeline: Path) -> tuple[float, np.ndarray]:
    """Only its calibration and synthesis are timed, on the first slice as our own stages prepare it."""
    pipeline.write_text("[noise, readout, buffer]")
    frame = next(iter(sr.Run(sr.plan_pipeline(pipeline), sr.open_scan(scan), wanted=(sr.KSpace,))))
    kspace, acs = (np.moveaxis(array[:, 0], 0, -1).copy() for array in (frame.data, frame.reference.data))
    began = time.perf_counter()
    filled = mdgrappa(kspace, acs, kernel_size=(7, 5))
    return time.perf_counter() - began, sr.combine(np.moveaxis(filled, -1, 0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    print(f"{core_count()} cores, load {os.getloadavg()[0]:.1f}; median of {repeats} runs")
    with tempfile.TemporaryDirectory() as folder:
        scan, truth, output = (Path(folder, name) for name in ("scan.h5", "truth.h5", "images.h5"))
        for name, options in WORKLOADS.items():
            command("simulate", "-o", scan, "--truth", truth, "--overwrite", *options.split())
            runs = [command("run", scan, "-o", output, "-p", "grappa", "--overwrite") for _ in range(repeats)]
            seconds, peak = statistics.median(run[0] for run in runs), max(run[1] for run in runs)
            images, expected = sr.read_images(output), sr.read_images(truth)[0].pixels
            print(f"{name}: {seconds:.2f} s, {peak:.0f} MiB, error {sr.measure(images[0].pixels, expected):.4f}")
            if name == "slices":
                theirs, image = pygrappa_slice(scan, Path(folder, "prepare.yaml"))
                ratio, error = theirs * len(images) / seconds, sr.measure(image, expected)
                print(f"  pygrappa: {theirs:.2f} s a slice, {ratio:.0f} x our time, error {error:.4f}")


if __name__ == "__main__":
    main()
