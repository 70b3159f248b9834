"""The generic reconstructions on scans that were never recorded."""

from dataclasses import replace

import numpy as np
import pytest

import stream_recon as sr
from generic_support import GRAPPA, chain, outputs, simulated, truth, with_property
from stream_recon.numerics import kspace_from_array
from stream_recon_combiners import inati_maps
from stream_recon_grappa.unmixing import g_factor, unmixing_weights
from support import (
    centred_ifft,
    counter,
    distance,
    edited,
    error,
    flagged,
    line_mask,
    lines_of,
    phantom_kspace,
    random_complex,
    with_encoding,
    with_lines,
)

PREPARATION = "GenericReconCartesianReferencePrepGadget"
SPIRIT = GRAPPA, "GenericReconCartesianSpiritGadget"
NO_DOWNSTREAM = '<property name="downstream_coil_compression_thres" value="0.01"/>', ""
VOLUME = {"matrix": 24, "partitions": 20, "reference_lines": 14}
METHODS = {
    "gadget": (),
    "spirit-gadget": (with_property(GRAPPA, spirit_kSize_RO=3, spirit_kSize_E1=5), SPIRIT, NO_DOWNSTREAM),
    "grappa": ((GRAPPA, "grappa"),),
    "pruno": ((GRAPPA, "pruno"),),
}


def method(name, *replacements):
    return chain("Grappa_Complex", *replacements, *METHODS[name])


def is_reference(line):
    return flagged(line, sr.Flag.CALIBRATION_ONLY)


