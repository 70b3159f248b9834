"""The fast forms of GRAPPA's sums against the dense products that they stand for."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon import numerics
from stream_recon_grappa import Grappa, GrappaKernel, Stencil
from stream_recon_grappa.fit import fit_positions
from stream_recon_grappa.moments import weighted_moments
from support import centred_ifft, distance, random_complex

lattices = st.sampled_from([sr.Lattice(2), sr.Lattice(3), sr.Lattice(2, 2), sr.Lattice(2, 2, 1)])
seeds = st.integers(0, 999)


def stencil_on(lattice, width):
    return Stencil.on(lattice, (lattice.rz, 2, width))


@given(lattices, st.integers(1, 8), st.integers(1, 40), st.booleans(), seeds)
def test_moments_equal_the_products_of_the_weighted_equations(lattice, width, count, capped, seed):
    stencil = stencil_on(lattice, width)
    data = random_complex((3, 4 if lattice.rz > 1 else 1, 7, count + width - 1), seed).astype(complex)
    anchors = np.argwhere(np.ones(fit_positions(stencil, data.shape[1:])[:2])) - stencil.bounds[0]
    weights = np.random.default_rng(seed).uniform(0.1, 1 + 4 * capped, (len(anchors), count)).clip(max=1)

    def rows(offsets, taps):
        points = [(z, y, x) for z, y in anchors for x in range(count)]
        equations = [[data[:, z + dz, y + dy, x + tap] for dz, dy in offsets for tap in taps] for z, y, x in points]
        return np.reshape(equations, (weights.size, -1)) * np.sqrt(weights).reshape(-1, 1)

    sources, targets = rows(stencil.sources, range(width)), rows(stencil.targets, [width // 2])
    moments = weighted_moments(data, stencil, anchors, weights)
    assert distance(moments.gram, sources.conj().T @ sources) < 1e-12
    assert distance(moments.cross, sources.conj().T @ targets) < 1e-12
    assert np.isclose(moments.target_energy, np.linalg.norm(targets) ** 2)


@given(st.integers(1, 8), st.integers(1, 40), seeds)
def test_filling_equals_the_convolution_with_zeros_beyond_the_edges(width, samples, seed):
    stencil, mask = stencil_on(sr.Lattice(2), width), np.arange(9) % 2 == 0
    frame = numerics.kspace_from_array(random_complex((2, 1, 9, samples), seed), mask)
    taps = random_complex((2, width, 2, 2), seed + 1)
    filled = Grappa().reconstruct(frame, GrappaKernel(sr.Lattice(2), stencil, taps.reshape(-1, 2)))
    padded = np.pad(frame.data[:, 0, ::2], ((0, 0), (0, 0), (width // 2, width)))
    expected = sum(
        np.einsum("ct,cyx->tyx", taps[line, tap], padded[:, line : line + 4, tap : tap + samples])
        for line in range(2)
        for tap in range(width)
    )
    assert distance(filled[:, 0, 1::2], expected) < 1e-5
    assert np.array_equal(filled[:, 0, ::2], frame.data[:, 0, ::2])


@given(st.tuples(st.integers(1, 11), *[st.integers(1, 6)] * 3), st.tuples(*[st.integers(1, 7)] * 3), seeds)
def test_image_norm_is_the_root_sum_of_squares_at_any_scale(shape, wanted, seed):
    kspace = random_complex(shape, seed)
    expected = np.linalg.norm(centred_ifft(numerics.resize(kspace, wanted), (1, 2, 3)), axis=0)
    for scale in (1e-25, 1.0, 1e25):
        assert distance(numerics.image_norm(kspace * np.float32(scale), wanted) / scale, expected) < 1e-5
