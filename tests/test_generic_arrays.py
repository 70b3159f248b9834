"""The generic gadgets that follow the reconstruction."""

import numpy as np
import pytest

import stream_recon as sr
from generic_support import outputs
from support import centred_fft, centred_ifft, distance, random_complex

AXES = (-3, -2, -1)


def array_of(images, **meta):
    """`images` is (N, z, y, x)."""
    data = np.asarray(images, np.complex64)[np.newaxis, np.newaxis, :, np.newaxis]
    return sr.ImageArray(data, np.zeros(data.shape[:3], sr.IMAGE_HEADER), (meta,) * len(images))


def through(gadget, *arrays, **properties):
    listed = "".join(f'<property name="{name}" value="{value}"/>' for name, value in properties.items())
    node = f"<gadget><classname>GenericRecon{gadget}Gadget</classname>{listed}</gadget>"
    text = f"<configuration><version>2</version><stream>{node}</stream></configuration>"
    return outputs(sr.Scan(sr.ScanHeader(()), arrays), text, {}, sr.ImageArray)


def window_of(gadget, shape, meta, **properties):
    (result,) = through(gadget, array_of([centred_ifft(np.ones(shape), AXES)], **meta), **properties)
    return centred_fft(result.data[0, 0, 0, 0], AXES).real


@pytest.mark.parametrize("kind", ["Gaussian", "Hanning", "TaperedHanning"])
@pytest.mark.parametrize("length", [20, 21])
def test_kspace_filters_are_symmetric_and_keep_the_noise(kind, length):
    window = window_of("KSpaceFiltering", (1, length, 4), {}, filterRO="None", filterE1=kind)[0, :, 0]
    odd = window[1 - length % 2 :]
    assert np.allclose(odd, odd[::-1], atol=1e-5)
    assert np.mean(window**2) == pytest.approx(1, abs=1e-5)
    assert 0 < odd[0] < 0.7 * window[length // 2]


@pytest.mark.parametrize(("axis", "name"), [(0, "E2"), (1, "E1"), (2, "RO")])
@pytest.mark.parametrize(("first", "last"), [(6, 23), (0, 17), (6, 21)])
def test_partial_fourier_filter_ramps_the_cut_side(axis, name, first, last):
    window = window_of("PartialFourierHandlingFilter", (24, 24, 24), {f"sampling_limits_{name}": [first, 12, last]})
    profile = np.moveaxis(window, axis, 0)[:, 0, 0]
    assert np.array_equal(np.flatnonzero(profile > 1e-4), np.arange(first, last + 1))
    assert np.sum(profile**2) == pytest.approx(last - first + 1, rel=1e-5)
    cut, whole = (first, last) if first else (last, first)
    assert profile[cut] < profile[whole] / 4


@pytest.mark.parametrize(("first", "last"), [(10, 39), (0, 30)])
def test_density_compensation_weighs_mirror_images_evenly(first, last):
    meta = {"sampling_limits_E1": [first, 20, last]}
    window = window_of("PartialFourierHandlingFilter", (1, 40, 2), meta, partial_fourier_filter_densityComp="true")
    profile = window[0, 1:, 0] / window[0, 20, 0]
    assert np.allclose(profile + profile[::-1], 2, atol=0.13)


def test_pocs_restores_a_real_object():
    image = np.zeros((1, 48, 47))
    image[:, 11:30, 9:33] = 1
    kspace = centred_fft(image)
    kspace[:, :16] = 0
    (result,) = through("PartialFourierHandlingPOCS", array_of([centred_ifft(kspace)], sampling_limits_E1=[16, 24, 47]))
    assert distance(result.data, image) < distance(centred_ifft(kspace), image) / 2


@pytest.mark.parametrize(("encoded_fov", "lines"), [(200, 15), (300, 24), (250, 40), (150, 12)])
def test_field_of_view_keeps_places(encoded_fov, lines):
    millimetres = (np.arange(lines) - lines // 2) * encoded_fov / lines
    blob = np.exp(-(((millimetres - 20) / 20) ** 2))[:, np.newaxis] * np.ones(8)
    meta = {"encoding_FOV": [80, encoded_fov, 5], "recon_FOV": [80, 200, 5], "recon_matrix": [8, 40, 1]}
    (result,) = through("FieldOfViewAdjustment", array_of([[blob]], **meta))
    assert result.headers["matrix_size"].ravel().tolist() == [8, 40, 1]
    assert distance(result.data[..., 0], np.exp(-((((np.arange(40) - 20) * 5 - 20) / 20) ** 2))) < 0.01


def test_unusable_meta_is_named():
    with pytest.raises(sr.StageError, match="lack the meta attributes"):
        through("FieldOfViewAdjustment", array_of(np.ones((1, 1, 4, 4))))
    with pytest.raises(sr.StageError, match="sampling_limits_RO must be 3 numbers"):
        through("KSpaceFiltering", array_of(np.ones((1, 1, 4, 4)), sampling_limits_RO="wide"))


@pytest.mark.parametrize(("count", "arrays"), [(5, 1), (8, 2)])
def test_deviation_map_needs_enough_frames(count, arrays):
    images = random_complex((count, 1, 4, 4))
    results = through("NoiseStdMapComputing", array_of(images, GADGETRON_DataRole="SNR_MAP"))
    assert len(results) == arrays
    assert all(distance(result.data, np.abs(images[5:]).std(axis=0)) < 1e-6 for result in results[1:])


@pytest.mark.parametrize(("peak", "factor"), [(8, 256), (1000, 4), (1500, 2), (4000, 1), (8192, 0.25)])
def test_automatic_scaling_is_found_once(peak, factor):
    arrays = [array_of(np.full((1, 1, 2, 2), value)) for value in (peak, 1)]
    first, second = through("ImageArrayScaling", *arrays, use_constant_scalingFactor="false")
    assert (first.data.max(), second.data.max()) == (peak * factor, factor)
    assert second.meta[0]["GADGETRON_ImageComment"] == [f"x{factor}"]
