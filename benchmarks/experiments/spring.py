"""SpRING under uniform and random sampling, and as a denoiser of GRAPPA (Weller et al.)."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import stream_recon as sr
from experiments import common
from stream_recon import Array, KSpace
from stream_recon.numerics import kspace_from_array, single_threaded_blas

TALK_SPRING = {"penalty": "l12", "transform": "wavelet"}
UNREGULARISED = {"method": "least-squares", "kernel": (3, 3, 1)}
# The paper tightens the Cauchy function to alpha = 1e7 on the phantom, and solves to convergence.
CONVERGED = {"sharpness": 100, "reweightings": 8, "iterations": 15}


def plane(full: Array, pattern: str, steps: tuple[int, int], acs: int, seed: int = 0) -> KSpace:
    lines = sr.Pattern(pattern=pattern, acceleration_z=steps[0], acceleration=steps[1], reference_lines=acs, seed=seed)
    return kspace_from_array(common.as_plane(full * lines.mask(full.shape[1:])))


def image_of(kspace: Array) -> Array:
    return sr.combine(kspace).squeeze()


def rmse(image: Array, truth: Array) -> float:
    """Relative to the truth's maximum."""
    return sr.measure(image, truth, "rmse") / float(truth.max())


def best_spring(frame: KSpace, kernel: sr.Calibration, truth: Array, weights: tuple[float, ...], **more: Any) -> Array:
    images = (image_of(sr.fill(frame, kernel, "spring", weight=weight, **more)) for weight in weights)
    return min(images, key=lambda image: rmse(image, truth))


def grappa_and_spring(frame: KSpace, kernel: sr.Calibration) -> list[Array]:
    return [image_of(sr.fill(frame, kernel, method)) for method in ("grappa", "spring")]


def phantom_patterns() -> Iterator[list[object]]:
    clean = common.phantom(128, 128, 8)
    full, truth, pictures = common.with_noise(clean, 0.001), image_of(clean), {}
    for pattern in ("uniform", "random"):
        frame = plane(full, pattern, (4, 4), 30)
        kernel = sr.calibrate(frame, beyond_coils=True)
        grappa, default = grappa_and_spring(frame, kernel)
        best = best_spring(frame, kernel, truth, (100, 1000), **CONVERGED)
        pictures |= {f"GRAPPA, {pattern}": grappa, f"SpRING, {pattern}": best}
        yield [pattern, *(rmse(image, truth) for image in (grappa, default, best))]
    common.save_picture("spring", truth, pictures, gain=10)


def brain_patterns() -> Iterator[list[object]]:
    for name in common.BRAINS:
        full = common.brain(name)
        truth = image_of(full)
        for pattern in ("uniform", "random"):
            frame = plane(full, pattern, (5, 5), 36)
            kernel = sr.calibrate(frame, beyond_coils=True)
            wavelet = image_of(sr.fill(frame, kernel, "spring", transform="wavelet"))
            yield [name, pattern, *(rmse(image, truth) for image in (*grappa_and_spring(frame, kernel), wavelet))]


def talk_size() -> tuple[KSpace, Array]:
    clean = common.phantom(148, 236, 32)
    return plane(common.with_noise(clean, 0.005), "uniform", (4, 4), 36), image_of(clean)


def denoising() -> Iterator[list[object]]:
    cases = {"phantom, 32 coils, 4 x 4, ACS 36": talk_size()}
    for name, steps in zip(common.BRAINS * 2, ((2, 2), (2, 2), (3, 2), (4, 3)), strict=True):
        full = common.brain(name)
        cases[f"{name}, {steps[0]} x {steps[1]}, ACS 24"] = plane(full, "uniform", steps, 24), image_of(full)
    for label, (frame, truth) in cases.items():
        kernel = sr.calibrate(frame, **UNREGULARISED)
        grappa, default = grappa_and_spring(frame, kernel)
        talk = best_spring(frame, kernel, truth, (1, 3), **TALK_SPRING)
        images = grappa, talk, default, *grappa_and_spring(frame, sr.calibrate(frame))
        yield [label, *(f"{sr.measure(image, truth, 'psnr'):.1f}" for image in images)]


def line_patterns() -> Iterator[list[object]]:
    peers = common.peer_errors()
    cases = ("uniform", 2), ("uniform", 4), ("poisson", 3), ("random", 3), ("variable-density", 3)
    for name in common.BRAINS:
        full = common.brain(name)
        for pattern, step in cases:
            mask = sr.Pattern(pattern=pattern, acceleration=step).mask((1, full.shape[1]))
            frame = kspace_from_array(full * mask[0, :, np.newaxis])
            images = image_of(frame.data), *grappa_and_spring(frame, sr.calibrate(frame))
            peer = peers[f"{name} R{step} acs24"]["pygrappa_best"] if pattern == "uniform" else ""
            yield [name, f"{pattern}, R = {step}", *(sr.measure(image, image_of(full)) for image in images), peer]


def quality() -> None:
    with warnings.catch_warnings(), single_threaded_blas():
        warnings.simplefilter("ignore", UserWarning)
        common.print_table(
            "Shepp-Logan, 8 coils, 4 x 4, ACS 30: RMSE",
            ["Pattern", "grappa", "spring", "spring, converged, best weight"],
            phantom_patterns(),
        )
        common.print_table(
            "Brains, 5 x 5, ACS 36: RMSE", ["Data", "Pattern", "grappa", "spring", "spring, wavelet"], brain_patterns()
        )
        common.print_table(
            "Denoising: PSNR in dB",
            ["Case", "Unregularised GRAPPA", "+ l1,2 wavelet, best weight", "+ default spring", "grappa", "spring"],
            denoising(),
        )
        common.print_table(
            "Lines along ky, ACS 24, defaults: NRMSE",
            ["Data", "Pattern", "Zero-filled", "grappa", "spring", "pygrappa, best"],
            line_patterns(),
        )


def speed() -> None:
    frame, _ = talk_size()
    random = plane(common.with_noise(common.phantom(128, 128, 8), 0.001), "random", (2, 3), 30)
    cases = {
        "spring, 148 x 236 x 32, 4 x 4": lambda: sr.fill(frame, sr.calibrate(frame), "spring"),
        "the same, l1,2 on wavelets": lambda: sr.fill(frame, sr.calibrate(frame), "spring", **TALK_SPRING),
        "grappa, 128 x 128 x 8, random 2 x 3": lambda: sr.fill(random, sr.calibrate(random)),
    }
    with warnings.catch_warnings(), single_threaded_blas():
        warnings.simplefilter("ignore", UserWarning)
        rows = ([label, common.timed(work, 2)[1]] for label, work in cases.items())
        common.print_table("SpRING, calibration included", ["Work", "Seconds"], rows)
