"""Against real data, and against other programs' files and results."""

import functools
import json
import subprocess

import h5py
import numpy as np
import pytest

import stream_recon as sr
from support import centred_fft, centred_ifft, distance, error, line_mask, rss_image


def stored_images(path):
    with h5py.File(path) as file:
        data = file["dataset"][min(name for name in file["dataset"] if name.startswith("image_"))]["data"][:]
    return data["real"] + 1j * data["imag"] if data.dtype.names else data


def gaussian_filtered(image):
    """Gadgetron's default k-space filter."""
    axes = tuple(range(image.ndim))
    windows = (np.r_[0, np.exp(-(np.linspace(-1, 1, size - 1) ** 2) / 2)] for size in image.shape)
    return centred_ifft(centred_fft(image, axes) * functools.reduce(np.multiply.outer, windows), axes)


@pytest.mark.parametrize("combiner", ["rss", "snr-optimal", "adaptive"])
def test_skyra_matches_gadgetron(shared, combiner):
    recorded = shared("gadgetron/captures/reference/skyra_r3.Grappa_Complex_unfiltered.h5")
    (image,) = sr.reconstruct(shared("data/skyra_r3.h5"), "grappa", settings={"combine.method": combiner})
    assert error(image.pixels, stored_images(recorded)) < 0.02
    (theirs,) = sr.read_images(recorded)
    for field in ("field_of_view", "position", "read_dir", "phase_dir", "slice_dir", "acquisition_time_stamp"):
        assert np.array_equal(image.header[field], theirs.header[field])


def test_skyra_through_the_server_gives_the_same_pixels(shared, server):
    (offline,) = sr.reconstruct(shared("data/skyra_r3.h5"), "grappa")
    (online,) = sr.send(shared("data/skyra_r3.h5"), "grappa", port=server.port)
    assert np.array_equal(online.data, offline.data)


@pytest.mark.parametrize("brain", ["brain_8ch_espirit", "brain_16ch_pulseq"])
def test_brains_are_no_worse_than_gadgetron(shared, brain):
    full = np.load(shared(f"data/{brain}.npz"))["kspace"]
    gadgetron = json.loads(shared("data/peer_errors.json").read_text())[f"{brain} R2 acs24"]["gadgetron"]
    (from_arrays,) = sr.reconstruct(full, "grappa", mask=line_mask(full.shape[1], 2, 24))
    (from_scan,) = sr.reconstruct(sr.simulate(full, acceleration=2, reference_lines=24).scan(), "grappa")
    assert error(from_arrays.pixels, rss_image(full)) <= gadgetron
    assert error(from_scan.pixels, rss_image(full)) <= gadgetron


def test_nrmse_is_the_peers_error(shared):
    full = np.load(shared("data/brain_8ch_espirit.npz"))["kspace"]
    recorded = json.loads(shared("data/peer_errors.json").read_text())["brain_8ch_espirit R4 acs24"]["zero_filled"]
    aliased = sr.combine(full * line_mask(180, 4, 24)[:, None])
    assert sr.measure(aliased, sr.combine(full)) == pytest.approx(recorded, abs=1e-4)


def test_fft_equals_gadgetrons_default_chain(shared):
    (image,) = sr.reconstruct(shared("gadgetron/captures/in_shepp_full.h5"), "fft")
    assert distance(image.data, stored_images(shared("gadgetron/captures/01_default_by_name.out.h5"))) < 1e-5


@pytest.mark.parametrize(
    ("scan", "recorded"),
    [
        ("embedded_r2", "reference/embedded_r2.Generic_Cartesian_Grappa_Complex.h5"),
        ("volume_r2x2", "reference/volume_r2x2.Generic_Cartesian_Grappa_Complex.h5"),
        ("separate_r3_pf_ae", "10_grappa_complex_pf_ae.out.h5"),
    ],
)
def test_recorded_inputs_resemble_gadgetrons_filtered_images(shared, scan, recorded):
    path = shared(f"gadgetron/captures/in_{scan}.h5")
    theirs = stored_images(shared(f"gadgetron/captures/{recorded}"))
    settings = {"combine.method": "adaptive", "combine.output": "complex"}
    (image,) = sr.reconstruct(path, settings=settings)
    (aliased,) = sr.reconstruct(path, "fft", settings={**settings, "combine.zero_fill": True})
    assert error(gaussian_filtered(image.pixels), theirs) < 0.4 * error(gaussian_filtered(aliased.pixels), theirs)


@pytest.mark.parametrize(("options", "frames"), [("", 1), ("-a 4 -w 32 -C", 4), ("-a 2", 2)])
@pytest.mark.parametrize(("noise", "bound"), [([], 0.15), (["-n", "0.0001"], 0.025)])
def test_ismrmrd_generator_files_come_out_unaliased(program, tmp_path, options, frames, noise, bound):
    generator = program("ismrmrd_generate_cartesian_shepp_logan", "ismrmrd-tools")
    subprocess.run([generator, *options.split(), *noise, "-o", tmp_path / "in.h5"], check=True, capture_output=True)
    with h5py.File(tmp_path / "in.h5") as file:
        coils = file["dataset/coil_images"][0, ..., 128:384]
    truth = np.linalg.norm(coils["real"] + 1j * coils["imag"], axis=0)
    images = sr.reconstruct(tmp_path / "in.h5")
    assert [image.counters.repetition for image in images] == list(range(frames))
    assert max(error(image.pixels, truth) for image in images) < bound
