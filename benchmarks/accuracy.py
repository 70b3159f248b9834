"""The errors of pipelines at their defaults on the real scans, beside the recorded errors of other programs."""

import argparse
import json
import os
import re
from pathlib import Path

import numpy as np

import stream_recon as sr

SHARED = Path(os.environ.get("STREAM_RECON_SHARED") or Path(__file__).parents[2] / "shared")
PEERS = ("zero_filled", "gadgetron", "pygrappa_default", "pygrappa_best", "bart_best")


def brain_errors(case: str, pipelines: list[str]) -> list[float | None]:
    """None where a pipeline refuses the case."""
    name, acceleration, acs = re.fullmatch(r"(\w+) R(\d+) acs(\d+)", case).groups()
    full = np.load(SHARED / "data" / f"{name}.npz")["kspace"]
    offsets = np.arange(full.shape[1]) - full.shape[1] // 2
    mask = (offsets % int(acceleration) == 0) | ((-int(acs) // 2 <= offsets) & (offsets < int(acs) // 2))
    errors = []
    for pipeline in pipelines:
        try:
            errors.append(sr.measure(sr.reconstruct(full, pipeline, mask=mask)[0].pixels, sr.combine(full)))
        except sr.StageError:
            errors.append(None)
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pipelines", nargs="*", default=["grappa"])
    pipelines = parser.parse_args().pipelines
    print("| Case |", " | ".join([*pipelines, *PEERS]), "|\n" + "|---" * (1 + len(pipelines) + len(PEERS)) + "|")
    for case, recorded in json.loads((SHARED / "data/peer_errors.json").read_text()).items():
        errors = [*brain_errors(case, pipelines), *(recorded[peer] for peer in PEERS)]
        print(f"| {case} |", " | ".join("no image" if error is None else f"{error:.4f}" for error in errors), "|")
    (gadgetron,) = sr.read_images(SHARED / "gadgetron/captures/reference/skyra_r3.Grappa_Complex_unfiltered.h5")
    for pipeline in pipelines:
        (image,) = sr.reconstruct(SHARED / "data/skyra_r3.h5", pipeline)
        print(f"skyra_r3, {pipeline} against Gadgetron: {sr.measure(image.pixels, gadgetron.pixels):.4f}")


if __name__ == "__main__":
    main()
