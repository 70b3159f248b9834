import json
import tracemalloc

import numpy as np
import pytest
from PIL import Image

import stream_recon as sr
from support import command, edited, lines_of, outputs_of, with_lines


def test_a_real_scan_as_json_and_as_a_picture(tmp_path, shared):
    result = command("inspect", shared("data/skyra_r3.h5"), "--json", "--picture", tmp_path / "sampling.png")
    report = json.loads(result.stdout)
    assert (report["coils"], report["roles"]["noise"], report["noise"][0]["dwell_us"]) == ([14], 1, 20)
    assert report["sampling"][0]["acceleration"] == {"ky": 3, "kz": 1, "caipi_shift": 0}
    assert report["sampling"][0]["reference"] == {"origin": "embedded", "ky": 48, "kz": 1}
    assert report["auto"]["routes"] == ["grappa"]
    with Image.open(tmp_path / "sampling.png") as picture:
        strip = np.asarray(picture)[40]
    assert (strip == (230, 130, 0)).all(axis=1).sum() / (strip == (0, 90, 170)).all(axis=1).sum() == 48 / 20


def test_text_and_the_end_of_a_cut_file(tmp_path, scan_file):
    result = command("inspect", scan_file)
    assert "3 frames undersampled at R = 2" in result.stdout and "none found" in result.stdout
    (tmp_path / "cut.h5").write_bytes(scan_file.read_bytes()[:-60_000])
    result = command("inspect", tmp_path / "cut.h5")
    assert result.returncode == 1 and "ends at byte" in result.stdout and "chose grappa" in result.stdout


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"acceleration": 2, "reference": "separate"},
        {"acceleration": 3, "reference": "interleaved"},
        {"partitions": 16, "acceleration": 2, "acceleration_z": 2, "caipi_shift": 1, "reference_lines": 12},
    ],
)
def test_it_says_what_auto_says(settings):
    scan = sr.simulate(matrix=32, **settings).scan()
    said = [text.text for text in outputs_of(scan, "auto", sr.Text) if text.text.startswith("chose")]
    report = sr.inspect(scan).report
    assert report["auto"]["reasons"] == said and len(said) == 1
    assert not report["problems"]


def test_inconsistencies_are_listed():
    scan = sr.simulate(matrix=32, acceleration=2, reference="none", slices=2).scan()
    scan = with_lines(scan, [edited(line, sample_time_us=0) for line in lines_of(scan)])
    header = {"receiverChannels": 4, "encodingLimits.slice.maximum": 0}
    problems = " ".join(sr.inspect(scan, header=header).report["problems"])
    for expected in ("announces 4 coils", "slice runs from 0 to 1", "no dwell time", "no usable reference"):
        assert expected in problems


def test_a_refused_scan_is_still_described():
    report = sr.inspect(sr.simulate(matrix=32).scan(), header={"trajectory": "spiral"}).report
    assert "spiral" in report["auto"]["refused"] and report["roles"]["imaging"] == 32


def test_no_noise_is_stored(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAM_RECON_NOISE_STORE", str(tmp_path))
    report = sr.inspect(sr.simulate(matrix=32).scan(), header={"measurementInformation.measurementID": "a"}).report
    assert report["noise"][0]["samples"] == 4096 and not list(tmp_path.iterdir())


def test_a_volume_takes_a_fraction_of_its_size():
    scan = sr.simulate(matrix=64, coils=32, oversampling=1, noise_samples=0).scan()
    (plane,) = scan.messages
    header = {f"{space}.matrixSize.z": 64 for space in ("encodedSpace", "reconSpace")}
    header |= {"kspace_encoding_step_2.maximum": 63, "kspace_encoding_step_2.center": 32}
    planes = (edited(plane, kspace_encode_step_2=n, clear=sr.Flag.ANY_END) for n in range(64))
    volume = sr.open_scan(sr.Scan(scan.header, planes), header=header)
    sr.plan_pipeline()
    tracemalloc.start()
    try:
        assert sr.inspect(volume).report["frames"] == 1
        assert tracemalloc.get_traced_memory()[1] < 64 * plane.data.nbytes / 4
    finally:
        tracemalloc.stop()
