"""The check for aliasing, and the log of what methods chose."""

import logging
import shlex

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from stream_recon.graph.pipeline_yaml import parse_setting
from stream_recon.numerics import analyse_sampling
from stream_recon.numerics.moved_pattern import moved_pattern
from stream_recon_grappa import Grappa
from support import centred_fft, centred_ifft, distance, line_mask, outputs_of, phantom_kspace, random_complex

FULL = phantom_kspace(matrix=64)[:, 0]
FULL = FULL + 1e-3 * np.abs(centred_ifft(FULL)).max() * random_complex(FULL.shape)
MASK = line_mask(64, 3, 16)
VOLUME = {"matrix": 32, "partitions": 20, "acceleration": 2, "acceleration_z": 2, "reference_lines": 10}


class Zeros(sr.Reconstructor):
    name = "zeros"

    def reconstruct(self, kspace, calibration):
        return kspace.data.copy()


class Garbage(sr.Reconstructor):
    name = "garbage"

    def reconstruct(self, kspace, calibration):
        return kspace.data + 0.01 * np.abs(FULL).max() * random_complex(kspace.data.shape) * ~kspace.mask[..., None]


class Nearest(sr.Reconstructor):
    name = "nearest"

    def reconstruct(self, kspace, calibration):
        acquired = np.flatnonzero(kspace.mask[0])
        return kspace.data[:, :, acquired[np.abs(np.arange(kspace.mask.size)[:, None] - acquired).argmin(axis=1)]]


class FixedSize(Grappa):
    name = "fixed-size"

    def reconstruct(self, kspace, calibration):
        assert kspace.data.shape[2:] == (64, 64)
        return super().reconstruct(kspace, calibration)


class Uncheckable(Grappa):
    name = "uncheckable"

    def predict_held_out(self, trial, calibration):
        raise RuntimeError("out of order")


class Drifting(Grappa):
    name = "drifting"
    strength: float | str = "auto"

    def reconstruct(self, kspace, calibration):
        sr.record(strength=2.0**kspace.counters.repetition, rounds=3)
        return super().reconstruct(kspace, calibration)


PLUGINS = [Zeros, Garbage, Nearest, FixedSize, Uncheckable, Drifting]


def image_by(method="grappa", source=FULL, **options):
    options = {"mask": MASK, **options} if isinstance(source, np.ndarray) else options
    settings = {"reconstruct.method": method, **options.pop("settings", {})}
    return sr.reconstruct(source, "grappa", settings=settings, plugins=PLUGINS, **options)[0]


def is_flagged(image):
    return any("HeldOutError" in warning for warning in image.meta.get("Warnings", []))


def test_a_good_image_has_a_small_error_and_the_check_changes_no_pixel():
    checked, unchecked = image_by(), image_by(settings={"reconstruct.check_aliasing": False})
    assert checked.meta["HeldOutError"] < 0.03
    assert "Warnings" not in checked.meta
    assert "HeldOutError" not in unchecked.meta
    assert np.array_equal(checked.data, unchecked.data)


def test_full_and_zero_filled_frames_have_the_figure_too():
    assert sr.reconstruct(FULL, "fft")[0].meta["HeldOutError"] == 0.0
    aliased = sr.reconstruct(FULL, "fft", mask=MASK, settings={"combine.zero_fill": True})[0]
    assert aliased.meta["HeldOutError"] == pytest.approx(image_by("zeros").meta["HeldOutError"])


@pytest.mark.parametrize("method", ["zeros", "garbage", "nearest"])
def test_a_useless_plugin_is_warned_of(method, caplog):
    assert is_flagged(image_by(method))
    assert [record.levelno for record in caplog.records if "aliased" in record.message] == [logging.WARNING]


@pytest.mark.parametrize(
    "protocol",
    [VOLUME, {**VOLUME, "caipi_shift": 1}, {"matrix": 32, "acceleration": 2, "reference_lines": 12}],
    ids=["3D", "CAIPI", "short readout"],
)
def test_other_shapes_are_told_apart(protocol):
    assert not is_flagged(image_by(source=sr.simulate(**protocol).scan()))
    assert is_flagged(image_by("zeros", sr.simulate(**protocol).scan()))


def test_a_plane_without_a_readout_is_checked():
    mask = sr.Pattern(acceleration=2, acceleration_z=2, reference_lines=20).mask((64, 64))
    assert not is_flagged(image_by(source=FULL[..., np.newaxis], mask=mask))
    assert is_flagged(image_by("zeros", FULL[..., np.newaxis], mask=mask))


