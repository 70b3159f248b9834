"""The output formats as other programs read them, and what is and is not replaced."""

import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as Picture

import stream_recon as sr
from stream_recon.formats import wire
from stream_recon.formats.outputs import open_outputs
from support import decoded, plan_of, random_complex

ALL = ["out.h5", "out.nii", "out.nii.gz", "out.npy", "out.cfl", "out.png", "out.stream", "dicom"]


def frame(values, z=0.0, meta=None, **fields):
    values = np.asarray(values, None if isinstance(values, np.ndarray) else np.float32)
    image = sr.Image(np.broadcast_to(values, np.broadcast_shapes(values.shape, (1, 1, 4, 6))), meta=meta or {})
    directions = dict(zip(("read_dir", "phase_dir", "slice_dir"), np.eye(3), strict=True))
    return image.with_header(position=(0, 0, z), field_of_view=(12, 8, 5), **directions, **fields)


def save(path, images, xml="", **options):
    with open_outputs([path], xml, **options) as outputs:
        for image in images:
            outputs.write(image)
    return outputs


def dicoms(folder):
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


def values(file):
    return pydicom.pixels.apply_rescale(file.pixel_array, file)


def restored(image):
    return image.data * float(image.meta["RescaleSlope"]) + float(image.meta["RescaleIntercept"])


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def integers(images, parameters="{}", header=None):
    plan = plan_of(f"{{any_input: true, stages: [finish, to-integer: {parameters}]}}")
    results = list(sr.Run(plan, sr.Scan(header or sr.ScanHeader(()), images)))
    return [[result for result in results if isinstance(result, kind)] for kind in (sr.Image, sr.Text)]


@pytest.fixture(scope="module")
def echoes():
    scan = sr.simulate(matrix=24, coils=4, slices=2, contrasts=2).scan()
    return sr.reconstruct(
        scan, "fft", settings={"combine.method": "adaptive", "combine.output": ["magnitude", "phase"]}
    )


@pytest.fixture(scope="module")
def example_xml(shared):
    return shared("data/header_example.xml").read_text()


def assert_valid(program, folder):
    for path in folder.iterdir():
        report = subprocess.run([program("dciodvfy", "dicom3tools"), path], capture_output=True, errors="replace")
        assert "MRImage" in report.stderr
        assert not [line for line in report.stderr.splitlines() if "Error" in line]
        assert report.returncode == 0


@pytest.mark.parametrize("with_header", [False, True])
@pytest.mark.parametrize("kind", ["float", "integer", "others"])
def test_dciodvfy_finds_no_error(tmp_path, program, echoes, example_xml, kind, with_header):
    others = [
        sr.Image(random_complex((1, 2, 3, 5)) * 1e-9),
        frame(0, meta={"Map": "difference"}, image_series_index=1),
        frame(np.int16(-5)[np.newaxis], image_series_index=2),
    ]
    images = integers(echoes)[0] if kind == "integer" else echoes if kind == "float" else others
    save(tmp_path / "dicom", images, example_xml if with_header else "")
    assert_valid(program, tmp_path / "dicom")


def test_dicom_has_one_scale_a_series_and_the_headers_details(tmp_path, echoes, example_xml):
    save(tmp_path / "dicom", echoes, example_xml)
    files = dicoms(tmp_path / "dicom")
    expected = sorted(echoes, key=lambda image: (image.series, image.counters.contrast, image.counters.slice))
    for file, image in zip(files, expected, strict=True):
        assert np.abs(values(file) - image.pixels).max() <= 0.51 * file.RescaleSlope
        assert (file.SeriesNumber, file.EchoTime) == (image.series, [2.35, 4.35][image.counters.contrast])
        assert (file.PatientID, file.PatientBirthDate, file.StudyTime) == ("BHHG8866789", "19800612", "090000")
    assert len({(file.SeriesInstanceUID, file.RescaleSlope, file.WindowWidth) for file in files}) == 2
    assert len({file.SOPInstanceUID for file in files}) == 8
    assert [file.InstanceNumber for file in files] == [1, 2, 3, 4] * 2
    assert {file.StudyInstanceUID for file in files} == {"1.34.896.2789852.787873.9999"}


def test_dicom_invents_nobody_and_one_image_can_be_one_file(tmp_path):
    sr.save(tmp_path / "one.dcm", [frame(3e-9)]), sr.save(tmp_path / "two.dcm", [frame(1), frame(2)])
    file = pydicom.dcmread(tmp_path / "one.dcm")
    assert not any([file.PatientName, file.PatientID, file.PatientBirthDate, file.PatientSex, file.StudyDate])
    assert np.allclose(values(file), 3e-9, atol=0)
    assert len(dicoms(tmp_path / "two.dcm")) == 2


