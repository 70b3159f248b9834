import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.numerics import kspace_from_array
from stream_recon_grappa import LeastSquares, Tikhonov, TruncatedSvd
from support import centred_fft, distance, error, line_mask, phantom_kspace, random_complex, rss_image

on_random_numbers = pytest.mark.filterwarnings("ignore:the kernel misses the reference")


def training(acs, lattice):
    return sr.Training(sr.Reference(acs, tuple(size // 2 for size in acs.shape[1:])), lattice)


def looped_grappa(kspace, acs, ry, rz, size, solve):
    """Eqs. 3 and 4 of Weller et al., one sample at a time, for a lattice through (0, 0)."""
    bz, by, bx = ([b - -(-count // 2) for b in range(1, count + 1)] for count in size)
    sources = [(z * rz, y * ry, x) for z in bz for y in by for x in bx]
    targets = [(z, y, 0) for z in range(rz) for y in range(ry)][1:]

    def points(data, anchor, offsets):
        inside = [all(0 <= a + o < n for a, o, n in zip(anchor, off, data.shape[1:], strict=True)) for off in offsets]
        values = [
            data[(slice(None), *np.add(anchor, off))] if ok else np.zeros(len(data))
            for off, ok in zip(offsets, inside, strict=True)
        ]
        return all(inside), np.concatenate(values).astype(complex)

    fits = [anchor for anchor in np.ndindex(acs.shape[1:]) if points(acs, anchor, sources + targets)[0]]
    weights = solve(*(np.array([points(acs, anchor, offsets)[1] for anchor in fits]) for offsets in (sources, targets)))
    filled = kspace.copy()
    _, nz, ny, nx = kspace.shape
    for z, y, x in itertools.product(range(0, nz, rz), range(0, ny, ry), range(nx)):
        predicted = (points(kspace, (z, y, x), sources)[1] @ weights).reshape(len(targets), -1)
        for (dz, dy, _), values in zip(targets, predicted, strict=True):
            if z + dz < nz and y + dy < ny:
                filled[:, z + dz, y + dy, x] = values
    return filled


def ridge_solution(a, b, weight=0.05):
    ridge = np.sqrt(weight * np.linalg.norm(a) ** 2 / a.shape[1]) * np.eye(a.shape[1])
    return np.linalg.lstsq(np.vstack([a, ridge]), np.vstack([b, np.zeros((a.shape[1], b.shape[1]))]), rcond=None)[0]


def balanced_solution(a, b):
    rows = np.linalg.norm(a, axis=1, keepdims=True) ** -0.5
    return ridge_solution(rows * a, rows * b)


@on_random_numbers
@pytest.mark.parametrize(("ry", "rz", "size"), [(3, 1, (1, 4, 3)), (2, 2, (2, 3, 3))])
@pytest.mark.parametrize(
    ("method", "parameters", "solve"),
    [
        ("least-squares", {}, lambda a, b: np.linalg.lstsq(a, b, rcond=None)[0]),
        ("tikhonov", {"weight": 0.05, "balance": 0}, ridge_solution),
        ("tikhonov", {"weight": 0.05, "balance": 0.5}, balanced_solution),
        ("truncated-svd", {"threshold": 0.6, "balance": 0}, lambda a, b: np.linalg.pinv(a, 0.6) @ b),
    ],
)
def test_equals_a_dense_solve_of_the_papers_equations(ry, rz, size, method, parameters, solve):
    nz = 1 if rz == 1 else 6
    acs = random_complex((4, 1 if rz == 1 else 8, 18, 10))
    kspace = np.zeros((4, nz, 11, 6), np.complex64)
    kspace[:, ::rz, ::ry] = random_complex(kspace[:, ::rz, ::ry].shape, 1)
    frame = kspace_from_array(kspace, reference=acs)
    filled = sr.fill(frame, sr.calibrate(frame, method, kernel=size, **parameters))
    assert distance(filled, looped_grappa(kspace, acs, ry, rz, size, solve)) < 1e-4


@on_random_numbers
@pytest.mark.parametrize(("acs", "points", "fits", "unknowns"), [(36, 3, 784, 288), (36, 4, 576, 512)])
def test_fit_counts_are_the_published_ones(acs, points, fits, unknowns):
    kernel = Tikhonov(kernel=(points, points, 1)).calibrate(
        training(random_complex((32, acs, acs, 1)), sr.Lattice(4, 4))
    )
    assert (kernel.report["fits"], kernel.report["unknowns"]) == (fits, unknowns)


def test_an_underdetermined_fit_warns_or_is_refused():
    small = training(random_complex((32, 20, 20, 1)), sr.Lattice(4, 4))
    with pytest.warns(UserWarning, match="512 unknowns but only 64 fits"):
        assert Tikhonov(kernel=(4, 4, 1), weight=1e-3).calibrate(small).report["condition"] == np.inf
    with pytest.raises(sr.DataError, match="35 x 35 lines would do"):
        LeastSquares(kernel=(4, 4, 1)).calibrate(small)


def test_a_reference_that_explains_nothing_warns():
    with pytest.warns(UserWarning, match="likely to be aliased or all noise"):
        Tikhonov().calibrate(training(random_complex((4, 1, 24, 64)), sr.Lattice(2)))


def test_coils_that_cannot_unalias_are_an_error():
    rough_object = random_complex((48, 48))
    along_x_only = np.exp(1j * np.outer(np.arange(8), np.linspace(0, 2, 48)))[:, None]
    kspace = centred_fft(along_x_only * rough_object) + 1e-3 * random_complex((8, 48, 48), 1)
    with pytest.raises(sr.DataError, match="would be aliased"):
        sr.calibrate(kspace * line_mask(48, 2, 24)[:, None])


def test_report_matches_the_explicit_matrices():
    acs = phantom_kspace(coils=4)[:, :, 16:32] + 0.01 * random_complex((4, 1, 16, 48))
    lattice, fit = (calibrator := TruncatedSvd()).set_up(training(acs, sr.Lattice(2)))
    kernel = calibrator.calibrate(training(acs, lattice))
    assert kernel.report["condition"] == pytest.approx(np.linalg.cond(fit.sources), rel=1e-2)
    assert kernel.report["residual"] == pytest.approx(distance(fit.sources @ kernel.weights, fit.targets), rel=1e-2)


@given(
    ry=st.integers(2, 4),
    offset=st.integers(0, 3),
    lines=st.integers(41, 50),
    points=st.integers(2, 4),
    width=st.integers(2, 5),
)
def test_any_offset_size_and_kernel_unaliases_and_keeps_the_acquired_lines(ry, offset, lines, points, width):
    full = phantom_kspace(lines=lines, matrix=45, coils=12)[:, 0]
    mask = line_mask(lines, lines, 24) | (np.arange(lines) % ry == offset % ry)
    kspace = full * mask[:, None]
    before = kspace.copy()
    filled = sr.fill(kspace, sr.calibrate(kspace, kernel=[points, width]))
    assert filled.dtype == np.complex64
    assert np.array_equal(filled[:, mask], kspace[:, mask])
    assert np.array_equal(kspace, before)
    assert error(rss_image(filled), rss_image(full)) < 0.5 * error(rss_image(kspace), rss_image(full))


@pytest.mark.parametrize(("ry", "rz", "shift"), [(2, 1, 0), (1, 2, 0), (2, 2, 0), (2, 2, 1), (3, 1, 1), (4, 1, 2)])
def test_volumes_on_any_lattice(ry, rz, shift):
    simulation = sr.simulate(
        matrix=24, lines=33, partitions=28, coils=12, noise=0.0005, reference_lines=12, offset=1,
        acceleration=ry, acceleration_z=rz, caipi_shift=shift,
    )  # fmt: skip
    (image,) = sr.reconstruct(simulation.scan(), "grappa")
    (aliased,) = sr.reconstruct(simulation.scan(), "fft", settings={"combine.zero_fill": True})
    truth = simulation.truth(image.counters)
    assert error(image.pixels, truth) < 0.4 * error(aliased.pixels, truth)


@pytest.mark.parametrize("scale", [1e-12, 1e6])
@pytest.mark.parametrize("method", ["least-squares", "tikhonov", "truncated-svd"])
def test_scaling_the_data_scales_the_image(method, scale):
    kspace = (phantom_kspace() + 0.005 * random_complex((8, 1, 48, 48))) * line_mask(48, 2, 16)[:, None]
    plain, scaled = (
        sr.reconstruct(kspace * np.float32(factor), "grappa", settings={"calibrate.method": method})[0].pixels
        for factor in (1, scale)
    )
    assert distance(scaled / scale, plain) < 1e-3


@pytest.mark.parametrize(
    ("coils", "mask", "reason"),
    [
        (8, line_mask(48, 3, 0), "no reference .ACS. lines"),
        (8, line_mask(48, 4, 4), "cannot be calibrated|too few"),
        (2, line_mask(48, 3, 16), "2 coils cannot undo an acceleration of 3"),
        (1, line_mask(48, 2, 16), "single coil"),
    ],
)
def test_what_cannot_be_calibrated_is_an_error(coils, mask, reason):
    with pytest.raises(sr.StageError, match=f"stage 'calibrate'.*({reason})"):
        sr.reconstruct(phantom_kspace(coils=coils), "grappa", mask=mask)


def test_a_kernel_for_another_lattice_is_refused():
    full = phantom_kspace()
    kernel = sr.calibrate(full * line_mask(48, 2, 16)[:, None])
    with pytest.raises(sr.DataError, match="made for R = 2"):
        sr.fill(full * line_mask(48, 3, 16)[:, None], kernel)


def test_an_echo_at_the_edge_of_the_reference_warns():
    shifted = np.roll(phantom_kspace(), -9, axis=2) * line_mask(48, 3, 16)[:, None]
    with pytest.warns(UserWarning, match="outermost line"):
        sr.calibrate(shifted)


def test_gaps_along_the_readout_are_not_returned_as_filled():
    with pytest.raises(sr.DataError, match="last axis"):
        sr.fill(phantom_kspace() * line_mask(48, 2, 16))