@pytest.mark.parametrize("shape", [(4, 1, 21, 17), (3, 11, 9, 8), (2, 1, 3, 2), (1, 1, 8, 8)])
def test_inati_maps_follow_their_definition(shape):
    images = random_complex(shape) + 1
    maps = inati_maps(images * np.float32(1e-20), (3, 4, 7), steps=2)
    for pixel in [(0, 0, 0), tuple(size - 1 for size in shape[1:]), tuple(size // 2 for size in shape[1:])]:
        reach = (int(shape[1] > 1), 2, 3)
        box = np.ix_(*((np.arange(-r, r + 1) + p) % n for r, p, n in zip(reach, pixel, shape[1:], strict=True)))
        patch = np.array([image[box].ravel() for image in images], complex).T
        mode = np.linalg.matrix_power(patch.conj().T @ patch, 2) @ patch.sum(axis=0)
        expected = mode.conj() / np.linalg.norm(mode) * np.exp(1j * np.angle((patch @ mode).sum()))
        assert distance(maps[(slice(None), *pixel)], expected) < 1e-5


def test_inati_maps_are_zero_where_there_is_no_signal():
    images = np.zeros((3, 1, 32, 32), np.complex64)
    images[..., :4, :] = random_complex((3, 1, 4, 32))
    norms = np.linalg.norm(inati_maps(images), axis=0)[0]
    assert np.allclose(norms[:7], 1, atol=1e-5)
    assert not norms[7:29].any()


def test_unmixing_is_the_native_kernel_in_the_image_domain():
    full = phantom_kspace(matrix=45, lines=48)
    frame = kspace_from_array(full, line_mask(48, 3, 0), full[:, :, 12:36])
    kernel = sr.calibrate(frame)
    filled = sr.fill(frame, kernel)
    combination = inati_maps(centred_ifft(full)).conj()
    weights = unmixing_weights(kernel, combination)
    unmixed = (weights * centred_ifft(frame.data)).sum(axis=0)
    # They differ only at the edges of k-space, where one of them wraps.
    assert distance(unmixed, (combination * centred_ifft(filled)).sum(axis=0)) < 0.03
    noise = random_complex((200, *full.shape)) * frame.mask[..., np.newaxis]
    measured = (weights * centred_ifft(noise)).sum(axis=1).std(axis=0) / np.sqrt(2 * 3)
    assert distance(measured, g_factor(weights, kernel.lattice)) < 0.06


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    "settings",
    [{"matrix": 45, "lines": 47}, {"reference": "separate", "acceleration": 3}, {"acceleration": 1}, VOLUME],
    ids=["odd", "separate", "full", "volume"],
)
def test_images_show_the_object(name, settings):
    simulation = simulated(**settings)
    (image,) = outputs(simulation.scan(), method(name))
    assert error(image.data, truth(simulation)) < 0.08


@pytest.mark.parametrize("name", ["gadget", "spirit-gadget", "grappa"])
@pytest.mark.parametrize("acceleration", [1, 2])
def test_volume_without_its_corners_and_early_lines(name, acceleration):
    simulation = simulated(**VOLUME, acceleration=acceleration)
    scan = simulation.scan()

    def scanned(line):
        ky, kz = counter(line, "ky"), counter(line, "kz")
        return ky >= 4 and ((ky - 12) / 12.5) ** 2 + ((kz - 10) / 10.5) ** 2 <= 1

    lines = [line for line in lines_of(scan) if scanned(line)]
    (image,) = outputs(with_lines(scan, lines), method(name))
    assert error(image.data, truth(simulation)) < 0.15


@pytest.mark.parametrize("downstream", ["true", "false"])
def test_volume_with_a_caipi_shift(downstream):
    simulation = simulated(**VOLUME, acceleration_z=2, caipi_shift=1, coils=12)
    changes = with_property(GRAPPA, downstream_coil_compression=downstream, grappa_kSize_E1=2, grappa_kSize_E2=2)
    (image,) = outputs(simulation.scan(), method("gadget", changes))
    assert error(image.data, truth(simulation)) < 0.1


@pytest.mark.parametrize("name", ["grappa", "pruno"])
@pytest.mark.parametrize("settings", [{"slices": 2, "contrasts": 2, "averages": 2}, {"reference": "separate"}])
def test_native_methods_stand_in_for_the_grappa_gadget(name, settings):
    simulation = simulated(**settings)
    images, expected = (outputs(simulation.scan(), method(each)) for each in (name, "gadget"))
    assert len(images) == len(expected) == (8 if "slices" in settings else 1)
    for image, other in zip(images, expected, strict=True):
        assert (image.header == other.header, image.meta) == (True, other.meta)
        assert distance(image.data, other.data) < 0.04
        assert error(image.data, truth(simulation, image.counters)) < 0.05


def test_native_frames_share_a_calibration_and_keep_only_their_own_reference_lines():
    def calibrations(**settings):
        texts = outputs(simulated(**settings).scan(), method("grappa"), kind=sr.Text)
        return sum("tikhonov on 20 embedded" in text.text for text in texts)

    assert calibrations(slices=2, contrasts=3) == 2
    text = method("grappa", with_property(GRAPPA, **{"calibrate.weight": 1e6, "calibrate.beyond_coils": True}))
    kept, left_out = (outputs(simulated(contrasts=count).scan(), text)[0] for count in (1, 2))
    # With next to no kernel, only the reference lines can fill the centre of k-space.
    assert error(kept.data, truth(simulated())) < error(left_out.data, truth(simulated())) / 2


def test_native_coil_compression_gets_maps_of_its_own():
    simulation = simulated(contrasts=2)
    images = outputs(simulation.scan(), method("grappa", with_property(GRAPPA, **{"compress.coils": 4})))
    assert max(error(image.data, truth(simulation, image.counters)) for image in images) < 0.08


def test_native_stage_refuses_what_it_cannot_deliver():
    with pytest.raises(sr.StageError, match="no stage has filled its missing lines"):
        outputs(simulated().scan(), chain("Grappa", (GRAPPA, "fft")))


@pytest.mark.parametrize("name", ["Grappa_SNR", "Grappa_RealTimeCine"])
def test_pruno_leaves_out_the_maps_of_a_chain_with_one_warning(name):
    simulation = simulated(repetitions=2)
    results = outputs(simulation.scan(), chain(name, (GRAPPA, "pruno")), {"Scaling.scalingFactor": 100}, sr.Message)
    (warning,) = [text.text for text in results if isinstance(text, sr.Text) and text.level == "WARNING"]
    images = [image for image in results if isinstance(image, sr.Image)]
    assert "maps are left out" in warning
    assert [image.series for image in images] == [1, 1]
    assert all(error(image.data, truth(simulation, image.counters)) < 0.1 for image in images)


@pytest.mark.parametrize("name", ["gadget", "spirit-gadget", "grappa"])
@pytest.mark.parametrize("stated", [(1, 2), (1, 1)])
def test_undersampled_data_without_a_reference_are_refused(name, stated):
    scan = with_encoding(simulated(reference="none").scan(), acceleration=stated)
    with pytest.raises(sr.StageError, match="cannot be calibrated"):
        outputs(scan, method(name))


def test_other_causes_of_aliasing_are_refused():
    scan = simulated(slices=2).scan()
    lines = lines_of(scan)
    cases = {
        "needs every line of a lattice": [line for line in lines if counter(line, "ky") != 6],
        "too few for the kernel": lines_of(simulated(slices=2, reference_lines=4).scan()),
        "slices but the reference has": [
            edited(line, clear=sr.Flag.CALIBRATION) if counter(line, "slice") else line for line in lines
        ],
    }
    for reason, kept in cases.items():
        with pytest.raises(sr.StageError, match=reason):
            outputs(with_lines(scan, kept), chain())
    with pytest.raises(sr.StageError, match="2 channels cannot undo"):
        outputs(simulated(coils=2, acceleration=3).scan(), chain())


def test_fft_gadget_warns_of_aliasing():
    texts = outputs(simulated().scan(), chain("FFT"), kind=sr.Text)
    assert any("aliased" in text.text and text.level == "WARNING" for text in texts)


def test_lines_between_those_of_the_lattice_are_not_counted_twice():
    scan = simulated().scan()
    lines = lines_of(scan)
    (expected,) = outputs(with_lines(scan, lines), chain())
    filled = chain("Grappa_Complex", with_property(PREPARATION, ref_fill_into_data_embedded="true"))
    assert distance(outputs(with_lines(scan, lines), filled)[0].data, expected.data) < 1e-6
    unflagged = [edited(line, clear=sr.Flag.CALIBRATION) for line in lines]
    assert distance(np.abs(outputs(with_lines(scan, unflagged), chain())[0].data), np.abs(expected.data)) < 0.02


@pytest.mark.parametrize("name", ["gadget", "grappa"])
@pytest.mark.parametrize("always", ["true", "false"])
def test_later_repetitions_use_the_reference_of_their_own_slice(name, always):
    simulation = simulated(slices=2, repetitions=3)
    scan = simulation.scan()
    later = [line for line in lines_of(scan) if counter(line, "repetition")]
    lines = [line for line in lines_of(scan) if not counter(line, "repetition")]
    lines += [edited(line, clear=sr.Flag.CALIBRATION) for line in later if not is_reference(line)]
    text = method(
        name,
        with_property("BucketToBufferGadget", split_slices="true"),
        with_property(PREPARATION, prepare_ref_always=always),
        with_property("GenericReconEigenChannelGadget", update_eigen_channel_coefficients="true"),
    )
    images = outputs(with_lines(scan, lines), text)
    assert sorted(int(image.header["image_index"]) for image in images) == [1, 2, 3, 4, 5, 6]
    assert max(error(image.data, truth(simulation, image.counters)) for image in images) < 0.05


def test_interleaved_frames_fill_each_other_unevenly():
    simulation = simulated(reference="interleaved", acceleration=3, repetitions=7)
    images = outputs(simulation.scan(), chain("Grappa_Complex", ('value="contrast"', 'value="repetition"')))
    assert len(images) == 7
    assert max(error(image.data, truth(simulation, image.counters)) for image in images) < 0.08


def test_a_single_coil_gives_its_own_image():
    simulation = simulated(coils=1, acceleration=1)
    assert error(outputs(simulation.scan(), chain())[0].data, truth(simulation)) < 0.01


def test_sorted_kspace_needs_no_header():
    text = chain()
    cut = text.index(f"<gadget>\n      <classname>{PREPARATION}")
    front, back = text[:cut] + "</stream></configuration>", text[: text.index("<stream>") + 8] + text[cut:]
    simulation = simulated()
    buffers = outputs(simulation.scan(), front, {}, sr.ReconData)
    (image,) = outputs(sr.Scan(replace(simulation.scan().header, encodings=()), buffers), back)
    assert error(image.data, truth(simulation)) < 0.05
