"""PRUNO at R = 2 to 7 with the settings of Table 1 of Zhang et al., and the SPIRiTs beside it on the peers' cases."""

import contextlib
import functools
import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np

import stream_recon as sr
from experiments import common
from stream_recon import Array, Calibrator, KSpace, Reconstructor
from stream_recon.numerics import kspace_from_array, single_threaded_blas
from stream_recon_grappa import Grappa, LeastSquares, Tikhonov
from stream_recon_pruno import Pruno, PrunoCalibrator
from stream_recon_spirit import L1Spirit, Spirit, SpiritCalibrator

# For each R, the window's side and the number of kernels for 8 coils. In vivo the paper stops at R = 6.
SIMULATED = {2: (5, 100), 3: (5, 100), 4: (5, 100), 5: (7, 200), 6: (7, 200), 7: (7, 200)}
IN_VIVO = {2: (5, 50), 3: (5, 50), 4: (7, 150), 5: (7, 150), 6: (7, 150), 7: (7, 150)}
SIMULATED_SOLVER = Pruno(start="grappa", tolerance=1e-4, iterations=200)
IN_VIVO_SOLVER = Pruno(start="grappa", tolerance=1e-3, iterations=300)
GRAPPA_KERNELS = ((2, 3), (2, 5), (4, 3), (4, 5))
GRAPPA_WEIGHTS = (1e-4, 1e-3, 1e-2, 1e-1)
SNR = 25


def _shepp_logan() -> Array:
    """256 x 256 x 8, the object's mean intensity being `SNR` times the deviation of each coil's complex noise."""
    kspace = common.phantom(256, 256, 8)
    image = sr.combine(kspace)
    white = np.percentile(image, 99)
    return common.with_noise(kspace, image[image > 0.1 * white].mean() / white / SNR / np.sqrt(2))


def _table_1_frame(full: Array, acceleration: int) -> KSpace:
    """The reference fills two gaps of the lattice, or three above R = 4."""
    offsets = np.arange(full.shape[1]) - full.shape[1] // 2
    reference = (-acceleration <= offsets) & (offsets <= acceleration * (1 if acceleration <= 4 else 2))
    return kspace_from_array(full, (offsets % acceleration == 0) | reference)


def _image(frame: KSpace, calibrator: Calibrator, reconstructor: Reconstructor) -> Array:
    return sr.combine(sr.fill(frame, sr.calibrate(frame, calibrator), reconstructor))[0]


def _best_grappa(frame: KSpace, reference: Array, calibrators: list[Calibrator]) -> Array:
    """Of those whose kernel fits into the reference lines."""
    images = []
    for calibrator in calibrators:
        with contextlib.suppress(sr.DataError):
            images.append(_image(frame, calibrator, Grappa()))
    return min(images, key=lambda image: sr.measure(image, reference))


def _table_1_images(frame: KSpace, reference: Array, side: int, count: int, solver: Pruno) -> dict[str, Array]:
    # More coils add only to the null space, so the span that is left out stays as the paper has it.
    published = PrunoCalibrator(window=(side, side), count=count + (len(frame.data) - 8) * side**2)
    ridges = itertools.product(GRAPPA_KERNELS, GRAPPA_WEIGHTS)
    return {
        "best plain GRAPPA": _best_grappa(frame, reference, [LeastSquares(kernel=size) for size in GRAPPA_KERNELS]),
        "best Tikhonov": _best_grappa(frame, reference, [Tikhonov(kernel=k, weight=w, balance=0) for k, w in ridges]),
        "grappa": _image(frame, Tikhonov(), Grappa()),
        "published PRUNO": _image(frame, published, solver),
        "pruno": _image(frame, PrunoCalibrator(), Pruno()),
    }


def _table_1(name: str, full: Array, settings: dict[int, tuple[int, int]], solver: Pruno) -> None:
    reference, rows = sr.combine(full), []
    for acceleration, (side, count) in settings.items():
        frame = _table_1_frame(full, acceleration)
        images = _table_1_images(frame, reference, side, count, solver)
        errors = [sr.measure(image, reference) for image in images.values()]
        rows.append([acceleration, frame.reference.data.shape[2], *errors])
        if (name, acceleration) == ("brain_16ch_pulseq", 5):
            common.save_picture("pruno", reference, images)
    common.print_table(f"PRUNO with Table 1's settings, {name}: NRMSE", ["R", "ACS block", *images], rows)


def _peer_rows() -> Iterator[list[object]]:
    methods = [
        (Tikhonov(), Grappa()),
        (PrunoCalibrator(threshold=1e-3), Pruno()),
        (PrunoCalibrator(), Pruno()),
        (SpiritCalibrator(), Spirit()),
        (SpiritCalibrator(), L1Spirit()),
    ]
    for case, peers in common.peer_errors().items():
        name, acceleration, acs = re.fullmatch(r"(\w+) R(\d+) acs(\d+)", case).groups()
        full = common.brain(name)
        frame = kspace_from_array(full, common.lattice_mask(full.shape[1:2], [int(acceleration)], int(acs)))
        errors = [sr.measure(_image(frame, *method), sr.combine(full)) for method in methods]
        yield [case, *errors, peers["pygrappa_best"], peers["bart_best"]]


def quality() -> None:
    with warnings.catch_warnings():
        # The sweeps include poor GRAPPA kernels on purpose.
        warnings.simplefilter("ignore", UserWarning)
        _table_1("Shepp-Logan", _shepp_logan(), SIMULATED, SIMULATED_SOLVER)
        for name in common.BRAINS:
            _table_1(name, common.brain(name), IN_VIVO, IN_VIVO_SOLVER)
    columns = ["Case", "grappa", "PRUNO, threshold 0.001", "pruno", "spirit", "l1-spirit", "pygrappa_best", "bart_best"]
    common.print_table("PRUNO and SPIRiT on the peers' cases: NRMSE", columns, _peer_rows())


def speed() -> None:
    full = _shepp_logan()
    table_1, usual = _table_1_frame(full, 4), kspace_from_array(full, common.lattice_mask([256], [4], 24))
    runs = [
        ("pruno (target 0.3 s)", table_1, PrunoCalibrator(), Pruno()),
        ("published PRUNO (paper: 3.5 minutes)", table_1, PrunoCalibrator(window=(5, 5), count=100), SIMULATED_SOLVER),
        ("pruno", usual, PrunoCalibrator(), Pruno()),
        ("spirit", usual, SpiritCalibrator(), Spirit()),
        ("l1-spirit", usual, SpiritCalibrator(), L1Spirit()),
    ]
    rows = []
    with single_threaded_blas():
        for name, frame, calibrator, reconstructor in runs:
            calibration, calibrating = common.timed(functools.partial(sr.calibrate, frame, calibrator))
            _, filling = common.timed(functools.partial(sr.fill, frame, calibration, reconstructor))
            rows.append([name, frame.reference.data.shape[2], calibrating, filling, calibrating + filling])
    common.print_table("256 x 256 x 8 at R = 4: seconds", ["Method", "ACS block", "calibrate", "fill", "total"], rows)
