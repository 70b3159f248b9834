import json
from concurrent.futures import CancelledError
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.model.feedback import watched_by
from stream_recon.numerics import analyse_sampling, kspace_from_array
from stream_recon_grappa import Grappa, Stencil, TruncatedSvd
from stream_recon_iir import Iir, IirCalibrator
from stream_recon_iir.kernel import AROUND, ArmaStencil
from stream_recon_iir.moments import moments_of
from stream_recon_iir.solver import TruncatedFits
from support import distance, error, line_mask, phantom_kspace, random_complex, rss_image

on_random_numbers = pytest.mark.filterwarnings("ignore:the kernel misses the reference")


def iir(kspace, **parameters):
    return sr.fill(kspace, sr.calibrate(kspace, IirCalibrator(**parameters)), Iir())


def noisy_phantom(**settings):
    full = phantom_kspace(**settings)
    return full + 0.002 * random_complex(full.shape)


def samples_at(data, points):
    inside = (all(0 <= index < size for index, size in zip(point, data.shape[1:], strict=True)) for point in points)
    return np.concatenate(
        [data[:, z, y, x] if ok else np.zeros(len(data)) for (z, y, x), ok in zip(points, inside, strict=True)]
    ).astype(complex)


def dense_iir(kspace, mask, acs, rz, ry, ma, order, steps, threshold):
    """Eqs. A1 to A3 by an SVD of each explicit matrix, then Eq. 6 for all missing samples as one linear system.

    The lattice passes through (0, 0), and the AR part is 3 samples wide.
    """
    axis = int(ry > 1)
    cell = [(z, y, 0) for z in range(rz) for y in range(ry)][1:]

    def ar(target, sides):
        moves = [(0, side * q) if axis else (side * q, 0) for side in sides for q in range(1, order + 1)]
        points = [(target[0] + z, target[1] + y, x) for z, y in moves for x in (-1, 0, 1)]
        return [point for point in points if point not in ma]

    used = np.array(ma + cell + [point for target in cell for point in ar(target, (-1, 1))])
    fits = np.array(list(np.ndindex(*(acs.shape[1:] - np.ptp(used, axis=0))))) - used.min(axis=0)
    weights = {}
    for target in cell:
        for sides in ((), (-1,), (1,), (-1, 1)):
            phi, s = (
                np.array([samples_at(acs, at + part) for at in fits]) for part in (ma + ar(target, sides), [target])
            )
            weights[target, sides] = np.linalg.pinv(phi, threshold) @ s

    coils = len(kspace)
    missing = [point for point in np.ndindex(kspace.shape[1:]) if not mask[point[:2]]]
    index = {point: slice(n * coils, (n + 1) * coils) for n, point in enumerate(missing)}

    def solve(sides_of, known):
        system, right = np.eye(len(missing) * coils, dtype=complex), []
        for point in missing:
            target, sides = (point[0] % rz, point[1] % ry, 0), sides_of(point)
            sources, w = np.subtract(point, target) + (ma + ar(target, sides)), weights[target, sides]
            right.append(samples_at(known, sources) @ w)
            for source, block in zip(map(tuple, sources), np.split(w, len(sources)), strict=True):
                if source in index and steps == 1:
                    system[index[point], index[source]] -= block.T
        filled = kspace.astype(complex)
        filled[(slice(None), *np.transpose(missing))] = (
            np.linalg.solve(system, np.concatenate(right)).reshape(-1, coils).T
        )
        return filled

    if steps == 2:
        return solve(lambda _: (-1, 1), solve(lambda _: (), kspace))
    first = mask.shape[axis] // 2 - order // 2
    return solve(lambda point: (1,) if point[axis] < first else () if point[axis] < first + order else (-1,), kspace)


@on_random_numbers
@pytest.mark.parametrize(("steps", "threshold"), [(1, 0), (1, 0.4), (2, 0), (2, 0.4)])
@pytest.mark.parametrize(
    ("rz", "ry", "shape", "acs_shape", "partitions", "lines", "embedded"),
    [
        (1, 3, (1, 23, 6), (1, 24, 30), [0], [-3, 0, 3, 6], True),
        (1, 3, (1, 17, 5), (1, 20, 30), [0], [0, 3], False),
        (2, 2, (5, 11, 4), (7, 12, 14), [0, 2], [0, 2], False),
        (2, 1, (11, 3, 4), (12, 5, 12), [0, 2], [0], False),
    ],
)
def test_equals_a_dense_solve_of_the_papers_equations(
    rz, ry, shape, acs_shape, partitions, lines, embedded, steps, threshold
):
    acs = random_complex((4, *acs_shape)) * np.float32([1, 1, 0.9, 0.2]).reshape(4, 1, 1, 1)
    mask = np.zeros(shape[:2], bool)
    mask[::rz, ::ry] = True
    mask[:, 9:14] |= embedded
    kspace = random_complex((4, *shape), 1) * mask[..., None]
    filled = iir(
        kspace_from_array(kspace, reference=acs),
        kernel=(len(partitions), len(lines), 3), ar=(2, 3), steps=steps, threshold=threshold, bright=0,
    )  # fmt: skip
    ma = [(z, y, x) for z in partitions for y in lines for x in (-1, 0, 1)]
    expected = dense_iir(kspace, mask, acs, rz, ry, ma, 2, steps, threshold)
    assert distance(filled[:, ~mask], expected[:, ~mask]) < 1e-4


