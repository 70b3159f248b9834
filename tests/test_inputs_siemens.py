"""Siemens files, held against twixtools' own reader and made with its writer."""

import copy
import struct
import sys
import warnings

import numpy as np
import pytest

import stream_recon as sr
from stream_recon.formats.header_writer import schema
from support import distance, error, joined, lines_of, pixels, random_complex, rss_image

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    twixtools = pytest.importorskip("twixtools")


@pytest.fixture(scope="module")
def gre(shared):
    return twixtools.read_twix(str(shared("data/siemens_gre.dat")), verbose=False)[-1]


def changed(line, data=None, flags=(), **counters):
    line = line.convert_to_local()
    if data is not None:
        line.data = data
    for flag in flags:
        line.add_flag(flag)
    for name, value in counters.items():
        setattr(line.mdh.Counter, name, value)
    return line


def written(path, gre, *measurements, replacing=None):
    protocol = gre["hdr_str"].tobytes()
    for old, new in (replacing or {}).items():
        assert old in protocol and len(old) == len(new)
        protocol = protocol.replace(old, new)
    shared = {"hdr_str": np.frombuffer(protocol, "S1"), "hdr": gre["hdr"]}
    scans = [{**shared, "raidfile_hdr": copy.copy(gre["raidfile_hdr"]), "mdb": lines} for lines in measurements]
    twixtools.write_twix(scans, str(path))
    return path


def phantom(gre):
    kspace = twixtools.map_twix(gre, verbose=False)["image"][:].squeeze().swapaxes(0, 1)
    return rss_image(kspace)[:, 80:240]


def test_the_phantom_is_that_of_twixtools_kspace(shared, gre):
    scan = sr.open_scan(shared("data/siemens_gre.dat"))
    assert distance(pixels(scan), phantom(gre)) < 1e-5
    header, line = schema().CreateFromDocument(scan.header.xml), lines_of(scan)[0].headers[0]
    assert scan.header.encodings[0].recon == sr.Space((1, 160, 160), (4, 200, 200))
    assert (header.sequenceParameters.TR, header.sequenceParameters.TE) == ([10], [3])
    assert (header.acquisitionSystemInformation.systemVendor, line["sample_time_us"]) == ("SIEMENS", np.float32(11.6))
    geometry = gre["geometry"][0]
    assert np.allclose(line["position"], geometry.offset) and np.allclose(line["slice_dir"], geometry.normal, atol=1e-5)
    # twixtools turns both in-plane axes round; here that is left to the outputs' vendor convention.
    assert np.allclose([line["phase_dir"], line["read_dir"]], -geometry.prs_to_pcs().T[:2], atol=1e-5)


def test_epi_is_refused_as_epi(shared):
    assert sr.open_scan(shared("data/siemens_epi.dat")).header.encodings[0].trajectory == "epi"
    with pytest.raises(sr.StreamReconError, match="an EPI scan"):
        sr.reconstruct(shared("data/siemens_epi.dat"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"sKSpace.ucTrajectory\t = \t1", b"sKSpace.ucTrajectory\t = \t2", "non-Cartesian.*radial"),
        (b"lMultiBandFactor\t = \t1", b"lMultiBandFactor\t = \t3", "simultaneous multi-slice"),
        (b"sSpecPara.lDecouplingType\t = \t1", b"sSpecPara.lVectorSize\t = \t  320", "spectroscopy"),
    ],
)
def test_other_kinds_are_refused_by_name(tmp_path, gre, old, new, message):
    with pytest.raises(sr.StreamReconError, match=message):
        sr.reconstruct(written(tmp_path / "scan.dat", gre, list(map(changed, gre["mdb"])), replacing={old: new}))


def test_an_adjustment_gives_its_noise(tmp_path, gre):
    first = gre["mdb"][0]
    noise = [changed(first, 1e-6 * random_complex((2, 512), seed), ["NOISEADJSCAN"]) for seed in range(40)]
    path = written(tmp_path / "scan.dat", gre, [*noise, changed(first)], list(map(changed, gre["mdb"])))
    (image,) = sr.reconstruct(path)
    assert image.meta["Units"] == "SNR"
    assert distance(image.pixels, phantom(gre) / 1e-6 * np.sqrt(11.6 / 15 * 0.793)) < 0.02