@pytest.mark.parametrize("text", ["Müller\\山田\n" * 9, "a^b^c^d^e^f=g=h=i", "2012-13-45", "nan", "1.02.3", "KNEE"])
def test_any_text_in_the_header_gives_valid_dicom(tmp_path, program, example_xml, text):
    tags = r"patient\w+|study[DTI]\w+|series\w+|\w+Name|bodyPartExamined|frameOfReferenceUID|system\w+|TE|TR"
    xml = re.sub(rf"<({tags})>[^<]*</", lambda match: f"<{match[1]}>{text}</", example_xml)
    save(tmp_path / "dicom", [frame(1)], xml)
    assert_valid(program, tmp_path / "dicom")
    assert dicoms(tmp_path / "dicom")[0].PatientID[:6] == text[:6]


def test_complex_images_become_magnitude_and_phase_in_dicom(tmp_path):
    data = random_complex((1, 1, 4, 6))
    sr.save(tmp_path / "dicom", [frame(data)])
    magnitude, phase = map(values, dicoms(tmp_path / "dicom"))
    assert np.allclose(magnitude * np.exp(1j * phase), data, atol=1e-3)


@pytest.mark.parametrize("name", ALL)
def test_every_format_records_the_version_and_the_pipeline(tmp_path, echoes, name):
    sr.save(path := tmp_path / name, echoes)
    if name == "dicom":
        block = dicoms(path)[-1].private_block(0x0077, "stream-recon")
        found = {"StreamReconVersion": block[1].value, "StreamReconPipeline": block[2].value}
    elif "nii" in name:
        found = json.loads(nibabel.load(path).header.extensions[0].get_content())
    elif name == "out.png":
        with Picture.open(path) as picture:
            found = picture.text
    elif name in ("out.npy", "out.cfl"):
        found = json.loads((tmp_path / f"{name}.json").read_text())
    else:
        found = (sr.read_images(path) if name == "out.h5" else decoded(path.read_bytes()))[0].meta
    for key in ("StreamReconVersion", "StreamReconPipeline"):
        assert found[key].strip() == echoes[0].meta[key].strip()


@given(st.permutations(range(3)), st.permutations(range(6)))
def test_slices_are_in_spatial_order_whatever_their_counters_and_arrival(tmp_path_factory, places, arrival):
    folder = tmp_path_factory.mktemp("order")
    images = [frame(1 + places[n] + 3 * r, 6 * places[n], slice=n, repetition=r) for r in range(2) for n in range(3)]
    for name in ("out.npy", "out.cfl", "out.nii", "out.png"):
        sr.save(folder / name, [images[n] for n in arrival])
    expected = np.arange(1, 7).reshape(2, 3, 1, 1) * np.ones((4, 6))
    assert np.array_equal(np.load(folder / "out.npy"), expected)
    assert json.loads((folder / "out.npy.json").read_text())["axes"] == ["repetition", "slice", "y", "x"]
    assert np.array_equal(nibabel.load(folder / "out.nii").get_fdata(), expected.T)
    sizes = [int(size) for size in (folder / "out.hdr").read_text().splitlines()[1].split()]
    assert {axis: size for axis, size in enumerate(sizes) if size > 1} == {0: 6, 1: 4, 10: 2, 13: 3}
    stored = np.fromfile(folder / "out.cfl", np.complex64).reshape(sizes, order="F").squeeze()
    assert np.array_equal(stored, expected.transpose(3, 2, 0, 1))
    with Picture.open(folder / "out.png") as picture:
        assert np.allclose(np.asarray(picture)[::4, ::6], expected[..., 0, 0] * 255 / 6, atol=0.51)


def test_each_series_gets_a_file_and_gaps_are_reported(tmp_path, caplog):
    images = [frame(7, image_series_index=1000), frame(1), frame(2, 6, slice=1), frame(3, repetition=1)]
    written = save(tmp_path / "out.npy", images).written
    assert sorted(written) == sorted(tmp_path.iterdir())
    assert np.load(tmp_path / "out.npy")[..., 0, 0].tolist() == [[1, 2], [3, 0]]
    assert np.load(tmp_path / "out_series1000.npy").mean() == 7
    assert "lacks 1 of its 4 images" in caplog.text


@pytest.mark.parametrize("name", ALL)
def test_nothing_is_replaced_unasked_or_by_a_failed_run(tmp_path, name):
    def failing():
        yield frame(2)
        raise sr.DataError("broken")

    sr.save(tmp_path / name, [frame(1), frame(1, image_series_index=1)])
    before = contents(tmp_path)
    with pytest.raises(sr.OutputError, match="already exists"):
        sr.save(tmp_path / name, failing())
    with pytest.raises(sr.DataError):
        sr.save(tmp_path / name, failing(), overwrite=True)
    assert contents(tmp_path) == before
    sr.save(tmp_path / name, [frame(2)], overwrite=True)
    assert contents(tmp_path) != before


@pytest.mark.parametrize("other", ["out.hdr", "out.cfl.json", "out_series1000.cfl"])
def test_the_files_beside_an_output_are_protected_too(tmp_path, other):
    (tmp_path / other).write_text("mine")
    with pytest.raises(sr.OutputError, match="already exists"):
        save(tmp_path / "out.cfl", [frame(1)])
    with pytest.raises(sr.OutputError, match="is the input"):
        save(tmp_path / "out.cfl", [frame(1)], inputs=[tmp_path / other], overwrite=True)
    assert contents(tmp_path) == {other: b"mine"}


