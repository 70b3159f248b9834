import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.numerics import kspace_from_array, resize
from stream_recon_grappa import GrappaCalibrator, Stencil
from stream_recon_grappa.fit import Fit
from stream_recon_grappa.layout import lay_out
from stream_recon_grappa.shared_gram import SharedGram
from support import distance, error, line_mask, phantom_kspace, random_complex, rss_image, warnings_of

whatever_the_quality = pytest.mark.filterwarnings("ignore:.*(GRAPPA kernel|misses the reference)")


class Ridge(GrappaCalibrator):
    """Works on the explicit matrices, like the manual's example."""

    name = "ridge"

    def solve(self, fit):
        gram = fit.sources.conj().T @ fit.sources
        ridge = 1e-3 * gram.trace().real / fit.unknowns
        return np.linalg.solve(gram + ridge * np.eye(fit.unknowns), fit.sources.conj().T @ fit.targets)


@pytest.fixture(scope="module")
def full():
    clean = phantom_kspace(lines=49, matrix=45)
    return clean + 0.001 * rss_image(clean).max() * random_complex(clean.shape)


def mask_of(pattern, shape, reference_lines=20, **settings):
    steps = {"acceleration": 2, "acceleration_z": min(shape[0], 2)}
    mask = sr.Pattern(
        pattern=pattern.replace("lost line", "uniform"), reference_lines=reference_lines, **steps | settings
    ).mask(shape)
    if pattern == "lost line":
        mask[shape[0] // 2, shape[1] // 2 + 14] = False
    return mask


def dense_kernel(acs, sources, targets, anchors, width):
    """Least squares over these (kz, ky) anchors, one equation at a time."""
    rows = [
        [np.concatenate([acs[:, z + dz, y + dy, x + dx] for dz, dy in lines for dx in along]) for lines, along in parts]
        for parts in [((sources, range(width)), (targets, [width // 2]))]
        for z, y in anchors
        for x in range(acs.shape[-1] - width + 1)
    ]
    return np.linalg.lstsq(*(np.array(side, complex) for side in zip(*rows, strict=True)), rcond=None)[0]


@whatever_the_quality
@pytest.mark.parametrize("shape", [(1, 23), (9, 11)])
def test_equals_a_dense_solve_for_each_missing_line(shape):
    flat = shape[0] == 1
    acs, mask = random_complex((4, 1 if flat else 10, 16 if flat else 10, 8)), mask_of("poisson", shape, 0)
    frame = kspace_from_array(random_complex((4, *shape, 5), 1), mask, acs)
    size = (1 if flat else 2, 2, 3)
    filled = sr.fill(frame, sr.calibrate(frame, "least-squares", kernel=size))
    expected, padded = frame.data.copy(), np.pad(frame.data, [(0, 0)] * 3 + [(1, 1)])
    layout = lay_out(frame.sampling, frame.reference, size, 0)
    for pattern in layout.patterns:
        sources, targets = pattern.stencil.sources, pattern.stencil.targets
        low, high = pattern.stencil.bounds if flat else (np.zeros(2, int), np.array([3, 3]))
        anchors = np.argwhere(np.ones(acs.shape[1:3] - (high - low))) - low
        weights = dense_kernel(acs, sources, targets, anchors, 3)
        for z, y in pattern.anchors:
            for x in range(5):
                known = np.concatenate([padded[:, z + dz, y + dy, x + dx] for dz, dy in sources for dx in range(3)])
                expected[:, z + targets[:, 0], y + targets[:, 1], x] = (known @ weights).reshape(-1, 4).T
    assert frame.sampling.kind == "irregular"
    assert np.count_nonzero(expected) > 0.8 * expected.size
    assert distance(filled, expected) < 1e-4


def test_a_fit_cut_from_the_shared_gram_matrix_is_the_stencils_own():
    reference = sr.Reference(random_complex((3, 9, 10, 6)), (4, 5, 3))
    stencil = Stencil(np.array([[0, 0], [1, 3], [2, 1]]), np.array([[1, 1], [1, 2]]), 3)
    cut, own = SharedGram(reference, np.array([3, 4]), 0, 3).fit(stencil), Fit(reference, stencil)
    for name in ("sources", "targets", "gram", "cross", "eigenvalues", "count"):
        assert distance(getattr(cut, name), getattr(own, name)) < 1e-5


@given(seed=st.integers(0, 999), nz=st.sampled_from([1, 7, 12]), ny=st.integers(15, 30), share=st.floats(0.3, 0.9))
def test_patterns_predict_missing_lines_once_and_from_acquired_ones(seed, nz, ny, share):
    mask = np.random.default_rng(seed).random((nz, ny)) < share
    mask[:, [0, -1]], mask[0, 1] = True, False
    frame = kspace_from_array(np.ones((2, nz, ny, 4)), mask, random_complex((2, 1 if nz == 1 else 12, 40, 12)))
    predicted = np.zeros(mask.shape, int)
    for pattern in lay_out(frame.sampling, frame.reference, None, 0).patterns:
        assert mask[pattern.lines(pattern.stencil.sources)].all()
        np.add.at(predicted, pattern.lines(pattern.stencil.targets), 1)
    assert np.array_equal(predicted, frame.sampling.missing)


@whatever_the_quality
@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize(
    ("pattern", "calibrator"),
    [
        *((pattern, "tikhonov") for pattern in ("random", "variable-density", "poisson", "lost line")),
        *(("poisson", calibrator) for calibrator in ("least-squares", "truncated-svd", Ridge())),
    ],
)
def test_unaliases_and_keeps_the_acquired_lines(full, axes, pattern, calibrator):
    data = full if axes == 1 else full[:, 0, ..., None]
    mask = mask_of(pattern, data.shape[1:3])
    frame = kspace_from_array(data, mask)
    filled = sr.fill(frame, sr.calibrate(frame, calibrator))
    assert frame.sampling.kind == "irregular"
    assert np.array_equal(filled[:, mask], data[:, mask])
    # Drawing a dozen lines freely leaves gaps that no kernel spans.
    share = 0.75 if axes == 1 and pattern in ("random", "variable-density") else 0.4
    assert error(rss_image(filled), rss_image(data)) < share * error(rss_image(frame.data), rss_image(data))


@pytest.mark.parametrize("pipeline", ["grappa", "spring"])
def test_an_irregular_volume_in_a_pipeline(pipeline):
    simulation = sr.simulate(
        matrix=16, lines=25, partitions=22, reference_lines=12, pattern="poisson", acceleration=2, acceleration_z=2
    )
    (image,) = sr.reconstruct(simulation.scan(), pipeline)
    (aliased,) = sr.reconstruct(simulation.scan(), "fft", settings={"combine.zero_fill": True})
    truth = simulation.truth(image.counters)
    assert error(image.pixels, truth) < 0.4 * error(aliased.pixels, truth)


def test_a_lost_line_costs_little_on_a_brain(shared):
    brain = np.load(shared("data/brain_16ch_pulseq.npz"))["kspace"]
    mask = line_mask(128, 2, 24)
    whole, lost = (
        error(sr.reconstruct(brain, "grappa", mask=lines)[0].pixels, rss_image(brain))
        for lines in (mask, mask & (np.arange(128) != 90))
    )
    assert lost < 1.2 * whole


def test_a_sound_pattern_raises_no_warning():
    assert not warnings_of(sr.simulate(matrix=64, pattern="poisson", acceleration=2).scan())


@whatever_the_quality
@pytest.mark.parametrize("axes", [1, 2])
def test_a_gap_too_wide_is_left_empty_with_a_warning(full, axes):
    data = full if axes == 1 else full[:, 0, ..., None]
    mask = mask_of("poisson", data.shape[1:3], 14)
    mask[:, 2:15] = False
    frame = kspace_from_array(data, mask)
    with pytest.warns(UserWarning, match="gaps too wide"):
        assert not sr.fill(frame, sr.calibrate(frame))[:, :, 8].any()


def test_amplified_noise_is_warned_of(shared):
    brain = np.load(shared("data/brain_8ch_espirit.npz"))["kspace"]
    frame = kspace_from_array(brain, mask_of("poisson", (1, 180), 24, acceleration=4))
    with pytest.warns(UserWarning, match="aliased or noisy"):
        sr.fill(frame, sr.calibrate(frame, "least-squares"))


@whatever_the_quality
@pytest.mark.parametrize("axes", [1, 2])
def test_too_few_reference_lines_are_refused_with_a_number_that_works(full, axes):
    data = full if axes == 1 else full[:, 0, ..., None]
    mask = mask_of("poisson", data.shape[1:3], 0, acceleration=3)

    def fill_with(lines):
        reference = resize(data, (min(lines, data.shape[1]), lines, data.shape[3]))
        frame = kspace_from_array(data, mask, reference)
        return sr.fill(frame, sr.calibrate(frame))

    with pytest.raises(sr.DataError, match="lines would do") as refusal:
        fill_with(4)
    enough = max(int(word) for word in str(refusal.value).split(";")[-1].split() if word.isdigit())
    assert np.count_nonzero(fill_with(enough)) > 0.9 * data.size


@whatever_the_quality
@pytest.mark.parametrize("pattern", ["uniform", "poisson"])
def test_more_acceleration_than_coils_must_be_asked_for(full, pattern):
    frame = kspace_from_array(full[:3], mask_of(pattern, (1, 49), acceleration=4))
    with pytest.raises(sr.DataError, match="3 coils cannot undo an acceleration of 4"):
        sr.fill(frame, sr.calibrate(frame))
    with pytest.warns(UserWarning, match="aliasing will remain"):
        sr.fill(frame, sr.calibrate(frame, beyond_coils=True))


def test_a_calibrator_can_insist_on_a_lattice(full):
    class OnLattice(Ridge):
        needs_lattice = True

    with pytest.raises(sr.DataError, match="irregular"):
        sr.calibrate(kspace_from_array(full, mask_of("random", (1, 49))), OnLattice())
