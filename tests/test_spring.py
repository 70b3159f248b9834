import itertools
import json

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.model.feedback import watched_by
from stream_recon.numerics import Wavelet, kspace_from_array
from stream_recon_spring.penalties import Cauchy, JointL1, continuation
from stream_recon_spring.solver import NullSpace, Solver
from stream_recon_spring.transforms import FiniteDifferences
from support import (
    assert_adjoint,
    centred_fft,
    centred_ifft,
    distance,
    error,
    line_mask,
    phantom_kspace,
    random_complex,
    rss_image,
)

BRAINS = ["brain_8ch_espirit", "brain_16ch_pulseq"]
shapes = st.tuples(st.integers(1, 13), st.integers(2, 13))


def problem(shape, coils=5, seed=0):
    """GRAPPA's images, the squared combination weights and the missing samples."""
    rng = np.random.default_rng(seed)
    importance = rng.uniform(0.1, 1, (coils, *shape)).astype(np.float32)
    return random_complex((coils, *shape), seed), importance, rng.random(shape) < 0.6


def transform_for(name, shape):
    return FiniteDifferences() if name == "differences" else Wavelet(shape)


def dense_matrices(missing, name):
    """F^-1 K^T and Psi of the paper, for one coil."""
    pixels = np.eye(missing.size).reshape(-1, *missing.shape)
    fill = centred_ifft(pixels[missing.ravel()]).reshape(-1, missing.size).T
    if name == "wavelet":
        return fill, Wavelet(missing.shape).forward(np.moveaxis(pixels, 0, -1)).reshape(-1, missing.size)
    return fill, np.vstack([(np.roll(pixels, -1, axis) - pixels).reshape(missing.size, -1).T for axis in (1, 2)])


@pytest.mark.parametrize("name", ["differences", "wavelet"])
@pytest.mark.parametrize(
    ("penalty", "formula"),
    [
        (JointL1(0.7, 0.1), lambda energy: 0.7 * np.sqrt(energy + 0.01)),
        (Cauchy(2.0, 0.2), lambda energy: 2.0 * np.log(1 + 0.2 * energy) / np.log(1.2)),
    ],
)
def test_reaches_the_minimum_of_the_papers_objective(name, penalty, formula):
    grappa, importance, missing = problem((3, 4))
    fill, sparsify = dense_matrices(missing, name)

    def change_of(parts):
        return parts.view(complex).reshape(5, -1) @ fill.T

    def objective(parts):
        change = change_of(np.ascontiguousarray(parts))
        energy = (np.abs((grappa.reshape(5, -1) + change) @ sparsify.T) ** 2).sum(axis=0)
        return (importance.reshape(5, -1) * np.abs(change) ** 2).sum() + formula(energy).sum()

    best = scipy.optimize.minimize(objective, np.zeros(10 * missing.sum()), method="L-BFGS-B", tol=1e-12)
    solver = Solver(grappa, importance, missing, transform_for(name, (3, 4)))
    for _ in range(60):
        solver.reweight(penalty, 6)
    assert solver.objective(penalty) == pytest.approx(best.fun, rel=1e-5)
    assert distance(solver.change, change_of(best.x)) < 2e-3


@pytest.mark.parametrize("name", ["differences", "wavelet"])
def test_one_reweighting_equals_a_dense_solve(name):
    grappa, importance, missing = problem((5, 6))
    fill, sparsify = dense_matrices(missing, name)
    solver = Solver(grappa, importance, missing, transform_for(name, (5, 6)))
    solver.reweight(Cauchy(3.0, 10.0), 50)
    energy = (np.abs(grappa.reshape(5, -1) @ sparsify.T) ** 2).sum(axis=0)
    rows = np.sqrt(3 * 10 / np.log(11) / (1 + 10 * energy))[:, None] * sparsify
    for image, weights, change in zip(grappa, importance, solver.change, strict=True):
        matrix = np.vstack([np.diag(np.sqrt(weights.ravel())), rows]) @ fill
        unknowns = np.linalg.lstsq(matrix, np.concatenate([np.zeros(30), -rows @ image.ravel()]), rcond=None)[0]
        assert distance(change, fill @ unknowns) < 1e-4


@given(shape=shapes, whole_lines=st.booleans())
def test_the_operators_have_their_adjoints(shape, whole_lines):
    images, _, missing = problem(shape, coils=3)
    missing = np.broadcast_to(missing[:, :1], shape) if whole_lines else missing
    block, project = np.ascontiguousarray(np.moveaxis(images, 0, -1)), NullSpace(missing)
    assert_adjoint(FiniteDifferences().forward, FiniteDifferences().adjoint, block)
    assert np.allclose(np.moveaxis(project(block), -1, 0), centred_ifft(centred_fft(images) * missing), atol=1e-5)
    if missing.any():
        assert_adjoint(project, project, block)