def test_flags_and_counters(tmp_path, gre):
    lines = [changed(gre["mdb"][80], 9 * gre["mdb"][80].data, [flag]) for flag in ("PHASCOR", "RTFEEDBACK")]
    for line in gre["mdb"]:
        lines += [changed(line), changed(line, 2 * line.data[:, ::-1], ["REFLECT"], Eco=1)]
        lines += [changed(line, 3 * line.data, Ida=1)]
    images = pixels(written(tmp_path / "scan.dat", gre, lines))
    assert distance(images, [gain * phantom(gre) for gain in (1, 3, 2)]) < 1e-5


def test_reference_lines_are_marked(tmp_path, gre):
    lines = []
    for line in gre["mdb"]:
        flags = ["PATREFSCAN", "PATREFANDIMASCAN"][: 2 - line.cLin % 2] * (abs(line.cLin - 80) <= 12)
        lines += [changed(line, flags=flags)] * bool(flags or line.cLin % 2 == 0)
    path = written(tmp_path / "scan.dat", gre, lines, replacing={b"lAccelFactPE\t = \t1": b"lAccelFactPE\t = \t2"})
    report = sr.inspect(path).report
    assert report["roles"] == {"imaging": 67, "calibration and imaging": 13, "calibration only": 12}
    assert report["sampling"][0]["reference"] == {"origin": "embedded", "ky": 25, "kz": 1}


def test_the_vb_layout(tmp_path, shared, gre):
    content = gre["hdr_str"].tobytes()
    for line in gre["mdb"]:
        record = twixtools.mdh_def.VB17_header()
        for name in ("EvalInfoMask", "SamplesInScan", "UsedChannels", "Counter", "CenterCol", "CenterLin", "SliceData"):
            setattr(record, name, getattr(line.mdh, name))
        content += b"".join(bytes(record) + channel.tobytes() for channel in line.data)
    (tmp_path / "vb.dat").write_bytes(content + bytes(twixtools.mdh_def.VB17_header(EvalInfoMask=1)))
    ours, theirs = (joined(lines_of(sr.open_scan(p))) for p in (tmp_path / "vb.dat", shared("data/siemens_gre.dat")))
    assert np.array_equal(ours.data, theirs.data)
    assert np.array_equal(ours.headers[["idx", "flags", "read_dir"]], theirs.headers[["idx", "flags", "read_dir"]])


def test_a_cut_file_gives_its_complete_images(tmp_path, gre):
    path = written(tmp_path / "scan.dat", gre, [changed(line, Rep=n) for n in range(3) for line in gre["mdb"]])
    content = path.read_bytes()
    start = 10240 + struct.unpack_from("<I", content, 10240)[0]
    for size, count in [(len(content) - 8000, 2), (start + 170 * 5376, 1), (start + 100, 0), (20_000, 0), (99, 0)]:
        path.write_bytes(content[:size])
        with pytest.raises(sr.TruncatedError, match=f"ends at byte {size}") as caught:
            sr.reconstruct(path)
        assert len(caught.value.images) == count
        assert all(error(image.pixels, phantom(gre)) < 1e-5 for image in caught.value.images)


def test_the_missing_extra_is_named(shared, monkeypatch):
    monkeypatch.setitem(sys.modules, "twixtools", None)
    with pytest.raises(sr.DataError, match=r"stream-recon\[siemens\]"):
        sr.open_scan(shared("data/siemens_gre.dat"))


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_names_in_the_protocol_keep_their_letters(tmp_path, gre, encoding):
    stored = '"Jö'.encode(encoding).ljust(6) + b'"'
    path = written(tmp_path / "named.dat", gre, gre["mdb"], replacing={b'"Skyra"': stored})
    assert sr.open_scan(path).header.fields["acquisitionSystemInformation/systemModel"] == "Jö"