def test_a_file_that_appears_during_the_run_stays_and_no_output_comes(tmp_path):
    paths = [tmp_path / "dicom", tmp_path / "out.nii"]
    with pytest.raises(sr.OutputError, match="already exists"), open_outputs(paths) as outputs:
        outputs.write(frame(1))
        paths[1].write_text("mine")
    assert contents(tmp_path) == {"out.nii": b"mine"}


def test_only_our_own_files_in_a_folder_are_replaced(tmp_path):
    sr.save(tmp_path, [frame(1), frame(2), frame(3)])
    (tmp_path / "series00000_00003.dcm").rename(tmp_path / "kept.dcm")
    (tmp_path / "series00007_00001.dcm").write_text("mine")
    sr.save(tmp_path, [frame(4)], overwrite=True)
    before = contents(tmp_path)
    assert sorted(before) == ["kept.dcm", "series00000_00001.dcm", "series00007_00001.dcm"]
    with pytest.raises(sr.OutputError, match="not written by stream-recon"):
        sr.save(tmp_path, [frame(4, image_series_index=7)], overwrite=True)
    assert contents(tmp_path) == before


def test_the_format_can_be_named(tmp_path):
    save(tmp_path / "out.mrd", [frame(1)], format="stream")
    assert decoded((tmp_path / "out.mrd").read_bytes())[-1] is wire.CLOSE
    save(tmp_path / "base", [frame(1)], format="cfl")
    assert (tmp_path / "base.cfl").exists() and (tmp_path / "base.hdr").exists()
    with pytest.raises(sr.OutputError, match="no output format 'gif'"):
        save(tmp_path / "out", [frame(1)], format="gif")
    with pytest.raises(sr.OutputError, match="only images"):
        sr.save(tmp_path / "raw.nii", sr.simulate(matrix=8).scan())


def test_standard_output_carries_only_the_stream(capfdbinary, example_xml):
    def images():
        print("chatter")
        yield frame(5)

    save(Path("-"), images(), example_xml)
    header, image, close = decoded(capfdbinary.readouterr().out)
    assert (header.text, image.data.mean(), close) == (example_xml, 5, wire.CLOSE)


def test_a_closed_pipe_is_one_clear_error(scan_file):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [sys.executable, "-m", "stream_recon", "run", scan_file, "-o", "-"]
    result = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert result.returncode == 1
    assert result.stderr.splitlines()[-1].endswith("cannot write -: Broken pipe")


@pytest.mark.parametrize(("parameters", "bits"), [({}, 12), ({"BitsStored": "16"}, 16)])
def test_integers_keep_the_values_on_one_scale_a_series(tmp_path, echoes, parameters, bits):
    header = replace(sr.simulate(matrix=24, slices=2, contrasts=2).scan().header, user_parameters=parameters)
    images, texts = integers(echoes, header=header)
    assert not texts
    originals = {(image.series, image.counters): image for image in echoes}
    for image in images:
        assert image.data.dtype == np.uint16 and 2**bits / 8 < image.data.max() < 2**bits
        assert np.abs(restored(image) - originals[image.series, image.counters].data).max() < image.meta["RescaleSlope"]
        assert ("Quantitative" in image.meta["DataRole"]) == (image.kind == "phase")
        assert image.meta["Keep_image_geometry"] == 1
    assert len({(image.meta["RescaleSlope"], image.meta["WindowWidth"]) for image in images}) == 2
    sr.save(tmp_path / "dicom", images[:1])
    (file,) = dicoms(tmp_path / "dicom")
    assert np.array_equal(file.pixel_array, images[0].pixels) and file.BitsStored == bits
    assert np.allclose(values(file), restored(images[0]))


def test_a_dim_first_slice_does_not_set_the_scale():
    header = sr.simulate(matrix=8, slices=3).scan().header
    images, texts = integers([frame(value, slice=n) for n, value in enumerate([1e-9, 1e-6, 5e-7])], header=header)
    assert not texts
    assert [image.data.max() for image in images] == [1, 1024, 512]


def test_clipping_is_reported_and_can_be_avoided():
    rising = [frame(value, repetition=n) for n, value in enumerate([0, 1, 3, 10, 20])]
    images, (text,) = integers(rising)
    assert "clipped" in text.text and text.level == "WARNING"
    assert ["Warnings" in image.meta for image in images] == [False] * 3 + [True] * 2
    for parameters in ("{wait: 100}", "{maximum: 20}"):
        images, texts = integers(rising, parameters)
        assert not texts
        assert np.allclose([restored(image).mean() for image in images], [0, 1, 3, 10, 20], atol=0.01)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [(np.complex64([1]), sr.StageError, "is complex"), (np.float32([np.nan]), sr.DataError, "NaN")],
)
def test_what_cannot_become_integers_is_refused(data, error, message):
    with pytest.raises(error, match=message):
        integers([frame(data)])
