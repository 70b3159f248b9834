import itertools
from dataclasses import replace

import numpy as np
import pytest
import pywt
import scipy
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.model.feedback import taking_notes, watched_by
from stream_recon.numerics import kspace_from_array
from stream_recon_grappa import Fit, GrappaKernel, Stencil
from stream_recon_sparse.images import KernelImages
from stream_recon_sparse.validation import prediction_error
from support import (
    assert_adjoint,
    centred_ifft,
    distance,
    error,
    line_mask,
    phantom_kspace,
    random_complex,
    rss_image,
)

pytestmark = pytest.mark.filterwarnings("ignore:the kernel (misses the reference|has .* unknowns but only)")


def lattice_mask(shape, lattice, acs=0):
    mask = lattice.coset(*np.indices(shape)) == lattice.coset(shape[0] // 2, shape[1] // 2)
    return mask | np.outer(*(line_mask(size, size, acs) for size in shape)) if acs else mask


def random_frame(shape, lattice, reference_shape):
    kspace = random_complex(shape, 1) * lattice_mask(shape[1:3], lattice)[..., None]
    if shape[1] > 1 and shape[3] > 1:
        # The planes of a volume take the readout for periodic, and GRAPPA does not.
        kspace[..., [0, -1]] = 0
    frame = kspace_from_array(kspace, reference=random_complex((shape[0], *reference_shape)))
    assert frame.sampling.lattice == lattice
    return frame


def coefficients_of(filled):
    """(coefficient, coil): four levels of PyWavelets' 9-7 transform of each plane."""
    images = centred_ifft(filled.astype(complex), (1, 2, 3))
    axes, bands = (2, 3) if filled.shape[1] == 1 else (1, 2), []
    for _ in range(4):
        images, details = pywt.dwt2(images, "bior4.4", "periodization", axes)
        bands += details
    return np.hstack([band.reshape(len(filled), -1) for band in [images, *bands]]).T


class DenseProblem:
    """Eq. 11 of Weller et al. with explicit matrices: a column of weights for each output coil."""

    def __init__(self, frame, size, weight):
        lattice, self.coils = frame.sampling.lattice, len(frame.data)
        stencil = Stencil.on(lattice, size)
        fit = Fit(frame.reference, stencil)
        self.sources = np.kron(fit.sources, np.eye(len(stencil.targets)))
        self.targets = fit.targets.reshape(-1, self.coils).astype(complex)
        self.fixed = coefficients_of(frame.data)
        units = (np.repeat(unit, self.coils).reshape(fit.cross.shape) for unit in np.eye(self.sources.shape[1]))
        filled = (sr.fill(frame, GrappaKernel(lattice, stencil, unit)) - frame.data for unit in units)
        self.convolution = np.hstack([coefficients_of(each[:1]) for each in filled])
        zero_filled = np.linalg.norm(self.fixed, axis=1)
        self.strength = weight * np.linalg.norm(self.targets) ** 2 / zero_filled.sum()
        self.smoothing = 0.01 * zero_filled.mean()

    def magnitudes(self, weights):
        return np.hypot(np.linalg.norm(self.convolution @ weights + self.fixed, axis=1), self.smoothing)

    def objective(self, weights):
        weights = weights.reshape(-1, self.coils)
        misfit = np.linalg.norm(self.sources @ weights - self.targets) ** 2
        return misfit + self.strength * self.magnitudes(weights).sum()

    def minimum(self, solve):
        weights = np.zeros((self.sources.shape[1], self.coils))
        for _ in range(15):
            rows = np.sqrt(self.strength / 2 / self.magnitudes(weights))[:, None]
            weights = solve(
                np.vstack([self.sources, rows * self.convolution]), np.vstack([self.targets, -rows * self.fixed])
            )
        return weights


def by_lstsq(matrix, right):
    return np.linalg.lstsq(matrix, right, rcond=None)[0]


def by_lsmr(matrix, right):
    return np.transpose([scipy.sparse.linalg.lsmr(matrix, column, atol=1e-8, btol=1e-8)[0] for column in right.T])


@pytest.mark.parametrize(
    ("shape", "lattice", "reference_shape", "size", "solve"),
    [
        pytest.param((4, 1, 32, 16), sr.Lattice(3), (1, 20, 16), (1, 2, 3), by_lstsq, id="many fits"),
        pytest.param((4, 1, 32, 16), sr.Lattice(2), (1, 5, 8), (1, 2, 4), by_lsmr, id="underdetermined, LSMR"),
        pytest.param((4, 32, 16, 1), sr.Lattice(2, 2, 1), (5, 6, 1), (2, 2, 1), by_lstsq, id="underdetermined CAIPI"),
        pytest.param((2, 16, 16, 9), sr.Lattice(2), (4, 6, 9), (2, 2, 3), by_lstsq, id="volume"),
    ],
)
def test_sparse_equals_a_dense_solve_of_the_papers_equation(shape, lattice, reference_shape, size, solve):
    frame = random_frame(shape, lattice, reference_shape)
    problem = DenseProblem(frame, size, weight=0.5)
    expected = problem.minimum(solve)
    weights = sr.calibrate(frame, "sparse", kernel=size, weight=0.5, balance=0, iterations=40).weights
    assert distance(weights, expected) < 1e-3
    assert problem.objective(weights) == pytest.approx(problem.objective(expected), rel=1e-6)


def test_the_sparse_objective_falls_with_every_iteration():
    full = phantom_kspace(matrix=32, coils=6) + 0.01 * random_complex((6, 1, 32, 32))
    frame = kspace_from_array(full * line_mask(32, 3, 6)[:, None])
    problem, settings = DenseProblem(frame, (1, 2, 5), weight=0.1), {"kernel": (2, 5), "weight": 0.1, "balance": 0}
    values = [problem.objective(sr.calibrate(frame, "sparse", iterations=n, **settings).weights) for n in range(1, 8)]
    assert (np.diff(values) < 0).all()
    assert values[-1] == pytest.approx(problem.objective(problem.minimum(by_lstsq)), rel=1e-3)


@pytest.mark.parametrize("settings", [{"method": "sparse"}, {"method": "operator", "ridge": 0}])
def test_tends_to_least_squares_as_the_weight_vanishes(settings):
    kspace = (phantom_kspace() + 0.005 * random_complex((8, 1, 48, 48))) * line_mask(48, 3, 16)[:, None]
    plain = sr.calibrate(kspace, "least-squares", kernel=(2, 3)).weights
    far, near, nearest = (
        distance(sr.calibrate(kspace, kernel=(2, 3), balance=0, weight=weight, **settings).weights, plain)
        for weight in (1e-2, 1e-5, 1e-8)
    )
    assert far > 30 * near > 900 * nearest
    assert nearest < 1e-4


@given(
    lattice=st.sampled_from([sr.Lattice(2), sr.Lattice(3), sr.Lattice(2, 2), sr.Lattice(3, 2, 1)]),
    shape=st.tuples(st.sampled_from([1, 13, 18]), st.integers(15, 21), st.integers(1, 14)),
    width=st.integers(1, 4),
)
def test_the_kernels_images_have_an_exact_adjoint(lattice, shape, width):
    lattice = lattice if shape[0] > 1 else sr.Lattice(lattice.ry)
    frame = kspace_from_array(random_complex((3, *shape)) * lattice_mask(shape[:2], lattice, 4)[..., None])
    stencil = Stencil.on(frame.sampling.lattice, (min(shape[0], 2), 2, width))
    images = KernelImages(frame, stencil, "bior4.4", 4, planes=8)
    assert_adjoint(images.forward, images.adjoint, random_complex((stencil.unknowns(3), len(stencil.targets), 2)))


@pytest.mark.parametrize(
    ("acs", "points", "fits", "unknowns"), [(36, 3, 784, 288), (36, 4, 576, 512), (20, 4, 64, 512)]
)
def test_fit_counts_are_the_published_ones(acs, points, fits, unknowns):
    frame = random_frame((32, 24, 24, 1), sr.Lattice(4, 4), (acs, acs, 1))
    report = sr.calibrate(frame, "sparse", kernel=(points, points, 1), weight=1, iterations=1).report
    assert (report["fits"], report["unknowns"]) == (fits, unknowns)


@pytest.mark.parametrize(
    ("name", "lattice"), [("brain_16ch_pulseq", sr.Lattice(3, 3)), ("brain_8ch_espirit", sr.Lattice(2, 3))]
)
def test_underdetermined_sparse_calibration_beats_the_best_tikhonov_by_2_db(shared, name, lattice):
    full = np.load(shared(f"data/{name}.npz"))["kspace"][..., None]
    frame = kspace_from_array(full * lattice_mask(full.shape[1:3], lattice, 14)[..., None])

    def psnr(method, **settings):
        kernel = sr.calibrate(frame, method, kernel=(4, 4, 1), **settings)
        assert kernel.report["fits"] < kernel.report["unknowns"]
        return sr.measure(rss_image(sr.fill(frame, kernel)), rss_image(full), "psnr")

    swept = [psnr("tikhonov", weight=weight, balance=0) for weight in np.logspace(-5, 1, 13)]
    assert max(swept) > max(swept[0], swept[-1])
    assert psnr("sparse") > max(swept) + 2


@pytest.mark.parametrize("method", ["sparse", "operator"])
def test_the_default_kernel_may_be_underdetermined(method):
    full = phantom_kspace(matrix=64, coils=16)[:, 0, ..., None]
    kspace = (full + 1e-4 * random_complex(full.shape)) * lattice_mask((64, 64), sr.Lattice(2, 2), 8)[..., None]
    with pytest.raises(sr.DataError, match="too few"):
        sr.calibrate(kspace, "tikhonov")
    with pytest.warns(UserWarning, match="64 unknowns but only 36 fits"):
        kernel = sr.calibrate(kspace, method)
    assert error(rss_image(sr.fill(kspace, kernel)), rss_image(full)) < 0.2 * error(rss_image(kspace), rss_image(full))


@pytest.mark.parametrize("reference_shape", [(1, 12, 16), (1, 4, 9)])
def test_prediction_error_is_generalised_cross_validation(reference_shape):
    acs = phantom_kspace(matrix=16, coils=4)[:, :, 8 - reference_shape[1] // 2 :][..., : reference_shape[1], :]
    acs = acs[..., : reference_shape[2]] + 0.1 * random_complex((4, *reference_shape))
    fit = Fit(sr.Reference(acs, (0, 0, 0)), Stencil.on(sr.Lattice(2), (1, 2, 3)))
    sources, scores = fit.sources.astype(complex), []
    for ridge in np.logspace(-8, 1, 37) * np.linalg.norm(sources) ** 2 / fit.unknowns:
        hat = sources @ np.linalg.solve(sources.conj().T @ sources + ridge * np.eye(fit.unknowns), sources.conj().T)
        scores.append((distance(hat @ fit.targets, fit.targets) / (1 - hat.trace().real / fit.count)) ** 2)
    assert prediction_error(fit) == pytest.approx(min(scores), rel=1e-2)


def round_trip(frame, stencil, offset):
    """From weights to the error of the repeated kernel, relative to the data, away from the frame's edges."""
    points = [(*line, x) for line in np.argwhere(frame.mask) for x in range(frame.data.shape[-1])]
    data = np.array([frame.data[(slice(None), *point)] for point in points], complex)

    def shift(*by):
        return (np.add(points, by)[:, None] == points).all(axis=-1).astype(float)

    taps = np.array([shift(z, y, x - stencil.width // 2) for z, y in stencil.sources for x in range(stencil.width)])
    repeats = next(n for n in range(1, 9) if shift(*n * offset, 0).any())
    arrival, inside = shift(*repeats * offset, 0), taps.any(axis=-1).all(axis=0)
    counted = inside & (arrival @ inside > 0)
    goal = (arrival @ data)[counted]

    def residuals(weights):
        values = data
        for _ in range(repeats):
            values = np.hstack(taps @ values) @ weights
        return (values[counted] - goal).ravel() / np.linalg.norm(goal)

    return residuals


@pytest.mark.parametrize(
    ("shape", "lattice", "reference_shape", "size"),
    [
        ((2, 1, 19, 5), sr.Lattice(2), (1, 6, 6), (1, 2, 2)),
        ((3, 1, 25, 3), sr.Lattice(3), (1, 8, 3), (1, 2, 1)),
        ((2, 11, 11, 1), sr.Lattice(2, 1, 1), (6, 6, 1), (2, 2, 1)),
    ],
)
def test_operator_equals_a_dense_nonlinear_solve_and_its_objective_falls(shape, lattice, reference_shape, size):
    frame = random_frame(shape, lattice, reference_shape)
    stencil = Stencil.on(lattice, size)
    fit, count = Fit(frame.reference, stencil), len(stencil.targets)
    settings = {"kernel": size, "weight": 2, "ridge": 0, "balance": 0}
    trips = [round_trip(frame, stencil, offset) for offset in stencil.targets]

    def residuals(point):
        weights = point.view(complex).reshape(fit.cross.shape)
        misfit = (fit.sources @ weights - fit.targets).ravel() / np.linalg.norm(fit.targets)
        parts = zip(trips, np.split(weights, count, axis=1), strict=True)
        return np.concatenate([misfit, *(np.sqrt(2 / count) * trip(part) for trip, part in parts)]).view(float)

    found = [
        sr.calibrate(frame, "operator", iterations=n, **settings).weights.astype(complex).ravel().view(float)
        for n in (1, 2, 4, 100)
    ]
    values = [np.linalg.norm(residuals(point)) for point in found]
    assert all(later < earlier for earlier, later in itertools.pairwise(values))
    plain = by_lstsq(fit.sources, fit.targets).astype(complex).ravel().view(float)
    expected = scipy.optimize.least_squares(residuals, plain, ftol=1e-9, method="lm").x
    assert distance(found[-1], expected) < 5e-3 < 0.1 * distance(plain, expected)


@pytest.mark.parametrize("method", ["sparse", "operator"])
class TestBothCalibrators:
    kspace = (phantom_kspace(matrix=32) + 0.005 * random_complex((8, 1, 32, 32))) * line_mask(32, 2, 12)[:, None]

    def test_report_progress_and_the_chosen_weight_and_can_be_cancelled(self, method):
        seen = []
        with watched_by(lambda done, total: seen.append((done, total))), taking_notes() as notes:
            chosen = sr.calibrate(self.kspace, method)
        assert seen[-1][0] == seen[-1][1] > 0
        assert np.array_equal(sr.calibrate(self.kspace, method, weight=notes.values["weight"]).weights, chosen.weights)

        def cancel(done, total):
            if total:
                raise InterruptedError

        with watched_by(cancel), pytest.raises(InterruptedError):
            sr.calibrate(self.kspace, method)

    def test_a_blank_frame_stays_blank(self, method):
        frame = kspace_from_array(self.kspace)
        blank = replace(frame, data=np.zeros_like(frame.data))
        assert not sr.fill(blank, sr.calibrate(blank, method)).any()

    def test_refuse_irregular_sampling(self, method):
        mask = line_mask(48, 48, 12) | (np.random.default_rng(1).random(48) < 0.5)
        with pytest.raises(sr.DataError, match="regular lattice"):
            sr.calibrate(phantom_kspace() * mask[:, None], method)

    def test_say_how_many_lines_would_do(self, method):
        with pytest.raises(sr.DataError, match="lines would do, or a smaller kernel"):
            sr.calibrate(self.kspace, method, kernel=(8, 3))


def test_operator_refuses_a_frame_that_the_repeated_kernel_does_not_fit():
    with pytest.raises(sr.DataError, match=r"too small .* to apply this kernel 4 times"):
        sr.calibrate(random_frame((4, 1, 32, 6), sr.Lattice(4), (1, 20, 16)), "operator", kernel=(2, 7))
