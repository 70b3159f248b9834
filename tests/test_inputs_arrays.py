import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import stream_recon as sr
from support import (
    centred_fft,
    centred_ifft,
    command,
    distance,
    error,
    line_mask,
    phantom_kspace,
    pixels,
    random_complex,
    rss_image,
    warnings_of,
)

KSPACE = phantom_kspace(lines=40)[:, 0]


def write_cfl(stem, values):
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))} \n# Creator\nBART\n")
    stem.with_suffix(".cfl").write_bytes(values.astype("<c8").tobytes("F"))
    return stem.with_suffix(".cfl")


def write_mat73(path, name, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file[name] = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "npy": lambda path, values: np.save(path.with_suffix(".npy"), values) or path.with_suffix(".npy").rename(path),
    "npz": lambda path, values: np.savez(path, raw=values, te=[1.0]) or path.with_suffix(".npz").rename(path),
    "mat": lambda path, values: scipy.io.savemat(path, {"s": {"raw": values, "name": "x"}}, appendmat=False),
    "mat73": lambda path, values: write_mat73(path, "raw", values),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_array_files_are_known_by_content_and_doubtful_axes_must_be_named(tmp_path, kind):
    WRITERS[kind](first := tmp_path / "first", KSPACE)
    WRITERS[kind](last := tmp_path / "last", KSPACE.T)
    assert distance(pixels(first, "fft"), rss_image(KSPACE)) < 1e-5
    assert distance(pixels(last, "fft", axes="kx,ky,coil"), rss_image(KSPACE)) < 1e-5
    with pytest.raises(sr.DataError, match=r"\(48, 40, 8\).*--axes"):
        sr.open_scan(last)


@given(order=st.permutations(range(5)), parts=st.booleans())
def test_any_order_of_axes(order, parts):
    names, values = np.array(["contrast", "slice", "coil", "ky", "kx"]), random_complex((2, 3, 2, 9, 8))
    stored = values.transpose(order)
    stored = np.stack([stored.real, stored.imag], -1) if parts else stored
    images = sr.reconstruct(stored, "fft", axes=[*names[list(order)], *["complex"] * parts])
    assert len(images) == 6
    for image in images:
        assert distance(image.pixels, rss_image(values[image.counters.contrast, image.counters.slice])) < 1e-5


def test_bart_dimensions_have_their_meaning(tmp_path):
    volume = random_complex((2, 3, 6, 9, 8))
    path = write_cfl(tmp_path / "scan", volume.T.reshape(8, 9, 6, 3, *[1] * 9, 2, 1, 1))
    for name in (path, path.with_suffix(".hdr"), path.with_suffix("")):
        assert distance(pixels(name, "fft"), [rss_image(slab) for slab in volume]) < 1e-5
    assert "is the input" in command("run", path.with_suffix(".hdr"), "-o", path, "--overwrite").stderr
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(sr.DataError, match="cut short"):
        sr.open_scan(path)
    with pytest.raises(sr.DataError, match="non-Cartesian"):
        sr.open_scan(write_cfl(tmp_path / "radial", random_complex((1, 16, 9, 2))))


@pytest.mark.parametrize("coils", [True, False])
def test_fastmri_gives_the_centre_of_each_slice(tmp_path, coils):
    slices = np.array([KSPACE, 2 * KSPACE])[:, : 8 if coils else 1]
    crop = {f"reconSpace.{part}.{axis}": 24 for part in ("matrixSize", "fieldOfView_mm") for axis in "xy"}
    with h5py.File(tmp_path / "file1.h5", "w") as file:
        file["kspace"] = slices.swapaxes(-1, -2).squeeze()
        file["ismrmrd_header"] = sr.open_scan(KSPACE, header=crop).header.xml.encode()
    assert distance(pixels(tmp_path / "file1.h5", "fft"), [rss_image(one)[8:32, 12:36] for one in slices]) < 1e-5


def test_an_undersampled_file_is_unaliased_and_never_taken_the_wrong_way_round(tmp_path):
    under = KSPACE * line_mask(40, 2, 16)[:, np.newaxis]
    np.save(tmp_path / "scan.npy", [under, under])
    assert error(pixels(tmp_path / "scan.npy", axes="repetition,coil,ky,kx"), [rss_image(KSPACE)] * 2) < 0.02
    with pytest.raises(sr.DataError, match="lacks samples along kx"):
        sr.open_scan(tmp_path / "scan.npy", axes="repetition,coil,kx,ky")


def test_noise_from_an_array_file(tmp_path):
    noise = random_complex((8, 1000))
    np.savez(tmp_path / "scan.npz", kspace=KSPACE, noise=noise.T)
    assert distance(pixels(tmp_path / "scan.npz", noise_file=tmp_path / "scan.npz"), pixels(KSPACE, noise=noise)) < 1e-5


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"a": KSPACE, "b": KSPACE}, {}, "--variable. It holds: a, b"),
        ({"a": KSPACE}, {"variable": "b"}, "no array called 'b'"),
        ({"kspace": KSPACE, "traj": np.ones(3)}, {}, "non-Cartesian"),
        ({"kspace": abs(KSPACE)}, {}, "either complex"),
        ({"kspace": np.array([KSPACE] * 2)}, {}, "which axis is which"),
        ({"kspace": KSPACE}, {"axes": "ky,kx"}, "do not fit"),
        ({"kspace": KSPACE}, {"axes": "coil,ky,ky"}, "different names"),
        ({"kspace": KSPACE * np.nan}, {}, "NaN"),
        ({"kspace": KSPACE * 0}, {}, "only zeros"),
        ({"kspace": np.array([{}], object)}, {}, "not an array of numbers"),
    ],
)
def test_unusable_arrays_are_explained(tmp_path, arrays, options, message):
    np.savez(tmp_path / "scan.npz", **arrays)
    with pytest.raises(sr.DataError, match=message):
        sr.open_scan(tmp_path / "scan.npz", **options)


