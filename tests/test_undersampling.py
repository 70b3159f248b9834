import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import stream_recon as sr
from support import line_mask, phantom_kspace, plan_of

RANDOM = ["random", "variable-density", "poisson"]


def test_uniform_patterns():
    assert np.array_equal(sr.Pattern(acceleration=4, reference_lines=11).mask((1, 45))[0], line_mask(45, 4, 11))
    caipi = sr.Pattern(acceleration=2, acceleration_z=2, caipi_shift=1, reference_lines=0).mask((4, 4))
    assert caipi.astype(int).tolist() == [[0, 1, 0, 1], [0, 0, 0, 0], [1, 0, 1, 0], [0, 0, 0, 0]]


@given(st.sampled_from(RANDOM), st.sampled_from([(1, 63), (20, 25)]), st.integers(2, 5), st.integers(0, 99))
def test_random_patterns_spend_the_uniform_patterns_lines_and_follow_their_seed(name, shape, acceleration, seed):
    uniform = sr.Pattern(acceleration=acceleration, reference_lines=8, draws=2, seed=seed)
    pattern = uniform.model_copy(update={"pattern": name})
    mask = pattern.mask(shape)
    assert mask.sum() == uniform.mask(shape).sum()
    assert mask[pattern.reference_mask(shape)].all()
    assert np.array_equal(mask, pattern.mask(shape))


def test_more_draws_are_more_incoherent():
    def ghost(draws, seed):
        mask = sr.Pattern(pattern="random", acceleration=4, reference_lines=0, draws=draws, seed=seed).mask((1, 128))
        return np.abs(np.fft.fft(mask[0]))[1:].max()

    assert sum(ghost(50, seed) for seed in range(10)) < 0.85 * sum(ghost(1, seed) for seed in range(10))


def test_variable_density_favours_the_centre_and_poisson_discs_keep_their_distance():
    settings = {"acceleration": 4, "acceleration_z": 4, "reference_lines": 0}
    dense = sr.Pattern(pattern="variable-density", **settings).mask((64, 64))
    assert dense[16:48, 16:48].mean() > 1.6 * dense.mean()
    assert pdist(np.argwhere(sr.Pattern(pattern="poisson", **settings).mask((64, 64)))).min() >= 3


@pytest.mark.parametrize("name", ["uniform", *RANDOM])
def test_the_stage_and_the_simulator_give_the_same_frame(name):
    full = phantom_kspace(matrix=12, lines=30, partitions=20, coils=2)
    settings = {"pattern": name, "acceleration": 2, "acceleration_z": 2, "reference_lines": 6}
    (thinned,) = sr.Run(plan_of(f"[buffer, undersample: {settings}]"), sr.open_scan(full), wanted=(sr.KSpace,))
    (scanned,) = sr.Run(plan_of("[readout, buffer]"), sr.simulate(full, **settings).scan(), wanted=(sr.KSpace,))
    assert np.array_equal(thinned.mask, scanned.mask)
    assert np.array_equal(thinned.data, full * sr.Pattern(**settings).mask((20, 30))[..., None])
    assert thinned.sampling.lattice == (sr.Lattice(2, 2) if name == "uniform" else None)
    assert min(thinned.reference.data.shape[1:3]) >= 6


def test_an_accelerated_scan_is_not_undersampled_again():
    with pytest.raises(sr.StageError, match="only a fully sampled scan"):
        list(sr.Run(plan_of("[buffer, undersample]"), sr.simulate(matrix=48, acceleration=2).scan()))
