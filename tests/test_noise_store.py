import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import stream_recon as sr
from stream_recon.formats.header_reader import parse_header
from support import command, decoded, distance, edited, exchanged, flagged, lines_of, pixels

SCAN = sr.simulate(matrix=32, coils=4, acceleration=2, reference_lines=12).scan()
NOISE = [line for line in lines_of(SCAN) if flagged(line, sr.Flag.NOISE)]
IMAGING = [line for line in lines_of(SCAN) if not flagged(line, sr.Flag.NOISE)]


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAM_RECON_NOISE_STORE", str(tmp_path / "store"))
    return sr.NoiseStore()


def scan_of(lines, own_id, depends_on="", coils="abcd"):
    dependency = f"<dependencyType>NOISE</dependencyType><measurementID>{depends_on}</measurementID>"
    dependency = f"<measurementDependency>{dependency}</measurementDependency>" * bool(depends_on)
    identity = f"<measurementID>{own_id}</measurementID>"
    information = f"<measurementInformation>{identity}{dependency}</measurementInformation>"
    labels = "".join(f"<coilLabel><coilName>{name}</coilName></coilLabel>" for name in coils)
    xml = SCAN.header.xml.replace(
        "<acquisitionSystemInformation>", f"{information}<acquisitionSystemInformation>{labels}"
    )
    return sr.Scan(parse_header(xml), lines)


def test_the_recorded_noise_scan_answers_the_recorded_query(shared, store):
    def replay(name):
        return decoded(exchanged(server.port, shared(f"gadgetron/captures/{name}.c2s.bin").read_bytes()))

    with sr.Server(port=0, noise_store=store) as server:
        assert replay("12_dep_query")[0].meta == {"status": "failed"}
        assert len(replay("11_dep_noise_scan")) == 1
        assert (
            replay("12_dep_query")[0].meta
            == decoded(shared("gadgetron/captures/12_dep_query.s2c.bin").read_bytes())[0].meta
        )


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 0, 3, 1], [3, 1, 0]])
def test_stored_noise_is_matched_by_coil_name(order):
    assert sr.reconstruct(scan_of(NOISE, "noise")) == []
    picked = [edited(line, line.data[:, order]) for line in NOISE + IMAGING]
    later = scan_of(picked[len(NOISE) :], "scan", "noise", ["abcd"[index] for index in order])
    assert distance(pixels(later), pixels(sr.Scan(SCAN.header, picked))) < 1e-5


def test_stored_noise_comes_before_the_scans_own():
    sr.reconstruct(scan_of([edited(line, 2 * line.data) for line in NOISE], "noise"))
    assert distance(2 * pixels(scan_of(NOISE + IMAGING, "scan", "noise")), pixels(SCAN)) < 1e-5


@pytest.mark.parametrize(
    ("spoil", "warning"),
    [
        (lambda path: path.unlink(), "not in the noise store"),
        (lambda path: path.write_text("{"), "damaged"),
        (lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2})), "format version 2"),
        (lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | {"expires_at": 1})), "not in the"),
        (lambda path: path.write_text(path.read_text().replace('"d"', '"e"')), "do not match"),
    ],
)
def test_noise_that_cannot_be_used_gives_a_warning_and_no_snr_units(store, caplog, spoil, warning):
    sr.reconstruct(scan_of(NOISE, "noise"))
    spoil(next(store.files()))
    (image,) = sr.reconstruct(scan_of(IMAGING, "scan", "noise"))
    assert image.meta["Units"] == "arbitrary"
    assert warning in caplog.text


def test_format_version_1_opens_whole(store):
    store.keep("m", [])
    next(store.files()).write_text((Path(__file__).parent / "stored/version-1.noise.json").read_text())
    (noise,) = store.find("m")
    assert (noise.dwell_us, noise.samples, noise.coil_names) == (5.0, 512, ("a", "b"))
    assert noise.covariance.tolist() == [[2, 0.5 + 0.25j], [0.5 - 0.25j, 1]]


def test_an_id_is_no_path_and_expired_entries_are_removed(store, tmp_path):
    noise = [sr.NoiseMeasurement(np.eye(2, dtype=complex), 5.0, 100)]
    sr.NoiseStore(hours=0).keep("old", noise)
    os.utime(next(store.files()), (0, 0))
    store.keep("../x", noise)
    store.keep("..\\x", noise * 2)
    assert (len(store.find("../x")), len(store.find("..\\x")), store.find("old")) == (1, 2, ())
    assert [path.parent for path in tmp_path.rglob("*.json")] == [store.folder] * 2


def test_an_unwritable_store_fails_a_noise_scan_but_not_an_imaging_scan(store, caplog):
    store.folder.write_text("not a folder")
    with pytest.raises(sr.StageError, match="cannot write"):
        sr.reconstruct(scan_of(NOISE, "noise"))
    assert np.array_equal(pixels(scan_of(NOISE + IMAGING, "scan")), pixels(SCAN))
    assert "was not stored" in caplog.text


def test_run_stores_a_noise_scan_lists_it_and_takes_a_noise_file(tmp_path):
    sr.save(tmp_path / "noise.h5", scan_of(NOISE, "noise_7"))
    sr.save(tmp_path / "scan.h5", replace(SCAN, messages=IMAGING))
    assert command("run", "noise.h5", "-o", "none.h5", cwd=tmp_path).returncode == 0
    assert "noise_7  4 coils, 4096 samples at 5 us" in command("noise").stdout
    assert command("run", "scan.h5", "-o", "out.h5", "--noise", "noise.h5", cwd=tmp_path).returncode == 0
    assert np.array_equal(sr.read_images(tmp_path / "out.h5")[0].pixels, pixels(SCAN)[0])
    with pytest.raises(sr.DataError, match="no noise readouts"):
        sr.reconstruct(SCAN, noise_file=tmp_path / "scan.h5")