def test_an_array_has_no_orientation_and_the_command_says_so(tmp_path):
    np.save(tmp_path / "k.npy", [KSPACE, 2 * KSPACE])
    result = command("run", "k.npy", "--axes", "slice,coil,ky,kx", "-o", "k.nii", cwd=tmp_path)
    assert "warning: the scan does not say where its images lie" in result.stderr
    volume = nibabel.load(tmp_path / "k.nii")
    assert (volume.header["qform_code"], volume.header["sform_code"]) == (0, 0)
    assert distance(volume.get_fdata().T, np.array([rss_image(KSPACE), rss_image(2 * KSPACE)])) < 1e-5
    assert sr.reconstruct(KSPACE)[0].meta["Geometry"] == "unknown"
    assert "Geometry" not in sr.reconstruct(sr.simulate(matrix=32).scan())[0].meta


@pytest.mark.parametrize(
    "arrays",
    [
        {"raw": KSPACE, "settings": {"te": 3}},
        {"kspace_real": KSPACE.real, "kspace_imag": KSPACE.imag, "other": random_complex(KSPACE.shape)},
        {"raw_re": KSPACE.real, "raw_im": KSPACE.imag},
    ],
)
def test_kspace_is_found_beside_settings_and_in_two_parts(tmp_path, arrays):
    np.savez(tmp_path / "k.npz", **arrays)
    assert distance(pixels(tmp_path / "k.npz")[0], rss_image(KSPACE)) < 1e-5


def test_coil_maps_are_not_taken_for_kspace(tmp_path):
    np.savez(tmp_path / "k.npz", data=np.stack([KSPACE.real, KSPACE.imag], -1), sens_maps=random_complex(KSPACE.shape))
    with pytest.raises(sr.DataError, match="choose one with --variable"):
        sr.open_scan(tmp_path / "k.npz")


def test_arrays_that_would_give_a_wrong_image_get_a_warning():
    def warnings(*slices):
        return " ".join(warnings_of(sr.open_scan(np.array(slices), axes="slice,coil,ky,kx"), "auto"))

    undersampled = KSPACE * line_mask(40, 2, 16)[:, np.newaxis]
    assert "it may hold images" in warnings(centred_ifft(KSPACE))
    assert "12 lines of the array hold only rounding errors" in warnings(centred_fft(centred_ifft(undersampled)))
    assert not warnings(undersampled)
    assert not warnings(1e-3 * random_complex(KSPACE.shape), KSPACE)
