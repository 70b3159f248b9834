"""A marker at a known place in the patient, from the signal equation to DICOM and NIfTI as others read them."""

import itertools
import subprocess
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import stream_recon as sr
from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.outputs import open_outputs

CENTRE = np.array([31.0, -47.0, 68.0])
OBLIQUE = Rotation.from_euler("zyx", [25, -35, 50], degrees=True).as_matrix().T
VOXEL = np.array([2.0, 3.0, 4.0])
RAS = np.array([-1, -1, 1])


def space_xml(tag, matrix):
    sizes, fov = ("".join(f"<{a}>{n}</{a}>" for a, n in zip("xyz", v, strict=True)) for v in (matrix, matrix * VOXEL))
    return f"<{tag}><matrixSize>{sizes}</matrixSize><fieldOfView_mm>{fov}</fieldOfView_mm></{tag}>"


def marker_scan(matrix, marker, vendor="", axes=OBLIQUE, offsets=(0.0,)):
    """A point at `marker` (LPS mm). `axes` has the rows read, phase and slice, and `offsets` are along the last.

    The signal is exp(-2 pi i k.r), and its conjugate from a Siemens scanner. All encoded axes are oversampled.
    """
    recon = np.array(matrix)
    nx, ny, nz = encoded = recon + np.array([recon[0], 3, 3 * (recon[2] > 1)])
    limits = "".join(
        f"<{tag}><minimum>0</minimum><maximum>{n - 1}</maximum><center>{n // 2}</center></{tag}>"
        for tag, n in (("kspace_encoding_step_1", ny), ("kspace_encoding_step_2", nz), ("slice", len(offsets)))
    )
    header = parse_header(
        f"<ismrmrdHeader><acquisitionSystemInformation><systemVendor>{vendor}</systemVendor>"
        f"</acquisitionSystemInformation><encoding>{space_xml('encodedSpace', encoded)}{space_xml('reconSpace', recon)}"
        f"<encodingLimits>{limits}</encodingLimits></encoding></ismrmrdHeader>"
    )
    kz, ky, kx = np.meshgrid(*((np.arange(n) - n // 2) / n for n in (nz, ny, nx)), indexing="ij")
    batches = []
    for number, offset in enumerate(offsets):
        position = CENTRE + offset * axes[2]
        x, y, z = axes @ (marker - position) / VOXEL
        signal = np.exp((2j if vendor == "SIEMENS" else -2j) * np.pi * (kx * x + ky * y + kz * z))
        headers = np.zeros(nz * ny, sr.READOUT_HEADER)
        headers["idx"]["kspace_encode_step_2"], headers["idx"]["kspace_encode_step_1"] = np.divmod(range(nz * ny), ny)
        headers["idx"]["slice"], headers["position"] = number, position
        headers["read_dir"], headers["phase_dir"], headers["slice_dir"] = axes
        headers["number_of_samples"], headers["center_sample"], headers["active_channels"] = nx, nx // 2, 1
        excited = nz > 1 or abs(z) <= 0.5
        batches.append(sr.Readouts(headers, signal.reshape(-1, 1, nx) * (1 if excited else 0.01)))
    return sr.Scan(header, batches)


def marker_at(voxels, axes=OBLIQUE):
    return CENTRE + (np.array(voxels) * VOXEL) @ axes


def write(folder, scan, **settings):
    images = sr.reconstruct(scan, "fft", settings={f"finish.{name}": value for name, value in settings.items()})
    sr.save(folder / "dicom", images)
    sr.save(folder / "ours.nii.gz", images)
    return images


def peak_in_dicom(folder):
    """By the equation of PS3.3 C.7.6.2.1.1."""
    file = max(map(pydicom.dcmread, folder.iterdir()), key=lambda file: file.pixel_array.max())
    row, column = np.unravel_index(file.pixel_array.argmax(), file.pixel_array.shape)
    along_row, along_column = np.array(file.ImageOrientationPatient, float).reshape(2, 3)
    steps = along_row * file.PixelSpacing[1] * column + along_column * file.PixelSpacing[0] * row
    return np.array(file.ImagePositionPatient, float) + steps


def peak_in_nifti(path):
    volume = nibabel.load(path)
    assert np.allclose(volume.get_qform(), volume.get_sform(), atol=5e-3)
    index = np.unravel_index(volume.get_fdata().argmax(), volume.shape)
    return RAS * nibabel.affines.apply_affine(volume.affine, index[:3])


def miss(folder, marker, axes=OBLIQUE):
    """In voxels, the worse of the two formats."""
    found = peak_in_dicom(folder / "dicom"), peak_in_nifti(folder / "ours.nii.gz")
    return max(np.abs(axes @ (place - marker) / VOXEL).max() for place in found)


INTERLEAVED = (-5.0, 5.0, -10.0, 0.0, 10.0)
SCANS = {
    "slices": ((16, 12, 1), (5, -3, 5 / 4), INTERLEAVED),
    "odd slices": ((15, 11, 1), (-4, 2, -10 / 4), INTERLEAVED),
    "volume": ((16, 12, 8), (5, -3, 2), (0.0,)),
    "odd volume": ((15, 11, 7), (-4, 2, -3), (0.0,)),
}


@pytest.mark.parametrize("upright", [False, True])
@pytest.mark.parametrize("vendor", ["GE", "SIEMENS"])
@pytest.mark.parametrize("name", SCANS)
def test_a_marker_lands_at_its_place_and_dcm2niix_agrees(tmp_path, program, name, vendor, upright):
    matrix, voxels, offsets = SCANS[name]
    write(tmp_path, marker_scan(matrix, marker_at(voxels), vendor, offsets=offsets), upright=upright)
    assert miss(tmp_path, marker_at(voxels)) < 1e-3
    arguments = [program("dcm2niix", "dcm2niix"), "-g", "i", "-f", "theirs", "-o", tmp_path, tmp_path / "dicom"]
    subprocess.run(arguments, check=True, capture_output=True)
    ours, theirs = (nibabel.as_closest_canonical(nibabel.load(tmp_path / n)) for n in ("ours.nii.gz", "theirs.nii"))
    assert np.abs(ours.affine - theirs.affine).max() < 1e-3
    assert np.abs(ours.get_fdata() - theirs.get_fdata()).max() < 1e-4 * ours.get_fdata().max()


@given(st.integers(0, 2**31), st.sampled_from(["", "SIEMENS"]), st.booleans(), st.booleans(), st.booleans())
def test_any_marker_lands_within_half_a_voxel(tmp_path_factory, seed, vendor, volume, left_handed, upright):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("marker")
    axes = Rotation.from_quat(rng.standard_normal(4)).as_matrix() * [[-1 if left_handed else 1], [1], [1]]
    matrix = (*rng.integers(8, 13, 2), rng.integers(6, 9) if volume else 1)
    marker = marker_at(rng.uniform(-1.9, 1.9, 3), axes)
    offsets = (0.0,) if volume else rng.permutation(5) * 4.0 - 8
    write(folder, marker_scan(matrix, marker, vendor, axes, offsets), upright=upright)
    assert miss(folder, marker, axes) <= 0.5


def test_the_sign_can_be_set_and_changes_no_pixel(tmp_path_factory):
    marker = marker_at((5, -3, 2))
    scan, pixels, misses = marker_scan((16, 12, 8), marker, "SIEMENS"), [], []
    for transform in ("forward", "inverse"):
        folder = tmp_path_factory.mktemp(transform)
        (image,) = write(folder, scan, transform=transform)
        assert np.allclose(image.header["read_dir"], OBLIQUE[0])
        pixels.append(image.data), misses.append(miss(folder, marker))
    assert np.array_equal(*pixels)
    assert misses == pytest.approx([0, 10], abs=1e-3)


@pytest.mark.parametrize("chain", ["Generic_Cartesian_FFT.xml", "Generic_Cartesian_Grappa_Complex.xml"])
def test_images_of_a_gadgetron_chain_get_the_vendors_sign_and_the_pipeline(tmp_path, chain):
    marker = marker_at((5, -3, 0))
    scan = marker_scan((16, 12, 1), marker, "SIEMENS")
    with open_outputs([tmp_path / "dicom", tmp_path / "ours.nii.gz"], scan.header.xml, pipeline="the chain") as outputs:
        for image in sr.reconstruct(scan, chain):
            outputs.write(image)
    assert np.abs(peak_in_nifti(tmp_path / "ours.nii.gz") - marker).max() < 1e-3
    assert b"the chain" in next((tmp_path / "dicom").iterdir()).read_bytes()


def test_images_that_a_server_has_turned_itself_stay_as_they_are(tmp_path):
    scan = marker_scan((8, 8, 1), CENTRE, "SIEMENS")
    meta = {"ImageRowDir": OBLIQUE[0].tolist(), "ImageColumnDir": OBLIQUE[1].tolist(), "Keep_image_geometry": "1"}
    with open_outputs([tmp_path / "out.dcm"], scan.header.xml) as outputs:
        outputs.write(replace(placed(1, CENTRE), meta=meta))
    assert np.allclose(pydicom.dcmread(tmp_path / "out.dcm").ImageOrientationPatient, OBLIQUE[:2].ravel(), atol=1e-6)


def test_a_real_siemens_scan_has_its_spine_coils_behind_its_body_coils(tmp_path, shared):
    scan, depth = sr.open_scan(shared("data/skyra_r3.h5")), {}
    for array in ("Spine", "Body"):
        chosen = np.array([name.startswith(array) for name in scan.header.coil_names])[:, np.newaxis]
        lines = [
            sr.Readouts(batch.headers, batch.data * chosen)[~sr.has_flag(batch.headers, sr.Flag.NOISE)]
            for batch in scan.messages
            if isinstance(batch, sr.Readouts)
        ]
        sr.save(tmp_path / f"{array}.nii", sr.reconstruct(sr.Scan(scan.header, [*filter(len, lines)])))
        volume = nibabel.load(tmp_path / f"{array}.nii")
        places = nibabel.affines.apply_affine(volume.affine, np.indices(volume.shape).reshape(3, -1).T)
        depth[array] = -np.average(places[:, 1], weights=volume.get_fdata().ravel() ** 2)
    assert depth["Spine"] > depth["Body"] + 20


@pytest.mark.parametrize("turns", list(itertools.product([0, 90, 180], [0, 90, 270])))
def test_upright_images_are_in_the_radiological_view(turns):
    axes = Rotation.from_euler("zx", np.add(turns, 10), degrees=True).as_matrix().T
    (image,) = sr.reconstruct(marker_scan((8, 6, 1), CENTRE, axes=axes), "fft", settings={"finish.upright": True})
    right, down = (np.array(image.meta[name], float).round().tolist() for name in ("ImageRowDir", "ImageColumnDir"))
    assert (right, down) == ([1, 0, 0], [0, 0, -1] if turns[1] else [0, 1, 0])


def test_uneven_slices_get_a_file_each(tmp_path, caplog):
    marker = marker_at((2, 1, 13 / 4))
    write(tmp_path, marker_scan((8, 8, 1), marker, offsets=(13.0, 0.0, 5.0)))
    assert "no regular stack" in caplog.text
    assert len(list(tmp_path.glob("*.nii.gz"))) == 3
    assert np.allclose(peak_in_nifti(tmp_path / "ours_series0_part3.nii.gz"), marker, atol=1e-3)
    assert np.allclose(peak_in_dicom(tmp_path / "dicom"), marker, atol=1e-3)


def placed(value, position, axes=OBLIQUE, depth=1, **counters):
    image = sr.Image(np.full((1, depth, 4, 4), value, np.float32))
    directions = dict(zip(("read_dir", "phase_dir", "slice_dir"), axes, strict=True))
    return image.with_header(position=position, field_of_view=VOXEL * (4, 4, depth), **directions, **counters)


@pytest.mark.parametrize(
    ("second", "depth", "files"),
    [
        ({"position": 6 * OBLIQUE[2], "slice": 1}, 1, 1),
        ({"position": 6 * OBLIQUE[2] + OBLIQUE[0], "slice": 1}, 1, 2),
        ({"position": 6 * OBLIQUE[2], "repetition": 1}, 1, 2),
        ({"position": 0, "axes": np.eye(3), "slice": 1}, 1, 2),
        ({"position": -12 * OBLIQUE[2], "slice": 1}, 3, 1),
        ({"position": 8 * OBLIQUE[2], "slice": 1}, 3, 2),
    ],
    ids=["gap", "sheared", "moved", "crossed", "adjacent slabs", "overlapping slabs"],
)
def test_only_planes_on_one_grid_share_an_affine(tmp_path, second, depth, files):
    sr.save(tmp_path / "out.nii", [placed(1, 0, depth=depth), placed(2, **second, depth=depth)])
    volumes = list(map(nibabel.load, tmp_path.iterdir()))
    assert len(volumes) == files
    (volume,) = [volume for volume in volumes if volume.get_fdata().max() == 2]
    plane = np.flatnonzero(volume.get_fdata()[0, 0] == 2)[depth // 2]
    assert np.allclose(RAS * nibabel.affines.apply_affine(volume.affine, (2, 2, plane)), second["position"], atol=1e-3)


@pytest.mark.parametrize("axes", [np.zeros((3, 3)), np.ones((3, 3)), np.full((3, 3), np.nan)])
def test_unknown_geometry_is_marked(tmp_path, caplog, axes):
    images = [placed(n, 0, axes, slice=n) for n in (1, 0)]
    sr.save(tmp_path / "out.nii", images), sr.save(tmp_path / "dicom", images)
    volume = nibabel.load(tmp_path / "out.nii")
    assert (volume.header["qform_code"], volume.header["sform_code"]) == (0, 0)
    assert volume.header.get_zooms() == (2, 3, 4)
    assert volume.get_fdata()[0, 0].tolist() == [0, 1]
    for file in map(pydicom.dcmread, (tmp_path / "dicom").iterdir()):
        assert "GEOMETRY UNKNOWN" in file.SeriesDescription
    assert caplog.text.count("does not say where") == 2