def test_a_reference_from_before_motion_is_noticed():
    def image_after(pixels):
        reference = centred_fft(np.roll(centred_ifft(FULL), pixels, axis=1))[:, 20:44]
        return image_by(mask=line_mask(64, 3, 0), reference=reference)

    assert not is_flagged(image_after(0))
    assert is_flagged(image_after(10))


@pytest.mark.parametrize("signal", [0, 1])
def test_noise_is_not_taken_for_aliasing(signal):
    noisy = signal * FULL + 0.1 * np.abs(centred_ifft(FULL)).max() * random_complex(FULL.shape, 1)
    assert not is_flagged(image_by(source=noisy, mask=line_mask(64, 2, 24)))


@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_the_figure_does_not_depend_on_the_scale(scale):
    scaled = image_by("zeros", FULL * scale).meta["HeldOutError"]
    assert scaled == pytest.approx(image_by("zeros").meta["HeldOutError"], rel=1e-3)


def test_a_method_tied_to_the_frames_size_is_checked_on_the_whole_frame():
    assert image_by("fixed-size").meta["HeldOutError"] < 0.03


def test_a_failing_check_is_reported_and_costs_no_image(caplog):
    image = image_by("uncheckable")
    assert "HeldOutError" not in image.meta
    assert np.array_equal(image.data, image_by().data)
    assert "could not be checked for aliasing" in caplog.text
    assert "out of order" in caplog.text


def series_by(method):
    scan = sr.simulate(matrix=32, acceleration=2, reference_lines=12, repetitions=9).scan()
    outputs = outputs_of(scan, settings={"reconstruct.method": method}, plugins=PLUGINS)
    return [o for o in outputs if isinstance(o, sr.Image)], [o.text for o in outputs if isinstance(o, sr.Text)]


def test_a_series_warns_the_client_once_and_every_image():
    images, texts = series_by("zeros")
    assert [is_flagged(image) for image in images] == [True] * 9
    assert sum("HeldOutError" in text for text in texts) == 1


def test_changing_values_are_logged_ever_more_rarely():
    logged = [text.partition("drifting ")[2] for text in series_by("drifting")[1] if "drifting" in text]
    assert logged == [f"found rounds 3 and used --set reconstruct.strength={value}" for value in (1, 2, 8, 128)]


def test_logged_values_can_be_pasted():
    def scan():
        return sr.simulate(matrix=48, acceleration=2, reference_lines=16).scan()

    outputs = outputs_of(scan())
    (text,) = (output.text for output in outputs if isinstance(output, sr.Text) and "--set" in output.text)
    settings = dict(map(parse_setting, shlex.split(text[text.index("--set") :])[1::2]))
    assert {"calibrate.weight", "calibrate.kernel"} <= set(settings)
    (chosen,) = (output for output in outputs if isinstance(output, sr.Image))
    assert distance(sr.reconstruct(scan(), "grappa", settings=settings)[0].data, chosen.data) < 0.01


def test_a_calibrator_can_waive_the_size_check():
    class Lenient(sr.Calibrator):
        name, produces = "lenient", sr.Calibration

        def calibrate(self, training):
            return sr.Calibration(report={"lines": training.acs.shape[2]})

    kspace = FULL * line_mask(64, 4, 6)[:, np.newaxis]
    with pytest.raises(sr.DataError, match="too few"):
        sr.calibrate(kspace, Lenient())
    Lenient.needs_two_cells = False
    assert sr.calibrate(kspace, Lenient()).report["lines"] < 9


@given(st.integers(1, 3), st.integers(2, 4), st.integers(0, 3), st.integers(0, 3), st.integers(30, 45), st.booleans())
def test_a_moved_lattice_is_the_same_lattice_on_other_lines(rz, ry, shift, offset, size, embedded):
    pattern = sr.Pattern(acceleration=ry, acceleration_z=rz, caipi_shift=shift % ry, reference_lines=8 * embedded)
    sampling = analyse_sampling(pattern.model_copy(update={"offset": offset}).mask((size, size + 3)), slice(0, 1))
    moved = moved_pattern(sampling)
    on_lattice = moved.sampling.lattice.coset(*np.indices(moved.sampling.mask.shape)) == moved.sampling.coset
    assert moved.sampling.mask[on_lattice & moved.sampling.region].all()
    assert moved.held_out.any()
    assert sampling.mask[moved.lines][moved.held_out].all()
    assert not moved.sampling.mask[moved.held_out].any()