@given(
    shape=st.tuples(st.integers(4, 13), st.integers(4, 13)),
    name=st.sampled_from(["differences", "wavelet"]),
    penalty=st.sampled_from([JointL1(0.5, 1e-2), JointL1(50, 1e-3), Cauchy(1, 1), Cauchy(30, 1e5)]),
    steps=st.integers(1, 5),
)
def test_the_objective_does_not_rise(shape, name, penalty, steps):
    solver = Solver(*problem(shape), transform_for(name, shape))
    values = [solver.objective(penalty)]
    for _ in range(5):
        solver.reweight(penalty, steps)
        values.append(solver.objective(penalty))
    assert all(after <= before * (1 + 1e-6) for before, after in itertools.pairwise(values))
    assert values[-1] < values[0]


def test_continuation_tightens_tenfold_from_one():
    assert [penalty.alpha for penalty in continuation(1, 2500)] == [1, 10, 100, 1000, 2500]
    assert [penalty.alpha for penalty in continuation(1, 0.5)] == [0.5]


@pytest.fixture(scope="module")
def noisy():
    clean = phantom_kspace()[:, 0]
    kspace = (clean + 0.01 * rss_image(clean).max() * random_complex(clean.shape)) * line_mask(48, 3, 16)[:, None]
    return kspace, rss_image(clean)


@pytest.mark.parametrize("calibrator", ["least-squares", "tikhonov", "truncated-svd"])
@pytest.mark.parametrize("penalty", ["cauchy", "l12"])
@pytest.mark.parametrize("transform", ["differences", "wavelet"])
def test_every_variant_improves_on_every_calibrator(noisy, calibrator, penalty, transform):
    kspace, truth = noisy
    kernel = sr.calibrate(kspace, calibrator, balance=0.5 if calibrator == "tikhonov" else 0)
    filled = sr.fill(kspace, kernel, "spring", penalty=penalty, transform=transform)
    assert np.array_equal(filled[kspace != 0], kspace[kspace != 0])
    assert error(rss_image(filled), truth) < 0.95 * error(rss_image(sr.fill(kspace, kernel)), truth)


def test_no_weight_is_grappa(noisy):
    kernel = sr.calibrate(noisy[0])
    assert np.array_equal(sr.fill(noisy[0], kernel, "spring", weight=0), sr.fill(noisy[0], kernel))


def test_progress_moves_forward(noisy):
    shares = []
    with watched_by(lambda done, total: total and shares.append(done / total)):
        sr.fill(noisy[0], sr.calibrate(noisy[0]), "spring")
    assert len(shares) > 2
    assert shares == sorted(shares)
    assert shares[-1] <= 1


def test_a_frame_without_reference_lines_is_refused(noisy):
    with pytest.raises(sr.DataError, match="coil weights from reference lines"):
        sr.fill(phantom_kspace() * line_mask(48, 3, 0)[:, None], sr.calibrate(noisy[0]), "spring")


@pytest.mark.parametrize("name", BRAINS)
def test_defaults_beat_tuned_pygrappa_on_the_brains(shared, name):
    full = np.load(shared(f"data/{name}.npz"))["kspace"]
    (image,) = sr.reconstruct(full, "spring", mask=line_mask(full.shape[1], 4, 24))
    peers = json.loads(shared("data/peer_errors.json").read_text())
    assert error(image.pixels, rss_image(full)) < 0.85 * peers[f"{name} R4 acs24"]["pygrappa_best"]


@pytest.mark.parametrize(("name", "rz", "ry"), [(BRAINS[0], 3, 2), (BRAINS[1], 4, 3)])
def test_gains_what_the_talk_does_on_unregularised_grappa(shared, name, rz, ry):
    full = np.load(shared(f"data/{name}.npz"))["kspace"]
    frame = kspace_from_array(full[..., None], sr.Pattern(acceleration=ry, acceleration_z=rz).mask(full.shape[1:]))
    kernel = sr.calibrate(frame, "least-squares", kernel=(3, 3, 1))
    grappa, spring = (
        sr.measure(rss_image(filled[..., 0]), rss_image(full), "psnr")
        for filled in (sr.fill(frame, kernel), sr.fill(frame, kernel, "spring", penalty="l12", transform="wavelet"))
    )
    assert spring > grappa + 2.3
