"""The errors of pipelines at their defaults on the real scans, beside the recorded errors of other programs."""

import argparse

from experiments.cases import Case, peer_cases
from experiments.common import SHARED, peer_errors, print_table

import stream_recon as sr

PEERS = ("zero_filled", "gadgetron", "pygrappa_default", "pygrappa_best", "bart_best")


def error_or_none(case: Case, pipeline: str, metric: str = "nrmse") -> float | None:
    try:
        return case.score(case.image(pipeline).pixels, metric)
    except sr.StageError:
        return None


def row(case: Case, pipelines: list[str]) -> list[str]:
    errors = [*(error_or_none(case, name) for name in pipelines), *(peer_errors()[case.name][peer] for peer in PEERS)]
    return [case.name, *("no image" if error is None else f"{error:.4f}" for error in errors)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pipelines", nargs="*", default=["grappa", "sparse-pruno"])
    pipelines = parser.parse_args().pipelines
    print_table("Errors", ["Case", *pipelines, *PEERS], (row(case, pipelines) for case in peer_cases()))
    similarities = ([case.name, *(error_or_none(case, name, "ssim") for name in pipelines)] for case in peer_cases())
    print_table("SSIM", ["Case", *pipelines], similarities)
    (gadgetron,) = sr.read_images(SHARED / "gadgetron/captures/reference/skyra_r3.Grappa_Complex_unfiltered.h5")
    for pipeline in pipelines:
        (image,) = sr.reconstruct(SHARED / "data/skyra_r3.h5", pipeline)
        print(f"skyra_r3, {pipeline} against Gadgetron: {sr.measure(image.pixels, gadgetron.pixels):.4f}")


if __name__ == "__main__":
    main()
