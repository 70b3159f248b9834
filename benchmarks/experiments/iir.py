"""Chen et al.'s comparison of IIR GRAPPA with GRAPPA, and its cost."""

import functools
import warnings
from collections.abc import Iterator

import stream_recon as sr
from experiments.common import (
    BRAINS,
    brain,
    lattice_mask,
    peer_errors,
    phantom,
    print_table,
    save_picture,
    timed,
    with_noise,
)
from stream_recon import Array
from stream_recon.numerics import kspace_from_array
from stream_recon_grappa import TruncatedSvd

PAPERS_KERNEL = (4, 10)
PAPERS_THRESHOLD = 5e-4
PAPERS_GRAPPA = {"kernel": PAPERS_KERNEL, "threshold": PAPERS_THRESHOLD, "balance": 0}
PAPERS_IIR = {"kernel": PAPERS_KERNEL, "ar": (3, 10), "threshold": PAPERS_THRESHOLD, "bright": 0}
THRESHOLDS = (PAPERS_THRESHOLD, 3e-3, 1e-2, 3e-2)
LOW_SNR_NOISE = 0.03


def _undersampled(full: Array, acceleration: int, acs: int) -> sr.KSpace:
    return kspace_from_array(full, lattice_mask(full.shape[1:2], [acceleration], acs))


def _filled(frame: sr.KSpace, calibrator: str, **parameters: object) -> Array:
    return sr.fill(frame, sr.calibrate(frame, calibrator, **parameters), "iir" if calibrator == "iir" else "grappa")


def _image(frame: sr.KSpace, calibrator: str, **parameters: object) -> tuple[Array, bool]:
    """The image, and whether a diverging recursion gave way to GRAPPA."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filled = _filled(frame, calibrator, **parameters)
    return sr.combine(filled[:, 0]), any("diverged" in str(warning.message) for warning in caught)


def _best_grappa(frame: sr.KSpace, reference: Array) -> Array:
    """With the paper's kernel and the best of the thresholds, which share one fit."""
    calibrators = [TruncatedSvd(kernel=PAPERS_KERNEL, threshold=threshold, balance=0) for threshold in THRESHOLDS]
    lattice, fit = calibrators[0].set_up(sr.Training(frame.reference, frame.sampling.lattice))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kernels = [calibrator.make_kernel(lattice, fit, calibrator.solve(fit)) for calibrator in calibrators]
    images = [sr.combine(sr.fill(frame, kernel)[:, 0]) for kernel in kernels]
    return min(images, key=lambda image: sr.measure(image, reference))


def _scores(reference: Array, image: Array, diverged: bool = False) -> str:
    scores = (f"{sr.measure(image, reference, metric):.4f}" for metric in ("relative-rms", "nrmse"))
    return " / ".join(scores) + ("*" if diverged else "")


def _comparison(full: Array) -> Iterator[list[object]]:
    reference = sr.combine(full)
    for acceleration in (3, 4):
        for acs in (64, 48, 32):
            frame = _undersampled(full, acceleration, acs)
            yield [
                acceleration,
                acs,
                _scores(reference, *_image(frame, "truncated-svd", **PAPERS_GRAPPA)),
                _scores(reference, *_image(frame, "iir", **PAPERS_IIR)),
                _scores(reference, _best_grappa(frame, reference)),
                _scores(reference, *_image(frame, "tikhonov")),
                _scores(reference, *_image(frame, "iir")),
                _scores(reference, *_image(frame, "iir", steps=2)),
            ]


def _against_pygrappa(name: str) -> list[object]:
    full = brain(name)
    frame, reference = _undersampled(full, 4, 24), sr.combine(full)
    images = [_image(frame, "iir"), _image(frame, "iir", ar=(0, 1)), _image(frame, "tikhonov")]
    errors = [sr.measure(image, reference) for image, _ in images]
    return [name, peer_errors()[f"{name} R4 acs24"]["pygrappa_default"], *errors]


def quality() -> None:
    scans = {name: brain(name) for name in BRAINS}
    scans[f"{BRAINS[0]} at low SNR"] = with_noise(scans[BRAINS[0]], LOW_SNR_NOISE)
    scans["Shepp-Logan 384 x 448, 12 coils, low SNR"] = with_noise(phantom(384, 448, 12), LOW_SNR_NOISE)
    columns = ["R", "ACS", "paper's GRAPPA", "paper's IIR", "GRAPPA, best threshold"]
    columns += ["`grappa`", "`grappa-iir`", "`grappa-iir`, two steps"]
    for name, full in scans.items():
        print_table(f"IIR GRAPPA, {name}: relative RMS / NRMSE (* diverged)", columns, _comparison(full))
    print_table(
        "IIR GRAPPA at its defaults, R = 4, 24 ACS lines: NRMSE",
        ["scan", "pygrappa's defaults", "`grappa-iir`", "the same without AR", "`grappa`"],
        map(_against_pygrappa, BRAINS),
    )
    _picture()


def _picture() -> None:
    full = brain("brain_16ch_pulseq")
    frame = _undersampled(full, 4, 32)
    images = {
        "paper's GRAPPA": _image(frame, "truncated-svd", **PAPERS_GRAPPA)[0],
        "paper's IIR": _image(frame, "iir", **PAPERS_IIR)[0],
        "grappa-iir": _image(frame, "iir")[0],
    }
    save_picture("iir", sr.combine(full), images)


def _times(name: str, full: Array, acs: int, parameters: dict[str, object]) -> list[object]:
    frame, kernel = _undersampled(full, 4, acs), parameters.get("kernel", "auto")
    svd, tikhonov, iir = (
        timed(functools.partial(_filled, frame, calibrator, **settings))[1]
        for calibrator, settings in (
            ("truncated-svd", {"kernel": kernel, "threshold": PAPERS_THRESHOLD}),
            ("tikhonov", {"kernel": kernel}),
            ("iir", parameters),
        )
    )
    return [name, iir, svd, iir / svd, tikhonov, iir / tikhonov]


def speed() -> None:
    simulated = with_noise(phantom(384, 448, 12), 0.01)
    cases = [
        ("384 x 448 x 12, the paper's kernels", simulated, 48, PAPERS_IIR),
        ("384 x 448 x 12, defaults", simulated, 48, {}),
        ("256 x 256 x 32, defaults", with_noise(phantom(256, 256, 32), 0.01), 32, {}),
        *((f"{name}, defaults", brain(name), 24, {}) for name in BRAINS),
        ("256 x 256 x 8 without noise, defaults", phantom(256, 256, 8), 32, {}),
        ("384 x 448 x 12 without noise, the paper's kernels", phantom(384, 448, 12), 48, PAPERS_IIR),
    ]
    print_table(
        "IIR GRAPPA against GRAPPA with the same MA kernel, R = 4: seconds to calibrate and fill",
        ["scan", "`iir`", "`truncated-svd`", "ratio", "`tikhonov`", "ratio"],
        (_times(*case) for case in cases),
    )
