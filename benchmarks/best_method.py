"""`sparse-pruno` at its defaults: against tuned peers and BART's time, on further scans, and on faint lesions."""

import argparse
import itertools
import logging
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from experiments.cases import Case, folded, other_cases, peer_cases
from experiments.common import BRAINS, brain, peer_errors, phantom, print_table, timed, with_noise
from scipy.stats import gmean

import stream_recon as sr
from stream_recon import Array
from stream_recon.numerics import fft, ifft
from stream_recon.numerics.patterns import Pattern

BEST = "sparse-pruno"
BART = ("ecalib -m1 kspace maps", "pics -S -l1 -r 0.01 -i 100 kspace maps image")
# As shares of the field of view (y, x). No two share a column, so they do not alias onto each other.
LESIONS = ((0.35, 0.32), (0.62, 0.39), (0.4, 0.46), (0.55, 0.55), (0.3, 0.62), (0.66, 0.69))
SWEEP = (0.35, 0.6, 1.7, 3.0)


def bart_seconds(case: Case, repeats: int) -> float:
    coils, lines, samples = case.full.shape
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kspace.hdr").write_text(f"# Dimensions\n{samples} {lines} 1 {coils}\n")
        (case.full * case.mask[:, np.newaxis]).astype(np.complex64).tofile(Path(folder, "kspace.cfl"))

        def run() -> None:
            for command in BART:
                subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)

        return timed(run, repeats)[1]


def peers(repeats: int) -> None:
    rows = []
    next(peer_cases()).image(BEST)
    for case in peer_cases():
        image, seconds = timed(lambda case=case: case.image(BEST), repeats)
        error, bart = case.score(image.pixels), bart_seconds(case, repeats)
        peer = min(peer_errors()[case.name][name] for name in ("bart_best", "pygrappa_best"))
        rows.append([case.name, error, error / peer, case.score(image.pixels, "ssim"), seconds, bart, seconds / bart])
    print_table("Peers", ["Case", "NRMSE", "over the better peer", "SSIM", "s", "BART, s", "over BART"], rows)
    for what, column in (("Error over the better peer", 2), ("Time over BART's", 6)):
        ratios = [row[column] for row in rows]
        print(f"{what}: geometric mean {gmean(ratios):.3f}, worst {max(ratios):.3f}")


def further_cases() -> Iterator[Case]:
    """Irregular patterns, small references, and scans near the ends of the range of noise and coils."""
    eight, sixteen = map(brain, BRAINS)
    for name, full, pattern in (
        ("8-coil brain", eight, "random"),
        ("16-coil brain", sixteen, "poisson"),
        ("8-coil brain, turned", eight.swapaxes(1, 2), "variable-density"),
    ):
        mask = Pattern(pattern=pattern, acceleration=4, reference_lines=20).mask((1, full.shape[1]))[0]
        yield Case(f"{name}, {pattern} R4 acs20", full, mask)
    yield Case.uniform("8-coil brain, turned and folded", folded(eight.swapaxes(1, 2), 0.6), 3, 20)
    yield Case.uniform("16-coil brain", sixteen, 4, 6)
    yield Case.uniform("8-coil brain, 10% more noise", with_noise(eight, 0.1), 4, 24)
    yield Case.uniform("phantom, 0.1% noise, 4 coils", with_noise(phantom(99, 81, 4, "asymmetric"), 0.001), 3, 16)
    yield Case.uniform("phantom, 0.2% noise, 24 coils", with_noise(phantom(120, 96, 24), 0.002), 6, 24)


def others() -> None:
    def error(case: Case, pipeline: str) -> object:
        try:
            return case.error(pipeline)
        except sr.StageError:
            return "no image"

    def row(case: Case) -> list[object]:
        image = case.image(BEST)
        scores = [case.score(image.pixels, metric) for metric in ("nrmse", "ssim")]
        warned = "yes" if "Warnings" in image.meta else "no"
        return [case.name, *scores, error(case, "grappa"), error(case, "pruno"), warned]

    cases = itertools.chain(other_cases(), further_cases())
    print_table("Other scans", ["Case", "NRMSE", "SSIM", "grappa", "pruno", "warned"], map(row, cases))


def sweep() -> None:
    def row(case: Case) -> list[object]:
        image = case.image(BEST)
        error, chosen = case.score(image.pixels), image.meta["reconstruct.threshold"]
        swept = [case.error(BEST, {"reconstruct.threshold": factor * chosen}) for factor in SWEEP]
        windows = [case.error(BEST, {"calibrate.window": [side, side]}) for side in (4, 6)]
        return [case.name, chosen, error, error / min(error, *swept), error / min(error, *windows)]

    columns = ["Case", "threshold", "NRMSE", "over the best threshold's", "over the best window's"]
    print_table("Automatic values", columns, map(row, itertools.chain(peer_cases(), other_cases(), further_cases())))


def kept_contrast(case: Case, pipeline: str, radius: float, contrast: float) -> Array:
    """For each place and sign, the share of a disc's mean contrast that the image shows."""
    rows, columns = np.indices(case.full.shape[1:])
    discs = [np.hypot(rows - int(y * len(rows)), columns - int(x * rows.shape[1])) <= radius for y, x in LESIONS]
    plain, truth, kept = case.image(pipeline).pixels, sr.combine(case.full), []
    for sign in (1, -1):
        change = (sign * contrast * sum(discs)).astype(np.float32)
        full = fft(ifft(case.full, (1, 2)) * (1 + change), (1, 2))
        shown = Case(case.name, full, case.mask).image(pipeline).pixels - plain
        gain = np.vdot(plain, truth) / np.vdot(plain, plain)
        kept += [gain * shown[disc].sum() / (change * truth)[disc].sum() for disc in discs]
    return np.array(kept)


def lesions() -> None:
    def row(name: str, radius: float, contrast: float) -> list[object]:
        case = Case.uniform(name, brain(name), 4, 24)
        ours, grappa = (kept_contrast(case, pipeline, radius, contrast) for pipeline in (BEST, "grappa"))
        shares = [f"{share:.0%}" for kept in (ours, grappa) for share in (kept.mean(), kept.min())]
        return [case.name, radius, f"{contrast:.0%}", *shares]

    columns = ["Case", "radius, pixels", "contrast", "kept, mean", "least", "grappa, mean", "least"]
    print_table("Lesions", columns, (row(name, *kind) for name in BRAINS for kind in ((2, 0.1), (3, 0.1), (3, 0.2))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["peers", "lesions", "others"], help="these, or sweep")
    parser.add_argument("--repeats", type=int, default=3, help="each time is the shortest of so many")
    arguments = parser.parse_args()
    logging.getLogger("stream_recon").setLevel(logging.ERROR)
    parts = {"peers": lambda: peers(arguments.repeats), "lesions": lesions, "others": others, "sweep": sweep}
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
