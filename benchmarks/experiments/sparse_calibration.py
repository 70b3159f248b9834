"""Weller et al.'s three experiments on sparsity-promoting calibration, with the operator calibrator beside them."""

import warnings
from collections.abc import Sequence

import numpy as np

import stream_recon as sr
from experiments import common
from stream_recon import Array
from stream_recon.numerics import kspace_from_array
from stream_recon_grappa import Fit, GrappaKernel, Stencil, Tikhonov

PAPER_SHAPE, PAPER_COILS, PAPER_STEPS = (148, 236), 32, (4, 4)
# (reference lines, kernel points) along each axis: enough fits, barely enough, and too few.
PAPER_CASES = ((36, 3), (36, 4), (20, 4))
NOISE = 0.001
# The two cases with enough fits run on a smaller matrix, to keep their sweeps short.
SWEPT_SHAPE = (92, 124)
# The brains have too few coils for 4 x 4, so they meet the same three regimes at a lower acceleration.
BRAIN_CASES = {
    "brain_16ch_pulseq": ((3, 3), ((26, 3), (26, 4), (14, 4))),
    "brain_8ch_espirit": ((3, 2), ((20, 3), (20, 4), (14, 4))),
}
TIKHONOV_WEIGHTS = np.logspace(-5, 0, 11)
# Tried beside the default where there are enough fits, and noise rather than aliasing limits the image.
SPARSE_WEIGHTS = (0.1, 1.0)
METHODS = ("least squares", "best Tikhonov", "sparse", "tuned sparse", "operator", "default grappa")


class Trial:
    """One undersampled plane, with both axes phase-encoded."""

    def __init__(self, kspace: Array, steps: Sequence[int], acs: int) -> None:
        self.reference = sr.combine(kspace)
        self.frame = kspace_from_array(common.as_plane(kspace * common.lattice_mask(kspace.shape[1:], steps, acs)))

    def calibrate(self, method: str, **settings: object) -> sr.Calibration | None:
        """None if the method refuses so few reference lines."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return sr.calibrate(self.frame, method, **settings)
            except sr.DataError:
                return None

    def image(self, kernel: sr.Calibration | None) -> Array | None:
        return None if kernel is None else sr.combine(sr.fill(self.frame, kernel)).squeeze()

    def psnr(self, image: Array | None) -> float | str:
        return "refused" if image is None else sr.measure(image, self.reference, "psnr")

    def compare(self, points: int) -> tuple[str, dict[str, Array | None]]:
        """The size of the fit, and the image of each of METHODS."""
        size = (points, points, 1)
        lattice = self.frame.sampling.lattice
        fit = Fit(self.frame.reference, Stencil.on(lattice, size))
        ridged = (Tikhonov(weight=weight).solve(fit).astype(np.complex64) for weight in TIKHONOV_WEIGHTS)
        swept = (self.image(GrappaKernel(lattice, fit.stencil, weights)) for weights in ridged)
        sparse = self.calibrate("sparse", kernel=size)
        fits, unknowns = sparse.report["fits"], sparse.report["unknowns"]
        heavier = [self.calibrate("sparse", kernel=size, weight=w) for w in SPARSE_WEIGHTS if fits >= unknowns]
        images = (
            self.image(self.calibrate("least-squares", kernel=size)),
            max(swept, key=self.psnr),
            self.image(sparse),
            max(map(self.image, [sparse, *heavier]), key=self.psnr),
            self.image(self.calibrate("operator", kernel=size)),
            self.image(self.calibrate("tikhonov")),
        )
        return f"{fits} / {unknowns}", dict(zip(METHODS, images, strict=True))


def simulated_head(shape: tuple[int, int]) -> Array:
    return common.with_noise(common.phantom(*shape, PAPER_COILS), NOISE)


def quality() -> None:
    scans = {
        f"simulation {shape[0]} x {shape[1]}": (simulated_head(shape), PAPER_STEPS, cases)
        for shape, cases in ((SWEPT_SHAPE, PAPER_CASES[:2]), (PAPER_SHAPE, PAPER_CASES[2:]))
    }
    scans |= {name: (common.brain(name), *cases) for name, cases in BRAIN_CASES.items()}
    rows = []
    for name, (kspace, steps, cases) in scans.items():
        for acs, points in cases:
            trial = Trial(kspace, steps, acs)
            size, images = trial.compare(points)
            scores = map(trial.psnr, images.values())
            rows.append([name, f"{steps[0]} x {steps[1]}", acs, f"{points} x {points}", size, *scores])
        if name == "brain_16ch_pulseq":
            shown = {key: images[key] for key in ("best Tikhonov", "sparse", "operator", "default grappa")}
            common.save_picture("sparse-calibration", trial.reference, shown, gain=2)
    common.print_table("PSNR in dB", ["data", "R", "ACS", "kernel", "fits / unknowns", *METHODS], rows)

    rows, methods = [], ("tikhonov", "sparse", "operator")
    for name, (steps, _) in BRAIN_CASES.items():
        for acs in (8, 10, 14):
            trial = Trial(common.brain(name), steps, acs)
            rows.append([name, acs, *(trial.psnr(trial.image(trial.calibrate(method))) for method in methods)])
    common.print_table("PSNR in dB with every default, the kernel size too", ["data", "ACS", *methods], rows)


def speed() -> None:
    kspace, rows = simulated_head(PAPER_SHAPE), []
    for acs, points in PAPER_CASES:
        trial, size = Trial(kspace, PAPER_STEPS, acs), (points, points, 1)
        seconds = [
            common.timed(lambda t=trial, m=method, s=size: t.calibrate(m, kernel=s), repeats=2)[1]
            for method in ("sparse", "operator")
        ]
        rows.append([acs, f"{points} x {points}", *seconds])
    title = "Seconds to calibrate 148 x 236 x 32 at R = 4 x 4 (target for sparse: 8)"
    common.print_table(title, ["ACS", "kernel", "sparse", "operator"], rows)