@given(
    width=st.integers(1, 6),
    order=st.integers(0, 3),
    shift=st.integers(0, 1),
    bright=st.sampled_from([0, 0.3, 1]),
    samples=st.integers(6, 11),
)
def test_the_fast_gram_matrix_is_that_of_the_weighted_rows(width, order, shift, bright, samples):
    lattice, acs = sr.Lattice(2, 2, shift), random_complex((2, 5, 11, samples))
    stencil = ArmaStencil(lattice, Stencil.on(lattice, (2, 2, width)), order, max(width - 1, 1), (AROUND,))
    points = np.array(stencil.points) - np.min(stencil.points, axis=0)
    rows = np.array([samples_at(acs, at + points) for at in np.ndindex(*(acs.shape[1:] - points.max(axis=0)))])
    energy = np.linalg.norm(rows[:, : 8 * width], axis=1) ** 2
    weights = np.minimum(np.quantile(energy, 1 - bright) / energy, 1)
    assert distance(moments_of(acs, stencil, bright, 1).matrix, (rows.conj().T * weights) @ rows) < 1e-12


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize(("kernel", "threshold"), [((2, 5), 0), ((4, 4), 0.01)])
def test_without_an_ar_part_it_is_grappa(kernel, threshold, steps):
    mask = line_mask(48, 3, 20)
    kspace = noisy_phantom()[:, 0] * mask[:, None]
    grappa = sr.fill(
        kspace, sr.calibrate(kspace, TruncatedSvd(kernel=kernel, threshold=threshold, balance=0)), Grappa()
    )
    filled = iir(kspace, kernel=kernel, ar=(0, 1), threshold=threshold, bright=0, steps=steps)
    assert distance(filled[:, ~mask], grappa[:, ~mask]) < 1e-3


@given(ry=st.integers(2, 4), offset=st.integers(0, 3), lines=st.integers(41, 50), steps=st.integers(1, 2))
def test_any_offset_and_size_unaliases(ry, offset, lines, steps):
    full = noisy_phantom(lines=lines, matrix=45, coils=8)[:, 0]
    kspace = full * (line_mask(lines, lines, 24) | (np.arange(lines) % ry == offset % ry))[:, None]
    assert error(rss_image(iir(kspace, steps=steps)), rss_image(full)) < 0.6 * error(rss_image(kspace), rss_image(full))


@pytest.mark.parametrize("steps", [1, 2])
def test_only_missing_samples_of_a_partial_elliptical_caipi_volume_are_filled(steps):
    full = noisy_phantom(matrix=20, lines=31, partitions=26)
    kz, ky = np.mgrid[-13:13, -15:16]
    limits = (np.hypot(kz / 13, ky / 15) <= 1) & (ky > -11)
    mask = limits & ((sr.Lattice(2, 2, 1).coset(kz, ky) == 0) | (np.maximum(abs(kz), abs(ky)) < 7))
    full[..., :4] = 0
    frame = replace(kspace_from_array(full, mask), sampling=analyse_sampling(mask, slice(4, 20), limits))
    filled, missing = iir(frame, steps=steps), frame.sampling.missing
    assert np.array_equal(filled[:, ~missing], frame.data[:, ~missing])
    assert not filled[..., :4].any()
    assert distance(filled[:, missing], full[:, missing]) < 0.5


def test_a_dead_channel_changes_nothing():
    kspace = noisy_phantom() * line_mask(48, 3, 20)[:, None]
    filled = iir(np.concatenate([kspace, np.zeros_like(kspace[:1])]), kernel=(2, 5))
    assert not filled[-1].any()
    assert distance(filled[:-1], iir(kspace, kernel=(2, 5))) < 1e-5


def test_an_overfitted_recursion_diverges_and_gives_way_to_grappa():
    full = phantom_kspace(matrix=64, phantom="shepp-logan")
    settings = {"calibrate.kernel": [2, 3], "calibrate.ar": [4, 3], "calibrate.bright": 0, "calibrate.threshold": 0}
    (image,) = sr.reconstruct(full * line_mask(64, 2, 12)[:, None], "grappa-iir", settings=settings)
    assert "recursion diverged" in str(image.meta["Warnings"])
    assert error(image.pixels, rss_image(full)) < 0.03


@pytest.mark.parametrize("gain", [30, 1e15])
def test_growth_and_overflow_are_both_caught(gain):
    kspace = noisy_phantom() * line_mask(48, 3, 16)[:, None]
    kernel = sr.calibrate(kspace, IirCalibrator(ar=(2, 1)))
    filters = {
        sides: replace(arma, taps=tuple(replace(taps, weights=gain * taps.weights) for taps in arma.taps))
        for sides, arma in kernel.filters.items()
    }
    with pytest.warns(UserWarning, match="recursion diverged"):
        filled = sr.fill(kspace, replace(kernel, filters=filters), Iir())
    assert np.array_equal(filled, sr.fill(kspace, kernel.fir, Grappa()))


def test_scarce_fits_are_truncated_at_the_noise():
    full = phantom_kspace(matrix=64, coils=16)[:, 0] + 0.01 * random_complex((16, 64, 64))
    mask = np.outer(*[line_mask(64, 2, 0)] * 2) | np.outer(*[line_mask(64, 64, 12)] * 2)
    plane = (full * mask)[..., None]
    with pytest.warns(UserWarning, match="96 unknowns but only 90 fits"):
        auto, papers = (error(rss_image(iir(plane, steps=2, threshold=t)), rss_image(full)) for t in ("auto", 5e-4))
    assert auto < 0.7 * papers


@pytest.mark.parametrize(
    ("coils", "mask", "parameters", "reason"),
    [
        (8, line_mask(48, 4, 10), {"kernel": (4, 10), "ar": (3, 10)}, "too few .* 25 lines would do"),
        (8, line_mask(48, 2, 16), {"kernel": (2, 3), "ar": (2, 5)}, "at most the MA part's 3"),
        (8, line_mask(48, 2, 16), {"kernel": (31, 31), "ar": (16, 31)}, "too large"),
        (2, line_mask(48, 3, 16), {}, "2 coils cannot undo an acceleration of 3"),
        (8, line_mask(48, 48, 12) | (np.random.default_rng(1).random(48) < 0.5), {}, "regular lattice"),
    ],
)
def test_what_cannot_be_calibrated_is_an_error(coils, mask, parameters, reason):
    with pytest.raises(sr.DataError, match=reason):
        iir(phantom_kspace(coils=coils) * mask[:, None], **parameters)


def test_a_kernel_for_another_lattice_is_refused():
    full = noisy_phantom()
    kernel = sr.calibrate(full * line_mask(48, 2, 16)[:, None], IirCalibrator())
    with pytest.raises(sr.DataError, match="made for R = 2"):
        sr.fill(full * line_mask(48, 3, 16)[:, None], kernel, Iir())


def test_the_recursion_shows_progress_and_can_be_cancelled():
    kspace = noisy_phantom() * line_mask(48, 2, 16)[:, None]
    kernel = sr.calibrate(kspace, IirCalibrator())

    def stop_half_way(done, total):
        if total and done >= total / 2:
            raise CancelledError

    with watched_by(stop_half_way), pytest.raises(CancelledError):
        sr.fill(kspace, kernel, Iir())


@pytest.mark.parametrize("name", ["brain_8ch_espirit", "brain_16ch_pulseq"])
def test_defaults_beat_pygrappas_on_the_brains(shared, name):
    full = np.load(shared(f"data/{name}.npz"))["kspace"]
    peers = json.loads(shared("data/peer_errors.json").read_text())[f"{name} R4 acs24"]
    (image,) = sr.reconstruct(full * line_mask(full.shape[1], 4, 24)[:, None], "grappa-iir")
    assert "Warnings" not in image.meta
    assert error(image.pixels, rss_image(full)) < peers["pygrappa_default"]


@pytest.mark.parametrize("rank", [6, 18])
def test_truncated_fits_equal_the_pseudoinverse_at_any_rank(rank):
    matrix = (random_complex((40, rank), 1) * 0.5 ** np.arange(rank)) @ random_complex((rank, 20), 2)
    others, targets = np.array([11, 13, 14]), np.array([17, 19])
    weights = TruncatedFits(matrix.conj().T @ matrix, 10, 0.05).solve(others, targets)
    assert distance(weights, np.linalg.pinv(matrix[:, [*range(10), *others]], 0.05) @ matrix[:, targets]) < 1e-6
